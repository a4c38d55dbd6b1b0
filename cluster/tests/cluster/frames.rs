//! Frames that come late, spoilt, or from elsewhere.

use moneta_abi::Status;
use moneta_abi::counters::NetworkCounter::{self, *};
use moneta_abi::network::frame::{self, Header};
use moneta_fabric::{Frame, Station};

use crate::rig::{Kind, Rig};

crate::on_both!(
    a_late_duplicate_never_overwrites_newer_data,
    a_malformed_or_foreign_frame_is_counted_and_dropped,
    a_pause_frame_holds_the_next_frame_back,
);

const TARGET: Station = Station { cluster: 7, node: 1 };

/// All that node `a` sends while it does something.
fn sent_during(rig: &mut Rig, work: impl FnOnce(&mut Rig)) -> Vec<Frame> {
    rig.fabric.switch(|switch| switch.record = Some(Vec::new()));
    work(rig);
    let record = rig.fabric.switch(|switch| switch.record.take()).flatten().unwrap();
    record
        .into_iter()
        .filter(|(from, frame)| *from == 0 && frame.destination() == Some(1))
        .map(|(_, frame)| frame)
        .collect()
}

/// Returns by how much a counter of node `b` rose.
fn inject(rig: &mut Rig, frames: impl IntoIterator<Item = Frame>, counter: NetworkCounter) -> u64 {
    let before = rig.counter(1, counter);
    let wire_ns: u64 = frames
        .into_iter()
        .map(|frame| {
            let wire_ns = frame.wire_ns();
            rig.fabric.switch(|switch| switch.inject(1, frame));
            wire_ns
        })
        .sum();
    let until_ns = rig.now_ns() + wire_ns + 3000;
    rig.run_until("the frames had come", |rig| rig.now_ns() > until_ns);
    rig.counter(1, counter) - before
}

fn a_late_duplicate_never_overwrites_newer_data(kind: Kind) {
    let mut rig = Rig::plan(kind, &[1, 1, 0], 0).start(&[0, 2]);
    rig.run_until_whole();
    let address = rig.start_of(1) + 100;
    let old =
        sent_during(&mut rig, |rig| assert_eq!(rig.write(0, address, &[1; 3000]), Status::Ok));
    for (writer, byte) in [(0, 2), (2, 3)] {
        assert_eq!(rig.write(writer, address, &[byte; 3000]), Status::Ok);
        assert_eq!(inject(&mut rig, old.clone(), Duplicates), 3);
        assert_eq!(rig.read(0, address, 3000).unwrap(), [byte; 3000]);
    }

    // A target that has restarted has forgotten the numbers.
    rig.cut_power(1);
    rig.power_up(1);
    assert_eq!(inject(&mut rig, old.clone(), Refusals), 3);
    rig.run_until_whole();
    assert_eq!(inject(&mut rig, old, Refusals), 3);
    assert_eq!(rig.read(0, address, 3000).unwrap(), [3; 3000]);
}

fn a_malformed_or_foreign_frame_is_counted_and_dropped(kind: Kind) {
    let mut rig = Rig::plan(kind, &[1, 1], 0).start(&[0]);
    let (address, capacity) = (rig.start_of(1), rig.cluster.nodes[1].bytes);
    let sent = sent_during(&mut rig, |rig| assert_eq!(rig.write(0, address, &[1; 40]), Status::Ok));
    let write = sent
        .iter()
        .map(|frame| frame.open(TARGET).unwrap().0)
        .find(|header| header.kind == frame::Kind::Write)
        .unwrap();
    let (next, source) =
        (Header { number: write.number + 1, node: 1, ..write }, Station { node: 0, ..TARGET });
    let packet = |header| Frame::packet(source, header, &[9; 40]);
    let spoilt = |change: &dyn Fn(&mut Vec<u8>), resealed: bool| {
        let mut bytes = packet(next).bytes;
        change(&mut bytes);
        if resealed {
            let covered = bytes.len() - 16;
            let crc = crc32fast::hash(&bytes[..covered]);
            bytes[covered..covered + 4].copy_from_slice(&crc.to_le_bytes());
        }
        Frame::from(bytes)
    };

    // Every byte of the two addresses and the EtherType.
    let foreign = (0..14).map(|at| spoilt(&|bytes| bytes[at] ^= 0x10, true));
    assert_eq!(
        inject(&mut rig, foreign.chain([vec![0xff; 1514].into(), vec![2].into()]), ForeignFrames),
        16
    );
    let malformed = vec![
        spoilt(&|bytes| bytes[14] = 2, true),
        spoilt(&|bytes| bytes[23] |= 0x18, true),
        spoilt(&|bytes| bytes[31] ^= 0x20, true),
        spoilt(&|bytes| bytes[40] ^= 1, false),
        spoilt(&|bytes| bytes.truncate(16), false),
        spoilt(&|bytes| bytes.truncate(32), false),
        spoilt(&|bytes| bytes.truncate(80), true),
        spoilt(&|bytes| bytes.resize(112, 0), true),
        spoilt(&|bytes| bytes.resize(2304, 0), true),
        Frame { damaged: true, ..packet(next) },
        packet(Header { length: 2049, ..next }),
        packet(Header { length: 2048, skew: 1, kind: frame::Kind::Read, ..next }),
        packet(Header { address: 8191, ..next }),
        packet(Header { address: capacity, ..next }),
    ];
    for (index, frame) in malformed.into_iter().enumerate() {
        assert_eq!(inject(&mut rig, [frame], MalformedFrames), 1, "frame {index}");
    }
    let refused =
        [Header { epoch: next.epoch + 16, ..next }, Header { number: next.number + 1, ..next }];
    assert_eq!(inject(&mut rig, refused.map(packet), Refusals), 2);
    assert_eq!(rig.read(0, address, 40).unwrap(), [1; 40]);

    let mut random = fastrand::Rng::with_seed(1);
    let noise = (0..200).map(|_| {
        let mut bytes = packet(next).bytes;
        bytes.truncate(random.usize(16..=32));
        bytes.extend(std::iter::repeat_n(0, random.usize(..200)).map(|_| random.u8(..)));
        bytes.into()
    });
    assert_eq!(inject(&mut rig, noise.collect::<Vec<_>>(), MalformedFrames), 200);
    // Unspoilt, the same frame is taken.
    assert_eq!(inject(&mut rig, [packet(next)], ServedWrites), 1);
    assert_eq!(rig.read(0, address, 40).unwrap(), [9; 40]);
}

fn a_pause_frame_holds_the_next_frame_back(kind: Kind) {
    let mut rig = Rig::plan(kind, &[1, 1], 0);
    rig.cluster.timeout = None;
    let mut rig = rig.start(&[0]);
    for (quanta, microseconds) in [(&[1000][..], 48..56), (&[1000, 0], 0..8)] {
        rig.fabric.switch(|switch| {
            quanta.iter().for_each(|&quanta| switch.inject(1, Frame::pause(quanta)))
        });
        let started_ns = rig.now_ns();
        rig.read(0, rig.start_of(1), 1).unwrap();
        let took = (rig.now_ns() - started_ns) / 1000;
        assert!(microseconds.contains(&took), "{took} µs");
    }
    assert_eq!(rig.counter(1, PausesReceived), 3);
}
