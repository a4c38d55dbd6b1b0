//! Seeded damage to images and messages. Whatever the bytes, the answer is a result or an error,
//! within a cap on memory and on processor time.

use std::process::Command;
use std::{env, thread};

use fastrand::Rng;
use moneta_abi::control::{Answer, Call, MESSAGE_BYTES, SocketRequest};
use moneta_abi::table::Rights;
use moneta_block::{BlockingIo, ImageDevice, Pcm};
use moneta_driver::{Device, Media};
use moneta_image::Image;
use moneta_image::history::Event;
use moneta_model::Model;
use rustix::fs::XattrFlags;

use crate::Store;
use crate::extent::crashes::{FILE, after, formatted};
use crate::extent::format::{Attributes, Log, Record, Superblock};
use crate::extent::open::ExtentStore;
use crate::extent::volume::check;
use crate::store::{Allocation, NewInode, ROOT, Rename};

const CAPPED: &str = "MONETA_TEST_IS_CAPPED";

/// Runs the current test again in a process with 256 MiB of memory and `seconds` of processor time.
fn capped(seconds: u32, test: impl FnOnce()) {
    if env::var_os(CAPPED).is_some() {
        return test();
    }
    let mut again = Command::new("prlimit");
    again
        .args([format!("--data={}", 256 << 20), format!("--cpu={seconds}")])
        .arg(env::current_exe().unwrap());
    again
        .args(["--exact", thread::current().name().unwrap(), "--include-ignored"])
        .env(CAPPED, "1");
    let output = again.output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    let end = &said[said.rfind("\nseed ").unwrap_or(0)..];
    assert!(output.status.success() && said.contains(" 1 passed"), "{}{end}", output.status);
}

/// An image with every kind of record. `one` is inode 3, `folder` 2 and `folder/two` 4.
fn sample() -> Vec<u8> {
    after(&formatted(2), |files| {
        let volume = &mut files.volume;
        let folder =
            volume.create(ROOT, Some(b"folder"), NewInode { mode: libc::S_IFDIR, ..FILE }).unwrap();
        for (directory, name) in [(ROOT, &b"one"[..]), (folder, b"two"), (folder, b"gone")] {
            let ino = volume.create(directory, Some(name), FILE).unwrap();
            volume.write(ino, 0, &[7; 20_000]).unwrap();
            volume.allocate(ino, 4096, 4096, Allocation::Punch).unwrap();
        }
        volume.remove(folder, b"gone", false).unwrap();
        volume.allocate(3, 0, 40_000, Allocation::Reserve { keep_size: false }).unwrap();
        volume.set_xattr(3, b"user.a", b"1", XattrFlags::empty(), |_| true).unwrap();
        volume
            .create(folder, Some(b"link"), NewInode { mode: libc::S_IFLNK, target: b"two", ..FILE })
            .unwrap();
    })
}

fn device(image: Image) -> Pcm {
    Device::open(Box::new(Model::computing(image).unwrap()), &Media::default()).unwrap().into()
}

/// An image after `change`, which does not mount it.
fn tampered(contents: &[u8], change: impl FnOnce(&mut Pcm)) -> Vec<u8> {
    let ((image, history), mut contents) = (Image::recorded(contents).unwrap(), contents.to_vec());
    change(&mut device(image));
    for event in history.events().iter() {
        if let Event::Store { offset, bytes } = event {
            contents[*offset as usize..][..bytes.len()].copy_from_slice(bytes);
        }
    }
    contents
}

fn with_log(contents: &[u8], change: impl FnOnce(&mut Log, &mut Pcm)) -> Vec<u8> {
    tampered(contents, |device| {
        let superblock = Superblock::read(device).unwrap();
        change(&mut Log::replay(device, superblock, |_| Ok(())).unwrap(), device);
    })
}

/// What is wrong with an image. One that mounts must work, and one that does not must be untouched.
fn judge(contents: &[u8]) -> Vec<String> {
    let (image, history) = match Image::recorded(contents) {
        Ok(opened) => opened,
        Err(error) => return vec![error.to_string()],
    };
    let problems = check(&mut ImageDevice::new(&image))
        .map_or_else(|error| vec![error.to_string()], |found| found.problems);
    match ExtentStore::mount(Box::new(device(image))) {
        Ok(mut files) => {
            assert!(
                problems.iter().all(|problem| problem.contains("a mount rewrites it")),
                "{problems:?}"
            );
            exercise(&mut files);
            files.unmount().unwrap();
        }
        Err(error) => assert!(!problems.is_empty() && history.events().is_empty(), "{error}"),
    }
    problems
}

fn exercise(files: &mut ExtentStore) {
    let mut directories = vec![ROOT];
    while let Some(directory) = directories.pop() {
        let entries = files.volume.entries(directory).unwrap().starting_at(0);
        for (name, ino) in entries.map(|(_, name, ino)| (name.to_vec(), ino)).collect::<Vec<_>>() {
            let handle = files.open(ino, Rights::READ_WRITE, true).unwrap();
            let size = files.current(ino).unwrap().attributes.size;
            files.read(handle, size.saturating_sub(9000), 20_000).ok();
            files.write(handle, size, b"more", Default::default()).ok();
            files.truncate(ino, size / 2).ok();
            files.change_attributes(ino, |attributes| attributes.mode ^= 0o111).ok();
            files.release(handle).unwrap();
            files
                .volume
                .rename((directory, &name), (directory, b"renamed"), Rename::NoReplace)
                .ok();
            directories.extend(files.volume.entries(ino).is_ok().then_some(ino));
        }
    }
}

/// Small, at a limit, or anything.
fn number(random: &mut Rng) -> u64 {
    let near_limit = (u64::MAX >> [0, 2, 20, 32][random.usize(..4)])
        .wrapping_add(random.u64(..3))
        .wrapping_sub(1);
    [random.u64(..8), random.u64(..8), random.u64(..1100), near_limit, random.u64(..)]
        [random.usize(..5)]
}

fn record(random: &mut Rng) -> Record {
    let [ino, directory] =
        [(); 2].map(|()| if random.u8(..8) == 0 { number(random) } else { random.u64(1..9) });
    let name = ["one", "two", "folder", "new", "", "..", "a/b"][random.usize(..7)].into();
    match random.u8(..9) {
        0 => {
            let mode =
                [libc::S_IFREG, libc::S_IFDIR, libc::S_IFLNK, random.u32(..)][random.usize(..4)];
            let [size, reserved_end, unsettled_end] = [(); 3].map(|()| number(random));
            Record::Inode {
                ino,
                attributes: Attributes {
                    mode,
                    size,
                    reserved_end,
                    unsettled_end,
                    ..Default::default()
                },
            }
        }
        1 => Record::Forget { ino },
        2 => Record::Link { directory, name, ino },
        3 => Record::Unlink { directory, name },
        4 => Record::Map {
            ino,
            file_block: number(random),
            array_block: number(random) as u32,
            blocks: number(random) as u32,
        },
        5 => Record::Unmap { ino, file_block: number(random), blocks: number(random) },
        6 => Record::Preallocate {
            ino,
            file_block: number(random),
            array_block: number(random) as u32,
            blocks: number(random) as u32,
        },
        7 => {
            let name = ["user.a", "system.posix_acl_access", "", "a\0"][random.usize(..4)].into();
            Record::Xattr { ino, name, value: random.bool().then(|| vec![2; random.usize(..9000)]) }
        }
        _ => Record::Target { ino, target: name },
    }
}

/// Each kind of damage comes with good checksums, so that it reaches the code behind them.
fn damaged(sample: &[u8], random: &mut Rng) -> Vec<u8> {
    match random.u8(..8) {
        0 => {
            let mut contents = sample.to_vec();
            let field = 8 + 4 * random.usize(..3);
            contents[field..field + 4].copy_from_slice(&(number(random) as u32).to_le_bytes());
            let checksum = crc32fast::hash(&contents[..20]);
            contents[20..24].copy_from_slice(&checksum.to_le_bytes());
            contents.truncate(if random.bool() { usize::MAX } else { number(random) as usize });
            contents
        }
        1 => tampered(sample, |device| {
            let mut it = Superblock::read(device).unwrap();
            let fields = [
                &mut it.sequence,
                &mut it.blocks,
                &mut it.log_blocks,
                &mut it.half,
                &mut it.sealed_bytes,
            ];
            *fields.into_iter().nth(random.usize(..5)).unwrap() = number(random).min(u64::MAX - 1);
            it.commit(device).unwrap();
        }),
        2 | 3 => with_log(sample, |log, device| {
            let mut payload = postcard::to_stdvec(&record(random)).unwrap();
            let at = random.usize(..payload.len());
            payload.splice(at..=at, (0..random.usize(..12)).map(|_| random.u8(..)));
            log.append_payload(device, &payload).unwrap();
        }),
        _ => with_log(sample, |log, device| {
            let records: Vec<Record> = (0..random.usize(1..3)).map(|_| record(random)).collect();
            log.append(device, &records).unwrap();
        }),
    }
}

fn fuzz_images(seeds: std::ops::Range<u64>) {
    let (sample, mut sound) = (sample(), 0);
    for seed in seeds.clone() {
        println!("seed {seed}");
        sound += u64::from(judge(&damaged(&sample, &mut Rng::with_seed(seed))).is_empty());
    }
    let all = seeds.end - seeds.start;
    assert!((all / 50..all / 2).contains(&sound), "{sound} of {all} were sound");
}

#[test]
fn damaged_images_are_refused_untouched_or_work() {
    capped(120, || fuzz_images(0..1500));
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn many_damaged_images_are_refused_untouched_or_work() {
    capped(1200, || fuzz_images(1500..30_000));
}

#[test]
fn a_flipped_bit_in_any_metadata_is_reported() {
    capped(120, || {
        let (sample, mut random) = (sample(), Rng::with_seed(1));
        let image = Image::recorded(&sample).unwrap().0;
        let superblock = Superblock::read(&mut ImageDevice::new(&image)).unwrap();
        let log = superblock.log_address();
        let records = image.line_offset(1, image.shape().record_line());
        let in_array = [0..68, 8192..8192 + 68, log..log + superblock.sealed_bytes];
        for _ in 0..120 {
            let bit = 1 << random.u8(..8);
            for at in [random.u64(..24), records + random.u64(..1024)] {
                let mut contents = sample.clone();
                contents[at as usize] ^= bit;
                assert!(!judge(&contents).is_empty(), "byte {at} of the file");
            }
            for at in in_array.clone().map(|range| random.u64(range)) {
                let byte = image.read_array(at..at + 1).unwrap()[0] ^ bit;
                let problems =
                    judge(&tampered(&sample, |device| device.write(at, &[byte]).unwrap()));
                // This one bit is just what a write that was cut short would have changed.
                assert!(!problems.is_empty() || (at, bit) == (16, 1), "byte {at} of the array");
            }
        }
    });
}

#[test]
fn damage_to_the_unsealed_log_is_told_from_a_crash_or_else_reported_as_a_loss() {
    let link = |name: u8| Record::Link { directory: ROOT, name: vec![name; 200], ino: 3 };
    for is_synced in [false, true] {
        let mut starts = Vec::new();
        let contents = with_log(&sample(), |log, device| {
            for name in *b"abcd" {
                starts.push(log.superblock().log_address() + log.length());
                log.append(device, &[link(name)]).unwrap();
            }
            starts.push(log.superblock().log_address() + log.length());
            if is_synced {
                log.note_stable(device).unwrap();
            }
        });
        let mut image = Image::recorded(&contents).unwrap().0;
        for at in starts[0]..starts[4] {
            let frames_left = starts.iter().filter(|&&start| start > at).count();
            for bits in [1 << (at % 8), 0x81] {
                let byte = image.read_array(at..at + 1).unwrap()[0];
                image.write_array(at, &[byte ^ bits]).unwrap();
                let found = check(&mut ImageDevice::new(&image)).unwrap();
                image.write_array(at, &[byte]).unwrap();

                let is_telling = bits != 0x81 && frames_left > 1 && at % 512 < 496;
                assert_eq!(found.obstacle().is_some(), is_synced || is_telling, "{at}: {found:?}");
                // A frame is known by its nonce.
                let is_unknown = bits == 0x81 && at < starts[4 - frames_left] + 8;
                let lost = frames_left - usize::from(is_unknown);
                assert!(
                    found.obstacle().is_some()
                        || lost == 0
                        || found.unfinished.concat().contains(&format!("or damaged: {lost}")),
                    "{at}: {found:?}"
                );
            }
        }
    }
}

#[test]
fn check_names_the_files_that_are_wrong() {
    let sample = sample();
    let problems = |records: &[Record]| {
        judge(&with_log(&sample, |log, device| log.append(device, records).unwrap()))
    };
    let first = Superblock::first_data_block(moneta_image::MIN_BYTES);
    let map = |array_block| Record::Map { ino: 4, file_block: 100, array_block, blocks: 1 };
    assert_eq!(judge(&sample), [""; 0]);
    assert!(
        problems(&[map(first)])[0]
            .contains(r#"132 belong to both "one" (inode 3) and "folder/two" (inode 4)"#)
    );
    assert_eq!(
        problems(&[map(5)]),
        [r#"blocks 5 to 5 of "folder/two" (inode 4) reach outside the data area"#]
    );
    let name = b"folder".to_vec();
    let ring = [
        Record::Unlink { directory: ROOT, name: name.clone() },
        Record::Link { directory: 2, name, ino: 2 },
    ];
    assert_eq!(problems(&ring), ["the directory at inode 2 cannot be reached from the root"]);
}

#[test]
fn any_bytes_are_a_whole_message_or_none() {
    capped(60, || {
        let (mut random, mut decoded) = (Rng::with_seed(1), 0);
        for _ in 0..1_000_000 {
            let mut bytes = Call::Hello.encode().to_vec();
            for (index, word) in
                bytes.as_chunks_mut().0.iter_mut().enumerate().skip(random.usize(..8).min(1))
            {
                *word =
                    if index == 1 { random.u64(..42) } else { number(&mut random) }.to_ne_bytes();
            }
            bytes.resize(if random.u8(..8) == 0 { random.usize(..200) } else { MESSAGE_BYTES }, 0);
            let encoded = [
                Call::decode(&bytes).map(Call::encode),
                SocketRequest::decode(&bytes).map(SocketRequest::encode),
                Answer::decode(&bytes).map(Answer::encode),
            ];
            for message in encoded.iter().flatten() {
                // Words that a message does not use are ignored, and encoded as zeros.
                let used = message.iter().rposition(|&byte| byte != 0).unwrap();
                assert!(bytes.len() == MESSAGE_BYTES && message[..=used] == bytes[..=used]);
                decoded += 1;
            }
            assert!(encoded.iter().flatten().count() <= 1);
        }
        assert!(decoded > 100_000);
    });
}
