//! The power fails at seeded times: under load, and again while the volume recovers.

use std::sync::Arc;

use moneta_abi::CYCLE_NS;
use moneta_abi::nand::Spec;
use moneta_block::Operation;
use moneta_flash::ftl::{Counts, FtlKind, Port, Tuning, Volume};
use moneta_image::NandImage;
use moneta_model::Model;
use moneta_sim::{Options, Rtl};

use crate::rig::*;
use crate::traffic::tuning;

/// Runs `work` on a device whose power fails at a time, if it lasts that long.
type Powered = fn(NandImage, u64, &mut dyn FnMut(Port)) -> NandImage;

fn on_model(image: NandImage, fails_ns: u64, work: &mut dyn FnMut(Port)) -> NandImage {
    let spec = *image.spec();
    let (port, backend) =
        start(Model::computing_nand(image).unwrap().with_power_until(fails_ns), spec);
    port.into_iter().for_each(work);
    Arc::into_inner(backend).unwrap().into_inner().unwrap().into_flash().unwrap()
}

fn on_rtl(image: NandImage, fails_ns: u64, work: &mut dyn FnMut(Port)) -> NandImage {
    let (spec, mut options) = (*image.spec(), Options::default());
    options.power_fails_at = Some(fails_ns / CYCLE_NS);
    let (port, backend) = start(Rtl::nand(image, &options).unwrap(), spec);
    port.into_iter().for_each(work);
    Arc::into_inner(backend).unwrap().into_inner().unwrap().into_flash().unwrap()
}

fn copy_of(image: &mut NandImage) -> NandImage {
    let (geometry, mut copy) =
        (image.spec().geometry, NandImage::scratch("", image.spec()).unwrap());
    for channel in 0..geometry.channels {
        for word in 0..moneta_abi::nand::Layout(geometry).port_words() {
            copy.write_word(channel, word, image.read_word(channel, word).unwrap()).unwrap();
        }
    }
    copy
}

/// Where the cuts fell.
#[derive(Debug, Default)]
struct Seen {
    in_recovery: u32,
    in_copying: u32,
    in_erase: u32,
    torn_pages: u64,
    retired: u64,
}

/// Each volume takes several cuts in a row.
fn cut(
    kind: FtlKind,
    spec: Spec,
    powered: Powered,
    seeds: std::ops::Range<u64>,
    cuts: u32,
) -> Seen {
    let mut seen = Seen::default();
    for seed in seeds {
        println!("{kind:?}, seed {seed}");
        let is_short_lived = spec.reliability.endurance < 1000;
        let sizing = if is_short_lived { sizing(1.5, Some(24)) } else { sizing(0.3, Some(2)) };
        let mut volume = create_as(&spec, sizing, kind, tuning(seed));
        let mut load = Load::new(&volume, seed);
        load.run(&mut volume, 1000).unwrap();
        volume.close().unwrap();
        load.note_flush();
        let mut image = image_of(volume);
        for _ in 0..cuts {
            // A rehearsal finds when recovery starts to write, and when it ends.
            let (mut scanned_ns, mut mounted_ns) = (0, 0);
            for (is_read_only, time) in [(true, &mut scanned_ns), (false, &mut mounted_ns)] {
                on_model(copy_of(&mut image), u64::MAX, &mut |port| {
                    *time = Volume::mount(port, tuning(seed), is_read_only).unwrap().now_ns();
                });
            }
            let fails_ns = match load.random.u8(..4) {
                0 => load.random.u64(scanned_ns.min(mounted_ns) - 20_000..mounted_ns),
                _ => mounted_ns + load.random.u64(..3_000_000),
            };
            image = powered(image, fails_ns, &mut |port| {
                let Ok(mut volume) = Volume::mount(port, tuning(seed), false) else {
                    return seen.in_recovery += 1;
                };
                let error = loop {
                    match load.run(&mut volume, 100) {
                        Ok(()) if volume.is_read_only() => return,
                        Ok(()) => {}
                        Err(error) => break error,
                    }
                };
                assert!(error.to_string().contains("power has failed"), "{error}");
                // Copies are counted when they are queued, and programs when they start.
                let Counts { pages_copied, host_pages_written, translation_writes, .. } =
                    volume.counts();
                let queued = pages_copied + host_pages_written + translation_writes;
                seen.in_copying += u32::from(queued > volume.counts().pages_programmed + 8);
                seen.retired += volume.counts().blocks_retired;
            });
            let findings = image.check().unwrap();
            assert_eq!(findings.problem_count, 0);
            seen.in_erase += u32::from(findings.states.iter().any(|it| it.is_erasing));
            seen.torn_pages += findings.torn_pages;

            let mut volume = Volume::mount(Port::image(image), Tuning::default(), true).unwrap();
            load.verify(&mut volume);
            image = image_of(volume);
        }
        let mut volume = mount(image);
        load.run(&mut volume, 300).unwrap();
        assert!(is_short_lived || load.refused == 0);
        load.verify(&mut volume);
    }
    seen
}

fn cut_each_on_model(seeds: u64) {
    for &kind in FtlKind::ALL {
        let seen = cut(kind, small(), on_model, 0..seeds, 10);
        println!("{kind:?}: {seen:?}");
        let least = seeds as u32 / 2;
        assert!(
            seen.in_recovery > least
                && seen.in_copying > least
                && seen.in_erase > least
                && seen.torn_pages > 0
        );
    }
}

#[test]
fn all_that_was_flushed_survives_cuts() {
    cut_each_on_model(6);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn and_a_thousand_cuts_of_each_ftl() {
    cut_each_on_model(100);
}

#[test]
fn and_cuts_while_blocks_fail() {
    let mut spec = small();
    spec.reliability.endurance = 8;
    for &kind in FtlKind::ALL {
        assert!(cut(kind, spec, on_model, 0..4, 12).retired > 0, "{kind:?}");
    }
}

#[test]
fn and_cuts_of_the_gateware() {
    assert!(cut(kind("dftl"), small(), on_rtl, 0..1, 2).torn_pages > 0);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn and_twenty_of_those_for_each_ftl() {
    let seen: Vec<_> =
        FtlKind::ALL.iter().map(|&kind| cut(kind, small(), on_rtl, 0..4, 5)).collect();
    assert!(
        seen.iter().all(|it| it.in_copying > 0 && it.in_erase > 0 && it.torn_pages > 0),
        "{seen:?}"
    );
    assert!(seen.iter().any(|it| it.in_recovery > 0), "{seen:?}");
}

#[test]
fn a_trim_stays_when_the_cut_takes_a_later_write_of_its_page() {
    for fails_after_ns in (0..150_000).step_by(3000) {
        let mut volume = create(kind("page"), Tuning::default());
        write(&mut volume, 0..40 * PAGE, 1);
        run(&mut volume, Operation::Discard, 0..PAGE, &[]).unwrap();
        volume.close().unwrap();
        let (mut image, mut mounted_ns) = (image_of(volume), 0);
        let mount_on = |port| Volume::mount(port, Tuning::default(), false).unwrap();
        on_model(copy_of(&mut image), u64::MAX, &mut |port| mounted_ns = mount_on(port).now_ns());
        let image = on_model(image, mounted_ns + fails_after_ns, &mut |port| {
            // Reads keep each die busy in turn, so that the write waits while the next bitmap does not.
            let (mut volume, busy) = (mount_on(port), (1 + fails_after_ns / 3000 % 4) * PAGE);
            let reads = std::iter::repeat_n((Operation::Read, busy), 12);
            let rest =
                [(Operation::Write, 0), (Operation::Discard, 9 * PAGE), (Operation::Read, busy)];
            let mut start =
                |(operation, at)| volume.start(0, operation, at..at + PAGE, &[2; PAGE as usize], 0);
            reads.chain(rest).try_for_each(&mut start).and_then(|()| volume.drain()).ok();
        });
        assert_ne!(run(&mut mount(image), Operation::Read, 0..1, &[]).unwrap(), [1]);
    }
}
