//! Drives one block's emitted Verilog by the names of its ports. The benches are in `tests/blocks`.
//!
//! A bench queues items on the block's input streams and steps the clock. The harness offers them
//! with random gaps, takes the outputs with random stalls, and keeps what passed for the bench to
//! compare with a plain reference.

use std::collections::{BTreeMap, VecDeque};

use moneta_sim::Stalls;
pub use moneta_sim::model;
use moneta_sim::verilated::Model;

/// The seeds that every bench runs with.
pub const SEEDS: std::ops::Range<u64> = 0..6;
/// No bench waits longer than this for anything.
const MAX_CYCLES: u64 = 2_000_000;

/// The fields of a stream's item, by the ends of their ports' names. Absent fields are 0.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Item(pub BTreeMap<&'static str, u128>);

/// `item!(tag = 3, last = true)`.
#[macro_export]
macro_rules! item {
    ($($field:ident = $value:expr),* $(,)?) => {
        $crate::Item([$((stringify!($field), $value as u128)),*].into())
    };
}

impl Item {
    pub fn wide(&self, field: &str) -> u128 {
        self.0[field]
    }

    pub fn get(&self, field: &str) -> u64 {
        self.wide(field).try_into().expect("the field has at most 64 bits")
    }
}

#[derive(Default)]
struct Input {
    queue: VecDeque<Item>,
    offered: Option<Item>,
    stalls: Option<Stalls>,
}

struct Output {
    fields: &'static [&'static str],
    passed: Vec<(u64, Item)>,
    stalls: Option<Stalls>,
}

pub struct Bench {
    pub model: Model,
    pub random: fastrand::Rng,
    inputs: BTreeMap<String, Input>,
    outputs: BTreeMap<String, Output>,
}

impl Bench {
    /// Sets some steady inputs, and resets the block.
    pub fn new(model: Model, seed: u64, settings: &[(&str, u64)]) -> Self {
        println!("seed {seed}");
        let mut bench = Self {
            model,
            random: fastrand::Rng::with_seed(seed),
            inputs: BTreeMap::new(),
            outputs: BTreeMap::new(),
        };
        settings.iter().for_each(|&(port, value)| bench.set(port, value));
        bench.reset();
        bench
    }

    pub fn reset(&mut self) {
        let resets = ["reset", "hard_reset"].map(|name| self.model.find(name));
        resets.iter().flatten().for_each(|&reset| self.model.set(reset, 1));
        for _ in 0..2 {
            self.model.settle();
            self.model.rise();
        }
        resets.iter().flatten().for_each(|&reset| self.model.set(reset, 0));
    }

    pub fn set(&mut self, port: &str, value: u64) {
        self.model.set(self.model.pin(port), value.into());
    }

    /// An output, as it was in the last cycle or has been since that cycle's edge.
    pub fn get(&self, port: &str) -> u64 {
        self.model.get(self.model.pin(port)) as u64
    }

    pub fn cycle(&self) -> u64 {
        self.model.cycles()
    }

    /// Queues an item on an input stream, to be offered after a random gap.
    pub fn send(&mut self, stream: &str, item: Item) {
        let seed = self.random.u64(..);
        let input = self
            .inputs
            .entry(stream.into())
            .or_insert_with(|| Input { stalls: Some(Stalls::new(seed)), ..Input::default() });
        input.queue.push_back(item);
    }

    /// Makes an input stream offer its items with no gaps.
    pub fn never_pause(&mut self, stream: &str) {
        self.inputs.entry(stream.into()).or_default().stalls = None;
    }

    /// Items queued on an input stream that the block has not taken.
    pub fn unsent(&self, stream: &str) -> usize {
        self.inputs
            .get(stream)
            .map_or(0, |input| input.queue.len() + usize::from(input.offered.is_some()))
    }

    /// Records these fields of an output stream from now on, stalling it at random if it can be.
    pub fn watch(&mut self, stream: &str, fields: &'static [&'static str]) {
        let stalls = Some(Stalls::new(self.random.u64(..)));
        self.outputs.insert(stream.into(), Output { fields, passed: Vec::new(), stalls });
    }

    /// As `watch`, but always ready.
    pub fn watch_eagerly(&mut self, stream: &str, fields: &'static [&'static str]) {
        self.outputs.insert(stream.into(), Output { fields, passed: Vec::new(), stalls: None });
    }

    /// The items that have passed on an output stream since the last call, each with its cycle.
    pub fn take_timed(&mut self, stream: &str) -> Vec<(u64, Item)> {
        std::mem::take(&mut self.outputs.get_mut(stream).expect("the stream is watched").passed)
    }

    pub fn take(&mut self, stream: &str) -> Vec<Item> {
        self.take_timed(stream).into_iter().map(|(_, item)| item).collect()
    }

    /// Steps until an output stream has given `count` items, and then long enough to see a surplus.
    pub fn collect(&mut self, stream: &str, count: usize) -> Vec<Item> {
        while self.outputs[stream].passed.len() < count {
            self.step();
        }
        self.idle(300);
        self.take(stream)
    }

    pub fn idle(&mut self, cycles: u64) {
        (0..cycles).for_each(|_| self.step());
    }

    /// One clock cycle. Panics once the bench has run for too long, so that every wait is bounded.
    pub fn step(&mut self) {
        let Self { model, inputs, outputs, .. } = self;
        assert!(model.cycles() < MAX_CYCLES, "the block has stopped making progress");
        let port =
            |model: &Model, stream: &str, field: &str| model.find(&format!("{stream}_{field}"));
        let required =
            |model: &Model, stream: &str, field: &str| model.pin(&format!("{stream}_{field}"));
        let is_ready = |model: &Model, stream: &str| {
            port(model, stream, "ready").is_none_or(|ready| model.is_high(ready))
        };

        for (stream, input) in &mut *inputs {
            if input.offered.is_none() && !input.stalls.as_mut().is_some_and(Stalls::stalled) {
                input.offered = input.queue.pop_front();
                for (field, &value) in input.offered.iter().flat_map(|item| &item.0) {
                    model.set(required(model, stream, field), value);
                }
            }
            model.set(required(model, stream, "valid"), input.offered.is_some().into());
        }
        for (stream, output) in &mut *outputs {
            if let Some(ready) = port(model, stream, "ready") {
                model.set(ready, (!output.stalls.as_mut().is_some_and(Stalls::stalled)).into());
            }
        }

        model.settle();
        for (stream, output) in &mut *outputs {
            if model.is_high(required(model, stream, "valid")) && is_ready(model, stream) {
                let fields = output
                    .fields
                    .iter()
                    .map(|&field| (field, model.get(required(model, stream, field))));
                output.passed.push((model.cycles(), Item(fields.collect())));
            }
        }
        let taken: Vec<_> = inputs
            .iter_mut()
            .filter_map(|(stream, input)| {
                Some((stream, input.offered.take_if(|_| is_ready(model, stream))?))
            })
            .collect();
        model.rise();
        for (stream, item) in taken {
            item.0.keys().for_each(|field| model.set(required(model, stream, field), 0));
        }
    }
}

/// Bytes as 128-bit words, lowest first, after `skipped` bytes of rubbish.
pub fn words(skipped: usize, bytes: &[u8]) -> Vec<u128> {
    let mut padded = [&vec![0xa5; skipped], bytes].concat();
    padded.resize(padded.len().next_multiple_of(16), 0x5a);
    padded.as_chunks().0.iter().map(|word| u128::from_le_bytes(*word)).collect()
}

pub fn bytes(words: impl IntoIterator<Item = u128>) -> Vec<u8> {
    words.into_iter().flat_map(u128::to_le_bytes).collect()
}

pub fn random_bytes(random: &mut fastrand::Rng, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    random.fill(&mut bytes);
    bytes
}

/// A length up to `most`. Short ones, where the edge cases are, come as often as long ones.
pub fn random_length(random: &mut fastrand::Rng, most: usize) -> usize {
    let limit = [4, 40, 600, most][random.usize(..4)].min(most);
    random.usize(1..=limit)
}
