use moneta_verilate::Variant;

fn main() {
    moneta_verilate::build_script(|compiler| {
        compiler.forget_shared_variants()?;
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
