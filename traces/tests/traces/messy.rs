//! Files as people and spreadsheets save them.

use moneta_traces::Format;

use crate::samples::*;

fn each_line(text: &str, change: impl Fn(&str) -> String) -> String {
    text.lines().map(|line| change(line) + "\n").collect()
}

/// Each with the lines that it adds.
fn variants(text: &str, format: Format) -> Vec<(&'static str, Vec<u8>, u64)> {
    let is_blank_separated =
        !text.lines().last().unwrap().trim().contains(',') || format == Format::Blkparse;
    let cells = |line: &str| -> Vec<String> {
        let cells: Vec<&str> = if is_blank_separated {
            line.split_whitespace().collect()
        } else {
            line.split(',').collect()
        };
        cells.into_iter().map(Into::into).collect()
    };
    let joined = |separator: &str| each_line(text, |line| cells(line).join(separator));
    let quoted = each_line(text, |line| format!("\"{}\"", cells(line).join("\",\"")));
    let utf16 =
        format!("\u{feff}{}", joined("\t")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    let lines = text.lines().count() as u64;
    vec![
        ("CRLF", text.replace('\n', "\r\n").into(), 0),
        ("CR", text.replace('\n', "\r").into(), 0),
        ("no last line end", text.trim_end().into(), 0),
        ("byte-order mark", format!("\u{feff}{text}").into(), 0),
        ("UTF-16", utf16, 0),
        ("upper case", text.to_uppercase().into(), 0),
        ("lower case", text.to_lowercase().into(), 0),
        ("commas", joined(",").into(), 0),
        ("commas and spaces", joined(" , ").into(), 0),
        ("semicolons", joined(";").into(), 0),
        ("decimal commas", joined(";").replace('.', ",").into(), 0),
        ("tabs", joined("\t").into(), 0),
        ("spaces", joined("  ").into(), 0),
        ("bars", joined("|").into(), 0),
        ("quotes", quoted.into(), 0),
        ("empty cells", each_line(&joined(","), |line| format!("{line},,")).into(), 0),
        ("blank rows", each_line(text, |line| format!("{line}\n ")).into(), lines),
        ("empty rows", format!(",,,\n{},,,\n", joined(",")).into(), 2),
        ("titles", format!("Disk trace of 6 devices and 12 weeks, as it was taken\nExported 2026-03-01\n\n# raw\n{text}").into(), 4),
        ("a header", format!("when,who,what,where,how much\n{}", joined(",")).into(), 1),
        ("a cut last line", format!("{text}{}", &text.lines().last().unwrap()[..9]).into(), 1),
    ]
}

#[test]
fn each_gives_the_clean_files_requests_and_counts_what_it_skipped() {
    let expected = requests(1500);
    for format in FORMATS {
        let text = text(format, &expected);
        let clean = read(&text).unwrap().summary;
        for (name, file, added) in variants(&text, format) {
            let trace = read(file).unwrap_or_else(|error| panic!("{format:?}, {name}: {error}"));
            assert!(requests_of(&trace) == expected, "{format:?}, {name}");
            assert_eq!(
                trace.summary.skipped_lines,
                clean.skipped_lines + added,
                "{format:?}, {name}"
            );
        }
    }
}

#[test]
fn a_header_decides_the_order_of_the_columns() {
    let expected = requests(20);
    let reversed = |line: &str| line.rsplit(',').collect::<Vec<_>>().join(",") + ",x";
    for format in [Format::Systor, Format::CloudPhysics] {
        let file = each_line(&text(format, &expected), reversed);
        assert_eq!(requests_of(&read(file).unwrap()), expected);
    }
    assert!(problem("ASU,Size,LBA,Op,Time\n0,512,8,w,0.5\n").contains("has LBA in another place"));
}

#[test]
fn unsorted_times_are_sorted_and_reported() {
    let (expected, mut shuffled) = (requests(2000), requests(2000));
    fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
    let trace = read(text(Format::Msr, &shuffled)).unwrap();
    assert_eq!(requests_of(&trace), expected);
    assert!(trace.summary.notes[0].contains("sorted by time"));
}

#[test]
fn a_last_line_that_is_cut_inside_its_time_is_not_taken_for_an_early_request() {
    let summary = read("0,8,512,w,11.5\n0,8,512,w,12.5\n0,8,512,w,1").unwrap().summary;
    assert_eq!((summary.requests, summary.skipped_lines), (2, 1));
    assert_eq!(read("0,8,512,w,11.5\n0,8,512,w,12.5\n0,8,512,w,12.0").unwrap().summary.requests, 3);
}

#[test]
fn a_damaged_line_is_named_with_its_cause_wherever_it_is() {
    let good = "128166385295514663,hm,0,Write,9056014336,2048,2833\n";
    for (from, to, cause) in [
        ("9056014336", "1.8E+11", "the offset \"1.8E+11\" has been rounded"),
        ("128166385295514663", "1.28166E+17", "the time \"1.28166E+17\" has been rounded"),
        ("9056014336", "\"9,056,014,336\"", "digits in groups"),
        ("9056014336", "-512", "is negative"),
        ("2048", "2O48", "the size \"2O48\" is not a number"),
        ("2048", "9999999999", "4 GiB or more"),
        ("128166385295514663", "#VALUE!", "is not a number"),
        ("\n", "1,hm,0,Read,0,512,1\n", "two lines have been joined"),
        ("Write", "Wrote", "\"Wrote\" is no operation"),
        (",2048,2833", "", "it has 5 fields"),
    ] {
        for before in [0, 3, 2000] {
            let said = problem(good.repeat(before) + &good.replace(from, to) + &good.repeat(3));
            assert!(
                said.starts_with(&format!("line {}: ", before + 1)) && said.contains(cause),
                "{said}"
            );
        }
    }
    let all_rounded = good.replace("9056014336", "9.05601E+09").repeat(5);
    assert!(problem(all_rounded).starts_with("line 1: the offset"));
    assert!(problem("0,8,512,w,0.5\n0,-8,512,w,1.5").contains("negative"));
    assert!(problem("0,8,512,w,0,026214\n").contains("comma that may be decimal"));
    assert!(problem("0,1538323200,4247200,128,1,1058\n").contains("known format"));
    assert!(problem("").contains("empty") && problem("a,b\n").contains("known format"));
    assert!(problem(vec![7; 1 << 17]).contains("longer than 64 KiB"));
}

#[test]
fn any_damage_is_refused_or_has_every_line_accounted_for() {
    let (mut random, mut accepted) = (fastrand::Rng::with_seed(1), 0);
    let pieces = [
        "\n",
        ",",
        " ",
        "\"",
        ".",
        "-",
        "e",
        "E+19",
        "0",
        "99999999999999999999",
        "\u{a0}",
        "\0",
        "+",
        "[",
        "Q",
    ];
    for _ in 0..20_000 {
        let mut file =
            text(random.choice(FORMATS).unwrap(), &requests(random.u64(1..5))).into_bytes();
        for _ in 0..random.u8(1..4) {
            let at = random.usize(..=file.len());
            let end = (at + random.usize(..4)).min(file.len());
            file.splice(at..end, random.choice(pieces).unwrap().bytes());
        }
        if let Ok(trace) = read(&file) {
            let lines = file.split_inclusive(|&byte| byte == b'\n').count() as u64;
            assert_eq!(trace.summary.requests + trace.summary.skipped_lines, lines);
            accepted += 1;
        }
    }
    assert!((2000..18_000).contains(&accepted), "{accepted}");
}
