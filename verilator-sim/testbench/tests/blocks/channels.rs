use std::collections::{BTreeMap, VecDeque};

use moneta_abi::command::{self, Control};
use moneta_abi::registers::{CHANNEL_PROBE, CHANNEL_SETUP, channel_setup};
use moneta_abi::{Command, Operation, Status};
use moneta_testbench::*;

use crate::code::action;

const CAPACITY: u64 = 40 << 30;
const QUOTA: usize = 4;

fn bench(seed: u64, channels: &[u64]) -> Bench {
    let mut bench =
        Bench::new(model!(moneta_new_channels_unit, seed), seed, &[("capacity", CAPACITY)]);
    bench.watch(
        "request",
        &[
            "channel",
            "slice",
            "tag",
            "window",
            "action",
            "status",
            "address",
            "length",
            "last_block",
        ],
    );
    bench.watch("completed", &["channel", "tag", "window", "mode", "status", "scheduled"]);
    while bench.get("ready") == 0 {
        bench.step();
    }
    for channel in channels {
        let setup =
            channel | channel_setup::ENABLE.put(1) | channel_setup::WINDOW.put(window(*channel));
        bench.send("store", item!(offset = CHANNEL_SETUP.offset, value = setup));
    }
    bench
}

fn window(channel: u64) -> u64 {
    0x400_0000_0000 + 7 * channel
}

fn ring(bench: &mut Bench, channel: u64, tag: u64, word: u64) {
    bench.send("store", item!(page = channel, offset = 8 * tag, value = word));
}

fn small_read() -> u64 {
    Command::new(Operation::Read, 0, 1).unwrap().0
}

/// The rules of the register page, in plain code: a command's status, and its action if it has one.
fn judge(channel: u64, tag: u64, word: Command) -> (Status, u64) {
    let (address, length) = (word.address(), word.length());
    let is_batch = length % 16 == 0 && length <= 2048;
    match (word.completion(), word.operation(), Control::from_code(address)) {
        (None, ..) => (Status::BadCommand, 0),
        (_, Operation::Control, Some(Control::Barrier)) => (Status::Ok, action::BARRIER),
        (_, Operation::Control, Some(Control::Drain)) if channel == 0 => {
            (Status::Ok, action::DRAIN)
        }
        (_, Operation::Control, Some(Control::UpdateTable)) if channel == 0 && is_batch => {
            (Status::Ok, action::UPDATE_TABLE)
        }
        (_, Operation::Control, _) => (Status::BadCommand, 0),
        _ if command::NODE.get(word.0) != 0 || address + length > CAPACITY => {
            (Status::OutOfRange, 0)
        }
        (_, Operation::Zero, _) => (Status::Ok, action::ZERO),
        _ if 16_384 * tag + length > 1 << 20 => (Status::BufferOverrun, 0),
        (_, Operation::Read, _) => (Status::Ok, action::READ),
        _ => (Status::Ok, action::WRITE),
    }
}

/// Any word, often close to a limit.
fn random_command(random: &mut fastrand::Rng, tag: u64) -> Command {
    let to_buffer_end = (1 << 20) - 16_384 * tag;
    let length = [
        16 * random.u64(1..140),
        random.u64(1..=1 << 20),
        to_buffer_end,
        (to_buffer_end + 1).min(1 << 20),
    ][random.usize(..4)];
    let address = [random.u64(..4), random.u64(..1 << 36), CAPACITY - length + random.u64(..2)]
        [random.usize(..3)];
    let node = if random.u8(..10) == 0 { random.u64(..16) } else { 0 };
    Command(
        address
            | command::NODE.put(node)
            | command::LENGTH.put(length - 1)
            | random.u64(..16) << 60,
    )
}

#[test]
fn any_word_is_judged_by_the_rules_in_its_channels_order_and_gets_its_own_tag_back() {
    for seed in SEEDS {
        let channels: Vec<u64> = [0, 1023].into_iter().chain((1..30).map(|i| 33 * i)).collect();
        let mut bench = bench(seed, &channels);
        let mut waiting: BTreeMap<u64, VecDeque<(u64, Command)>> = BTreeMap::new();
        for &channel in &channels {
            let mut tags: Vec<u64> = (0..64).collect();
            bench.random.shuffle(&mut tags);
            for tag in tags {
                let word = random_command(&mut bench.random, tag);
                ring(&mut bench, channel, tag, word.0);
                waiting.entry(channel).or_default().push_back((tag, word));
            }
        }

        // What each physical tag stands for, and what should come back for those that have finished.
        let mut running: BTreeMap<u64, Item> = BTreeMap::new();
        let mut ending = VecDeque::new();
        let (mut unretired, mut completed) = (BTreeMap::<u64, usize>::new(), 0);
        while completed < 64 * channels.len() {
            bench.step();
            for request in bench.take("request") {
                let channel = request.get("channel");
                let (tag, word) = waiting.get_mut(&channel).unwrap().pop_front().unwrap();
                let (status, act) = judge(channel, tag, word);
                assert_eq!(
                    ["slice", "window", "status"].map(|field| request.get(field)),
                    [tag, window(channel), status as u64],
                    "{word:x?}"
                );
                if status == Status::Ok {
                    assert_eq!(
                        (request.get("action"), request.get("length")),
                        (act, word.length())
                    );
                    assert!(
                        act != action::BARRIER
                            || unretired.get(&channel).is_none_or(|&count| count == 0)
                    );
                }
                if status == Status::Ok && act <= action::ZERO {
                    assert_eq!(
                        (request.get("address"), request.get("last_block")),
                        (word.address(), (word.address() + word.length() - 1) / 4096)
                    );
                }
                let (mode, scheduled) = (command::COMPLETION.get(word.0), bench.random.bool());
                if scheduled {
                    bench.send("issued", item!(item = channel));
                }
                *unretired.entry(channel).or_default() += 1;
                let end = item!(
                    channel = channel,
                    tag = tag,
                    window = window(channel),
                    mode = mode,
                    status = status,
                    scheduled = scheduled
                );
                assert!(
                    running.insert(request.get("tag"), end).is_none(),
                    "a physical tag is held twice"
                );
            }
            if !running.is_empty() && bench.unsent("issued") == 0 && bench.random.u8(..8) == 0 {
                let tag = *running.keys().nth(bench.random.usize(..running.len())).unwrap();
                let end = running.remove(&tag).unwrap();
                bench.send(
                    "finished",
                    item!(tag = tag, status = end.get("status"), scheduled = end.get("scheduled")),
                );
                ending.push_back(end);
            }
            for end in bench.take("completed") {
                assert_eq!(Some(&end), ending.pop_front().as_ref());
                bench.send(
                    "retired",
                    item!(channel = end.get("channel"), scheduled = end.get("scheduled")),
                );
                *unretired.get_mut(&end.get("channel")).unwrap() -= 1;
                completed += 1;
            }
        }
        bench.idle(500);
        assert_eq!(bench.get("busy"), 0);
    }
}

#[test]
fn channels_are_served_in_turn_up_to_their_quota() {
    let mut bench = bench(0, &[5, 6, 7]);
    bench.never_pause("store");
    (0..30).for_each(|i| ring(&mut bench, 5 + i % 3, i, small_read()));
    let served: Vec<u64> =
        bench.collect("request", 3 * QUOTA).iter().map(|request| request.get("channel")).collect();
    assert_eq!(served, [5, 6, 7].repeat(QUOTA));
}

#[test]
fn a_large_request_takes_its_channels_whole_quota() {
    let mut bench = bench(0, &[5]);
    (0..3).for_each(|tag| {
        ring(&mut bench, 5, tag, Command::new(Operation::Read, 0, 4097).unwrap().0)
    });
    for _ in 0..3 {
        assert_eq!(bench.collect("request", 1).len(), 1);
        bench.send("issued", item!(item = 5));
    }
}

#[test]
fn a_flooded_or_closed_channel_loses_only_its_own_doorbells() {
    let mut bench = bench(0, &[1, 2]);
    bench.never_pause("store");
    (0..200).for_each(|_| ring(&mut bench, 1, 0, small_read()));
    ring(&mut bench, 3, 0, small_read());
    // Only page 0 can open a channel.
    bench.send(
        "store",
        item!(page = 1, offset = CHANNEL_SETUP.offset, value = 3 | channel_setup::ENABLE.put(1)),
    );
    ring(&mut bench, 3, 0, small_read());
    ring(&mut bench, 2, 0, small_read());

    let mut served = [0; 4];
    for _ in 0..20_000 {
        bench.step();
        for request in bench.take("request") {
            served[request.get("channel") as usize] += 1;
            bench.send("finished", item!(tag = request.get("tag")));
        }
        bench
            .take("completed")
            .iter()
            .for_each(|end| bench.send("retired", item!(channel = end.get("channel"))));
    }
    assert_eq!(served, [0, 64, 1, 0]);
}

#[test]
fn a_probe_says_idle_only_once_the_last_request_has_retired() {
    let mut bench = bench(0, &[9]);
    let probe = |bench: &mut Bench| {
        bench.send("store", item!(offset = CHANNEL_PROBE.offset, value = 9));
        bench.idle(500);
        (bench.get("probed_channel"), bench.get("probed_idle"))
    };
    ring(&mut bench, 9, 0, small_read());
    assert_eq!(probe(&mut bench), (9, 0));
    bench.send("retired", item!(channel = 9));
    bench.idle(500);
    assert_eq!(probe(&mut bench), (9, 1));
}
