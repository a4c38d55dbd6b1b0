//! Both clocks here are computed, so the figures are the same on every run.

use moneta_bench::{Fidelity, Pattern};

#[test]
fn the_model_computes_times_within_a_tenth_of_the_gatewares() {
    let mut apart = Vec::new();
    for rw in [Pattern::RandRead, Pattern::RandWrite] {
        for bs in Fidelity::SIZES {
            let Fidelity { latency_ns, iops, .. } = Fidelity::measure(rw, bs).unwrap();
            println!("{rw:?} {bs}: {latency_ns:?} ns, {iops:.0?} a second");
            if [latency_ns, iops].iter().any(|[rtl, model]| (model / rtl - 1.0).abs() > 0.1) {
                apart.push((rw, bs));
            }
        }
    }
    assert_eq!(apart, []);
}
