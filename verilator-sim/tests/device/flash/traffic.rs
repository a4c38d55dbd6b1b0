//! Deep queues of seeded commands, against a plain reference.

use std::collections::HashMap;

use moneta_abi::counters::NandCounter;
use moneta_abi::nand::{BlockState, Fault, Outcome, Request, Spec};
use moneta_hw::Config;
use moneta_image::NandImage;
use moneta_sim::Options;

use super::rig::*;

#[derive(Clone, Default)]
struct Block {
    pages: Vec<Vec<u8>>,
    erases: u32,
}

impl Block {
    fn apply(&mut self, request: Request, data: &[u8], raw: usize) -> (Outcome, Vec<u8>) {
        let mut returned = Vec::new();
        match request {
            Request::Read { page, column, length, .. } => {
                let whole = self.pages.get(page as usize).cloned().unwrap_or(vec![0xff; raw]);
                returned = whole[column as usize..][..length as usize].to_vec();
            }
            Request::Program { page, .. } if page as usize == self.pages.len() => {
                self.pages.push([data, &vec![0xff; raw - data.len()]].concat());
            }
            Request::Program { page, .. } if page as usize > self.pages.len() => {
                return (Outcome::Fault(Fault::OutOfOrder), returned);
            }
            Request::Program { .. } => return (Outcome::Fault(Fault::NotErased), returned),
            Request::Erase { .. } => (self.pages, self.erases) = (Vec::new(), self.erases + 1),
            _ => {
                let mut state = BlockState::default();
                (state.write_pointer, state.erases, state.owner) =
                    (self.pages.len() as u32, self.erases, Some(owner(1)));
                returned = state.encode().to_le_bytes().into();
            }
        }
        (Outcome::Ok, returned)
    }
}

fn any_request(random: &mut fastrand::Rng, spec: &Spec, block: u32, programmed: u32) -> Request {
    let (geometry, raw) = (spec.geometry, spec.geometry.raw_page_bytes());
    let length = [geometry.page_bytes, raw][random.usize(..2)];
    let (page, column) = (random.u32(..geometry.pages.min(programmed + 1)), random.u32(..raw));
    match random.u8(..16) {
        0..6 if programmed < geometry.pages => Request::Program { block, page: programmed, length },
        0..7 => Request::Erase { block },
        7 => Request::Program { block, page: random.u32(..geometry.pages), length },
        8 => Request::State { block },
        9..13 => Request::Read { block, page, column, length: random.u32(1..=raw - column) },
        _ => Request::Read { block, page, column: 0, length },
    }
}

/// Returns the rig, and the time at which each command ended.
fn run(spec: &Spec, options: &Options, seed: u64, count: u64) -> (Rig, Vec<u64>) {
    let mut rig = Rig::on(NandImage::scratch("", spec).unwrap(), options).claiming_all();
    let (mut random, raw) =
        (fastrand::Rng::with_seed(seed), spec.geometry.raw_page_bytes() as usize);
    let mut blocks = vec![Block::default(); spec.geometry.all_blocks() as usize];
    let (mut expected, mut ends) = (HashMap::<u64, (Request, Outcome, Vec<u8>)>::new(), Vec::new());
    let (mut block, mut token) = (0, 0);
    while ends.len() < count as usize {
        // A neighbour is in another plane of the same die.
        block = if random.bool() {
            block ^ 1
        } else {
            random.u32(..spec.geometry.all_dies()) * spec.geometry.die_blocks()
        };
        let request =
            any_request(&mut random, spec, block, blocks[block as usize].pages.len() as u32);
        // A read that passes a change of its own block has no one right result.
        let is_read = |request: &Request| request.returned_bytes() > 0;
        let changes_it = |(other, ..): &(Request, _, _)| other.block() == block && !is_read(other);
        let may_pass =
            spec.timing.suspend && is_read(&request) && expected.values().any(changes_it);
        if token < count && expected.len() < 24 && !may_pass {
            let data = bytes(random.u64(..), request.given_bytes() as u32);
            let (outcome, returned) = blocks[block as usize].apply(request, &data, raw);
            expected.insert(token, (request, outcome, returned));
            rig.flash.submit(rig.queue, request, &data, token).unwrap();
            token += 1;
            continue;
        }
        for ended in rig.flash.wait().unwrap() {
            let (_, outcome, returned) = expected.remove(&ended.token).unwrap();
            assert_eq!(ended.outcome, outcome, "seed {seed}: {:?}", ended.request);
            assert!(ended.data == returned, "seed {seed}: {:?}", ended.request);
            ends.push(ended.started_ns + ended.latency_ns);
        }
    }
    let findings = rig.rtl().flash().unwrap().check().unwrap();
    assert_eq!((findings.problem_count, findings.torn_pages), (0, 0));
    assert_eq!(
        findings.sound_pages,
        blocks.iter().map(|block| block.pages.len() as u64).sum::<u64>()
    );
    (rig, ends)
}

/// Its pages have about one wrong bit in each sector.
fn noisy(seed: u64) -> Spec {
    let mut spec = small();
    spec.reliability.bit_error_rate = [1e-4, 2e-4];
    (spec.timing.multi_plane, spec.timing.suspend) = (seed & 1 == 1, seed & 2 == 2);
    spec
}

#[test]
fn every_setting_gives_the_references_results_under_stalls() {
    for seed in 0..4 {
        let (rig, _) = run(&noisy(seed), &options(Some(seed)), seed, 200);
        assert!(rig.total(NandCounter::CorrectedBits) > 0);
        assert_eq!(rig.total(NandCounter::JoinedCommands) > 0, seed & 1 == 1);
        assert_eq!(rig.total(NandCounter::Suspensions) > 0, seed & 2 == 2);
    }
}

#[test]
fn the_smallest_and_the_largest_pages_do_too() {
    for (page_bytes, spare_bytes, count) in [(512, 0, 60), (16_384, 4080, 30)] {
        let mut spec = noisy(1);
        (spec.geometry.page_bytes, spec.geometry.spare_bytes) = (page_bytes, spare_bytes);
        (spec.geometry.dies, spec.geometry.planes, spec.geometry.blocks) = (1, 4, 1);
        spec.timing.bus_mb_per_s = 4000;
        assert!(run(&spec, &options(Some(5)), 5, count).0.total(NandCounter::LateTransfers) > 0);
    }
}

#[test]
fn all_eight_dies_of_a_channel_are_served() {
    let mut spec = noisy(3);
    (spec.geometry.dies, spec.geometry.blocks) = (8, 1);
    assert_eq!(run(&spec, &options(None), 6, 150).1.len(), 150);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn with_many_seeds_and_channels() {
    for seed in 8..32 {
        let mut spec = noisy(seed);
        spec.geometry.channels = 1 + seed as u32 / 4;
        assert_eq!(run(&spec, &options((seed % 3 != 0).then_some(seed)), seed, 400).1.len(), 400);
    }
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn gating_changes_no_cycle_and_no_count() {
    let [plain, gated] = [false, true].map(|is_gated| {
        let mut config = Config::default();
        (config.nand, config.controllers, config.gated) = (true, 2, is_gated);
        crate::audit::compiled(
            &format!("nand-gated-{is_gated}"),
            &moneta_hw::core(&config).unwrap(),
            false,
        )
    });
    for seed in 0..8 {
        let [plain, gated] = [&plain, &gated].map(|core| {
            let mut options = options((seed >= 4).then_some(seed));
            options.core = Some(core.clone());
            let (rig, ends) = run(&noisy(seed), &options, seed, 200);
            (ends, rig.flash.driver().lock().counters().unwrap())
        });
        assert!(plain == gated, "seed {seed}");
    }
}
