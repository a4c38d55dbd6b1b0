//! The gated core that the simulator runs, against the plain one that is synthesized.

use moneta_abi::counters::{ControllerCounter, Counter};
use moneta_abi::registers::GAP_INTERVAL;
use moneta_driver::{Link, Media};
use moneta_sim::{Options, Stress};

use crate::rig::{Rig, filled};
use crate::traffic::Traffic;

/// The time after each burst of traffic, every counter, and the media.
fn history(options: &Options, seed: u64, media: &Media) -> (Vec<u64>, Vec<u8>) {
    let mut rig = Rig::with(filled(1 + seed as usize % 8, 12), options);
    rig.device.set_media(media);
    rig.device.store(GAP_INTERVAL, 7);
    let (mut traffic, mut figures) = (Traffic::new(&mut rig, seed), Vec::new());
    for count in [1, 1, 2, 1, 25, 1, 3, 1] {
        traffic.run(&mut rig, count);
        traffic.finish(&mut rig);
        figures.push(rig.device.now_ns());
    }
    let counters = rig.device.counters().unwrap();
    figures.extend(Counter::ALL.iter().map(|&counter| counters.get(counter)));
    figures.extend(ControllerCounter::ALL.iter().flat_map(|&it| counters.each_controller(it)));
    (figures, rig.contents())
}

fn check(seed: u64) {
    let mut options = Options::default();
    options.network = true;
    options.stress = (seed % 2 == 1).then(|| Stress::new(seed));
    options.link = if seed.is_multiple_of(3) { Link::gen3x4() } else { Link::default() };
    // Without stress, the gated core leaps over these waits.
    let media = Media::new("slow", 48.0 + 700.0 * (seed % 5) as f64, 2001.0).unwrap();
    let (figures, contents) = history(&options, seed, &media);
    options.ungated = true;
    let plain = history(&options, seed, &media);
    assert_eq!(figures, plain.0, "seed {seed}");
    assert!(contents == plain.1);
}

#[test]
fn gating_changes_no_cycle_and_no_count() {
    [2, 6, 7].into_iter().for_each(check);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn gating_changes_nothing_with_many_seeds() {
    (8..48).for_each(check);
}
