//! Flash that wears out, and pages that cannot be read.

use moneta_abi::nand::Layout;
use moneta_block::Operation;
use moneta_flash::ftl::{FtlKind, Mounted, Port, Tuning, Volume};
use moneta_image::NandImage;
use moneta_model::Model;

use crate::rig::*;

#[test]
fn failed_blocks_are_replaced_until_the_volume_becomes_read_only_with_its_data() {
    for (&kind, seed) in FtlKind::ALL.iter().flat_map(|kind| (0..4).map(move |seed| (kind, seed))) {
        let mut spec = small();
        (spec.reliability.endurance, spec.reliability.seed) = (30, seed);
        let on_model =
            |port: Port| start(Model::computing_nand(port.into_image().unwrap()).unwrap(), spec).0;
        let volume = create_as(&spec, sizing(0.8, Some(12)), kind, Tuning::default());
        let mut volume = volume.change_port(on_model).unwrap();
        let mut load = Load::new(&volume, seed.into());
        assert!((0..1000).any(|_| load.run(&mut volume, 50).is_ok() && volume.is_read_only()));
        assert!(volume.counts().blocks_retired > 6 && load.refused > 0);
        load.verify(&mut volume);

        // It fails if a trim had not been flushed.
        volume.close().ok();
        let mut volume = Volume::mount(volume.into_port(), Tuning::default(), false).unwrap();
        load.verify(&mut volume);
        let refused = run(&mut volume, Operation::Write, 0..1, &[1]);
        assert!(matches!(refused, Err(moneta_block::Error::WornOut)), "{kind:?}, seed {seed}");
    }
}

/// Ruins the first sector of each page that `is_chosen` accepts, with its spare area. Returns how many there were.
fn ruin(image: &mut NandImage, is_chosen: impl Fn(&[u8]) -> bool) -> usize {
    let (geometry, mut count) = (image.spec().geometry, 0);
    for place in (0..geometry.all_blocks()).map(|block| geometry.place(block)) {
        for page in 0..geometry.pages {
            if image
                .read(place, page, 0..geometry.raw_page_bytes(), drop)
                .unwrap()
                .is_ok_and(|it| is_chosen(&it))
            {
                let word = Layout(geometry).seal_word(place, page) + 1;
                let old = image.read_word(place.channel, word).unwrap();
                image.write_word(place.channel, word, !old).unwrap();
                count += 1;
            }
        }
    }
    count
}

fn churn(volume: &mut Volume) {
    let (mut random, pages) = (fastrand::Rng::with_seed(1), volume.layout().bytes() / PAGE);
    for page in (0..4000).map(|_| random.u64(2..pages)) {
        write(volume, page * PAGE..(page + 1) * PAGE, 3);
    }
}

#[test]
fn a_damaged_page_gives_an_error_even_after_it_is_moved_and_after_a_scan() {
    for &kind in FtlKind::ALL {
        let mut volume = create(kind, Tuning::default());
        write(&mut volume, 0..2 * PAGE, 1);
        write(&mut volume, 0..PAGE, 0xaa);
        run(&mut volume, Operation::Flush, 0..0, &[]).unwrap();
        let mut image = image_of(volume);
        assert!(ruin(&mut image, |page| page.starts_with(&[0xaa; 16])) > 0);
        for _ in 0..2 {
            let mut volume = mount(image);
            churn(&mut volume);
            let error = run(&mut volume, Operation::Read, 0..2 * PAGE, &[]).unwrap_err();
            assert!(error.to_string().contains("at byte 0 has more errors"), "{error}");
            assert_eq!(run(&mut volume, Operation::Read, PAGE..PAGE + 1, &[]).unwrap(), [1]);
            image = image_of(volume);
        }
        let mut volume = mount(image);
        write(&mut volume, 0..PAGE, 5);
        assert_eq!(run(&mut volume, Operation::Read, 0..1, &[]).unwrap(), [5]);
    }
}

#[test]
fn a_page_that_a_crash_of_the_host_left_half_written_gives_way_to_the_flushed_one() {
    for &kind in FtlKind::ALL {
        let mut volume = create(kind, Tuning::default());
        write(&mut volume, 0..BLOCK, 1);
        run(&mut volume, Operation::Flush, 0..0, &[]).unwrap();
        write(&mut volume, PAGE..2 * PAGE, 0xaa);
        let mut image = image_of(volume);
        assert_eq!(ruin(&mut image, |page| page.starts_with(&[0xaa; 16])), 1);
        for _ in 0..2 {
            let mut volume = mount(image);
            assert_eq!(run(&mut volume, Operation::Read, PAGE..PAGE + 1, &[]).unwrap(), [1]);
            write(&mut volume, BLOCK..BLOCK + PAGE, 2);
            image = image_of(volume);
        }
    }
}

#[test]
fn dftl_reads_its_map_from_flash_and_rebuilds_a_translation_page_that_is_damaged() {
    let mut volume = create(kind("dftl"), Tuning::default());
    let mut load = Load::new(&volume, 1);
    load.run(&mut volume, 1000).unwrap();
    volume.close().unwrap();
    load.note_flush();
    let (disk_pages, mut image) = (volume.layout().bytes() / PAGE, image_of(volume));
    let owner =
        |page: &[u8]| u64::from(u32::from_le_bytes(*page[PAGE as usize..].first_chunk().unwrap()));
    assert!(ruin(&mut image, |page| owner(page) == disk_pages + 2) > 0);

    let mut volume = mount(image);
    assert_eq!((volume.mounted(), volume.counts().translation_reads), (Mounted::Cleanly, 0));
    load.verify(&mut volume);
    assert!(volume.counts().translation_reads >= 4);
    load.run(&mut volume, 500).unwrap();
}

#[test]
fn a_damaged_checkpoint_or_one_damaged_label_costs_only_a_scan() {
    let mut volume = create(kind("dftl"), Tuning::default());
    let mut load = Load::new(&volume, 1);
    load.run(&mut volume, 1000).unwrap();
    volume.close().unwrap();
    load.note_flush();
    let (mut image, labels) = (image_of(volume), std::cell::Cell::new(0));
    let is_untagged = |page: &[u8]| page.ends_with(&[0xff; 16]) && page[..16] != [0xff; 16];
    ruin(&mut image, |page| {
        is_untagged(page) && (!page.starts_with(b"MONETAFT") || labels.replace(1) == 0)
    });
    let mut volume = mount(image);
    assert_eq!(volume.mounted(), Mounted::ByScan);
    load.verify(&mut volume);
}
