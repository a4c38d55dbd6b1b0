//! Errors and failures follow a block's wear.

use moneta_abi::counters::NandCounter;
use moneta_abi::nand::{Fault, Outcome};

use super::rig::*;

fn set_erases(rig: &Rig, block: u32, erases: u32) {
    let (mut rtl, place) = (rig.rtl(), rig.flash.geometry().place(block));
    let mut state = rtl.flash().unwrap().state(place).unwrap();
    state.erases = erases;
    rtl.flash().unwrap().set_state(place, state).unwrap();
}

#[test]
fn bit_errors_grow_with_wear_at_the_stated_rate() {
    let mut spec = small();
    (spec.reliability.endurance, spec.reliability.bit_error_rate) = (100_000, [1e-4, 6e-4]);
    let mut rig = Rig::new(&spec);
    for (blocks, erases, rate) in [(0..6, 80_000, 5e-4), (18..24, 0, 1e-4)] {
        let before = rig.total(NandCounter::CorrectedBits);
        for (block, page) in blocks.flat_map(|block| (0..6).map(move |page| (block, page))) {
            set_erases(&rig, block, erases);
            rig.program(block, page, &bytes(page.into(), RAW));
            assert_eq!(rig.read(block, page), Ok(bytes(page.into(), RAW)));
        }
        // A page has 70 words with its check words. This allows three standard deviations.
        let (found, mean) =
            ((rig.total(NandCounter::CorrectedBits) - before) as f64, rate * 36.0 * 70.0 * 128.0);
        assert!((found - mean).abs() < 3.0 * f64::sqrt(mean), "{found} for {mean}");
    }
}

#[test]
fn blocks_fail_near_the_end_of_their_life_and_keep_their_earlier_pages() {
    let mut spec = small();
    spec.reliability.endurance = 30;
    let (mut rig, mut faults, mut lives) = (Rig::new(&spec), Vec::new(), 0);
    for block in 0..10 {
        set_erases(&rig, block, 25);
        let mut cycle = || {
            let failed = (0..6)
                .map(|page| (page, rig.program(block, page, &bytes(page.into(), RAW))))
                .find(|(_, it)| *it != Outcome::Ok);
            failed.or_else(|| Some((0, rig.erase(block))).filter(|(_, it)| *it != Outcome::Ok))
        };
        let (page, outcome) =
            std::iter::repeat_with(&mut cycle).take(100).flatten().next().unwrap();
        let state = rig.state(block);
        assert!(state.is_bad && state.erases >= 28);
        lives += state.erases;
        (0..page).for_each(|page| assert_eq!(rig.read(block, page), Ok(bytes(page.into(), RAW))));
        let is_program = outcome == Outcome::Fault(Fault::ProgramFailed);
        let reading = if is_program { Fault::Uncorrectable } else { Fault::BadBlock };
        assert_eq!(rig.read(block, page), Err(Outcome::Fault(reading)));
        assert_eq!(rig.erase(block), Outcome::Fault(Fault::BadBlock));
        faults.push(outcome);
    }
    assert!(
        [Fault::ProgramFailed, Fault::EraseFailed]
            .iter()
            .all(|&it| faults.contains(&Outcome::Fault(it)))
    );
    assert!((280..340).contains(&lives), "{lives}");
    assert_eq!(rig.total(NandCounter::Failures), 10);
}
