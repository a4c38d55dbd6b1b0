//! The timing model, the model and the gateware run the same FTL code, and must agree.

use std::time::Duration;

use moneta_abi::nand::Spec;
use moneta_driver::{BackendError, Device, Driver, Link, Media};
use moneta_flash::Flash;
use moneta_flash::ftl::{FtlKind, Precondition, Sizing, Tuning};
use moneta_image::NandImage;
use moneta_model::Model;
use moneta_sim::{Options, Rtl};
use moneta_traces::{Backend, Replay, Run};

use crate::samples::read;

type Start = fn(NandImage) -> Result<Flash, BackendError>;

fn drive(
    spec: Spec,
    backend: impl moneta_driver::Backend + 'static,
) -> Result<Flash, BackendError> {
    Ok(Flash::new(Driver::new(Device::open(Box::new(backend), &Media::nand("test", spec))?))?)
}

const MODEL: Start = |image| drive(*image.spec(), Model::computing_nand(image)?);
const RTL: Start = |image| drive(*image.spec(), Rtl::nand(image, &Options::default())?);

/// A preset's times and pages, with few and short blocks.
fn shrunk(preset: &str, channels: u32, dies: u32) -> Spec {
    let mut spec = *moneta_config::media_named(preset).unwrap().as_nand().unwrap();
    (spec.geometry.channels, spec.geometry.dies, spec.geometry.pages) = (channels, dies, 12);
    spec
}

/// Bursts and pauses, of reads, writes and trims of any alignment.
fn compare(spec: &Spec, tuning: Tuning, requests: u64, start: Start) -> Vec<Run> {
    let (mut random, page) = (fastrand::Rng::with_seed(1), u64::from(spec.geometry.page_bytes));
    let (mut file, mut time_us) = (String::from("fio version 3 iolog\n"), 0);
    for _ in 0..requests {
        time_us += if random.bool() { random.u64(..300) } else { random.u64(..40_000) };
        let action = random.choice(["read", "read", "write", "write", "write", "trim"]).unwrap();
        let (offset, bytes) =
            (random.u64(..1000 * page / 512) * 512, random.u64(1..4 * page / 512) * 512);
        file += &format!("{time_us} f {action} {offset} {bytes}\n");
    }
    let (trace, mut sizing) = (read(file).unwrap(), Sizing::default());
    let is_short_lived = spec.reliability.endurance < 100;
    sizing.reserve = is_short_lived.then_some(40);
    let replay = Replay::new(&trace, "test", spec, sizing, tuning, Precondition::Steady).unwrap();
    let run = |&kind: &FtlKind| {
        let timed = replay.run(kind, Backend::Timing(&Link::default()), drop).unwrap();
        let real = replay.run(kind, Backend::Device(&start), drop).unwrap();
        assert_eq!((timed.counts, &timed.wear), (real.counts, &real.wear), "{kind:?}");
        assert!(real.counts.erases > 0 && real.completed == requests);
        let times = |run: &Run| {
            [
                run.latency_ns.mean,
                run.latency_ns.p50 as f64,
                run.latency_ns.p99 as f64,
                run.duration_ns as f64,
            ]
        };
        for (timed, real) in times(&timed).into_iter().zip(times(&real)) {
            println!("{kind:?}: {:.4}", timed / real);
            assert!((timed / real - 1.0).abs() < 0.03, "{kind:?}: {timed} and {real}");
        }
        real
    };
    // The others would wear short-lived flash out.
    FtlKind::ALL.iter().take(if is_short_lived { 1 } else { usize::MAX }).map(run).collect()
}

fn with_every_policy() -> Tuning {
    let mut tuning = Tuning::default();
    tuning.idle_cleaning = Some(Duration::from_millis(1));
    (tuning.write_buffer_bytes, tuning.wear_gap) = (16 << 10, Some(2));
    tuning
}

#[test]
fn the_timing_model_agrees_with_the_model() {
    for spec in [shrunk("slc", 2, 4), shrunk("slc", 4, 1), shrunk("tlc", 2, 2), shrunk("mlc", 1, 1)]
    {
        compare(&spec, Tuning::default(), 1500, MODEL);
    }
    let runs = compare(&shrunk("slc", 2, 2), with_every_policy(), 1500, MODEL);
    assert!(runs.iter().all(|run| run.counts.idle_cleanings > 0));
}

#[test]
fn and_the_same_blocks_fail_on_both() {
    for mut spec in [shrunk("slc", 1, 2), shrunk("slc", 2, 1)] {
        spec.reliability.endurance = 7;
        let runs = compare(&spec, Tuning::default(), 1500, MODEL);
        assert!(runs[0].counts.blocks_retired > 0, "{:?}", runs[0].wear);
    }
}

#[test]
fn and_with_the_gateware() {
    compare(&shrunk("slc", 1, 2), Tuning::default(), 60, RTL);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn and_with_the_gateware_at_length() {
    compare(&shrunk("slc", 2, 4), with_every_policy(), 1000, RTL);
    compare(&shrunk("mlc", 2, 2), Tuning::default(), 150, RTL);
}
