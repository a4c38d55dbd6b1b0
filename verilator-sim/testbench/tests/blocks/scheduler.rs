use std::collections::{BTreeMap, VecDeque};

use moneta_abi::Status;
use moneta_abi::media::Shape;
use moneta_testbench::*;

use crate::code::{action, flit};

const LINE: usize = 8192;
const LINES: usize = 24;
/// Line numbers are far from 0, so that dividing by the controllers has real work to do.
const FIRST_LINE: usize = 1_000_000;

/// The scheduler between plain models of the DMA engines and the controllers.
struct Rig {
    bench: Bench,
    shape: Shape,
    /// The array from `base` on, and the channel's buffer.
    array: Vec<u8>,
    base: usize,
    buffer: Vec<u8>,
    /// Each controller's unsent flits, and the write whose words are arriving.
    answers: Vec<VecDeque<Item>>,
    writing: Option<(usize, std::ops::Range<usize>, Vec<u128>)>,
    deliveries: VecDeque<Item>,
    delivered: Vec<u128>,
    /// The first address of each header, as sent.
    headers: Vec<usize>,
    finished: Vec<(u64, Status)>,
}

impl Rig {
    fn new(seed: u64, controllers: usize, ordered: bool) -> Self {
        let settings = [
            ("layout_controllers", controllers as u64),
            ("read_window", 8192 * seed),
            ("ordered", ordered.into()),
        ];
        let mut bench = Bench::new(model!(moneta_new_scheduler_unit, seed), seed, &settings);
        bench.watch("to_ring", &["kind", "to", "slot", "data"]);
        bench.watch("fetch", &["first", "words"]);
        bench.watch("delivery", &["first", "length", "tag", "finishes"]);
        bench.watch("delivered", &["item"]);
        bench.watch("finished", &["tag", "status"]);
        bench.watch("issued", &["item"]);
        let (array, buffer) = (
            random_bytes(&mut bench.random, controllers * LINES * LINE),
            random_bytes(&mut bench.random, 1 << 20),
        );
        let (shape, base) = (
            Shape { controllers, lines: (FIRST_LINE + LINES) as u32 },
            controllers * FIRST_LINE * LINE,
        );
        let (writing, deliveries, delivered, headers, finished) = Default::default();
        Self {
            bench,
            shape,
            array,
            base,
            buffer,
            answers: vec![VecDeque::new(); controllers],
            writing,
            deliveries,
            delivered,
            headers,
            finished,
        }
    }

    fn request(&mut self, tag: usize, action: u64, address: usize, length: usize) {
        let address = self.base + address;
        self.bench.send(
            "request",
            item!(
                tag = tag,
                slice = tag,
                channel = 1,
                action = action,
                address = address,
                length = length,
                status = Status::Ok
            ),
        );
    }

    fn finish(&mut self, tag: u64, status: u64) {
        self.finished.push((tag, Status::from_code(status).unwrap()));
        self.bench.send("ended", item!(tag = tag));
    }

    fn step(&mut self) {
        self.bench.step();
        self.bench.take("to_ring").iter().for_each(|flit| self.play_controller(flit));
        let controller = self.bench.random.usize(..self.answers.len());
        if let Some(answer) = (self.bench.unsent("from_ring") == 0)
            .then(|| self.answers[controller].pop_front())
            .flatten()
        {
            self.bench.send("from_ring", answer);
        }
        for fetch in self.bench.take("fetch") {
            let data = &self.buffer[16 * fetch.get("first") as usize..]
                [..16 * fetch.get("words") as usize];
            words(0, data)
                .into_iter()
                .for_each(|word| self.bench.send("fetched", item!(data = word)));
        }

        self.deliveries.extend(self.bench.take("delivery"));
        self.delivered.extend(self.bench.take("delivered").iter().map(|word| word.wide("item")));
        if let Some(delivery) = self.deliveries.front().cloned() {
            let (first, length) = (delivery.get("first") as usize, delivery.get("length") as usize);
            let count = (first % 16 + length).div_ceil(16);
            if self.delivered.len() >= count {
                self.buffer[first..][..length]
                    .copy_from_slice(&bytes(self.delivered.drain(..count))[first % 16..][..length]);
                self.deliveries.pop_front();
                if delivery.get("finishes") == 1 {
                    self.finish(delivery.get("tag"), Status::Ok as u64);
                }
            }
        }
        self.bench
            .take("finished")
            .iter()
            .for_each(|end| self.finish(end.get("tag"), end.get("status")));
    }

    fn play_controller(&mut self, sent: &Item) {
        let (controller, data) = (sent.get("to") as usize, sent.wide("data"));
        let ack = item!(kind = flit::ACK, slot = controller);
        if sent.get("kind") == flit::DATA {
            let (to, range, words) = self.writing.as_mut().expect("data follows a header");
            assert_eq!(*to, controller);
            words.push(data);
            if words.len() == range.end.div_ceil(16) - range.start / 16 {
                self.array[range.clone()]
                    .copy_from_slice(&bytes(words.drain(..))[range.start % 16..][..range.len()]);
                self.answers[controller].push_back(ack);
                self.writing = None;
            }
            return;
        }

        let (line, first, last) =
            (data as usize % (1 << 24), (data >> 24) as usize % LINE, (data >> 37) as usize);
        let start = (line * self.shape.controllers + controller) * LINE - self.base;
        assert_eq!(self.shape.stripe((self.base + start) as u64), (controller, line as u32));
        let range = start + first..start + last + 1;
        self.headers.push(range.start);
        match sent.get("kind") {
            flit::WRITE => assert!(self.writing.replace((controller, range, Vec::new())).is_none()),
            flit::ZERO => {
                self.array[range].fill(0);
                self.answers[controller].push_back(ack);
            }
            _ => {
                let replies = words(first % 16, &self.array[range]).into_iter().enumerate();
                self.answers[controller].extend(replies.map(|(index, word)| {
                    item!(kind = flit::REPLY, slot = sent.get("slot"), index = index, data = word)
                }));
            }
        }
    }

    fn run_until_finished(&mut self, count: usize) -> Vec<(u64, Status)> {
        while self.finished.len() < count {
            self.step();
        }
        std::mem::take(&mut self.finished)
    }

    /// Runs 16 random requests at once, and compares with doing them one after another.
    fn check_round(&mut self, overlapping: bool) {
        let (mut array, mut buffer) = (self.array.clone(), self.buffer.clone());
        let share = self.array.len() / 16;
        for index in 0..16 {
            let random = &mut self.bench.random;
            let offset = random.usize(..share);
            let (address, length) = (
                offset + if overlapping { 0 } else { index * share },
                random_length(random, (share - offset).min(30_000)),
            );
            let action = [action::READ, action::READ, action::WRITE, action::WRITE, action::ZERO]
                [random.usize(..5)];
            let (stored, held) =
                (&mut array[address..][..length], &mut buffer[index << 16..][..length]);
            match action {
                action::READ => held.copy_from_slice(stored),
                action::WRITE => stored.copy_from_slice(held),
                _ => stored.fill(0),
            }
            self.request(4 * index, action, address, length);
        }
        let finished: BTreeMap<u64, Status> = self.run_until_finished(16).into_iter().collect();
        assert!(finished.into_iter().eq((0..16).map(|index| (4 * index, Status::Ok))));
        assert!(self.array == array && self.buffer == buffer);
        assert_eq!(self.bench.collect("issued", 16).len(), 16);
    }
}

#[test]
fn unaligned_requests_move_the_right_bytes_with_any_number_of_controllers() {
    for controllers in 1..=8 {
        let mut rig = Rig::new(controllers as u64 - 1, controllers, false);
        (0..4).for_each(|_| rig.check_round(false));
    }
}

#[test]
fn in_ordered_mode_overlapping_requests_take_effect_as_they_arrived() {
    for seed in SEEDS {
        let mut rig = Rig::new(seed, 2 + seed as usize % 2, true);
        (0..3).for_each(|_| rig.check_round(true));
    }
}

#[test]
fn large_requests_take_turns_stripe_by_stripe() {
    let mut rig = Rig::new(1, 8, false);
    rig.bench.never_pause("request");
    rig.request(0, action::READ, 0, 10 * LINE);
    rig.request(8, action::READ, 100 * LINE, 10 * LINE);
    rig.run_until_finished(2);
    let of_second: Vec<bool> = rig.headers.iter().map(|&address| address >= 100 * LINE).collect();
    let joined = of_second.iter().position(|&second| second).unwrap();
    assert!(
        joined <= 3 && of_second[joined..joined + 14].chunks(2).all(|pair| pair == [true, false]),
        "{of_second:?}"
    );
}

#[test]
fn a_drain_ends_after_earlier_requests_and_holds_up_no_later_one() {
    for seed in SEEDS {
        let mut rig = Rig::new(seed, 8, false);
        rig.request(0, action::WRITE, 0, 10 * LINE);
        rig.request(20, action::DRAIN, 0, 1);
        rig.request(21, action::READ, 20 * LINE, 1);
        let order: Vec<u64> = rig.run_until_finished(3).iter().map(|&(tag, _)| tag).collect();
        assert_eq!(order, [21, 0, 20]);
    }
}

#[test]
fn a_refused_request_moves_nothing() {
    let mut rig = Rig::new(0, 8, false);
    rig.bench.send(
        "request",
        item!(tag = 3, action = action::WRITE, length = 100, status = Status::Denied),
    );
    assert_eq!(rig.run_until_finished(1), [(3, Status::Denied)]);
    (0..300).for_each(|_| rig.step());
    assert!(rig.headers.is_empty() && rig.bench.unsent("fetched") == 0);
}
