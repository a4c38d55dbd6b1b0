use std::collections::BTreeSet;

use moneta_abi::registers::{
    CHANNEL_STATUS, ERROR_QUEUE, INTERRUPT_CAUSE, TAG_STATUS, error_queue,
};
use moneta_abi::{Completion, Status};
use moneta_testbench::*;

fn bench(seed: u64) -> Bench {
    let mut bench = Bench::new(model!(moneta_new_completion_unit, seed), seed, &[]);
    bench.watch("status", &["window", "offset", "status"]);
    bench.watch("retired", &["channel", "scheduled"]);
    bench.watch("answer", &["item"]);
    bench.watch("interrupt", &[]);
    while bench.get("ready") == 0 {
        bench.step();
    }
    bench
}

fn read_as(bench: &mut Bench, page: u64, offset: u64, whole: bool) -> u64 {
    bench.send("query", item!(page = page, offset = offset, whole = whole));
    loop {
        bench.step();
        if let Some(answer) = bench.take("answer").pop() {
            return answer.get("item");
        }
    }
}

fn read(bench: &mut Bench, page: u64, offset: u64) -> u64 {
    read_as(bench, page, offset, true)
}

fn bits(word: u64) -> impl Iterator<Item = u64> {
    (0..64).filter(move |bit| word >> bit & 1 == 1)
}

/// What an interrupt handler finds: channel, tag and status.
fn handle_interrupt(bench: &mut Bench) -> Vec<(u64, u64, u64)> {
    let (cause, mut found) = (read(bench, 0, INTERRUPT_CAUSE.offset), Vec::new());
    for group in bits(cause & 0xffff) {
        for channel in
            bits(read(bench, 0, CHANNEL_STATUS.at(group as usize))).map(|bit| 64 * group + bit)
        {
            found.extend(
                bits(read(bench, channel, TAG_STATUS.offset))
                    .map(|tag| (channel, tag, Status::Ok as u64)),
            );
        }
    }
    while let Some(error) =
        (cause >> 16 == 1).then(|| read(bench, 0, ERROR_QUEUE.offset)).filter(|&error| error != 0)
    {
        found.push((
            error_queue::CHANNEL.get(error),
            error_queue::TAG.get(error),
            error_queue::STATUS.get(error),
        ));
    }
    found
}

#[test]
fn each_completion_is_reported_once_by_its_mode_and_no_interrupt_is_lost() {
    for seed in SEEDS {
        let mut bench = bench(seed);
        let (mut written, mut signalled, mut retired) = (Vec::new(), BTreeSet::new(), Vec::new());
        for (channel, tag) in (0..1500).map(|i| (i % 50 * 20 + seed, i / 50 * 2 + 1)) {
            let (mode, status, scheduled) = (
                bench.random.u64(..4),
                bench.random.u64(1..8).pow(bench.random.u32(..2)),
                bench.random.bool(),
            );
            bench.send(
                "completed",
                item!(
                    window = channel + 9,
                    channel = channel,
                    tag = tag,
                    mode = mode,
                    status = status,
                    scheduled = scheduled
                ),
            );
            retired.push(item!(channel = channel, scheduled = scheduled));
            if mode >= Completion::Forward as u64 {
                signalled.insert((channel, tag, status));
            } else {
                written.push(item!(
                    window = channel + 9,
                    offset = (1 << 20) + 8 * tag,
                    status = status
                ));
            }
        }
        while !signalled.is_empty() {
            bench.step();
            if !bench.take("interrupt").is_empty() {
                handle_interrupt(&mut bench)
                    .iter()
                    .for_each(|found| assert!(signalled.remove(found), "{found:?}"));
            }
        }
        assert_eq!(bench.collect("retired", retired.len()), retired);
        assert_eq!(bench.take("status"), written);
        assert_eq!(handle_interrupt(&mut bench), []);
    }
}

#[test]
fn a_full_error_queue_waits_and_a_burst_costs_one_interrupt() {
    let mut bench = bench(0);
    bench.never_pause("completed");
    (0..300).for_each(|channel| {
        bench.send(
            "completed",
            item!(channel = channel, mode = Completion::Sleep, status = Status::Miss),
        )
    });
    assert_eq!(bench.collect("retired", 256).len(), 256);
    assert_eq!(bench.take("interrupt").len(), 1);
    let mut channels = Vec::new();
    while channels.len() < 300 {
        channels.extend(handle_interrupt(&mut bench).iter().map(|error| error.0));
    }
    assert!(channels.into_iter().eq(0..300));
}

#[test]
fn neither_half_a_read_nor_a_clients_page_clears_the_drivers_registers() {
    let mut bench = bench(0);
    bench.send(
        "completed",
        item!(channel = 3, tag = 2, mode = Completion::Forward, status = Status::Ok),
    );
    bench.send(
        "completed",
        item!(channel = 3, tag = 4, mode = Completion::Forward, status = Status::Denied),
    );
    bench.collect("retired", 2);
    for offset in [CHANNEL_STATUS.offset, ERROR_QUEUE.offset, INTERRUPT_CAUSE.offset] {
        assert_eq!(read(&mut bench, 3, offset), 0);
        assert_ne!(read_as(&mut bench, 0, offset, false), 0);
    }
    assert_eq!(read_as(&mut bench, 3, TAG_STATUS.offset, false), 4);
    assert_eq!(
        handle_interrupt(&mut bench),
        [(3, 2, Status::Ok as u64), (3, 4, Status::Denied as u64)]
    );
}
