//! The gated core that the simulator runs, against the plain one that is synthesized.

use moneta_abi::counters::{ControllerCounter, Counter};
use moneta_abi::registers::{DMA_TIMEOUT, GAP_INTERVAL};
use moneta_abi::{Operation, Tag};
use moneta_driver::{Link, Media};
use moneta_sim::{Options, Stress};

use crate::rig::{Rig, command, filled};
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
    let channel = rig.channel().id;
    rig.device.store(DMA_TIMEOUT, 100);
    let timed_out = rig.execute(channel, command(Operation::Write, 0, 512));
    figures.extend([timed_out.status as u64, timed_out.latency_ns]);
    rig.run_until_idle();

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

#[test]
fn a_wait_for_slow_media_takes_few_steps() {
    let steps = |ns: f64| {
        let mut rig = Rig::with(filled(8, 2), &Options::default());
        rig.device.set_media(&Media::new("", ns, ns).unwrap());
        let (channel, started_ns) = (rig.channel().id, rig.device.now_ns());
        rig.device.ring(channel, Tag::FIRST, command(Operation::Write, 0, 4096));
        let steps = std::iter::from_fn(|| rig.device.step().unwrap().then_some(())).count();
        assert!((rig.device.now_ns() - started_ns) as f64 > ns);
        steps
    };
    assert!(steps(500_000.0) <= 2 * steps(150.0));
}
