use moneta_abi::Operation;
use moneta_abi::counters::ControllerCounter;
use moneta_driver::{Energy, Media};
use moneta_image::Image;

use crate::rig::{Rig, command, filled};

fn timed(read_ns: u64, write_ns: u64) -> Media {
    Media::new("timed", read_ns as f64, write_ns as f64).unwrap()
}

#[test]
fn latencies_set_at_run_time_appear_in_the_requests() {
    let mut rig = Rig::new(filled(8, 4), None);
    let channel = rig.channel();
    let mut latencies = |media: Media| {
        rig.device.set_media(&media);
        rig.run_until_idle();
        [Operation::Read, Operation::Write]
            .map(|operation| rig.execute(channel.id, command(operation, 0, 512)).latency_ns)
    };
    let [read, write] = latencies(timed(8, 8));
    assert_eq!(latencies(Media::default()), [read + 40, write + 144]);
    assert_eq!(latencies(timed(500_000, 1008)), [read + 499_992, write + 1000]);
    assert_eq!(latencies(timed(1008, 500_000)), [read + 1000, write + 499_992]);
    // The pipeline around a bank takes two cycles, so nothing shorter shows.
    assert_eq!(latencies(timed(4, 4)), [read, write]);
    assert_eq!(latencies(Media::instant()), [read, write]);
}

#[test]
fn energy_follows_the_bits_read_and_programmed() {
    let mut rig = Rig::new(filled(8, 4), None);
    let channel = rig.channel();
    let mut picojoules = |selective: bool, operation| {
        let mut energy = Media::default().energy().unwrap();
        energy.buffer_read_pj_per_bit = 0.0;
        energy.buffer_write_pj_per_bit = 0.0;
        energy.background_mw_per_gb = 0.0;
        let media = Media::default().with_rows(8192, selective).unwrap();
        let media = media.with_energy(Some(energy)).unwrap();
        rig.device.set_media(&media);
        let before = rig.device.counters().unwrap();
        rig.execute(channel.id, command(operation, 0, 512));
        let counted = rig.device.counters().unwrap().since(&before);
        (Energy::of(&counted, &media, rig.device.geometry()).memory_joules.unwrap() * 1e12).round()
    };
    let (row, request) = (8192.0 * 8.0f64, 512.0 * 8.0f64);
    assert_eq!(picojoules(true, Operation::Read), (row * 2.47).round());
    assert_eq!(picojoules(true, Operation::Write), (request * 16.82).round());
    assert_eq!(picojoules(false, Operation::Write), (row * (2.47 + 16.82)).round());
}

/// The watts are those of table 3.2 in Caulfield's dissertation, summed by hand.
#[test]
fn the_logic_draws_its_idle_power_throughout_and_its_peak_while_it_works() {
    let mut rig = Rig::new(filled(8, 16), None);
    let channel = rig.channel();
    let before = rig.device.counters().unwrap();
    rig.execute(channel.id, command(Operation::Read, 0, 400_000));
    let counted = rig.device.counters().unwrap().since(&before);

    let elapsed = counted.elapsed_ns() as f64 * 1e-9;
    let controllers_busy = counted.all_controllers(ControllerCounter::BusyCycles) as f64 * 4e-9;
    // The data path is at its peak at 4 GB/s.
    let data_path_busy = 400_000.0 / 4e9;
    assert!(controllers_busy > 0.0 && data_path_busy < elapsed);
    let expected =
        (0.45126 + 8.0 * 0.24126) * elapsed + 1.31311 * data_path_busy + 0.10311 * controllers_busy;
    let found = Energy::of(&counted, &Media::default(), rig.device.geometry()).logic_joules;
    assert!((found / expected - 1.0).abs() < 1e-9, "{found} J, not {expected} J");
}

#[test]
fn the_last_bytes_of_the_largest_array_are_its_own_with_any_number_of_controllers() {
    for controllers in [1, 3, 7, 8] {
        let shape = moneta_image::shape_for(64 << 30, controllers).unwrap();
        let mut rig = Rig::new(Image::scratch(shape).unwrap(), None);
        let (end, data) = (shape.capacity(), vec![0x5a; 20_000]);
        assert_eq!(rig.device.geometry().capacity, end);
        rig.device.write(end - 20_000, &data).unwrap();
        assert!(rig.rtl().image().read_array(end - 20_000..end).unwrap() == data);
        assert!(rig.device.write(end - 1, &[1, 2]).is_err());
    }
}
