//! Clusters that are stopped, and started again with other nodes or other images.

use std::fs;

use moneta_abi::Status;
use moneta_abi::network::Item;
use moneta_abi::network::frame::{Kind as Packet, Origin};
use moneta_fabric::Station;

use crate::rig::{Kind, Rig};

/// Writes to the first region in a run of only these nodes.
fn write_with(rig: &mut Rig, nodes: &[usize], data: &[u8]) {
    rig.restart(nodes, |_| ());
    rig.join(nodes[0], false).unwrap();
    assert_eq!(rig.write(nodes[0], 0, data), Status::Ok);
}

fn assert_both_copies_become(mut rig: Rig, data: &[u8]) {
    rig.join(0, false).unwrap();
    assert_eq!(rig.read(0, 0, data.len()).unwrap(), data);
    rig.run_until_whole();
    assert!(rig.into_copies()[0].iter().all(|copy| copy.starts_with(data)));
}

#[test]
fn an_older_image_that_is_put_back_is_resynchronised() {
    let mut rig = Rig::plan(Kind::Model, &[1, 1, 1], 0).mirrored().start(&[0]);
    let mut older = Vec::new();
    rig.restart(&[], |rig| older = fs::read(rig.image_path(0)).unwrap());
    write_with(&mut rig, &[0, 1, 2], b"newer");
    rig.restart(&[0, 1, 2], |rig| fs::write(rig.image_path(0), older).unwrap());
    assert_both_copies_become(rig, b"newer");
}

#[test]
fn a_forced_view_does_not_hide_that_absent_copies_differ() {
    let mut rig = Rig::plan(Kind::Model, &[1; 5], 0).mirrored().start(&[0]);
    write_with(&mut rig, &[1, 2, 4], b"newer");
    rig.restart(&[3], |_| ());
    rig.join(3, true).unwrap();
    rig.restart(&[0, 1, 2, 3, 4], |_| ());
    assert_both_copies_become(rig, b"newer");
}

#[test]
fn a_blank_node_does_not_make_a_quorum() {
    let mut rig = Rig::plan(Kind::Model, &[1, 1], 0).mirrored().start(&[0]);
    write_with(&mut rig, &[0], b"only on the first");
    rig.restart(&[0, 1], |rig| rig.lose_media(0));
    assert!(rig.join(0, false).unwrap_err().to_string().contains("--force"));
    rig.join(0, true).unwrap();
    rig.run_until_whole();
}

#[test]
fn a_repair_is_made_stable_before_any_label_records_it() {
    let mut rig = Rig::plan(Kind::Model, &[1, 1, 1], 0).mirrored().start(&[2]);
    write_with(&mut rig, &[2, 0], b"newer");
    rig.power_up(1);
    rig.fabric.switch(|switch| switch.record = Some(Vec::new()));
    rig.run_until_whole();

    let frames = rig.fabric.switch(|switch| switch.record.take()).flatten().unwrap();
    let (mut repairs, mut is_stable) = (0, true);
    for (_, frame) in frames.iter().filter(|(from, _)| *from == 2) {
        let node = frame.destination().unwrap();
        let (header, _) = frame.open(Station { cluster: 7, node }).unwrap();
        match (header.kind, header.origin) {
            (Packet::Write, Origin::Mailbox) => assert!(is_stable),
            (Packet::Write, _) if node == 1 => (repairs, is_stable) = (repairs + 1, false),
            (Packet::Set, _) => is_stable |= (node, header.address) == (1, Item::Flush as u64),
            _ => {}
        }
    }
    assert!(repairs > 0);
}

#[test]
fn hosts_that_join_at_the_same_moment_all_get_in() {
    let nodes = [0, 1, 2, 3, 4, 5];
    for seed in 0..20 {
        let mut rig = Rig::plan(Kind::Model, &nodes.map(|_| 1), seed).mirrored().start(&[0]);
        assert_eq!(rig.write(0, 0, b"kept"), Status::Ok);
        rig.restart(&nodes, |_| ());
        // The usual one, since simulated time goes on while a host's thread has no core.
        rig.cluster.timeout = None;
        rig.join_at_once(&nodes);
        rig.run_until_whole();
        nodes.into_iter().for_each(|node| assert_eq!(rig.read(node, 0, 4).unwrap(), b"kept"));
    }
}
