use moneta_verilate::Purpose;

fn main() {
    moneta_verilate::build_script(|compiler| {
        let core = moneta_hw::core(&moneta_hw::Config::default())?;
        std::thread::scope(|threads| {
            let waves = threads.spawn(|| compiler.model("core_waves", &core, Purpose::Waves));
            compiler.model("core", &core, Purpose::Speed)?;
            waves.join().expect("compiling does not panic")
        })?;
        compiler.runtime()
    });
}
