use moneta_testbench::*;

#[test]
fn items_leave_in_order_under_any_stalls() {
    for seed in SEEDS {
        let mut bench = Bench::new(model!(moneta_new_fifo_unit, seed), seed, &[]);
        bench.watch("pop", &["item"]);
        let items: Vec<Item> = (0..3000).map(|_| item!(item = bench.random.u32(..))).collect();
        items.iter().for_each(|item| bench.send("push", item.clone()));
        assert_eq!(bench.collect("pop", items.len()), items);
    }
}

#[test]
fn it_holds_exactly_its_depth_and_reset_empties_it() {
    let mut bench = Bench::new(model!(moneta_new_fifo_unit, 0), 0, &[]);
    bench.never_pause("push");
    (0..9).for_each(|value| bench.send("push", item!(item = value)));
    bench.idle(20);
    assert_eq!((bench.unsent("push"), bench.get("level"), bench.get("empty")), (1, 8, 0));
    bench.reset();
    assert_eq!((bench.get("level"), bench.get("empty"), bench.get("pop_valid")), (0, 1, 0));
}
