use moneta_sim::tlp::{self, Completion, Tlp, TlpRequest};
use moneta_testbench::*;

const STORE: &[&str] = &["page", "offset", "value"];
const LOAD: &[&str] = &["page", "offset", "tag", "requester", "whole", "supported"];

fn bench(seed: u64) -> Bench {
    let mut bench = Bench::new(model!(moneta_new_receiver_unit, seed), seed, &[("id", 0x100)]);
    bench.watch("store", STORE);
    bench.watch("load", LOAD);
    bench.watch("completion", &["tag", "remaining", "failed", "data"]);
    bench
}

fn send(bench: &mut Bench, dwords: &[u32]) {
    for (index, beat) in tlp::beats(dwords).enumerate() {
        bench.send("rx", item!(data = beat, last = 4 * (index + 1) >= dwords.len()));
    }
}

fn completion(tag: u8, byte_count: usize, data: Vec<u8>) -> Completion {
    Completion {
        completer: 0,
        requester: 0x100,
        tag,
        status: 0,
        poisoned: false,
        byte_count,
        lower_address: 0,
        data,
    }
}

#[test]
fn stores_loads_and_completions_are_decoded_in_any_mixture() {
    for seed in SEEDS {
        let mut bench = bench(seed);
        if seed % 2 == 0 {
            bench.never_pause("rx");
        }
        let (mut stores, mut loads, mut completed) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..600 {
            let random = &mut bench.random;
            let (page, offset, tag) = (random.u64(..1024), 8 * random.u64(..512), random.u8(..32));
            let address = [0xf000_0000, 0x38_0040_0000][random.usize(..2)] + 4096 * page + offset;
            let request =
                TlpRequest { requester: random.u16(..), tag, address, length: 8, data: None };
            let packet = match random.u8(..4) {
                0 => {
                    let value = random.u64(..);
                    stores.push(item!(page = page, offset = offset, value = value));
                    Tlp::Request(TlpRequest { data: Some(value.to_le_bytes().into()), ..request })
                }
                1 => {
                    let (skipped, length) =
                        [(0, 8), (0, 4), (4, 4), (0, 2), (0, 16)][random.usize(..5)];
                    let (offset, requester) = (offset + skipped, request.requester);
                    let (whole, supported) = (length == 8, length == 8 || length == 4);
                    loads.push(item!(
                        page = page,
                        offset = offset,
                        tag = tag,
                        requester = requester,
                        whole = whole,
                        supported = supported
                    ));
                    Tlp::Request(TlpRequest { address: address + skipped, length, ..request })
                }
                _ => {
                    let (count, later, poisoned) =
                        (random.usize(1..=16), random.usize(..16), random.u8(..8) == 0);
                    let data = random_bytes(random, 16 * count);
                    for (index, word) in words(0, &data).into_iter().enumerate() {
                        completed.push(item!(
                            tag = tag,
                            remaining = count + later - index,
                            failed = poisoned,
                            data = word
                        ));
                    }
                    Tlp::Completion(Completion {
                        poisoned,
                        ..completion(tag, 16 * (count + later), data)
                    })
                }
            };
            send(&mut bench, &packet.encode());
        }
        assert_eq!(bench.collect("completion", completed.len()), completed);
        assert_eq!(bench.collect("store", stores.len()), stores);
        assert_eq!(bench.collect("load", loads.len()), loads);
    }
}

#[test]
fn an_error_status_ends_its_read() {
    let mut bench = bench(0);
    send(
        &mut bench,
        &Tlp::Completion(Completion { status: 1, ..completion(9, 512, Vec::new()) }).encode(),
    );
    let ended = bench.collect("completion", 1);
    assert_eq!(["tag", "remaining", "failed"].map(|field| ended[0].get(field)), [9, 1, 1]);
}

#[test]
fn a_read_of_nothing_is_served() {
    let mut bench = bench(0);
    bench.watch("load", &["empty", "supported", "whole"]);
    send(&mut bench, &[1, 0, 0x400]);
    assert_eq!(bench.collect("load", 1), [item!(empty = true, supported = true, whole = false)]);
}

#[test]
fn what_is_not_for_the_device_has_no_effect() {
    let write = |address, length| {
        Tlp::Request(TlpRequest {
            requester: 0,
            tag: 0,
            address,
            length,
            data: Some(vec![1; length]),
        })
        .encode()
    };
    let mut poisoned = write(0, 8);
    poisoned[0] |= 1 << 14;
    let anothers =
        Tlp::Completion(Completion { requester: 7, ..completion(1, 16, vec![0; 16]) }).encode();
    let mut locked = Tlp::Completion(completion(1, 16, vec![0; 16])).encode();
    locked[0] |= 1 << 24;
    let message = vec![0x3400_0000, 0, 0, 0];
    let foreign_tag = Tlp::Completion(completion(32, 16, vec![0; 16])).encode();

    let mut bench = bench(0);
    let packets = [
        write(0, 4),
        write(4, 8),
        write(0, 7),
        write(0, 64),
        poisoned,
        message,
        foreign_tag,
        anothers,
        locked,
    ];
    packets.iter().for_each(|packet| send(&mut bench, packet));
    let mut ignored = 0;
    for _ in 0..2000 {
        bench.step();
        ignored += bench.get("ignored");
    }
    assert_eq!(ignored, packets.len() as u64);
    assert_eq!(["store", "load", "completion"].map(|stream| bench.take(stream).len()), [0; 3]);
}
