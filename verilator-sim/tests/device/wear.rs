use moneta_abi::counters::ControllerCounter;
use moneta_abi::{Operation, registers};

use crate::rig::{Rig, command, filled, tag};

const LINES: u32 = 4;

/// Writes to the first row, over and over.
fn hammer(rig: &mut Rig, writes: usize) {
    let channel = rig.channel();
    let mut first_bytes = [0; 16];
    rig.device.read(0, &mut first_bytes).unwrap();
    for index in 0..64 {
        channel.memory.write(moneta_abi::memory::slice(tag(index)), &first_bytes);
    }
    for _ in 0..writes / 64 {
        (0..64).for_each(|index| {
            rig.device.ring(channel.id, tag(index), command(Operation::Write, 0, 16))
        });
        rig.finish(64);
    }
    rig.run_until_idle();
}

fn wear(rig: &Rig) -> Vec<u32> {
    rig.rtl().image().line_wear(0).unwrap()
}

#[test]
fn a_hammered_rows_wear_spreads_and_data_survives_turns_of_the_gap_and_a_restart() {
    let mut rig = Rig::new(filled(1, LINES), None);
    let before = rig.contents();
    // A turn of the gap takes five moves, and four turns take every line round every place.
    let half = 256 * 5 * 2;
    hammer(&mut rig, half);
    let mut rig = Rig::new(rig.cut_power(), None);
    hammer(&mut rig, half);

    let (counters, writes) = (rig.device.counters().unwrap(), half as u64);
    let count = |counter| counters.all_controllers(counter);
    // Each move writes a line and a record.
    assert_eq!(count(ControllerCounter::GapMoves), 10);
    assert_eq!(count(ControllerCounter::RowWrites), writes + 10 * 2);
    assert_eq!(count(ControllerCounter::ProgrammedBytes), writes * 16 + 10 * (8192 + 16));
    assert_eq!(rig.rtl().image().start_gap(0).unwrap().moves, 20);
    assert_eq!(wear(&rig), [1028; 5]);

    let mut after = vec![0; before.len()];
    rig.device.read(0, &mut after).unwrap();
    assert!(after == before);
}

#[test]
fn with_the_gap_stopped_one_row_takes_it_all() {
    let mut rig = Rig::new(filled(1, LINES), None);
    rig.device.store(registers::GAP_INTERVAL, 0);
    hammer(&mut rig, 1024);
    assert_eq!((wear(&rig).iter().max(), wear(&rig).iter().sum()), (Some(&1024), 1024));
}
