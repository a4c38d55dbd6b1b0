use moneta_verilate::Purpose;

fn main() {
    moneta_verilate::build_script(|compiler| {
        let units = moneta_hw::units()?;
        let compile = |designs: &[moneta_hw::Design]| {
            designs
                .iter()
                .try_for_each(|design| compiler.model(&design.name, design, Purpose::Test))
        };
        let (some, others) = units.split_at(units.len() * 2 / 3);
        std::thread::scope(|threads| {
            let others = threads.spawn(|| compile(others));
            compile(some).and(others.join().expect("compiling does not panic"))
        })
    });
}
