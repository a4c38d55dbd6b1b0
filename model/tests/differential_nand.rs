//! The same seeded commands go to the NAND gateware and to the model. Their statuses, their bytes and their
//! images must agree.

use std::collections::HashSet;
use std::fs::{self, File};
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;

use moneta_abi::command::{Control, MAX_CAPACITY};
use moneta_abi::counters::{Counter, NandCounter};
use moneta_abi::nand::{Fault, Geometry, Outcome, Owner, Request, Spec};
use moneta_abi::table::Rights;
use moneta_abi::{BLOCK_BYTES, ChannelId, Command, Completion, Operation, Status, Tag, memory};
use moneta_driver::{Backend, Device, Doorbells, Media};
use moneta_image::NandImage;
use moneta_model::Model;
use moneta_sim::{Options, Rtl};

type Start = fn(NandImage) -> Box<dyn Backend>;

fn rtl(image: NandImage) -> Box<dyn Backend> {
    Box::new(Rtl::nand(image, &Options::default()).unwrap())
}

fn model(image: NandImage) -> Box<dyn Backend> {
    Box::new(Model::nand(image).unwrap())
}

/// Flash that wears out within a test, and whose worn pages often have too many errors.
fn fragile(seed: u64) -> Spec {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut spec = Spec::new(Geometry {
        channels: random.u32(1..=3),
        dies: random.u32(1..=3),
        planes: 1 << random.u32(..2),
        blocks: 3,
        pages: random.u32(4..=6),
        page_bytes: 512 << random.u32(..3),
        spare_bytes: 16 * random.u32(..4),
    });
    (spec.timing.levels, spec.timing.read_ns, spec.timing.program_ns) = (1, [500; 4], [2000; 4]);
    (spec.timing.erase_ns, spec.timing.bus_mb_per_s, spec.timing.multi_plane) = (5000, 1000, true);
    (spec.reliability.endurance, spec.reliability.seed) = (3, seed as u32);
    (spec.reliability.bit_error_rate, spec.reliability.bad_blocks) = ([3e-4, 3e-3], 0.15);
    spec
}

/// A command that is sound, nearly sound, or any bits at all. `next` guesses each block's write pointer.
fn any_command(random: &mut fastrand::Rng, geometry: Geometry, next: &mut [u32]) -> Command {
    let (block, raw) = (random.u32(..geometry.all_blocks()), geometry.raw_page_bytes());
    let (next, column) = (&mut next[block as usize], random.u32(..raw) * random.u32(..2));
    let request = match random.u8(..10) {
        0..4 if *next < geometry.pages => {
            *next += 1;
            Request::Program {
                block,
                page: *next - 1,
                length: [raw, geometry.page_bytes][random.usize(..2)],
            }
        }
        0..5 => {
            *next = 0;
            let owner = Owner::new(random.u64(..4096));
            if random.u8(..4) == 0 {
                Request::Assign { block, owner }
            } else {
                Request::Erase { block }
            }
        }
        5 => Request::State { block },
        _ => Request::Read {
            block,
            page: random.u32(..(*next).max(1)),
            column,
            length: random.u32(1..=raw - column),
        },
    };
    let sound = request.command(geometry).unwrap();
    match random.u8(..16) {
        0 => Command(random.u64(..) & !(3 << 60) | random.u64(..3) << 60),
        // The length stays small, so that no two commands share a part of the buffer.
        1..4 => {
            Command(sound.0 ^ 1 << [random.u32(..20), random.u32(33..52), 60][random.usize(..3)])
        }
        4 => Command::control(Control::Barrier),
        5 => sound.completing_by(Completion::Forward),
        _ => sound,
    }
}

fn may_pass(read: Command, earlier: Command, geometry: Geometry) -> bool {
    let [block, its_block] = [read, earlier].map(|it| geometry.split(it.global_address()).0);
    read.operation() == Operation::Read
        && earlier.operation() != Operation::Read
        && block == its_block
}

/// Each command with its outcome and its tag's part of the buffer, and then the counters.
type Seen = (Vec<(Command, Outcome, Vec<u8>)>, Vec<u64>);

/// One channel rings a batch at a time, so each die has its commands in one order.
fn session(start: Start, path: &Path, is_instant: bool, seed: u64) -> Seen {
    let mut image = NandImage::open(path).unwrap();
    let (mut spec, mut random) = (*image.spec(), fastrand::Rng::with_seed(seed));
    let mut next: Vec<u32> =
        image.states().unwrap().iter().map(|state| state.write_pointer).collect();
    if is_instant {
        spec.timing = Default::default();
    }
    // With this, a read may pass a change of its block. Such reads are left out.
    spec.timing.suspend = seed % 2 == 1;
    let mut device = Device::open(start(image), &Media::nand("", spec)).unwrap();
    let client = device.open_channel(Doorbells::Local).unwrap();
    let everything = 0..(16 * MAX_CAPACITY / BLOCK_BYTES) as u32;
    device.grant(client.id, [everything], Rights::READ_WRITE).unwrap();
    let read_only = spec
        .geometry
        .address_ranges(1..2)
        .map(|it| (it.start / BLOCK_BYTES) as u32..(it.end / BLOCK_BYTES) as u32);
    device.grant(client.id, read_only, Rights::READ).unwrap();

    let mut seen = Vec::new();
    for round in 0..24 {
        let (channel, buffer) = if round % 4 == 3 {
            (ChannelId::DRIVER, device.own_memory().clone())
        } else {
            (client.id, client.memory.clone())
        };
        let (mut data, mut rung) = (vec![0; 8192], Vec::new());
        for tag in Tag::all().take(12) {
            random.fill(&mut data);
            buffer.write(memory::slice(tag), &data);
            // The driver's control commands would change the permission table.
            let command =
                std::iter::repeat_with(|| any_command(&mut random, spec.geometry, &mut next))
                    .filter(|it| channel == client.id || it.operation() != Operation::Control)
                    .find(|it| {
                        !spec.timing.suspend
                            || !rung
                                .iter()
                                .any(|(_, earlier)| may_pass(*it, *earlier, spec.geometry))
                    })
                    .unwrap();
            device.ring(channel, tag, command);
            rung.push((tag, command));
        }
        let mut ended = 0;
        let all_ended = |device: &mut Device| {
            ended += device.take_done().len();
            Ok(ended == rung.len())
        };
        device.wait("end the commands", all_ended).unwrap();
        for (tag, command) in rung {
            buffer.read(memory::slice(tag), &mut data);
            seen.push((
                command,
                Outcome::decode(buffer.word(memory::status(tag)).load(SeqCst)).unwrap(),
                data.clone(),
            ));
        }
    }

    let counters = device.counters().unwrap();
    let of_flash = [
        NandCounter::PageReads,
        NandCounter::PagePrograms,
        NandCounter::BlockErases,
        NandCounter::CorrectedBits,
        NandCounter::UncorrectableReads,
        NandCounter::Failures,
    ];
    let of_device = [
        Counter::Reads,
        Counter::Writes,
        Counter::Zeroes,
        Counter::Rejections,
        Counter::DmaErrors,
        Counter::Denials,
    ];
    let counts = of_flash.into_iter().flat_map(|it| counters.each_channel(it));
    (seen, counts.chain(of_device.map(|it| counters.get(it))).collect())
}

/// One image stays with the gateware. The other changes back end at each start.
fn compare(seed: u64) -> Vec<Outcome> {
    let folder = tempfile::tempdir().unwrap();
    let [fixed, moving] = ["fixed", "moving"].map(|name| {
        let path = folder.path().join(name);
        let file = File::options().read(true).write(true).create_new(true).open(&path).unwrap();
        let mut image = NandImage::create(file, &path, "fragile", &fragile(seed)).unwrap();
        for (block, mut state) in (0..).zip(image.states().unwrap()) {
            state.erases = block % 4;
            image.set_state(image.spec().geometry.place(block), state).unwrap();
        }
        path
    });
    let mut outcomes = Vec::new();
    let turns: [(Start, bool); 3] = [(model, false), (rtl, false), (model, true)];
    for (turn, (start, is_instant)) in (0..).zip(turns) {
        let (expected, expected_counts) = session(rtl, &fixed, is_instant, 3 * seed + turn);
        let (seen, counts) = session(start, &moving, is_instant, 3 * seed + turn);
        for (seen, expected) in seen.iter().zip(&expected) {
            assert_eq!(seen.1, expected.1, "seed {seed}: {:#x}", seen.0.0);
            assert!(seen.2 == expected.2, "seed {seed}: {:#x}", seen.0.0);
        }
        assert_eq!(counts, expected_counts, "seed {seed}");
        assert!(fs::read(&moving).unwrap() == fs::read(&fixed).unwrap(), "seed {seed}");
        outcomes.extend(seen.iter().map(|(_, outcome, _)| *outcome));
    }
    outcomes
}

#[test]
fn hostile_commands_end_alike_and_leave_the_same_image() {
    let outcomes: HashSet<Outcome> = (0..3).flat_map(compare).collect();
    let failures = [Status::Denied, Status::OutOfRange, Status::BadCommand].map(Outcome::Failed);
    for outcome in Fault::ALL.iter().copied().map(Outcome::Fault).chain(failures) {
        assert!(outcomes.contains(&outcome), "no command ended with {outcome:?}");
    }
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn with_many_seeds() {
    (3..24).for_each(|seed| assert!(compare(seed).contains(&Outcome::Ok)));
}
