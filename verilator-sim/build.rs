use moneta_verilate::Variant;

fn main() {
    // This runs again whenever the gateware has changed, which outdates the cores compiled on demand.
    println!("cargo::rustc-env=MONETA_BUILD_ID={:?}", std::time::SystemTime::now());
    moneta_verilate::build_script(|compiler| {
        std::thread::scope(|threads| {
            if cfg!(feature = "lean") {
                return compiler.variant(Variant::Core);
            }
            let each =
                |variants: &[Variant]| variants.iter().try_for_each(|&it| compiler.variant(it));
            let others = threads.spawn(move || each(&[Variant::Waves, Variant::SmallNand]));
            each(&[Variant::Core, Variant::Node, Variant::Nand])?;
            others.join().expect("compiling does not panic")
        })?;
        compiler.runtime()
    });
}
