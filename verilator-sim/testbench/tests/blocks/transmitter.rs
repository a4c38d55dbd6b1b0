use moneta_sim::tlp::{Completion, DEVICE_ID, Tlp, TlpRequest};
use moneta_testbench::*;

fn bench(seed: u64, bus_master: u64) -> Bench {
    let link = [("link_id", DEVICE_ID.into()), ("link_bus_master", bus_master)];
    let mut bench = Bench::new(model!(moneta_new_transmitter_unit, seed), seed, &link);
    bench.watch("tx", &["data", "keep", "last"]);
    bench.never_pause("payload");
    bench
}

/// Steps until `count` packets have left, and decodes them as the host would.
fn packets(bench: &mut Bench, count: usize) -> Vec<Tlp> {
    let (mut packets, mut dwords) = (Vec::new(), Vec::new());
    while packets.len() < count {
        bench.step();
        for beat in bench.take("tx") {
            dwords.extend(
                (0..4)
                    .filter(|dword| beat.get("keep") >> dword & 1 == 1)
                    .map(|dword| (beat.wide("data") >> (32 * dword)) as u32),
            );
            if beat.get("last") == 1 {
                packets.push(Tlp::decode(&std::mem::take(&mut dwords)).unwrap());
            }
        }
    }
    packets
}

#[test]
fn every_kind_of_packet_is_well_formed_at_either_address_width() {
    for seed in SEEDS {
        let mut bench = bench(seed, 1);
        let mut expected: [Vec<Tlp>; 4] = Default::default();
        for _ in 0..400 {
            let mut random = bench.random.fork();
            let (window, offset) = (
                [random.u64(..2048), random.u64(..1 << 43)][random.usize(..2)],
                512 * random.u64(..2048),
            );
            let (dwords, tag) = (random_length(&mut random, 128), random.u8(..32));
            let request = |offset, length, tag, data| {
                Tlp::Request(TlpRequest {
                    requester: DEVICE_ID,
                    tag,
                    address: window << 21 | offset,
                    length,
                    data,
                })
            };
            let last_enables = if dwords > 1 { 15 } else { 0 };
            let transfer = |tag| {
                item!(
                    window = window,
                    offset = offset,
                    dwords = dwords,
                    first_enables = 15,
                    last_enables = last_enables,
                    tag = tag
                )
            };
            let kind = random.usize(..4);
            expected[kind].push(match kind {
                0 => {
                    let (value, whole, supported) =
                        (random.u64(..), random.bool(), random.u8(..4) > 0);
                    let load = item!(
                        value = value,
                        load_requester = 7,
                        load_tag = tag,
                        load_offset = 0x448,
                        load_whole = whole,
                        load_supported = supported
                    );
                    bench.send("reply", load);
                    let length = if supported { 4 << usize::from(whole) } else { 0 };
                    let (status, byte_count, data) =
                        (u8::from(!supported), length.max(4), value.to_le_bytes()[..length].into());
                    Tlp::Completion(Completion {
                        completer: DEVICE_ID,
                        requester: 7,
                        tag,
                        status,
                        poisoned: false,
                        byte_count,
                        lower_address: 0x48,
                        data,
                    })
                }
                1 => {
                    bench.send("read", transfer(tag));
                    request(offset, 4 * dwords, tag, None)
                }
                2 => {
                    bench.send(
                        "status",
                        item!(window = window, offset = 1 << 20 | offset, status = tag % 8),
                    );
                    request(1 << 20 | offset, 8, 0, Some(u64::from(tag % 8).to_le_bytes().into()))
                }
                _ => {
                    let data = random_bytes(&mut random, 4 * dwords);
                    bench.send("write", transfer(0));
                    words(0, &data)
                        .into_iter()
                        .for_each(|word| bench.send("payload", item!(item = word)));
                    request(offset, data.len(), 0, Some(data))
                }
            });
        }

        let mut sent: [Vec<Tlp>; 4] = Default::default();
        for packet in packets(&mut bench, 400) {
            let kind = match &packet {
                Tlp::Completion(_) => 0,
                Tlp::Request(request) if request.data.is_none() => 1,
                Tlp::Request(request) => 3 - (request.address >> 20 & 1) as usize,
            };
            sent[kind].push(packet);
        }
        assert_eq!(sent, expected);
    }
}

#[test]
fn a_flood_of_statuses_takes_turns_with_data() {
    let mut bench = bench(0, 1);
    ["status", "write"].into_iter().for_each(|stream| bench.never_pause(stream));
    for _ in 0..20 {
        bench.send("status", item!(status = 2));
        bench.send("write", item!(dwords = 4, first_enables = 15, last_enables = 15));
        bench.send("payload", item!(item = 0));
    }
    let sizes: Vec<usize> = packets(&mut bench, 40).iter().map(Tlp::payload_bytes).collect();
    assert_eq!(sizes, [8, 16].repeat(20));
}

#[test]
fn without_bus_mastering_only_replies_leave() {
    let mut bench = bench(0, 0);
    bench.send("status", item!(status = 1));
    bench.send("read", item!(dwords = 4, first_enables = 15, last_enables = 15));
    bench.idle(500);
    bench.send("reply", item!(load_supported = true));
    assert!(matches!(packets(&mut bench, 1)[..], [Tlp::Completion(_)]));
    assert_eq!([bench.unsent("status"), bench.unsent("read")], [1, 1]);
}
