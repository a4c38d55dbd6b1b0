//! The volume on the simulated device. A crash is a mount with no unmount before it.

use std::collections::BTreeMap;

use moneta_abi::BLOCK_BYTES;
use moneta_block::{BlockingIo, Pcm};
use moneta_driver::{Device, Driver, Media};
use moneta_image::Image;
use moneta_sim::Rtl;

use super::*;
use crate::store::{Allocation, NewInode, Rename};

const FILE: NewInode =
    NewInode { mode: libc::S_IFREG | 0o644, umask: 0, uid: 0, gid: 0, rdev: 0, target: b"" };
const DIRECTORY: NewInode = NewInode { mode: libc::S_IFDIR | 0o755, ..FILE };

/// The smallest array, full of rubbish that no file may ever show.
fn unformatted() -> Driver {
    let mut image =
        Image::scratch(moneta_image::shape_for(moneta_image::MIN_BYTES, 8).unwrap()).unwrap();
    image.write_array(0, &vec![0xdb; moneta_image::MIN_BYTES as usize]).unwrap();
    let rtl = Rtl::new(image, &Default::default()).unwrap();
    Driver::new(Device::open(Box::new(rtl), &Media::default()).unwrap())
}

fn mount(driver: &Driver) -> Result<Volume, Error> {
    Volume::mount(Box::new(Pcm::new(driver.clone())))
}

fn formatted() -> Driver {
    let driver = unformatted();
    format(&mut Pcm::new(driver.clone())).unwrap();
    driver
}

fn fresh() -> Volume {
    mount(&formatted()).unwrap()
}

fn crash(volume: Volume) -> Volume {
    Volume::mount(volume.device).unwrap()
}

fn create(volume: &mut Volume, name: &str) -> Ino {
    volume.create(ROOT, Some(name.as_bytes()), FILE).unwrap()
}

fn contents(volume: &mut Volume, ino: Ino) -> Vec<u8> {
    volume.read(ino, 0, u64::MAX).unwrap()
}

fn names(volume: &Volume, directory: Ino) -> Vec<String> {
    let entries = volume.entries(directory).unwrap().starting_at(0);
    entries.map(|(_, name, _)| String::from_utf8_lossy(name).into()).collect()
}

fn flip_bit(driver: &Driver, address: u64) {
    let (mut device, mut byte) = (driver.lock(), [0]);
    device.read(address, &mut byte).unwrap();
    device.write(address, &[byte[0] ^ 2]).unwrap();
}

#[test]
fn random_operations_match_byte_vectors_across_crashes() {
    for seed in 0..3 {
        let (mut volume, mut random) = (fresh(), fastrand::Rng::with_seed(seed));
        let mut reference: BTreeMap<String, Vec<u8>> = BTreeMap::new();
        for step in 1..=200 {
            let name = format!("f{}", random.u8(..4));
            let ino =
                volume.lookup(ROOT, name.as_bytes()).unwrap_or_else(|_| create(&mut volume, &name));
            let file = reference.entry(name.clone()).or_default();
            let (offset, length, keep_size) =
                (random.usize(..30_000), random.usize(1..9000), random.bool());
            let (range, end) = (offset..offset + length, file.len().max(offset + length));
            match random.u8(..9) {
                0..3 => {
                    file.resize(end, 0);
                    random.fill(&mut file[range.clone()]);
                    assert_eq!(volume.write(ino, offset as u64, &file[range]), Ok(length));
                }
                3 => {
                    file.resize(offset, 0);
                    volume.truncate(ino, offset as u64).unwrap();
                }
                choice @ 4..7 => {
                    let how = [
                        Allocation::Reserve { keep_size },
                        Allocation::Zero { keep_size },
                        Allocation::Punch,
                    ][usize::from(choice - 4)];
                    if !keep_size && how != Allocation::Punch {
                        file.resize(end, 0);
                    }
                    if choice > 4 {
                        file.iter_mut().take(range.end).skip(offset).for_each(|byte| *byte = 0);
                    }
                    volume.allocate(ino, offset as u64, length as u64, how).unwrap();
                }
                7 => {
                    let (new, moved) =
                        (format!("f{}", random.u8(..4)), reference.remove(&name).unwrap());
                    volume
                        .rename((ROOT, name.as_bytes()), (ROOT, new.as_bytes()), Rename::Replace)
                        .unwrap();
                    reference.insert(new, moved);
                }
                _ => assert!(contents(&mut volume, ino) == *file, "seed {seed}, step {step}"),
            }
            if step % 40 == 0 {
                volume.log_all_attributes().unwrap();
                volume = crash(volume);
                let mut found = BTreeMap::new();
                for name in names(&volume, ROOT) {
                    let ino = volume.lookup(ROOT, name.as_bytes()).unwrap();
                    found.insert(name, contents(&mut volume, ino));
                }
                assert!(found == reference, "seed {seed}, step {step}");
            }
        }
        reference.keys().for_each(|name| volume.remove(ROOT, name.as_bytes(), false).unwrap());
        assert_eq!(volume.space_usage(), fresh().space_usage());
    }
}

#[test]
fn growth_that_a_crash_loses_leaves_zeros_and_no_blocks_behind() {
    let mut volume = fresh();
    let ino = create(&mut volume, "f");
    volume.write(ino, 0, b"kept").unwrap();
    volume.log_attributes(ino).unwrap();
    volume.prepare_direct_write(ino, 4, 10_000, true).unwrap();
    let granted = volume.grantable(ino, 4, true, true).unwrap().unwrap();
    volume.device.write(granted.address + 4, &vec![7; granted.bytes.end as usize - 4]).unwrap();

    let mut volume = crash(volume);
    assert_eq!(
        (contents(&mut volume, ino), volume.inode(ino).unwrap().extents.blocks()),
        (b"kept".into(), 1)
    );
    volume.truncate(ino, 20_000).unwrap();
    assert!(contents(&mut volume, ino)[4..] == [0; 19_996]);
}

#[test]
fn space_is_allocated_ahead_of_a_growing_file_and_not_of_a_sparse_one() {
    let mut volume = fresh();
    let mut blocks_after = |name, size, offsets: [u64; 4]| {
        let ino = create(&mut volume, name);
        volume.truncate(ino, size).unwrap();
        offsets.map(|offset| {
            volume.prepare_direct_write(ino, offset, 1, true).unwrap();
            volume
                .note_written(ino, volume.inode(ino).unwrap().extents.end() * BLOCK_BYTES, None)
                .unwrap();
            volume.inode(ino).unwrap().extents.blocks()
        })
    };
    assert_eq!(blocks_after("growing", 0, [0, 64 << 10, 128 << 10, 256 << 10]), [16, 32, 64, 128]);
    assert_eq!(blocks_after("jumping", 0, [1 << 20, 2 << 20, 3 << 20, 4 << 20]), [1, 2, 3, 4]);
    assert_eq!(
        blocks_after("sparse", 1 << 30, [0, 9 << 20, 5 << 20, (5 << 20) + 4096]),
        [1, 2, 3, 19]
    );
}

#[test]
fn a_file_open_without_a_name_keeps_its_data_until_it_is_closed_or_the_daemon_dies() {
    let mut volume = fresh();
    let empty = volume.space_usage();
    for name in ["closed", "left open"] {
        let ino = create(&mut volume, name);
        volume.pin(ino).unwrap();
        volume.write(ino, 0, b"data").unwrap();
        volume.remove(ROOT, name.as_bytes(), false).unwrap();
        assert_eq!(contents(&mut volume, ino), b"data");
        if name == "closed" {
            volume.unpin(ino, 1).unwrap();
        }
    }
    assert_eq!(volume.space_usage().free_blocks, empty.free_blocks - 1);
    assert_eq!(crash(volume).space_usage(), empty);
}

#[test]
fn a_directory_cannot_be_moved_into_itself_or_over_one_with_entries() {
    let mut volume = fresh();
    let outer = volume.create(ROOT, Some(b"outer"), DIRECTORY).unwrap();
    let inner = volume.create(outer, Some(b"inner"), DIRECTORY).unwrap();
    volume.create(ROOT, Some(b"empty"), DIRECTORY).unwrap();
    create(&mut volume, "file");
    let mut rename = |from: (Ino, &str), to: (Ino, &str), how| {
        volume.rename((from.0, from.1.as_bytes()), (to.0, to.1.as_bytes()), how)
    };
    assert_eq!(rename((ROOT, "outer"), (inner, "x"), Rename::Replace), Err(Fault::INVAL));
    assert_eq!(rename((outer, "inner"), (ROOT, "outer"), Rename::Exchange), Err(Fault::INVAL));
    assert_eq!(rename((ROOT, "empty"), (ROOT, "outer"), Rename::Replace), Err(Fault::NOTEMPTY));
    assert_eq!(rename((ROOT, "empty"), (ROOT, "file"), Rename::Replace), Err(Fault::NOTDIR));
    assert_eq!(rename((ROOT, "file"), (ROOT, "empty"), Rename::Replace), Err(Fault::ISDIR));
    assert_eq!(rename((outer, "inner"), (ROOT, "file"), Rename::Exchange), Ok(()));

    let volume = crash(volume);
    assert_eq!(
        (volume.lookup(ROOT, b"file"), volume.inode(inner).unwrap().parent),
        (Ok(inner), ROOT)
    );
    assert_eq!([ROOT, outer].map(|ino| volume.inode(ino).unwrap().subdirectories), [3, 0]);
}

#[test]
fn full_metadata_refuses_growth_and_survives_checkpoints() {
    let mut volume = fresh();
    let name = |index: usize| format!("{index:0255}").into_bytes();
    let count =
        (0..).find(|&index| volume.create(ROOT, Some(&name(index)), FILE).is_err()).unwrap();
    assert_eq!(volume.create(ROOT, Some(&name(count)), FILE), Err(Fault::NOSPC));
    let checkpoints = volume.log.superblock().sequence;
    for index in 0..count / 2 {
        volume.remove(ROOT, &name(index), false).unwrap();
        volume.create(ROOT, Some(&name(count + index)), FILE).unwrap();
    }
    assert!(volume.log.superblock().sequence >= checkpoints + 2, "both halves have been reused");
    let mut found = names(&crash(volume), ROOT);
    found.sort();
    assert!(found.into_iter().map(String::into_bytes).eq((count / 2..count + count / 2).map(name)));
}

#[test]
fn a_full_array_gives_a_short_write_then_enospc_and_takes_data_again_after_a_removal() {
    let mut volume = fresh();
    let [big, small] = ["big", "small"].map(|name| create(&mut volume, name));
    let free = volume.space_usage().free_blocks * BLOCK_BYTES;
    let reserve = Allocation::Reserve { keep_size: false };
    assert_eq!(volume.allocate(big, 0, free + 1, reserve), Err(Fault::NOSPC));
    volume.allocate(big, 0, free - BLOCK_BYTES, reserve).unwrap();
    volume.write(big, 0, b"secret").unwrap();
    assert_eq!(volume.write(small, 96, &[1; 8000]), Ok(4000));
    assert_eq!(volume.write(small, 4096, &[1]), Err(Fault::NOSPC));
    assert_eq!(volume.prepare_direct_write(small, 4096, 1, true), Err(Fault::NOSPC));

    volume.remove(ROOT, b"big", false).unwrap();
    volume.allocate(small, 0, free, reserve).unwrap();
    assert!(volume.read(small, 4096, 64 << 10).unwrap().iter().all(|&byte| byte == 0));
}

#[test]
fn a_torn_transaction_is_dropped_and_takes_the_ones_after_it_along() {
    let mut volume = fresh();
    create(&mut volume, "whole");
    volume.unmount().unwrap();
    let torn_at = volume.log.superblock().log_address() + volume.log.length() + 20;
    create(&mut volume, "torn");
    create(&mut volume, "later");
    volume.device.write(torn_at, &[0xdb; 16]).unwrap();
    let dropped = |volume: &mut Volume| audit::replay(&mut *volume.device).unwrap().0.dropped();
    assert_eq!(dropped(&mut volume), 2);

    let mut volume = crash(volume);
    assert_eq!(dropped(&mut volume), 0);
    assert_eq!(names(&volume, ROOT), ["whole"]);
    create(&mut volume, "anew");
    assert_eq!(names(&crash(volume), ROOT), ["whole", "anew"]);
}

#[test]
fn damage_after_a_clean_stop_is_reported_and_one_superblock_is_enough() {
    let driver = formatted();
    let mut volume = mount(&driver).unwrap();
    create(&mut volume, "f");
    volume.unmount().unwrap();
    let last_byte = volume.log.superblock().log_address() + volume.log.length() - 1;
    let mount_with_flipped = |addresses: &[u64]| {
        addresses.iter().for_each(|&address| flip_bit(&driver, address));
        let written =
            || driver.lock().counters().unwrap().get(moneta_abi::counters::Counter::Writes);
        let (before, result) = (written(), mount(&driver).map(|volume| names(&volume, ROOT)));
        // A mount that succeeds has mended the damage. One that fails has written nothing.
        assert_eq!(written() > before, result.is_ok());
        addresses
            .iter()
            .filter(|_| result.is_err())
            .for_each(|&address| flip_bit(&driver, address));
        result
    };
    assert_eq!(mount_with_flipped(&[30]).unwrap(), ["f"]);
    assert_eq!(mount_with_flipped(&[8192]).unwrap(), ["f"]);
    assert!(matches!(mount_with_flipped(&[30, 8192 + 30]), Err(Error::Damaged(_))));
    assert!(matches!(mount_with_flipped(&[last_byte]), Err(Error::Damaged(_))));
    assert!(matches!(mount(&unformatted()), Err(Error::Unformatted)));

    let mut newer = [0; 68];
    driver.lock().read(0, &mut newer).unwrap();
    (newer[8], newer[67]) = (3, !newer[67]);
    driver.lock().write(0, &newer).unwrap();
    assert!(matches!(mount(&driver), Err(Error::Newer(3))));
}
