use moneta_testbench::*;

const FIELDS: &[&str] = &["data", "to"];
const SCHEDULER: u64 = 8;

#[test]
fn every_flit_arrives_once_and_in_order_with_all_routers_sending() {
    for seed in SEEDS {
        let mut bench = Bench::new(model!(moneta_new_ring_unit, seed), seed, &[]);
        bench.watch("to_scheduler", FIELDS);
        let mut outward = vec![Vec::new(); 8];
        let mut inward = vec![Vec::new(); 8];
        for _ in 0..2000 {
            let [to, from] = [(); 2].map(|()| bench.random.usize(..8));
            outward[to].push(item!(data = bench.random.u128(..), to = to));
            bench.send("from_scheduler", outward[to].last().unwrap().clone());
            inward[from]
                .push(item!(data = bench.random.u128(..) << 3 | from as u128, to = SCHEDULER));
            bench.send(&format!("from_controller_{from}"), inward[from].last().unwrap().clone());
        }
        (0..8).for_each(|controller| bench.watch(&format!("to_controller_{controller}"), FIELDS));

        let returned = bench.collect("to_scheduler", 2000);
        for controller in 0..8 {
            assert_eq!(
                bench.collect(&format!("to_controller_{controller}"), outward[controller].len()),
                outward[controller]
            );
            assert!(
                returned
                    .iter()
                    .filter(|flit| flit.wide("data") % 8 == controller as u128)
                    .eq(&inward[controller])
            );
        }
    }
}

#[test]
fn a_write_and_the_replies_of_a_controller_that_it_passes_share_the_ring_at_full_rate() {
    let mut bench = Bench::new(model!(moneta_new_ring_unit, 0), 0, &[]);
    bench.watch("to_scheduler", FIELDS);
    for (stream, to) in [("from_scheduler", 6), ("from_controller_3", SCHEDULER)] {
        bench.never_pause(stream);
        (0..100).for_each(|_| bench.send(stream, item!(to = to)));
    }
    bench.idle(100);
    assert_eq!([bench.unsent("from_scheduler"), bench.unsent("from_controller_3")], [0, 0]);
}
