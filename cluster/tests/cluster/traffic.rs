use moneta_abi::command::MAX_CAPACITY;
use moneta_abi::counters::NetworkCounter::*;
use moneta_abi::table::Rights;
use moneta_abi::{Command, Operation, Status, Tag};
use moneta_driver::{Doorbells, Media};
use moneta_sim::Stress;

use crate::load::Load;
use crate::rig::{Kind, Rig, TIMEOUT};

crate::on_both!(
    any_length_and_alignment_reaches_any_node,
    data_survives_loss_duplication_and_corruption,
    all_nodes_can_flood_each_other,
    permissions_and_ranges_are_checked_at_the_source,
    a_mirrored_write_has_both_copies_and_a_read_takes_the_local_one,
);

/// Node `c` is a network card, and `b` a target with no host.
fn any_length_and_alignment_reaches_any_node(kind: Kind) {
    for seed in 0..2 {
        let mut rig = Rig::plan(kind, &[8, 3, 0], seed);
        (rig.stress, rig.cluster.timeout) = (Some(Stress::new(seed + 4)), Some(50 * TIMEOUT));
        let mut rig = rig.start(&[0, 2]);
        let mut load = Load::new(&rig, seed);
        load.run(&mut rig, 150);
        assert!(
            load.failed.is_empty()
                && rig.counter(1, ServedReads) > 50
                && rig.counter(1, ServedWrites) > 50
        );
        assert_eq!(
            [MalformedFrames, ForeignFrames, Overflows].map(|counter| rig.total(counter)),
            [0; 3]
        );
        load.verify_images(rig);
    }
}

fn data_survives_loss_duplication_and_corruption(kind: Kind) {
    let rig = Rig::plan(kind, &[2, 1, 4], 2).mirrored();
    rig.set_faults(|it| {
        (it.loss, it.corruption, it.duplication, it.lateness_ns) = (0.01, 0.01, 0.05, 200_000)
    });
    let mut rig = rig.start(&[0, 1]);
    let mut load = Load::new(&rig, 2);
    load.run(&mut rig, 200);
    assert!(load.failed.is_empty());
    for counter in [Retransmissions, Duplicates, Refusals, MalformedFrames] {
        assert!(rig.total(counter) > 0, "{counter:?}");
    }
    load.verify_images(rig);
}

#[test]
fn the_gateware_and_the_model_share_a_cluster() {
    data_survives_loss_duplication_and_corruption(Kind::Mixed);
}

/// The media is far slower than the wire, and the switch has little room.
fn all_nodes_can_flood_each_other(kind: Kind) {
    let mut rig = Rig::plan(kind, &[1, 1, 1, 1], 3).mirrored();
    rig.media = Media::new("slow", 48.0, 6000.0).unwrap();
    rig.cluster.timeout = Some(200 * TIMEOUT);
    rig.fabric.switch(|switch| switch.buffer_bytes = 8 << 10);
    let mut rig = rig.start(&[0, 1, 2, 3]);
    let mut load = Load::new(&rig, 3);
    load.writes_only = true;
    load.run(&mut rig, 100);
    load.writes_only = false;
    load.run(&mut rig, 50);
    load.drain(&mut rig);
    assert!(load.failed.is_empty() && load.served.len() == 4);
    if kind == Kind::Rtl {
        assert!(rig.total(PausesSent) > 0 && rig.total(PausesReceived) > 0);
    }
    let switch_overflows = rig.fabric.switch(|switch| switch.overflows).unwrap();
    assert_eq!([rig.total(Overflows), rig.total(Retransmissions), switch_overflows], [0; 3]);
    load.verify_images(rig);
}

fn permissions_and_ranges_are_checked_at_the_source(kind: Kind) {
    let mut rig = Rig::plan(kind, &[1, 1], 4).start(&[0]);
    let (remote, served) =
        (rig.cluster.regions()[1].addresses.clone(), rig.counter(1, ServedWrites));
    let device = rig.device(0);
    let channel = device.open_channel(Doorbells::Local).unwrap().id;
    let block = (remote.start / 4096) as u32;
    device.grant(channel, Some(block..block + 1), Rights::READ).unwrap();
    // The driver never grants these two, which reach the label and a region that does not exist.
    let beyond =
        [(remote.end / 4096) as u32 - 1..(remote.end / 4096) as u32 + 2, 2 * block..2 * block + 1];
    device.grant(channel, beyond, Rights::READ_WRITE).unwrap();
    for (operation, address, length, status) in [
        (Operation::Read, remote.start, 4096, Status::Ok),
        (Operation::Write, remote.start, 1, Status::Denied),
        (Operation::Read, remote.start + 4095, 2, Status::Miss),
        (Operation::Read, 0, 1, Status::Miss),
        (Operation::Read, remote.end - 1, 1, Status::Ok),
        (Operation::Zero, remote.end - 1, 2, Status::OutOfRange),
        (Operation::Write, 2 * MAX_CAPACITY, 1, Status::OutOfRange),
        (Operation::Read, MAX_CAPACITY - 1, 2, Status::OutOfRange),
    ] {
        // The last tag would be a repair on the driver's channel.
        rig.device(0).ring(
            channel,
            Tag::new(63).unwrap(),
            Command::global(operation, address, length).unwrap(),
        );
        let done =
            std::iter::repeat_with(|| rig.step().pop()).take(100_000).flatten().next().unwrap();
        assert_eq!(done.1.status, status, "{operation:?} at {address:#x}");
    }
    assert_eq!(rig.counter(1, ServedWrites), served);
}

fn a_mirrored_write_has_both_copies_and_a_read_takes_the_local_one(kind: Kind) {
    let mut rig = Rig::plan(kind, &[1, 1, 1], 5).mirrored().start(&[1]);
    let counts = |rig: &Rig, counter| [0, 1, 2].map(|node| rig.counter(node, counter));
    // Node `b` mirrors the first region, is the home of the second, and has no copy of the third.
    for (region, written, read) in
        [(0, [1, 1, 0], [0, 1, 0]), (1, [0, 1, 1], [0, 1, 0]), (2, [1, 0, 1], [0, 0, 1])]
    {
        let since = |now: [u64; 3], then: [u64; 3]| [0, 1, 2].map(|node| now[node] - then[node]);
        let (writes, reads) = (counts(&rig, ServedWrites), counts(&rig, ServedReads));
        assert_eq!(rig.write(1, rig.start_of(region), b"both"), Status::Ok);
        assert_eq!(rig.read(1, rig.start_of(region), 4).unwrap(), b"both");
        assert_eq!(
            (since(counts(&rig, ServedWrites), writes), since(counts(&rig, ServedReads), reads)),
            (written, read)
        );
    }

    // For less time than it takes to drop a node, one copy cannot be reached.
    rig.set_faults(|it| it.cut_off = 0b100);
    let (address, until_ns) = (rig.start_of(1), rig.now_ns() + 6 * TIMEOUT.as_nanos() as u64);
    let host = rig.hosts.get_mut(&1).unwrap();
    host.device.ring(
        host.channel.id,
        Tag::FIRST,
        Command::global(Operation::Zero, address, 4).unwrap(),
    );
    while rig.now_ns() < until_ns {
        assert!(rig.step().is_empty());
    }
    rig.set_faults(|it| it.cut_off = 0);
    let ended = std::iter::repeat_with(|| rig.step().pop()).take(100_000).flatten().next();
    assert_eq!(ended.unwrap().1.status, Status::Ok);
    assert!(rig.into_copies()[1].iter().all(|copy| copy[..4] == [0; 4]));
}
