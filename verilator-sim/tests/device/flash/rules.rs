//! Each of flash's rules has a status of its own, and a refused command changes nothing.

use moneta_abi::Completion;
use moneta_abi::Status;
use moneta_abi::counters::{Counter, NandCounter};
use moneta_abi::nand::{Fault, Outcome, Request, Rights};
use moneta_image::NandImage;

use super::rig::*;

#[test]
fn pages_are_programmed_whole_in_order_and_once_between_erases() {
    let (mut rig, data) = (Rig::new(&small()), bytes(1, RAW));
    assert_eq!(rig.read(7, 0), Ok(vec![0xff; RAW as usize]));
    assert_eq!(rig.program(7, 1, &data), Outcome::Fault(Fault::OutOfOrder));
    for length in [512, PAGE - 1, PAGE + 16, RAW + 16] {
        assert_eq!(rig.program(7, 0, &bytes(2, length)), Outcome::Fault(Fault::Unaligned));
    }
    assert_eq!(rig.program(7, 0, &data), Outcome::Ok);
    assert_eq!(rig.program(7, 0, &bytes(3, RAW)), Outcome::Fault(Fault::NotErased));
    assert_eq!(rig.read(7, 0), Ok(data.clone()));
    let state = rig.state(7);
    assert_eq!((state.write_pointer, state.erases, state.owner), (1, 0, Some(owner(1))));

    assert_eq!(rig.erase(7), Outcome::Ok);
    assert_eq!(rig.read(7, 0), Ok(vec![0xff; RAW as usize]));
    let state = rig.state(7);
    assert_eq!((state.write_pointer, state.erases, state.is_erasing), (0, 1, false));
    assert_eq!(rig.program(7, 0, &data), Outcome::Ok);
    let counted = [NandCounter::PageReads, NandCounter::PagePrograms, NandCounter::BlockErases];
    assert_eq!(counted.map(|counter| rig.total(counter)), [3, 2, 1]);
}

#[test]
fn a_bad_block_cannot_be_used_and_says_so_by_interrupt_too() {
    let mut spec = small();
    spec.reliability.bad_blocks = 0.3;
    let mut rig = Rig::new(&spec);
    let states = rig.flash.states(0..spec.geometry.all_blocks()).unwrap();
    let bad: Vec<u32> =
        (0..).zip(states).filter(|(_, state)| state.is_bad).map(|(block, _)| block).collect();
    assert!(
        (4..18).contains(&bad.len())
            && bad.iter().all(|block| block % spec.geometry.die_blocks() != 0)
    );

    rig.queue = rig.flash.open_queue(owner(1), Completion::Forward).unwrap();
    rig.flash.claim(rig.queue, bad[0]..bad[0] + 1, Rights::ALL).unwrap();
    let refused = Outcome::Fault(Fault::BadBlock);
    assert_eq!(rig.program(bad[0], 0, &bytes(1, PAGE)), refused);
    assert_eq!((rig.erase(bad[0]), rig.read(bad[0], 0)), (refused, Err(refused)));
    assert_eq!(rig.state(bad[0]).erases, 0);
}

#[test]
fn a_program_whose_dma_fails_leaves_its_page_erased() {
    let mut rig =
        Rig::on(NandImage::scratch("", &small()).unwrap(), &options(Some(3))).claiming_all();
    rig.rtl().set_faults(1.0, 0.0);
    assert_eq!(rig.program(2, 0, &bytes(1, RAW)), Outcome::Failed(Status::DmaError));
    rig.rtl().set_faults(0.0, 0.0);
    assert_eq!(rig.state(2).write_pointer, 0);
    assert_eq!(rig.program(2, 0, &bytes(1, RAW)), Outcome::Ok);
    assert_eq!(rig.flash.driver().lock().counters().unwrap().get(Counter::DmaErrors), 1);
}

#[test]
fn each_page_of_a_cell_takes_its_own_time() {
    let mut rig = Rig::new(&small());
    let mut latency_ns = |request, data: &[u8]| rig.run_on(rig.queue, request, data).latency_ns;
    let programs = [0, 1, 2, 3, 4, 5]
        .map(|page| latency_ns(Request::Program { block: 0, page, length: PAGE }, &bytes(1, PAGE)));
    let reads = [0, 1, 2, 3, 4, 5]
        .map(|page| latency_ns(Request::Read { block: 0, page, column: 0, length: PAGE }, &[]));
    assert_eq!(programs.map(|ns| ns - programs[0]), [0, 1500, 500, 0, 1500, 500]);
    assert_eq!(reads.map(|ns| ns - reads[0]), [0, 400, 200, 0, 400, 200]);
}

#[test]
fn with_suspend_an_erase_never_passes_earlier_reads() {
    let mut spec = small();
    (spec.timing.suspend, spec.timing.multi_plane) = (true, true);
    let (mut rig, data) = (Rig::new(&spec), bytes(1, RAW));
    let read = Request::Read { block: 1, page: 0, column: 0, length: RAW };
    // The erase is first in its lane, or follows a command that fails at once, or could join another.
    let early = Request::Program { block: 0, page: 3, length: RAW };
    for ahead in [read, early, Request::Erase { block: 0 }] {
        assert_eq!(rig.program(1, 0, &data), Outcome::Ok);
        let requests = [&[read, ahead][..], &[read; 6], &[Request::Erase { block: 1 }]].concat();
        requests
            .iter()
            .for_each(|&it| rig.flash.submit(rig.queue, it, &data[..it.given_bytes()], 0).unwrap());
        let ended: Vec<_> = std::iter::repeat_with(|| rig.flash.wait().unwrap())
            .take_while(|it| !it.is_empty())
            .flatten()
            .collect();
        assert!(ended.len() == 9 && ended.iter().all(|it| it.request != read || it.data == data));
    }
}

#[test]
fn only_commands_of_different_planes_run_together() {
    let mut spec = small();
    spec.timing.multi_plane = true;
    (spec.timing.program_ns, spec.timing.erase_ns) = ([20_000, 20_000, 20_000, 0], 100_000);
    for (second, erase_times) in [(1, 1), (2, 2)] {
        let mut rig = Rig::new(&spec);
        // Both erases wait behind this.
        let program = Request::Program { block: 4, page: 0, length: PAGE };
        rig.flash.submit(rig.queue, program, &bytes(1, PAGE), 0).unwrap();
        for block in [0, second] {
            rig.flash.submit(rig.queue, Request::Erase { block }, &[], 0).unwrap();
        }
        let mut ended = Vec::new();
        while ended.len() < 3 {
            ended.extend(rig.flash.wait().unwrap());
        }
        assert_eq!(ended.iter().map(|it| it.latency_ns / 100_000).max(), Some(erase_times));
    }
}
