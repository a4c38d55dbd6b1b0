//! The power fails at seeded cycles, while blocks are programmed and erased.

use moneta_abi::CYCLE_NS;
use moneta_abi::nand::{Fault, Outcome, Request};
use moneta_image::NandImage;

use super::rig::*;

const BLOCKS: [u32; 3] = [0, 1, 18];
const PAGES: u32 = 3;

/// Each block is programmed, erased and programmed again. A step's data follows from its number.
fn steps(block: u32) -> impl Iterator<Item = Request> {
    let programs =
        move || (0..PAGES).map(move |page| Request::Program { block, page, length: RAW });
    programs().chain([Request::Erase { block }]).chain(programs())
}

/// Returns how many steps of each block were acknowledged, and the cycles of the first and the last.
fn work(rig: &mut Rig) -> ([u64; 3], [u64; 2]) {
    let cycle = |rig: &Rig| rig.flash.driver().lock().now_ns() / CYCLE_NS;
    let (mut acknowledged, started) = ([0; 3], cycle(rig));
    for (step, index) in
        (0..=2 * PAGES as usize).flat_map(|step| (0..3).map(move |index| (step, index)))
    {
        let request = steps(BLOCKS[index]).nth(step).unwrap();
        rig.flash
            .submit(
                rig.queue,
                request,
                &bytes(step as u64, request.given_bytes() as u32),
                index as u64,
            )
            .unwrap();
    }
    while let Some(ended) = rig.flash.wait().ok().filter(|ended| !ended.is_empty()) {
        ended.iter().for_each(|it| acknowledged[it.token as usize] += 1);
    }
    (acknowledged, [started, cycle(rig)])
}

fn start(power_fails_at: Option<u64>) -> Rig {
    let (mut spec, mut options) = (small(), options(None));
    spec.timing.multi_plane = true;
    options.power_fails_at = power_fails_at;
    claim(Rig::on(NandImage::scratch("", &spec).unwrap(), &options))
}

fn claim(mut rig: Rig) -> Rig {
    BLOCKS.iter().for_each(|&block| {
        rig.flash.claim(rig.queue, block..block + 1, moneta_abi::nand::Rights::ALL).unwrap()
    });
    rig
}

/// What a page holds after so many steps.
fn after(steps: u64, page: u32) -> Result<Vec<u8>, Outcome> {
    let (first, page) =
        (if steps > u64::from(PAGES) { u64::from(PAGES) + 1 } else { 0 }, u64::from(page));
    Ok(if first + page < steps { bytes(first + page, RAW) } else { vec![0xff; RAW as usize] })
}

/// Returns the torn pages and the torn blocks that the cuts left.
fn cut(times: u64) -> [u64; 2] {
    let ((_, [first, last]), mut torn) = (work(&mut start(None)), [0; 2]);
    for seed in 0..times {
        let mut rig = start(Some(fastrand::Rng::with_seed(seed).u64(first..last)));
        let (acknowledged, _) = work(&mut rig);
        let mut image = rig.cut_power();
        let findings = image.check().unwrap();
        assert_eq!(findings.problem_count, 0);
        torn = [torn[0] + findings.torn_pages, torn[1] + findings.torn_blocks];

        let mut rig = claim(Rig::on(image, &options(None)));
        for (block, done) in BLOCKS.into_iter().zip(acknowledged) {
            for page in 0..PAGES {
                // The last status may have been on its way, so the step after that may have begun.
                let running = || steps(block).skip(done as usize).take(2);
                let may_be_torn = running().any(|it| {
                    matches!(it, Request::Erase { .. })
                        || it == Request::Program { block, page, length: RAW }
                });
                let found = rig.read(block, page);
                let is_torn = found == Err(Outcome::Fault(Fault::Uncorrectable));
                assert!(
                    found == after(done, page)
                        || found == after(done + 1, page)
                        || is_torn && may_be_torn,
                    "seed {seed}"
                );
            }
            let state = rig.state(block);
            let next =
                if state.is_erasing { Outcome::Fault(Fault::NotErased) } else { Outcome::Ok };
            assert_eq!(rig.program(block, state.write_pointer, &bytes(9, RAW)), next);
            assert_eq!(
                (rig.erase(block), rig.program(block, 0, &bytes(9, RAW))),
                (Outcome::Ok, Outcome::Ok)
            );
        }
    }
    torn
}

#[test]
fn a_cut_tears_only_what_was_running() {
    assert!(cut(12).iter().all(|&torn| torn > 0));
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn three_hundred_cuts_do() {
    assert!(cut(300).iter().all(|&torn| torn > 20));
}

#[test]
fn a_seal_that_a_crash_of_the_host_left_does_not_vouch_for_the_next_program() {
    let (mut rig, place) = (start(None), small().geometry.place(0));
    rig.program(0, 0, &bytes(1, RAW));
    let mut rtl = rig.rtl();
    let mut state = rtl.flash().unwrap().state(place).unwrap();
    state.write_pointer = 0;
    rtl.flash().unwrap().set_state(place, state).unwrap();
    drop(rtl);

    rig.flash.submit(rig.queue, steps(0).next().unwrap(), &bytes(2, RAW), 0).unwrap();
    while rig.rtl().flash().unwrap().state(place).unwrap().write_pointer == 0 {
        rig.flash.driver().lock().step().unwrap();
    }
    let mut rig = claim(Rig::on(rig.cut_power(), &options(None)));
    assert_eq!(rig.read(0, 0), Err(Outcome::Fault(Fault::Uncorrectable)));
}
