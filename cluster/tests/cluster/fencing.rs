//! A cluster that one host at a time may use.

use moneta_abi::{Command, Operation, Status, Tag};
use moneta_cluster::ClusterHost;

use crate::rig::{Kind, Rig};

crate::on_both!(
    a_second_host_is_refused_until_the_first_has_left_or_died,
    a_host_that_was_cut_off_is_fenced_when_it_returns,
    a_host_that_hangs_is_fenced_by_its_own_device,
    a_host_whose_write_fails_first_still_names_its_successor,
    a_host_that_cannot_flush_stops_and_names_the_silent_nodes,
);

fn exclusive(mut rig: Rig) -> Rig {
    rig.exclusive = true;
    let mut rig = rig.start(&[0]);
    assert_eq!(rig.write(0, 0, b"first"), Status::Ok);
    rig
}

fn a_second_host_is_refused_until_the_first_has_left_or_died(kind: Kind) {
    let mut rig = exclusive(Rig::plan(kind, &[1, 1, 1, 0], 0).mirrored());
    let refusal = rig.join(3, false).unwrap_err().to_string();
    assert!(refusal.contains("in use on a."), "{refusal}");
    rig.run_until_whole();
    assert_eq!(rig.write(0, 0, b"still"), Status::Ok);

    rig.hosts.remove(&0).unwrap().device.leave().unwrap();
    rig.join(3, false).unwrap();
    assert!(rig.device(3).is_cluster_whole());
    rig.cut_power(3);
    rig.join(1, false).unwrap();
    assert_eq!(rig.read(1, 0, 5).unwrap(), b"still");
}

fn a_host_that_was_cut_off_is_fenced_when_it_returns(kind: Kind) {
    let mut rig = exclusive(Rig::plan(kind, &[1, 1, 1], 0).mirrored());
    rig.set_faults(|it| it.cut_off = 1);
    let mut old = rig.hosts.remove(&0).unwrap();
    old.device.ring(old.channel.id, Tag::FIRST, Command::new(Operation::Zero, 0, 6).unwrap());
    rig.join(2, false).unwrap();
    assert_eq!(rig.write(2, 0, b"second"), Status::Ok);

    // Its gateware is still sending that write.
    rig.set_faults(|it| it.cut_off = 0);
    rig.run_until_whole();
    let stopped = std::iter::repeat_with(|| {
        old.device.wake_supervisor();
        old.device.load(&[0; 64]).and_then(|_| old.device.step())
    });
    let reason = stopped.take(1000).find_map(Result::err).unwrap().to_string();
    assert!(reason.contains("taken over by c"), "{reason}");
    assert!(rig.into_copies()[0].iter().all(|copy| copy.starts_with(b"second")));
}

/// Without a mirror, the old host's requests for its own region would never touch the network.
fn a_host_that_hangs_is_fenced_by_its_own_device(kind: Kind) {
    let mut rig = exclusive(Rig::plan(kind, &[1, 1], 0));
    let mut old = rig.hosts.remove(&0).unwrap();
    rig.join(1, true).unwrap();
    assert_eq!(rig.write(1, 0, b"second"), Status::Ok);

    for operation in [Operation::Zero, Operation::Read] {
        old.device.ring(old.channel.id, Tag::FIRST, Command::new(operation, 0, 6).unwrap());
        let status = old.channel.memory.word(moneta_abi::memory::status(Tag::FIRST));
        rig.run_until("it ended", |_| status.load(std::sync::atomic::Ordering::SeqCst) != 0);
        assert_eq!(status.load(std::sync::atomic::Ordering::SeqCst), Status::DmaError as u64);
    }
    assert_eq!(rig.read(1, 0, 6).unwrap(), b"second");
}

/// The write fails before any probe has told of the new epoch.
fn a_host_whose_write_fails_first_still_names_its_successor(kind: Kind) {
    let mut rig = exclusive(Rig::plan(kind, &[1, 1], 0));
    let mut old = rig.hosts.remove(&0).unwrap();
    rig.join(1, true).unwrap();

    let reason = old.device.write(0, b"stale").unwrap_err().to_string();
    assert!(reason.contains("taken over by b"), "{reason}");
    assert_eq!(rig.read(1, 0, 5).unwrap(), b"first");
}

fn a_host_that_cannot_flush_stops_and_names_the_silent_nodes(kind: Kind) {
    let mut rig = exclusive(Rig::plan(kind, &[1, 1, 1], 0).mirrored());
    rig.set_faults(|it| it.cut_off = 1);
    let reason = rig.device(0).flush().unwrap_err().to_string();
    assert!(reason.contains("silent are [b, c]"), "{reason}");
    assert!(rig.device(0).stopped().is_some());
}

#[test]
fn a_host_that_cannot_store_metadata_stops() {
    let mut rig = exclusive(Rig::plan(Kind::Model, &[1, 1], 0));
    rig.cut_power(1);
    rig.run_until("b was dropped", |rig| !rig.device(0).is_cluster_whole());
    let address = rig.start_of(1);
    let reason = rig.device(0).write(address, b"lost").unwrap_err().to_string();
    assert!(reason.contains("could not store its metadata"), "{reason}");
    assert!(rig.device(0).stopped().is_some());
}

#[test]
fn a_minority_goes_on_only_when_forced_and_then_prevails() {
    let mut rig = exclusive(Rig::plan(Kind::Model, &[1, 1], 0).mirrored());
    rig.cut_power(1);
    assert_eq!(rig.write(0, 0, b"lost!"), Status::Ok);
    rig.cut_power(0);
    rig.power_up(1);
    let refusal = rig.join(1, false).unwrap_err().to_string();
    assert!(refusal.contains("no quorum without a.") && refusal.contains("--force"), "{refusal}");

    rig.join(1, true).unwrap();
    assert_eq!(rig.read(1, 0, 5).unwrap(), b"first");
    rig.power_up(0);
    rig.run_until_whole();
    assert!(rig.into_copies()[0].iter().all(|copy| copy.starts_with(b"first")));
}
