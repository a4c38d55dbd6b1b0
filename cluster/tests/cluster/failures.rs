//! Nodes that go and come, and networks that split.

use moneta_abi::Status;
use moneta_abi::counters::NetworkCounter::ServedReads;
use moneta_cluster::ClusterHost;

use crate::load::Load;
use crate::rig::{Kind, Rig, TIMEOUT};

crate::on_both!(
    losing_a_node_loses_nothing_and_it_is_resynchronised,
    a_returning_node_serves_no_read_until_it_is_current,
    the_smaller_side_of_a_split_gets_errors,
    without_a_mirror_only_the_lost_nodes_data_fails,
);

fn losing_a_node_loses_nothing_and_it_is_resynchronised(kind: Kind) {
    lose_in_turn(kind, if matches!(kind, Kind::Rtl) { 1 } else { 3 });
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn the_gateware_outlives_each_node_in_turn() {
    lose_in_turn(Kind::Rtl, 3);
}

fn lose_in_turn(kind: Kind, nodes: usize) {
    let mut rig = Rig::plan(kind, &[1, 2, 1], 1).mirrored().start(&[0, 2]);
    let mut load = Load::new(&rig, 1);
    for node in 0..nodes {
        load.run(&mut rig, 20);
        let failed = load.failed.clone();
        if node == 1 {
            rig.lose_media(node)
        } else {
            rig.cut_power(node)
        }
        load.run(&mut rig, 40);
        assert!(rig.hosts.keys().all(|host| load.failed.get(host) == failed.get(host)));
        rig.power_up(node);
        if node != 1 {
            rig.join(node, false).unwrap();
        }
        // The repair runs against the load.
        let until_ns = rig.now_ns() + 20 * TIMEOUT.as_nanos() as u64;
        load.run_until(&mut rig, |_, rig| {
            rig.now_ns() > until_ns && rig.hosts[&0].device.is_cluster_whole()
        });
    }
    load.verify_images(rig);
}

fn a_returning_node_serves_no_read_until_it_is_current(kind: Kind) {
    let mut rig = Rig::plan(kind, &[1, 1, 0], 0).mirrored().start(&[0]);
    let address = rig.cluster.regions()[1].addresses.end - 4;
    assert_eq!(rig.write(0, address, b"old!"), Status::Ok);
    rig.cut_power(1);
    assert_eq!(rig.write(0, address, b"new!"), Status::Ok);

    // Its own host asks at once, before any repair can have reached the end of its region.
    rig.power_up(1);
    rig.join(1, false).unwrap();
    assert_eq!(rig.read(1, address, 4).unwrap(), b"new!");
    assert!(!rig.device(1).is_cluster_whole());

    // If the current copy is lost before the repair ends, the stale one must not stand in.
    rig.cut_power(0);
    assert_eq!(rig.read(1, address, 4), Err(Status::DmaError));
    rig.power_up(0);
    rig.run_until_whole();
    let reads = rig.counter(1, ServedReads);
    assert_eq!(rig.read(1, address, 4).unwrap(), b"new!");
    assert_eq!(rig.counter(1, ServedReads), reads + 1);
}

fn the_smaller_side_of_a_split_gets_errors(kind: Kind) {
    let mut rig = Rig::plan(kind, &[1, 1, 1], 0).mirrored().start(&[0, 1]);
    assert_eq!(rig.write(0, 0, b"before"), Status::Ok);
    rig.set_faults(|it| it.cut_off = 1);
    assert_eq!(rig.write(1, 0, b"larger"), Status::Ok);
    // Node `a` has a copy of its own, which is now stale. Its buffer must not get even that.
    assert_eq!(rig.read(0, 0, 6), Err(Status::DmaError));
    let mut buffer = [1; 6];
    rig.hosts[&0].channel.memory.read(0, &mut buffer);
    assert_eq!(buffer, [0; 6]);
    assert_eq!(rig.write(0, 0, b"lesser"), Status::DmaError);

    rig.set_faults(|it| it.cut_off = 0);
    rig.run_until_whole();
    assert_eq!(rig.read(0, 0, 6).unwrap(), b"larger");
    assert!(rig.into_copies()[0].iter().all(|copy| copy.starts_with(b"larger")));
}

fn without_a_mirror_only_the_lost_nodes_data_fails(kind: Kind) {
    let mut rig = Rig::plan(kind, &[1, 1, 0], 0).start(&[2]);
    let addresses = [0, 1].map(|region| rig.start_of(region));
    addresses.iter().for_each(|&address| assert_eq!(rig.write(2, address, b"kept"), Status::Ok));
    rig.cut_power(1);
    assert_eq!(
        addresses.map(|address| rig.read(2, address, 4)),
        [Ok(b"kept".into()), Err(Status::DmaError)]
    );
    rig.power_up(1);
    rig.run_until_whole();
    assert_eq!(rig.read(2, addresses[1], 4).unwrap(), b"kept");

    // Blank media is not passed off as the data that was there.
    rig.lose_media(1);
    rig.power_up(1);
    assert_eq!(rig.read(2, addresses[1], 4), Err(Status::DmaError));
}

/// The comparison after a host's death must not take completed writes from the mirror, even for a moment.
#[test]
fn a_home_that_goes_while_its_copies_are_compared_loses_nothing() {
    for seed in 0..30 {
        let mut rig = Rig::plan(Kind::Model, &[1, 1, 0, 0, 0], seed).mirrored().start(&[2, 3, 4]);
        let mut load = Load::new(&rig, seed);
        load.writes_only = true;
        load.run(&mut rig, 20);
        rig.cut_power(4);
        load.run_until(&mut rig, |_, rig| !rig.hosts[&2].device.is_cluster_whole());
        load.run(&mut rig, 5 + 4 * seed);
        rig.cut_power(seed as usize % 2);
        load.drain(&mut rig);
        rig.power_up(seed as usize % 2);
        rig.power_up(4);
        rig.run_until_whole();
        load.verify_images(rig);
    }
}

/// Any nodes crash and any networks split, also during a change or a repair. Reads that succeed must be
/// right, and once all is mended both copies must have every write that did. On the model a seed may need
/// several runs to fail again, since gap moves wait for a thread.
fn chaos(kind: Kind, seed: u64, events: usize) {
    let (mut random, hosts) = (fastrand::Rng::with_seed(seed), [0, 2, 4]);
    let mut rig = Rig::plan(kind, &[1, 2, 1, 3, 0], seed).mirrored().start(&hosts);
    let (mut load, mut off) = (Load::new(&rig, seed), [false; 5]);
    rig.set_faults(|it| (it.loss, it.duplication, it.lateness_ns) = (0.003, 0.02, 100_000));
    for _ in 0..events {
        let node = random.usize(..5);
        match random.u8(..4) {
            0 => rig.set_faults(|it| it.cut_off = random.u16(..32)),
            1 => rig.set_faults(|it| it.cut_off = 0),
            _ if off[node] => {
                rig.power_up(node);
                off[node] = false;
            }
            _ if off.contains(&true) && random.bool() || rig.hosts.keys().eq([&node]) => {}
            _ => {
                rig.cut_power(node);
                off[node] = true;
            }
        }
        let until_ns = rig.now_ns() + (TIMEOUT.as_nanos() as u64) * (1 << random.u8(..10));
        load.run_until(&mut rig, |_, rig| rig.now_ns() > until_ns);
        for host in hosts.into_iter().filter(|&host| !off[host]) {
            if !rig.hosts.contains_key(&host) {
                println!("host {host} joins: {:?}", rig.join(host, false));
            }
        }
    }
    rig.set_faults(|it| (it.cut_off, it.loss) = (0, 0.0));
    (0..5).filter(|&node| off[node]).for_each(|node| rig.power_up(node));
    load.drain(&mut rig);
    rig.run_until_whole();
    let host = *rig.hosts.keys().next().unwrap();
    load.verify(&mut rig, host);
    load.run(&mut rig, 10);
    load.verify_images(rig);
}

#[test]
fn random_crashes_and_splits_on_the_model() {
    (0..10).for_each(|seed| chaos(Kind::Model, seed, 12));
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn many_random_crashes_and_splits() {
    (10..300).for_each(|seed| chaos(Kind::Model, seed, 12));
    (0..2).for_each(|seed| chaos(Kind::Rtl, seed, 8));
}
