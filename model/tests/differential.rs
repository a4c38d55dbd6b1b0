//! The same seeded commands go to the gateware and to the model. All that a host can see must agree.

use std::fs::File;
use std::path::Path;

use moneta_abi::command::{self, Control};
use moneta_abi::counters::{ControllerCounter, Counter};
use moneta_abi::media::Shape;
use moneta_abi::table::Rights;
use moneta_abi::{BLOCK_BYTES, Command, Completion, Operation, Status, Tag, memory, registers};
use moneta_driver::{Backend, Device, Doorbells, Media, OpenChannel};
use moneta_image::Image;
use moneta_model::Model;
use moneta_sim::{Options, Rtl};

const CHANNELS: usize = 3;

type Start = fn(Image) -> Box<dyn Backend>;

fn rtl(image: Image) -> Box<dyn Backend> {
    Box::new(Rtl::new(image, &Options::default()).unwrap())
}

fn model(image: Image) -> Box<dyn Backend> {
    Box::new(Model::new(image).unwrap())
}

/// What one command left for its client to see.
#[derive(Debug, PartialEq)]
struct Seen {
    command: Command,
    status: Status,
    buffer: u64,
}

fn digest(data: &[u8]) -> u64 {
    use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
    BuildHasherDefault::<DefaultHasher>::default().hash_one(data)
}

/// A command that is sound, nearly sound, or any bits at all.
fn any_command(random: &mut fastrand::Rng, own: std::ops::Range<u64>) -> Command {
    let operation = [Operation::Read, Operation::Write, Operation::Zero][random.usize(..3)];
    let longest = [20, 700, 9000, 40_000][random.usize(..4)];
    let sound = Command::new(operation, random.u64(own), random.u64(1..=longest)).unwrap();
    let control = [Control::Barrier, Control::UpdateTable, Control::Drain][random.usize(..3)];
    let word = match random.u8(..12) {
        0 => random.u64(..),
        1 | 2 => sound.0 ^ 1 << random.u32(..64),
        3 => Command::control(control).0,
        4 => sound.0 & !command::COMPLETION.put(u64::MAX),
        5 => sound.completing_by(Completion::Forward).0,
        6 => sound.completing_by(Completion::Sleep).0,
        _ => sound.0,
    };
    Command(word)
}

/// Each channel has grants only in its own part of the array, and one command at a time, so the
/// outcome does not depend on how the channels' commands interleave.
fn drive(device: &mut Device, seed: u64, rounds: usize) -> Vec<Seen> {
    let mut random = fastrand::Rng::with_seed(seed);
    let part = device.geometry().capacity / BLOCK_BYTES / CHANNELS as u64;
    let channels: Vec<OpenChannel> =
        (0..CHANNELS).map(|_| device.open_channel(Doorbells::Local).unwrap()).collect();
    let mut data = vec![0; memory::BUFFER_BYTES];
    for channel in &channels {
        random.fill(&mut data);
        channel.memory.write(memory::slice(Tag::FIRST), &data);
    }

    let mut seen = Vec::new();
    for round in 0..rounds {
        let mut rung = Vec::new();
        for (index, channel) in channels.iter().enumerate().filter(|_| round % 8 == 0) {
            let own = (index as u64 * part) as u32..((index as u64 + 1) * part) as u32;
            let first = random.u32(own.clone());
            let some = first..random.u32(first..own.end) + 1;
            match random.u8(..4) {
                0 => device.revoke([(channel.id, some)]),
                1 => device.grant(channel.id, [some], Rights::READ),
                2 => device.grant(channel.id, [some], Rights::READ_WRITE),
                _ => device.grant(channel.id, [own], Rights::READ_WRITE),
            }
            .unwrap();
        }
        for (index, channel) in channels.iter().enumerate() {
            let own = index as u64 * part * BLOCK_BYTES..(index as u64 + 1) * part * BLOCK_BYTES;
            let tag = Tag::new(random.usize(..Tag::COUNT)).unwrap();
            let command = any_command(&mut random, own);
            device.ring(channel.id, tag, command);
            rung.push(command);
        }
        let mut done = Vec::new();
        let all_ended = |device: &mut Device| {
            done.extend(device.take_done());
            Ok(done.len() == CHANNELS)
        };
        device.wait("end the commands", all_ended).unwrap();
        done.sort_by_key(|done| done.channel);
        for ((done, command), channel) in done.iter().zip(rung).zip(&channels) {
            channel.memory.read(memory::slice(Tag::FIRST), &mut data);
            seen.push(Seen { command, status: done.status, buffer: digest(&data) });
        }
    }
    seen
}

/// Starts a device on the image, drives it and stops it. Returns what it showed, with its counters.
fn session(start: Start, path: &Path, media: &str, seed: u64) -> (Vec<Seen>, Vec<u64>) {
    let backend = start(Image::open(path).unwrap());
    let mut device = Device::open(
        backend,
        &if media == "instant" { Media::instant() } else { Media::default() },
    )
    .unwrap();
    device.store(registers::GAP_INTERVAL, 3);
    device.store(registers::ORDERED, seed.is_multiple_of(3).into());
    let seen = drive(&mut device, seed, 80);
    device.wait("go idle", |device| Ok(!device.step()?)).unwrap();
    let counters = device.counters().unwrap();
    let mut counts: Vec<u64> = counters.each_controller(ControllerCounter::GapMoves).collect();
    counts.extend(counters.each_controller(ControllerCounter::ProgrammedBytes));
    counts.extend(
        [
            Counter::ClientReads,
            Counter::ClientWrites,
            Counter::Zeroes,
            Counter::Lookups,
            Counter::LookupCycles,
        ]
        .map(|counter| counters.get(counter)),
    );
    (seen, counts)
}

/// The data, and the moves of each controller's gap.
fn stored(path: &Path) -> (u64, Vec<u64>) {
    let image = Image::open(path).unwrap();
    let moves = (0..image.shape().controllers).map(|index| image.start_gap(index).unwrap().moves);
    (digest(&image.read_array(0..image.shape().capacity()).unwrap()), moves.collect())
}

/// One image stays with the gateware. The other changes back end at each start.
fn compare(seed: u64) -> Vec<Status> {
    let folder = tempfile::tempdir().unwrap();
    let controllers = 1 + seed as usize % 8;
    let [fixed, moving] = ["fixed", "moving"].map(|name| {
        let path = folder.path().join(name);
        let file = File::options().read(true).write(true).create_new(true).open(&path).unwrap();
        let shape = Shape { controllers, lines: 64 / controllers as u32 };
        let mut data = vec![0; shape.capacity() as usize];
        fastrand::Rng::with_seed(seed).fill(&mut data);
        Image::create(file, &path, shape).unwrap().write_array(0, &data).unwrap();
        path
    });

    let mut statuses = Vec::new();
    let turns: [(Start, &str); 3] = [(model, "pcm"), (rtl, "pcm"), (model, "instant")];
    for (turn, (start, media)) in turns.into_iter().enumerate() {
        let seed = seed * 3 + turn as u64 + seed % 2;
        let (expected, expected_counts) = session(rtl, &fixed, media, seed);
        let (seen, counts) = session(start, &moving, media, seed);
        for (seen, expected) in seen.iter().zip(&expected) {
            assert_eq!(seen, expected, "seed {seed}: {:#x}", seen.command.0);
        }
        assert_eq!(counts, expected_counts, "seed {seed}");
        assert_eq!(stored(&moving), stored(&fixed), "seed {seed}");
        statuses.extend(seen.iter().map(|seen| seen.status));
    }
    assert!(stored(&moving).1.iter().all(|&moves| moves > 0), "a gap did not move");
    statuses
}

#[test]
fn hostile_commands_end_alike_on_an_image_that_changes_back_end() {
    let statuses: Vec<Status> = [0, 2, 7].into_iter().flat_map(compare).collect();
    for status in [Status::Ok, Status::Miss, Status::Denied, Status::BadCommand] {
        assert!(statuses.contains(&status), "no command ended with {status:?}");
    }
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn with_many_seeds() {
    (8..32).for_each(|seed| assert!(compare(seed).contains(&Status::Ok)));
}
