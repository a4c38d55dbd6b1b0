//! Replays on the timing model.

use moneta_abi::nand::Spec;
use moneta_driver::Link;
use moneta_flash::ftl::{FtlKind, Precondition, Sizing, Tuning};
use moneta_traces::{Backend, Error, Replay, Report, Trace};

use crate::samples::*;

/// One die of Kim's flash.
pub fn slc() -> Spec {
    let mut spec = *moneta_config::media_named("slc").unwrap().as_nand().unwrap();
    (spec.geometry.channels, spec.geometry.dies) = (1, 1);
    spec
}

fn report(
    trace: &Trace,
    spec: &Spec,
    bytes: Option<u64>,
    how: Precondition,
) -> Result<Report, Error> {
    let mut sizing = Sizing::default();
    sizing.bytes = bytes;
    let replay = Replay::new(trace, "<i>", spec, sizing, Tuning::default(), how)?;
    let run = replay.run(FtlKind::default(), Backend::Timing(&Link::default()), drop)?;
    Ok(Report::new("<b>&", &replay, "timing", "gen1x8", vec![run]))
}

#[test]
fn latency_includes_the_queue_and_every_figure_follows_from_the_media() {
    let trace = read("0,0,2048,w,0.0\n0,4,2048,w,0.0\n0,0,2048,r,1.0\n0,1,512,w,2.0\n").unwrap();
    let run = report(&trace, &slc(), None, Precondition::None).unwrap().runs.remove(0);
    let (read, program) = (130_600.0, 405_600.0);
    let is_near = |found: f64, expected: f64| (1.0..1.02).contains(&(found / expected));
    assert!(is_near(run.read_latency_ns.mean, read));
    assert!(is_near(run.write_latency_ns.mean, (4.0 * program + read) / 3.0));
    assert!(is_near(run.latency_ns.max as f64, 2.0 * program));
    assert_eq!(
        (run.counts.pages_read, run.counts.pages_programmed, run.write_amplification),
        (2, 3, 1.0)
    );
    assert!((run.energy_joules.unwrap() * 1e6 - (2.0 * 4.72 + 3.0 * 38.04)).abs() < 1e-6);
    let blocks = run.wear.blocks[&0] as f64;
    assert_eq!(run.lifetime.unwrap().host_bytes_written.round(), 90_001.0 * blocks * 64.0 * 2048.0);
}

#[test]
fn a_trace_without_times_runs_one_request_at_a_time() {
    let trace = read("fio version 2 iolog\n".to_owned() + &"f write 0 2048\n".repeat(50)).unwrap();
    let run = report(&trace, &slc(), None, Precondition::None).unwrap().runs.remove(0);
    assert!(run.latency_ns.max < 410_000 && run.duration_ns > 50 * 405_600);
}

#[test]
fn addresses_are_kept_if_they_fit_and_otherwise_packed_without_overlap() {
    let device = |file: &str, bytes| {
        report(&read(file).unwrap(), &slc(), bytes, Precondition::None).unwrap()
    };
    let kept = device("0,4194304,2048,w,0\n", None).device;
    assert!(!kept.is_packed && kept.logical_bytes == (2 << 30) + 2048);
    assert!(device("0,4194304,2048,w,0\n", Some(64 << 20)).device.is_packed);

    // The first write crosses into a second extent. Each read but the last finds a page that was written.
    let file = "0,9999998974,2048,w,0\n1,9999998974,1024,w,1\n0,9999998976,512,r,2\n1,9999998974,512,r,3\n1,9999998976,512,r,4\n";
    let packed = device(file, None);
    assert!(
        packed.device.addresses.contains("4 extents of 1 MiB that it touches on its 2 devices"),
        "{}",
        packed.device.addresses
    );
    assert_eq!(
        (packed.runs[0].counts.pages_read, packed.runs[0].counts.read_modify_writes),
        (2, 0)
    );

    let wide: String = (0..100).map(|extent| format!("0,{},512,w,0\n", extent << 12)).collect();
    let refused =
        report(&read(wide).unwrap(), &slc(), Some(64 << 20), Precondition::None).unwrap_err();
    assert!(refused.to_string().contains("needs 100 MiB"), "{refused}");
}

#[test]
fn a_run_that_wears_the_flash_out_fails() {
    let (mut spec, file) = (slc(), "0,0,1048576,w,0\n".repeat(500));
    spec.reliability.endurance = 10;
    let error = report(&read(file).unwrap(), &spec, None, Precondition::Fill).unwrap_err();
    assert!(matches!(error, Error::WornOut(10..500)), "{error}");
}

#[test]
fn the_page_has_its_plots_and_keeps_names_as_text() {
    for file in [
        "0,0,512,r,0\n".into(),
        (0..900).map(|it| format!("0,{},4096,w,0.{it:03}\n", 8 * it)).collect::<String>(),
    ] {
        let page = report(&read(file).unwrap(), &slc(), None, Precondition::Steady).unwrap().html();
        assert_eq!(page.matches("<svg").count(), 3);
        assert!(
            page.contains("&lt;b&gt;&amp;")
                && page.contains("&lt;i&gt;")
                && !page.contains("<b>")
                && !page.contains("NaN")
        );
    }
}
