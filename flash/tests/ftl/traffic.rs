use std::time::Duration;

use moneta_block::{BlockDevice, BlockingIo, Operation, Request};
use moneta_flash::ftl::{
    Cleaning, FtlDevice, FtlKind, Mounted, Port, Precondition, Tuning, Volume,
};
use moneta_model::Model;

use crate::rig::*;

/// Every policy, in some mix.
pub fn tuning(seed: u64) -> Tuning {
    let (mut tuning, mut random) = (Tuning::default(), fastrand::Rng::with_seed(seed));
    tuning.cleaning = if random.bool() { Cleaning::Greedy } else { Cleaning::CostBenefit };
    tuning.idle_cleaning = random.bool().then_some(Duration::from_micros(10));
    tuning.wear_gap = random.bool().then_some(3);
    tuning.write_buffer_bytes = [0, 0, PAGE, 20 * PAGE][random.usize(..4)];
    tuning.map_cache_bytes = [None, Some(0), Some(2048)][random.usize(..3)];
    tuning.log_share = [0.0, 0.03, 0.5][random.usize(..3)];
    tuning
}

#[test]
fn every_ftl_with_any_policies_reads_back_what_was_written_across_clean_stops() {
    for (&kind, seed) in FtlKind::ALL.iter().flat_map(|kind| (0..12).map(move |seed| (kind, seed)))
    {
        let mut volume = create_as(&small(), sizing(0.3, Some(2)), kind, tuning(seed));
        let mut load = Load::new(&volume, seed);
        for round in 0..3 {
            load.run(&mut volume, 1500).unwrap();
            let counts = volume.counts();
            assert!(
                counts.erases > 100 && counts.pages_trimmed > 0 && counts.read_modify_writes > 0
            );
            volume.close().unwrap();
            load.note_flush();
            volume = Volume::mount(volume.into_port(), tuning(seed + round), false).unwrap();
            assert_eq!(volume.mounted(), Mounted::Cleanly);
            load.verify(&mut volume);
        }
    }
}

#[test]
fn a_mount_after_a_clean_stop_reads_only_the_label_and_the_checkpoint() {
    for &kind in FtlKind::ALL {
        let mut volume = create(kind, Tuning::default());
        Load::new(&volume, 1).run(&mut volume, 2000).unwrap();
        volume.close().unwrap();
        let volume = Volume::mount(volume.into_port(), Tuning::default(), true).unwrap();
        assert!((3..=9).contains(&volume.counts().pages_read), "{kind:?}: {:?}", volume.counts());
        assert_eq!((volume.counts().pages_programmed, volume.counts().erases), (0, 0));

        let unstopped = mount(image_of(mount(image_of(volume))));
        assert_eq!(unstopped.mounted(), Mounted::ByScan);
        assert!(unstopped.counts().pages_read > 900);
    }
}

#[test]
fn preconditioning_gives_every_page_its_data() {
    for (&kind, how) in
        FtlKind::ALL.iter().flat_map(|it| [(it, Precondition::Fill), (it, Precondition::Steady)])
    {
        let mut volume = create(kind, Tuning::default());
        volume
            .precondition(how, |address, page| page.fill((address / PAGE % 251) as u8 + 1))
            .unwrap();
        let mut volume = mount(image_of(volume));
        let all = 0..volume.layout().bytes();
        let disk = run(&mut volume, Operation::Read, all, &[]).unwrap();
        assert!((0..).zip(disk).all(|(address, byte)| byte == (address / PAGE % 251) as u8 + 1));
    }
}

#[test]
fn as_a_block_device_it_takes_any_bytes_knows_its_holes_and_cleans_when_idle() {
    let mut tuning = Tuning::default();
    tuning.idle_cleaning = Some(Duration::ZERO);
    let on_model =
        |port: Port| start(Model::computing_nand(port.into_image().unwrap()).unwrap(), small()).0;
    let mut device = FtlDevice::from(create(kind("page"), tuning).change_port(on_model).unwrap());
    device.write(PAGE - 3, b"across").unwrap();
    device.write(9 * PAGE, &[7; 3 * PAGE as usize]).unwrap();
    device.zero(9 * PAGE + 1..11 * PAGE).unwrap();
    let mut found = [9; 8];
    device.read(PAGE - 4, &mut found).unwrap();
    assert_eq!(&found, b"\0across\0");
    assert_eq!(
        device.holes(5..13 * PAGE).unwrap(),
        [2 * PAGE..9 * PAGE, 10 * PAGE..11 * PAGE, 12 * PAGE..13 * PAGE]
    );
    let end = device.geometry().capacity();
    assert!(device.execute(Request::new(Operation::Read, end - 1..end + 1)).is_err());

    let mut random = fastrand::Rng::with_seed(1);
    (0..2000)
        .for_each(|_| device.write(random.u64(..end / PAGE) * PAGE, &[1; PAGE as usize]).unwrap());
    assert!((0..100_000).any(|_| device.poll(&mut Vec::new()).unwrap().is_none()));
    assert!(device.volume.counts().idle_cleanings > 0);
}

#[test]
fn the_write_buffer_absorbs_rewrites_and_joins_parts_of_a_page() {
    let mut tuning = Tuning::default();
    tuning.write_buffer_bytes = 4 * PAGE;
    let mut volume = create(kind("page"), tuning);
    volume.precondition(Precondition::Fill, |_, page| page.fill(1)).unwrap();
    for sector in (0..80).map(|count| count % 8) {
        write(&mut volume, sector * SECTOR..(sector + 1) * SECTOR, 2);
    }
    run(&mut volume, Operation::Flush, 0..0, &[]).unwrap();
    let counts = volume.counts();
    assert_eq!(
        (counts.pages_programmed, counts.pages_read, counts.write_buffer_hits),
        (4 + 1, 0, 76),
        "one records the flush"
    );
}
