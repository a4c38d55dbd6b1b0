//! What a hostile client can and cannot do with raw commands.

use std::sync::atomic::Ordering::SeqCst;

use moneta_abi::command::Control;
use moneta_abi::counters::Counter;
use moneta_abi::table::{Entry, Rights};
use moneta_abi::{Operation, Status, Tag, memory};
use moneta_driver::{Doorbells, Error};

use crate::rig::{Rig, buffer, command, filled, tag};

const BLOCK: u64 = 4096;

#[test]
fn what_a_channel_does_not_hold_is_refused_and_the_media_is_unchanged() {
    let mut rig = Rig::new(filled(8, 4), None);
    let before = rig.contents();
    let [mine, theirs] = [(); 2].map(|()| rig.device.open_channel(Doorbells::Local).unwrap());
    rig.device.grant(mine.id, Some(10..12), Rights::READ).unwrap();
    rig.device.grant(mine.id, Some(12..14), Rights::WRITE).unwrap();
    rig.device.grant(theirs.id, Some(20..22), Rights::READ_WRITE).unwrap();

    for (operation, address, length, status) in [
        (Operation::Read, 20 * BLOCK, 1, Status::Miss),
        (Operation::Write, 20 * BLOCK, 1, Status::Miss),
        (Operation::Zero, 20 * BLOCK, 1, Status::Miss),
        (Operation::Read, 10 * BLOCK - 1, 2, Status::Miss),
        (Operation::Read, 12 * BLOCK - 1, 2, Status::Miss),
        (Operation::Write, 12 * BLOCK, 2 * BLOCK + 1, Status::Miss),
        (Operation::Write, 10 * BLOCK, 1, Status::Denied),
        (Operation::Zero, 11 * BLOCK, BLOCK, Status::Denied),
        (Operation::Read, 12 * BLOCK, 1, Status::Denied),
        (Operation::Read, before.len() as u64 - 1, 2, Status::OutOfRange),
        (Operation::Control, Control::Drain as u64, 1, Status::BadCommand),
    ] {
        assert_eq!(
            rig.status(mine.id, command(operation, address, length)),
            status,
            "{operation:?} {address} {length}"
        );
    }
    assert!(buffer(&mine, Tag::FIRST, memory::BUFFER_BYTES).iter().all(|&byte| byte == 0));

    // Borrowing the other channel's tree takes the driver's channel.
    mine.memory.write(0, &Entry::Root { channel: mine.id, root: Some(2) }.encode().to_le_bytes());
    assert_eq!(
        rig.status(mine.id, command(Operation::Control, Control::UpdateTable as u64, 16)),
        Status::BadCommand
    );

    assert_eq!(rig.status(mine.id, command(Operation::Read, 10 * BLOCK, 2 * BLOCK)), Status::Ok);
    assert!(
        buffer(&mine, Tag::FIRST, 2 * BLOCK as usize)
            == before[10 * BLOCK as usize..12 * BLOCK as usize]
    );
    assert!(rig.contents() == before);
    assert_eq!(
        [Counter::Misses, Counter::Denials, Counter::Rejections]
            .map(|counter| rig.counter(counter)),
        [6, 3, 3]
    );
}

#[test]
fn data_reaches_the_buffers_last_byte_and_no_further() {
    let mut rig = Rig::new(filled(8, 4), None);
    let channel = rig.channel();
    for (length, status) in [(16_385, Status::BufferOverrun), (16_384, Status::Ok)] {
        for operation in [Operation::Read, Operation::Write] {
            rig.device.ring(channel.id, tag(63), command(operation, 3, length));
            assert_eq!(rig.finish(1)[0].status, status);
            assert_eq!(channel.memory.word(memory::status(Tag::FIRST)).load(SeqCst), 0);
        }
    }
    assert!(buffer(&channel, tag(63), 16_384) == rig.contents()[3..][..16_384]);
}

#[test]
fn arbitrary_words_reach_only_the_channels_own_blocks_and_stall_nobody() {
    for seed in 0..3 {
        let mut rig = Rig::new(filled(8, 4), Some(seed));
        let (before, neighbour) = (rig.contents(), rig.channel());
        let hostile = rig.device.open_channel(Doorbells::Relayed).unwrap();
        rig.device.grant(hostile.id, Some(8..16), Rights::READ_WRITE).unwrap();
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..60 {
            for tag in Tag::all() {
                // Most words are far out of range, so some are pulled in to where it matters.
                let mask =
                    [u64::MAX, 0xf000_3f00_0001_ffff, 0xf000_0f00_0000_0003][random.usize(..3)];
                hostile.memory.word(memory::doorbell(tag)).store(random.u64(..) & mask, SeqCst);
            }
            assert_eq!(rig.status(neighbour.id, command(Operation::Read, 0, 64)), Status::Ok);
        }
        rig.device.close_channel(hostile.id).unwrap();

        let (after, own) = (rig.contents(), 8 * BLOCK as usize..16 * BLOCK as usize);
        assert!(after[..own.start] == before[..own.start] && after[own.end..] == before[own.end..]);
        assert!(after[own.clone()] != before[own.clone()]);
        let secrets: std::collections::HashSet<&[u8]> =
            before[..own.start].windows(8).chain(before[own.end..].windows(8)).collect();
        assert!(
            !buffer(&hostile, Tag::FIRST, memory::BUFFER_BYTES)
                .chunks(8)
                .any(|bytes| secrets.contains(bytes))
        );
    }
}

#[test]
fn clients_that_ring_without_end_leave_a_neighbour_under_50_microseconds() {
    let same_controller = |tag: Tag| 65_536 * (tag.index() as u64 % 4);
    for (flooders, operation, length) in [
        (8, Operation::Control, 1),
        (1, Operation::Zero, 8192),
        (1, Operation::Write, 8192),
        (1, Operation::Read, 16_384),
    ] {
        let mut rig = Rig::new(filled(8, 4), None);
        let channels: Vec<_> =
            (0..=flooders).map(|_| rig.device.open_channel(Doorbells::Relayed).unwrap()).collect();
        channels.iter().for_each(|channel| {
            rig.device.grant(channel.id, Some(0..64), Rights::READ_WRITE).unwrap()
        });
        let (neighbour, flooders) = channels.split_last().unwrap();
        for own in [Operation::Read, Operation::Write].repeat(5) {
            let (status, started) =
                (neighbour.memory.word(memory::status(Tag::FIRST)), rig.device.now_ns());
            status.store(0, SeqCst);
            neighbour
                .memory
                .word(memory::doorbell(Tag::FIRST))
                .store(command(own, 0, BLOCK).0, SeqCst);
            while status.load(SeqCst) == 0 {
                for (flooder, tag) in
                    flooders.iter().flat_map(|flooder| Tag::all().map(move |tag| (flooder, tag)))
                {
                    flooder
                        .memory
                        .word(memory::doorbell(tag))
                        .store(command(operation, same_controller(tag), length).0, SeqCst);
                }
                rig.device.step().unwrap();
                assert!(rig.device.now_ns() - started < 50_000, "{own:?} beside {operation:?}");
            }
            assert_eq!(status.load(SeqCst), Status::Ok as u64);
        }
        flooders.iter().for_each(|flooder| drop(rig.device.close_channel(flooder.id).unwrap()));
    }
}

#[test]
fn nothing_touches_revoked_blocks_once_the_revocation_returns() {
    for seed in 0..4 {
        let mut rig = Rig::new(filled(8, 4), Some(seed));
        let channel = rig.channel();
        channel.memory.write(0, &vec![0xee; memory::BUFFER_BYTES]);
        (0..16).for_each(|i| {
            rig.device.ring(
                channel.id,
                tag(i),
                command(Operation::Write, i as u64 * 4 * BLOCK, 4 * BLOCK),
            )
        });
        rig.device.revoke([(channel.id, 0..64)]).unwrap();
        let at_revocation = rig.contents();

        let statuses: Vec<Status> = rig.finish(16).iter().map(|done| done.status).collect();
        assert!(statuses.contains(&Status::Ok) && statuses.contains(&Status::Miss), "{statuses:?}");
        rig.run_until_idle();
        assert!(rig.contents() == at_revocation);
    }
}

#[test]
fn every_channel_can_be_opened_and_one_closed_in_mid_request_comes_back_bare() {
    let mut rig = Rig::new(filled(8, 4), None);
    let channels: Vec<_> =
        (1..1024).map(|_| rig.device.open_channel(Doorbells::Local).unwrap().id).collect();
    assert!(matches!(rig.device.open_channel(Doorbells::Local), Err(Error::NoChannel)));

    let last = channels[1022];
    rig.device.grant(last, Some(0..64), Rights::READ).unwrap();
    for tag in Tag::all() {
        rig.device.ring(
            last,
            tag,
            command(Operation::Read, 0, 4 * BLOCK).completing_by(moneta_abi::Completion::Sleep),
        );
    }
    // The host model stops the simulation if any DMA reaches the memory that this unmaps.
    rig.device.close_channel(last).unwrap();
    assert_eq!(rig.device.table_use().0, 0);

    let reopened = rig.device.open_channel(Doorbells::Local).unwrap();
    assert_eq!(reopened.id, last);
    assert_eq!(rig.status(last, command(Operation::Read, 0, 1)), Status::Miss);
    rig.run_until_idle();
    assert!(
        Tag::all().skip(1).all(|tag| reopened.memory.word(memory::status(tag)).load(SeqCst) == 0)
    );
}
