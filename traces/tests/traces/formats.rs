//! Each format, and its own quirks.

use std::io::Write;

use moneta_traces::{Format, Kind, ReadOptions, TimeUnit, Trace};

use crate::samples::*;

#[test]
fn every_format_is_recognised_and_gives_the_same_requests() {
    for (format, count) in FORMATS.into_iter().flat_map(|format| [(format, 1), (format, 3000)]) {
        let expected = requests(count);
        let trace = read(text(format, &expected)).unwrap();
        assert_eq!((trace.summary.format, requests_of(&trace)), (format, expected.clone()));
        let reads = expected.iter().filter(|it| it.kind == Kind::Read).count() as u64;
        let bytes = expected.iter().map(|it| u64::from(it.bytes)).sum();
        let summary = &trace.summary;
        assert_eq!((summary.reads, summary.writes, summary.bytes), (reads, count - reads, bytes));
        assert_eq!(summary.span_ns, (count - 1) * 1_000_000_000);
    }
}

#[test]
fn compressed_files_are_read_whole_and_a_cut_one_is_refused() {
    let expected = requests(5000);
    let text = text(Format::Spc, &expected);
    type Packer = fn(&[u8]) -> Vec<u8>;
    let packers: [Packer; 3] = [
        |data| {
            let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
            encoder.write_all(data).and_then(|()| encoder.finish()).unwrap()
        },
        |data| {
            let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), Default::default());
            encoder.write_all(data).and_then(|()| encoder.finish()).unwrap()
        },
        |data| ruzstd::encoding::compress_to_vec(data, ruzstd::encoding::CompressionLevel::Fastest),
    ];
    for pack in packers {
        // Parallel compressors write several streams, which part anywhere.
        let (first, second) = text.as_bytes().split_at(50_001);
        let file = [pack(first), pack(second)].concat();
        assert_eq!(requests_of(&read(&file).unwrap()), expected);
        assert!(problem(&file[..file.len() - 100]).contains("cut short"));
    }
    assert!(problem(b"\xfd7zXZ\0rest").contains("xz"));
}

#[test]
fn disksims_unit_follows_from_its_times_is_reported_and_can_be_chosen() {
    let (whole, fractions) = ("0 0 8 8 0\n2000 0 8 8 1\n", "0 0 8 8 0\n2000.5 0 8 8 1\n");
    for (file, span_ns, unit) in [(whole, 2000, "as ns"), (fractions, 2_000_500_000, "as ms")] {
        let summary = read(file).unwrap().summary;
        assert_eq!((summary.span_ns, summary.reads), (span_ns, 1));
        assert!(summary.notes[0].contains(unit) && summary.notes[0].contains("--time-unit"));
    }
    let mut options = ReadOptions::default();
    options.time_unit = Some(TimeUnit::Microseconds);
    assert_eq!(Trace::read(whole.as_bytes(), options).unwrap().summary.span_ns, 2_000_000);
    assert!(
        problem(whole.repeat(500) + fractions).starts_with("line 1002: its time has a fraction")
    );
}

#[test]
fn five_numbers_are_told_apart_by_what_they_hold() {
    for (file, format) in [
        ("1538323200 4247200 128 1 1058\n", Format::Tencent),
        ("1538323200,4,4247200,1,1\n5,4,8,1,0\n6,4,8,1,0\n", Format::DiskSim),
        ("1 5633898 28 512 42932745\n", Format::CloudPhysics),
    ] {
        assert_eq!(read(file).unwrap().summary.format, format, "{file}");
    }
}

#[test]
fn spc_allows_spaces_more_fields_and_a_size_of_0() {
    let summary = read("0, 8, 0, W, 0.0, Alpha/NT\n1,16,512,r,0.5\n").unwrap().summary;
    assert_eq!((summary.requests, summary.bytes, summary.devices), (2, 512, 2));
}

#[test]
fn blkparse_counts_each_request_once_with_or_without_q_events() {
    let file = "\
  8,0    3        1     0.000000000   697  A   W 223490 + 8 <- (8,1) 223427
  8,0    3        2     0.000000100   697  Q   W 223490 + 8 [kjournald]
  8,0    3        3     0.000001000   697  P   N [kjournald]
  8,0    3        0     0.000002000     0  m   N cfq697 insert_request
  8,0    3        4     0.000003000   697  D   W 223490 + 8 [kjournald]
  8,0    3        5     0.000004000   697  Q FWS [kjournald]
  8,0    1        6     0.000005000   698  Q  DS 4096 + 2048 [Web Content]
  8,0    1        7     0.000006000   698  D  DS 4096 + 2048 [Web Content]
  8,0    3        8     0.000900000     0  C   W 223490 + 8 [0]
CPU3 (8,0):
 Reads Queued:           0,        0KiB\t Writes Queued:           1,        4KiB

Total (8,0):
Throughput (R/W): 0KiB/s / 4KiB/s
Events (8,0): 9 entries
";
    let without_q: String =
        file.split_inclusive('\n').filter(|line| !line.contains(" Q ")).collect();
    for (file, span_ns, event) in [(file, 4900, "Q event"), (&without_q, 3000, "D event")] {
        let summary = read(file).unwrap().summary;
        assert_eq!((summary.writes, summary.trims, summary.span_ns), (1, 1, span_ns));
        assert_eq!(summary.skipped_lines + 2, file.lines().count() as u64);
        assert!(summary.notes[0].contains(event));
    }
}

#[test]
fn fios_version_2_has_times_only_if_it_waits() {
    let file = "fio version 2 iolog\n/a b add\n/a b open\n/a b write 0 4096\n/a b sync 0 0\nPAUSE/a b trim 100 4096\n/a b close\n";
    let untimed = read(file.replace("PAUSE", "")).unwrap().summary;
    assert_eq!(
        (untimed.writes, untimed.trims, untimed.skipped_lines, untimed.devices),
        (1, 1, 5, 1)
    );
    assert!(
        untimed.notes.iter().any(|it| it.contains("no times"))
            && untimed.notes.iter().any(|it| it.contains("widened"))
    );
    assert_eq!(read(file.replace("PAUSE", "/a b wait 250 0\n")).unwrap().summary.span_ns, 250_000);
}
