//! The cost of cleaning and the spread of wear, on the timing model.

use std::time::Duration;

use moneta_abi::nand::{Geometry, Spec};
use moneta_block::Operation;
use moneta_driver::Link;
use moneta_flash::ftl::{
    Cleaning, Counts, FtlKind, Layout, Port, Precondition, Sizing, Tuning, Volume,
};

use crate::rig::{kind, sizing};

const PAGE: u64 = 4096;

/// The flash that MQSim and FlashSim were measured on, with 1,024 blocks on each die.
fn flash(blocks: u32) -> Spec {
    let geometry = Geometry {
        channels: 4,
        dies: 1,
        planes: 1,
        blocks,
        pages: 64,
        page_bytes: 4096,
        spare_bytes: 128,
    };
    let mut spec = Spec::new(geometry);
    (spec.timing.read_ns[0], spec.timing.program_ns[0], spec.timing.erase_ns) =
        (25_000, 300_000, 2_000_000);
    spec.timing.bus_mb_per_s = 333;
    spec
}

fn timed(blocks: u32, sizing: Sizing, kind: FtlKind, tuning: Tuning, how: Precondition) -> Volume {
    let (spec, link) = (flash(blocks), Link::default());
    let layout = Layout::plan(&spec, sizing, 0).unwrap();
    let mut volume = Volume::create(Port::timing(&spec, &link), layout, kind, tuning).unwrap();
    volume.precondition(how, |_, _| unreachable!("it has no data")).unwrap();
    volume
}

/// Returns the mean latency. `choose` gets the disk's pages.
fn overwrite(
    volume: &mut Volume,
    writes: u64,
    gap_ns: u64,
    mut choose: impl FnMut(&mut fastrand::Rng, u64) -> u64,
) -> f64 {
    let (mut random, start, mut total) = (fastrand::Rng::with_seed(writes), volume.now_ns(), 0);
    for arrival in (0..writes).map(|count| start + count * gap_ns) {
        let page = choose(&mut random, volume.layout().bytes() / PAGE);
        volume.advance_to(arrival).unwrap();
        volume.start(0, Operation::Write, page * PAGE..(page + 1) * PAGE, &[], arrival).unwrap();
        total += volume.completions.drain(..).map(|it| it.latency_ns).sum::<u64>();
    }
    volume.drain().unwrap();
    total as f64 / writes as f64
}

fn uniform(random: &mut fastrand::Rng, pages: u64) -> u64 {
    random.u64(..pages)
}

/// Nine writes in ten go to a tenth of the disk.
fn skewed(random: &mut fastrand::Rng, pages: u64) -> u64 {
    if random.u8(..10) > 0 { random.u64(..pages / 10) } else { random.u64(pages / 10..pages) }
}

/// Greedy cleaning's write amplification under uniform writes: A(cα) / c, with A(α) = α / (α + W₀(−α·e^−α)).
fn formula(spare: f64) -> f64 {
    let c = 1.0 + 1.0 / 128.0;
    let alpha = c * (1.0 + spare);
    let lambert = (0..10_000).fold(0.0, |w: f64, _| -alpha * (-alpha - w).exp());
    alpha / (alpha + lambert) / c
}

#[test]
fn greedy_write_amplification_is_within_3_percent_of_the_formula_from_the_start_of_a_steady_run() {
    for (spare, published) in [(0.07, 7.00), (0.10, 5.24), (0.20, 3.05), (0.28, 2.40)] {
        assert!((formula(spare) / published - 1.0_f64).abs() < 0.003);
        // The formula's spare leaves out the 6 or 7 blocks that each die cannot use.
        let physical = (1.0 + spare) * 1024.0 / 1017.0 - 1.0;
        let mut volume = timed(
            1024,
            sizing(physical, Some(4)),
            kind("page"),
            Tuning::default(),
            Precondition::Steady,
        );
        assert!(
            (volume.layout().effective_spare() - spare).abs() < 0.0005,
            "{}",
            volume.layout().effective_spare()
        );
        for writes in [20_000, 500_000] {
            overwrite(&mut volume, writes, 1_000_000, uniform);
            let measured = volume.counts().write_amplification();
            println!("{spare}: {measured:.3} after {writes}");
            assert!((measured / published - 1.0).abs() < 0.03);
        }
    }
}

#[test]
fn on_mqsims_work_the_erases_are_within_5_percent_of_its_own() {
    for reserve in [Some(20), None] {
        let mut volume = timed(
            1024,
            sizing(1.0 / 3.0, reserve),
            kind("page"),
            Tuning::default(),
            Precondition::Fill,
        );
        assert_eq!(volume.layout().bytes(), 196_608 * PAGE);
        overwrite(&mut volume, 1_000_000, 1_000_000, uniform);
        println!("{reserve:?}: {:?}", volume.counts());
        assert!((volume.counts().erases as f64 / 33_544.0 - 1.0).abs() < 0.05);
    }
}

fn tuned(name: &str, tune: impl FnOnce(&mut Tuning)) -> Volume {
    let mut tuning = Tuning::default();
    tune(&mut tuning);
    timed(128, sizing(0.25, None), kind(name), tuning, Precondition::Fill)
}

#[test]
fn cost_benefit_copies_less_than_greedy_under_skewed_writes() {
    let [greedy, cost_benefit] = [Cleaning::Greedy, Cleaning::CostBenefit].map(|cleaning| {
        let mut volume = tuned("page", |it| it.cleaning = cleaning);
        overwrite(&mut volume, 500_000, 1_000_000, skewed);
        volume.counts().pages_copied as f64
    });
    assert!(cost_benefit < 0.9 * greedy, "{cost_benefit} and {greedy}");
}

#[test]
fn cleaning_in_idle_time_takes_the_wait_from_writes() {
    for name in ["page", "dftl", "fast"] {
        let [(late, foreground), (early, idle)] =
            [None, Some(Duration::from_millis(1))].map(|after| {
                let mut volume = tuned(name, |it| it.idle_cleaning = after);
                (overwrite(&mut volume, 30_000, 3_000_000_000, uniform), volume.counts())
            });
        let Counts { idle_cleanings, .. } = idle;
        assert!(foreground.idle_cleanings == 0 && idle_cleanings > 400, "{name}: {idle:?}");
        assert!(early < 0.85 * late, "{name}: {early} and {late}");
    }
}

#[test]
fn static_levelling_keeps_cold_blocks_within_about_its_gap() {
    for name in ["page", "dftl", "fast"] {
        let [unlevelled, levelled] = [u32::MAX, 8].map(|gap| {
            let mut volume = tuned(name, |it| it.wear_gap = Some(gap));
            overwrite(&mut volume, 1_000_000, 1_000_000, |random, _| random.u64(..1000));
            let mut erases: Vec<u32> = volume.erases().map(|it| it.1).collect();
            erases.resize(volume.working_blocks() as usize, 0);
            erases.sort();
            // A block that is still being filled is not moved.
            erases[erases.len() - 1] - erases[12]
        });
        assert!(unlevelled > 100 && levelled <= 16, "{name}: {unlevelled} and {levelled}");
    }
}
