//! Whatever a client writes to its channel, it reaches only what it was granted, and no earlier owner's data.

use std::sync::atomic::Ordering::SeqCst;

use moneta_abi::command::MAX_CAPACITY;
use moneta_abi::nand::{Outcome, Request, Rights};
use moneta_abi::{Command, Completion, Operation, Status, Tag, memory};
use moneta_driver::OpenChannel;
use moneta_flash::Error;
use moneta_image::NandImage;

use super::rig::*;

const SECRET: u8 = 0x5a;

/// Owner 1 has every block but these, and has filled the first two pages of each.
const HOSTILES: std::ops::Range<u32> = 7..9;

fn with_secrets() -> Rig {
    let (spec, mut rig) =
        (small(), Rig::on(NandImage::scratch("", &small()).unwrap(), &options(None)));
    for blocks in [0..HOSTILES.start, HOSTILES.end..spec.geometry.all_blocks()] {
        rig.flash.claim(rig.queue, blocks.clone(), Rights::ALL).unwrap();
        for (block, page) in blocks.flat_map(|block| [(block, 0), (block, 1)]) {
            let mut rtl = rig.rtl();
            rtl.flash()
                .unwrap()
                .program(spec.geometry.place(block), page, &[SECRET; RAW as usize])
                .unwrap()
                .unwrap();
        }
    }
    rig
}

/// Rings as a client in another process would.
fn ring(rig: &Rig, channel: &OpenChannel, command: Command) -> Outcome {
    let status = channel.memory.word(memory::status(Tag::FIRST));
    status.store(0, SeqCst);
    channel.memory.word(memory::doorbell(Tag::FIRST)).store(command.0, SeqCst);
    rig.flash.driver().lock().wait("end a command", |_| Ok(status.load(SeqCst) != 0)).unwrap();
    Outcome::decode(status.load(SeqCst)).unwrap()
}

fn has_a_secret(channel: &OpenChannel) -> bool {
    let mut buffer = vec![0; 2 * memory::SLICE_BYTES];
    channel.memory.read(0, &mut buffer);
    buffer.windows(2).any(|pair| pair == [SECRET; 2])
}

#[test]
fn no_word_reads_programs_or_erases_a_neighbours_block() {
    let (mut rig, geometry) = (with_secrets(), small().geometry);
    let hostile = rig.flash.open_channel(owner(2)).unwrap();
    rig.flash.claim(hostile.id, HOSTILES, Rights::ALL).unwrap();
    let before = rig.flash.states(0..geometry.all_blocks()).unwrap();

    let (mut random, mut outcomes) =
        (fastrand::Rng::with_seed(1), std::collections::HashSet::new());
    for round in 0..700 {
        if round % 20 == 0 {
            // This leaves a secret in the page buffer that the hostile channel's blocks use.
            assert_eq!(rig.read(HOSTILES.end, 0), Ok(vec![SECRET; RAW as usize]));
        }
        let block = random.u32(HOSTILES.start - 1..=HOSTILES.end);
        let (page, length) = (random.u32(..3), [PAGE, RAW][random.usize(..2)]);
        let sound = [
            Request::Read { block, page, column: random.u32(..2) * 40, length },
            Request::Program { block, page, length },
            Request::Erase { block },
            Request::State { block },
            Request::Assign { block, owner: Some(owner(2)) },
        ];
        let sound = sound[random.usize(..5)].command(geometry).unwrap().0;
        let word = (0..random.usize(..3)).fold(sound, |word, _| word ^ 1 << random.u32(..62));
        outcomes.insert(ring(&rig, &hostile, Command(word)));
        assert!(!has_a_secret(&hostile), "{word:#x}");
    }
    assert!(outcomes.len() >= 7, "{outcomes:?}");

    let after = rig.flash.states(0..geometry.all_blocks()).unwrap();
    for block in (0..geometry.all_blocks()).filter(|block| !HOSTILES.contains(block)) {
        assert_eq!(after[block as usize], before[block as usize]);
    }
    assert!(
        HOSTILES
            .map(|block| after[block as usize])
            .all(|state| state.erases > 0 && state.owner == Some(owner(2)))
    );
    assert_eq!(rig.rtl().flash().unwrap().check().unwrap().problem_count, 0);
}

#[test]
fn the_gaps_in_a_blocks_addresses_lead_nowhere() {
    let (mut rig, geometry) = (with_secrets(), small().geometry);
    let (hostile, last) = (rig.flash.open_channel(owner(2)).unwrap(), HOSTILES.end - 1);
    rig.flash.claim(hostile.id, HOSTILES, Rights::ALL).unwrap();
    let [out_of_range, refused] = [Status::OutOfRange, Status::BadCommand].map(Outcome::Failed);
    for (operation, address, length, outcome) in [
        // Behind the port, this page would be the next block's first.
        (Operation::Read, geometry.address(last, geometry.pages), 16, out_of_range),
        (Operation::Read, geometry.address(last, 0), u64::from(RAW) + 1, out_of_range),
        (Operation::Read, geometry.state_address(last), 17, out_of_range),
        (Operation::Zero, geometry.address(last, 0), 1, refused),
        (Operation::Write, geometry.state_address(last) + 1, 1, refused),
    ] {
        assert_eq!(
            ring(&rig, &hostile, Command::global(operation, address, length).unwrap()),
            outcome
        );
    }

    // Not even the driver's channel, which needs no grant, reaches a block that does not exist.
    let beyond = geometry.address(geometry.die_blocks() - 1, 0) + (1 << geometry.block_shift());
    for address in [beyond, u64::from(geometry.dies) << geometry.die_shift(), 2 * MAX_CAPACITY] {
        let read = rig.flash.driver().lock().read(address, &mut [0]);
        assert!(matches!(read, Err(moneta_driver::Error::Failed(Status::OutOfRange))));
    }
}

#[test]
fn reading_programming_and_erasing_each_need_their_own_right() {
    let mut rig = Rig::new(&small());
    for bits in 0..8 {
        let rights = Rights { read: bits & 1 != 0, program: bits & 2 != 0, erase: bits & 4 != 0 };
        rig.flash.claim(rig.queue, bits..bits + 1, rights).unwrap();
        let outcomes = [
            rig.read(bits, 0).err().unwrap_or(Outcome::Ok),
            rig.program(bits, 0, &bytes(1, PAGE)),
            rig.erase(bits),
        ];
        let verdict = |may| if may { Outcome::Ok } else { Outcome::Failed(Status::Denied) };
        assert_eq!(outcomes, [rights.read, rights.program, rights.erase].map(verdict));
    }
}

#[test]
fn a_block_is_erased_before_it_changes_owner() {
    let mut rig = with_secrets();
    let (old, new) = (rig.queue, rig.flash.open_queue(owner(2), Completion::Dma).unwrap());
    assert!(matches!(rig.flash.claim(new, 6..8, Rights::READ), Err(Error::Owned(6))));

    // The release must wait for this program, which has passed its check.
    rig.flash
        .submit(
            old,
            Request::Program { block: 6, page: 2, length: RAW },
            &[SECRET; RAW as usize],
            0,
        )
        .unwrap();
    rig.flash.release(owner(1), 5..7).unwrap();
    assert_eq!(rig.flash.wait().unwrap()[0].outcome, Outcome::Ok);
    assert_eq!(rig.read(6, 0), Err(Outcome::Failed(Status::Miss)));

    // Nor does a block that has no owner, or one that has gone bad, hand its data on.
    for (block, is_bad) in [(7, false), (8, true)] {
        let (mut rtl, place) = (rig.rtl(), small().geometry.place(block));
        let image = rtl.flash().unwrap();
        image.program(place, 0, &[SECRET; RAW as usize]).unwrap().unwrap();
        let mut state = image.state(place).unwrap();
        state.is_bad = is_bad;
        image.set_state(place, state).unwrap();
    }
    rig.flash.claim(new, 5..9, Rights::ALL).unwrap();
    rig.queue = new;
    for (block, page) in (5..9).flat_map(|block| (0..3).map(move |page| (block, page))) {
        assert!(rig.read(block, page).map_or(block == 8, |data| data == [0xff; RAW as usize]));
    }
    assert_eq!([5, 6, 7, 8].map(|block| rig.state(block).erases), [1, 1, 1, 0]);

    let mut rig = Rig::on(rig.cut_power(), &options(None));
    assert!(matches!(rig.flash.claim(rig.queue, 4..6, Rights::READ), Err(Error::Owned(5))));
    rig.flash.claim(rig.queue, 4..5, Rights::READ).unwrap();
    assert_eq!(rig.read(4, 0), Ok(vec![SECRET; RAW as usize]));
}

#[test]
fn a_channel_full_of_erases_leaves_another_its_tags() {
    let mut spec = small();
    spec.timing.erase_ns = 30_000;
    let mut rig = Rig::new(&spec);
    let (hog, other_die) =
        (rig.flash.open_queue(owner(1), Completion::Dma).unwrap(), spec.geometry.die_blocks());
    rig.flash.claim(hog, 0..1, Rights::ALL).unwrap();
    let read = Request::Read { block: other_die, page: 0, column: 0, length: PAGE };
    let alone_ns = rig.run_on(rig.queue, read, &[]).latency_ns;
    (0..64)
        .for_each(|token| rig.flash.submit(hog, Request::Erase { block: 0 }, &[], token).unwrap());
    rig.flash.wait().unwrap();
    rig.flash.submit(hog, Request::Erase { block: 0 }, &[], 64).unwrap();
    for _ in 0..2 {
        let beside = rig.run_on(rig.queue, read, &[]);
        assert!(beside.request == read && beside.latency_ns < alone_ns + 500, "{beside:?}");
    }
}
