use moneta_abi::counters::ControllerCounter;
use moneta_abi::media::Shape;
use moneta_abi::pcm::StartGap;
use moneta_image::Image;
use moneta_sim::port::MemoryPort;
use moneta_testbench::*;

use crate::code::flit;

const LINE: usize = 8192;

#[derive(Clone, Copy)]
struct Timing {
    read: u64,
    write: u64,
    row_bits: u64,
    selective: bool,
    gap_interval: u64,
}

const PCM: Timing =
    Timing { read: 12, write: 38, row_bits: 13, selective: true, gap_interval: 256 };

/// A controller with a memory behind it.
struct Rig {
    bench: Bench,
    port: MemoryPort,
    image: Image,
}

impl Rig {
    fn new(image: Image, timing: Timing, stall_seed: Option<u64>) -> Self {
        let (lines, seed) = (u64::from(image.shape().lines), stall_seed.unwrap_or(0));
        let settings = [
            ("layout_lines", lines),
            ("layout_line_mask", lines.next_power_of_two() - 1),
            ("layout_controllers", 1),
            ("media_read_cycles", timing.read),
            ("media_write_cycles", timing.write),
            ("media_row_bits", timing.row_bits),
            ("media_row_mask", (1 << timing.row_bits) - 1),
            ("media_selective", timing.selective.into()),
            ("media_gap_interval", timing.gap_interval),
        ];
        let mut bench = Bench::new(model!(moneta_new_controller_unit, seed), seed, &settings);
        let fields = &["kind", "slot", "index", "data"];
        if stall_seed.is_some() {
            bench.watch("to_ring", fields);
        } else {
            bench.watch_eagerly("to_ring", fields);
            bench.never_pause("from_ring");
        }
        let port = MemoryPort::new(&bench.model, "request", "response", 0, stall_seed);
        let mut rig = Self { bench, port, image };
        while rig.bench.get("ready") == 0 {
            rig.step();
        }
        rig
    }

    fn blank(lines: u32, timing: Timing, stall_seed: Option<u64>) -> Self {
        Self::new(Image::scratch(Shape { controllers: 1, lines }).unwrap(), timing, stall_seed)
    }

    fn step(&mut self) {
        self.port.serve(&mut self.bench.model, &mut self.image).unwrap();
        self.bench.step();
    }

    fn send_header(&mut self, kind: u64, address: usize, length: usize) {
        let (line, first) = (address / LINE, address % LINE);
        self.bench.send(
            "from_ring",
            item!(kind = kind, slot = 5, data = line | first << 24 | (first + length - 1) << 37),
        );
    }

    fn start_write(&mut self, address: usize, data: &[u8]) {
        self.send_header(flit::WRITE, address, data.len());
        words(address % 16, data)
            .into_iter()
            .for_each(|word| self.bench.send("from_ring", item!(kind = flit::DATA, data = word)));
    }

    /// The next flits, and the cycles until the last of them.
    fn flits(&mut self, count: usize) -> (Vec<Item>, u64) {
        let (start, mut flits) = (self.bench.cycle(), Vec::new());
        while flits.len() < count {
            self.step();
            flits.extend(self.bench.take("to_ring"));
        }
        (flits, self.bench.cycle() - start)
    }

    fn acknowledged(&mut self) -> u64 {
        let (flits, cycles) = self.flits(1);
        assert_eq!(flits[0].get("kind"), flit::ACK);
        cycles
    }

    fn read(&mut self, address: usize, length: usize) -> (Vec<u8>, u64) {
        self.send_header(flit::READ, address, length);
        let (flits, cycles) = self.flits((address % 16 + length).div_ceil(16));
        for (index, reply) in (0..).zip(&flits) {
            assert_eq!(
                ["kind", "slot", "index"].map(|field| reply.get(field)),
                [flit::REPLY, 5, index]
            );
        }
        (
            bytes(flits.iter().map(|reply| reply.wide("data")))[address % 16..][..length].into(),
            cycles,
        )
    }

    fn counter(&mut self, counter: ControllerCounter) -> u64 {
        self.bench.set("counter_offset", counter.offset(0));
        while self.bench.get("busy") == 1 {
            self.step();
        }
        (0..4).for_each(|_| self.step());
        self.bench.get("counter_value")
    }

    fn contents(&self) -> Vec<u8> {
        self.image.read_array(0..self.image.shape().capacity()).unwrap()
    }
}

#[test]
fn random_accesses_match_a_byte_array_through_gap_moves_and_restarts() {
    for seed in SEEDS {
        let lines = [1, 2, 5, 8, 9, 13][seed as usize];
        let timing = Timing {
            read: 2 * seed,
            write: 7,
            row_bits: [13, 6, 10][seed as usize % 3],
            selective: seed < 3,
            gap_interval: 1 + seed % 3,
        };
        let mut rig = Rig::blank(lines, timing, Some(seed));
        let mut reference = vec![0; lines as usize * LINE];
        let mut random = fastrand::Rng::with_seed(seed);
        for round in 1..=120 {
            let address = random.usize(..reference.len());
            let length = random_length(&mut random, LINE - address % LINE);
            let expected = &mut reference[address..address + length];
            match random.u8(..5) {
                0 | 1 => assert_eq!(rig.read(address, length).0, expected),
                2 => {
                    expected.fill(0);
                    rig.send_header(flit::ZERO, address, length);
                    rig.acknowledged();
                }
                _ => {
                    random.fill(expected);
                    rig.start_write(address, expected);
                    rig.acknowledged();
                }
            }
            // Whatever is acknowledged is on the media now, though a gap move may be under way.
            assert!(rig.contents() == reference);
            if round % 40 == 0 {
                (0..random.u32(..1500)).for_each(|_| rig.step());
                rig = Rig::new(rig.image, timing, Some(seed + round));
            }
        }
        let state = rig.image.start_gap(0).unwrap();
        assert!(
            state.moves > u64::from(lines) && state == StartGap::after(state.moves, lines),
            "{state:?}"
        );
    }
}

#[test]
fn a_cut_at_any_cycle_of_a_gap_move_loses_nothing() {
    let mut rig = Rig::blank(3, Timing { gap_interval: 1, ..PCM }, None);
    let data = random_bytes(&mut fastrand::Rng::with_seed(0), 3 * LINE);
    rig.image.write_array(0, &data).unwrap();
    // Five moves take the gap all the way round.
    for _ in 0..5 {
        rig.start_write(0, &data[..1]);
        for _ in 0..1300 {
            rig.step();
            assert!(rig.contents() == data);
        }
    }
    assert_eq!(rig.image.start_gap(0).unwrap().moves, 5);
}

#[test]
fn a_skipped_word_leaves_the_media_as_it_was() {
    let mut rig = Rig::blank(4, PCM, None);
    rig.send_header(flit::WRITE, 0, 32);
    for kind in [flit::DATA, flit::SKIP] {
        rig.bench.send("from_ring", item!(kind = kind, data = u128::MAX));
    }
    rig.acknowledged();
    assert_eq!(rig.read(0, 32).0, [[0xff; 16], [0; 16]].concat());
}

/// The cycles to read, and to write, the start of a line.
fn latencies(timing: Timing, length: usize) -> [u64; 2] {
    let mut rig = Rig::blank(4, timing, None);
    rig.start_write(0, &vec![1; length]);
    let write = rig.acknowledged();
    [rig.read(0, length).1, write]
}

#[test]
fn each_cycle_of_the_medias_latency_is_one_of_the_accesss() {
    let [read, write] = latencies(PCM, 512);
    assert_eq!(
        latencies(Timing { read: 125_000, write: 1038, ..PCM }, 512),
        [read + 124_988, write + 1000]
    );
}

#[test]
fn without_selective_writes_a_partial_row_is_read_first_and_programmed_whole() {
    let slow = Timing { read: 1002, ..PCM };
    let whole_rows = Timing { selective: false, ..slow };
    assert_eq!(latencies(whole_rows, 512)[1], latencies(slow, 512)[1] + 1000);
    assert_eq!(latencies(whole_rows, LINE)[1], latencies(slow, LINE)[1]);
    for (timing, programmed) in
        [(slow, 100), (whole_rows, 8192), (Timing { row_bits: 6, ..whole_rows }, 128)]
    {
        let mut rig = Rig::blank(4, timing, None);
        rig.start_write(0, &[1; 100]);
        rig.acknowledged();
        assert_eq!(rig.counter(ControllerCounter::ProgrammedBytes), programmed);
        assert_eq!(
            rig.counter(ControllerCounter::RowWrites),
            if timing.row_bits == 6 { 2 } else { 1 }
        );
    }
}

#[test]
fn rows_in_different_banks_overlap() {
    let timing = Timing { read: 1000, row_bits: 8, ..PCM };
    let waits = |rows: usize| latencies(timing, 256 * rows)[0] / 1000;
    assert_eq!([1, 4, 5, 8, 9].map(waits), [1, 1, 2, 2, 3]);
}
