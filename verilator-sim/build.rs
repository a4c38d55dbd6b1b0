use moneta_verilate::Variant;

fn main() {
    // This runs again whenever the gateware has changed, which outdates the cores compiled on demand.
    println!("cargo::rustc-env=MONETA_BUILD_ID={:?}", std::time::SystemTime::now());
    moneta_verilate::build_script(|compiler| {
        std::thread::scope(|threads| {
            if cfg!(feature = "lean") {
                return compiler.variant(Variant::Core);
            }
            let waves = threads.spawn(|| compiler.variant(Variant::Waves));
            compiler.variant(Variant::Core)?;
            compiler.variant(Variant::Node)?;
            waves.join().expect("compiling does not panic")
        })?;
        compiler.runtime()
    });
}
