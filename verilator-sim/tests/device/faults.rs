//! A host that fails, a driver that goes away, and power that is cut.

use moneta_abi::counters::Counter;
use moneta_abi::table::Rights;
use moneta_abi::{Operation, Status, registers};
use moneta_driver::{Device, Doorbells, Error, Link};
use moneta_sim::{Options, Rtl};

use crate::rig::{Rig, command, filled};
use crate::traffic::Traffic;

/// Well beyond any delay of a host under stress.
const TIMEOUT_CYCLES: u64 = 12_500;

#[test]
fn error_and_lost_completions_fail_their_requests_and_nothing_else() {
    for seed in [0, 4, 13, 26] {
        let mut rig = Rig::new(filled(8, 12), Some(seed));
        rig.device.store(registers::DMA_TIMEOUT, TIMEOUT_CYCLES);
        let mut traffic = Traffic::new(&mut rig, seed);
        rig.rtl().set_faults(0.02, 0.004);
        traffic.run(&mut rig, 250);
        traffic.finish(&mut rig);
        let failures = traffic.failures;
        assert!(failures > 0 && rig.counter(Counter::DmaErrors) == failures);

        rig.rtl().set_faults(0.0, 0.0);
        traffic.run(&mut rig, 50);
        traffic.finish(&mut rig);
        assert_eq!(traffic.failures, failures);
    }
}

#[test]
fn a_host_that_never_answers_costs_one_timeout_for_each_read() {
    let mut rig = Rig::new(filled(8, 2), Some(26));
    rig.device.store(registers::DMA_TIMEOUT, TIMEOUT_CYCLES);
    let (channel, before) = (rig.channel(), rig.contents());
    rig.rtl().set_faults(0.0, 1.0);
    let done = rig.execute(channel.id, command(Operation::Write, 0, 1024));
    assert_eq!((done.status, done.latency_ns / 4 / TIMEOUT_CYCLES), (Status::DmaError, 2));
    assert!(rig.contents() == before);
}

#[test]
fn completions_that_come_after_their_time_out_reach_no_other_request() {
    let mut options = Options::default();
    options.link = Link::default().with_delays(400, 10_000).unwrap();
    let mut rig = Rig::with(filled(8, 2), &options);
    let (channel, before) = (rig.channel(), rig.contents());
    // These take every tag, and all have timed out long before the host answers.
    rig.device.store(registers::DMA_TIMEOUT, 20);
    channel.memory.write(0, &[1; 16 << 10]);
    assert_eq!(rig.status(channel.id, command(Operation::Write, 0, 16 << 10)), Status::DmaError);
    rig.device.store(registers::DMA_TIMEOUT, TIMEOUT_CYCLES);
    channel.memory.write(0, &[2; 512]);
    assert_eq!(rig.status(channel.id, command(Operation::Write, 0, 512)), Status::DmaError);
    rig.run_until_idle();
    assert!(rig.contents() == before);

    channel.memory.write(0, &[3; 32 << 10]);
    assert_eq!(rig.status(channel.id, command(Operation::Write, 0, 32 << 10)), Status::Ok);
    assert!(rig.contents()[..32 << 10] == [3; 32 << 10]);
}

#[test]
fn a_host_that_splits_its_stores_is_named() {
    let mut rtl = Rtl::new(filled(1, 2), &Options::default()).unwrap();
    rtl.split_stores();
    let opened = Device::open(Box::new(rtl), &Default::default());
    assert!(matches!(opened, Err(Error::SplitStores)));
}

#[test]
fn the_driver_gives_up_a_device_whose_table_it_cannot_update() {
    let mut rig = Rig::new(filled(8, 2), Some(0));
    let channel = rig.device.open_channel(Doorbells::Local).unwrap();
    rig.rtl().set_faults(1.0, 0.0);
    assert!(matches!(
        rig.device.grant(channel.id, Some(0..1), Rights::READ),
        Err(Error::Stopped(_))
    ));
    assert!(rig.device.read(0, &mut [0]).is_err());
}

/// Stops traffic in mid-flight with `restart`, and checks that what was acknowledged is still there.
fn interrupt_traffic(restart: impl Fn(Rig, u64) -> Rig) {
    let mut rig = Rig::new(filled(3, 20), Some(1));
    for seed in 0..12 {
        rig.device.store(registers::GAP_INTERVAL, 2);
        let mut traffic = Traffic::new(&mut rig, seed);
        traffic.run(&mut rig, 25);
        rig = restart(rig, seed);

        let mut found = vec![0; traffic.reference.len()];
        rig.device.read(0, &mut found).unwrap();
        for (_, (operation, range, data)) in std::mem::take(&mut traffic.in_flight) {
            if operation != Operation::Read {
                traffic.accept_partial_write(range.clone(), &data, &found[range]);
            }
        }
        assert!(found == traffic.reference);
        // No grant outlives the driver that made it.
        let channel = rig.device.open_channel(Doorbells::Local).unwrap();
        assert_eq!(rig.status(channel.id, command(Operation::Read, 0, 1)), Status::Miss);
    }
}

#[test]
fn a_power_cut_loses_nothing_acknowledged() {
    interrupt_traffic(|rig, seed| Rig::new(rig.cut_power(), Some(seed)));
}

#[test]
fn a_reset_in_mid_traffic_leaves_a_clean_device() {
    interrupt_traffic(|rig, _| rig.reopen());
}
