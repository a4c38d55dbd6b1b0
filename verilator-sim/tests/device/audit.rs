//! Tests of the other tests here: how much of the core they reach, and whether they notice a fault.
//! Each compiles the core again, and runs them on that.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::{env, fs};

use moneta_hw::{Config, Design};

use crate::rig::CORE_VARIABLE;

/// A fault's name, its module, and what changes in the first line there that has the marker.
type Mutation = [&'static str; 5];

/// A core, and the arguments that choose its tests.
struct Subject {
    name: &'static str,
    is_nand: bool,
    tests: &'static [&'static str],
}

const PCM: Subject = Subject { name: "pcm", is_nand: false, tests: &["--skip", "flash::"] };
const NAND: Subject = Subject { name: "nand", is_nand: true, tests: &["flash::"] };

impl Subject {
    /// The tests of flash use two channels.
    fn design(&self) -> Design {
        let mut config = Config::default();
        if self.is_nand {
            (config.nand, config.controllers) = (true, 2);
        }
        moneta_hw::core(&config).unwrap()
    }
}

#[rustfmt::skip]
const NAND_MUTATIONS: [Mutation; 16] = [
    ["a block has one page more", "flash$0$locator", "(page$q >= geometry", "page$q >= ", "page$q > "],
    ["a die has one block more", "flash$0$locator", "(block$q >= ", "block$q >= ", "block$q > "],
    ["a read runs past its page", "flash$0$locator", "if (reach < page_bytes", " < ", " <= "],
    ["any channel assigns blocks", "flash$0$locator", "if (held$q[(64'h7c)", " == ", " >= "],
    ["a channel may take every tag", "channels$bookkeeper", "> share$0", " > ", " > 9'h100 + "],
    ["pages are programmed in any order", "nand_channels$0$pages$engine", "!= block$q", " != ", " < "],
    ["a bad block is used", "nand_channels$0$pages$engine", "if (block$q[(64'h28)", "block$q", "0 & block$q"],
    ["a torn page is read", "nand_channels$0$pages$engine", "!= seal)", "seal", "response$item"],
    ["an erase keeps its count", "nand_channels$0$pages$engine", "(24)] + 32'h1", "32'h1", "32'h0"],
    ["a spare area keeps what the buffer held", "nand_channels$0$pages$storer", "taken$q >= ", " >= ", " >= 12'h800 + "],
    ["the checksum is not checked", "nand_channels$0$pages$loader", "== stored_checksum", "stored_checksum", "checksum"],
    ["the checksum ignores erases", "nand_channels$0$divider", "^ erases", "^ erases", ""],
    ["the decoder stops an iteration early", "nand_channels$0$decoder$solver", "== last_iteration", "last_iteration", "6"],
    ["the search stops a root early", "nand_channels$0$decoder$chien", "done = ", "count$q >=", "count$q + 1 >="],
    ["two commands of one plane run together", "nand_channels$0$dies$sequencer", "may_join = ", "& plane)", "& 4'h0)"],
    ["wear adds no errors", "nand_channels$0$pages$noise", "growth$narrow = ", "wear$q", "0"],
];

const PCM_MUTATIONS: [Mutation; 16] = [
    [
        "an extent reaches one block further",
        "protection$walker",
        "covered = request",
        "<= node$q",
        "<= 1 + node$q",
    ],
    ["an extent starts one block late", "protection$walker", "if (first_block < ", " < ", " <= "],
    ["the right is not checked", "protection$walker", "if (~allowed)", "~allowed", "0"],
    [
        "all channels share a tree",
        "protection$walker",
        "roots$read_address = ",
        "& 16'hffff",
        "& 16'h0 | 16'h1",
    ],
    ["the buffer is one byte longer", "channels$decoder", "buffer_bytes)", " >= ", " > "],
    ["the array is one byte longer", "channels$decoder", "capacity)", " >= ", " > "],
    ["any channel is the driver's", "channels$decoder", "privileged = ", " == ", " >= "],
    ["a barrier does not wait", "channels$bookkeeper", "taken = ", "~flag", "1"],
    [
        "a drain does not wait for writes",
        "scheduler$admission",
        "awaited$d = (reading",
        "writing$q",
        "0",
    ],
    [
        "the first and last byte enables swap",
        "dma_write",
        "= head_enables;",
        "head_enables",
        "tail_enables",
    ],
    [
        "a DMA write ignores the payload size",
        "dma_write",
        "payload_mask$d = (",
        " << ",
        " + 384 | ",
    ],
    [
        "a failed word is written",
        "scheduler$writer$sender",
        "= FlitKind$Skip",
        "FlitKind$Skip",
        "FlitKind$Data",
    ],
    [
        "a failed segment is forgotten",
        "scheduler$writer$scoreboard",
        "failed$q | tag_bit",
        " | ",
        " & ",
    ],
    [
        "a stripe's successor has the same line",
        "scheduler$writes",
        "+:(24)] + 32'h1",
        "32'h1;",
        "32'h0;",
    ],
    ["the line at the gap does not skip it", "pcm$0$leveller", ">= gap", " >= ", " > "],
    ["a status goes to the wrong tag", "completion", "status_table |", "REGISTER_SHIFT", "4"],
];

pub fn compiled(name: &str, design: &Design, counts_lines: bool) -> PathBuf {
    moneta_verilate::shared_model(
        design,
        &Path::new(env!("CARGO_TARGET_TMPDIR")).join(name),
        counts_lines,
    )
    .unwrap()
}

/// Runs some of the short tests on another core.
fn tests_on(core: &Path, arguments: &[&str], variable: (&str, &str)) -> Output {
    let mut tests = Command::new("timeout");
    tests.arg("900").arg(env::current_exe().unwrap()).args(arguments);
    tests.env(CORE_VARIABLE, core).env(variable.0, variable.1).output().unwrap()
}

/// One core with every mutation, of which `$MUTANT` turns one on, counting from 1.
fn with_mutations(mut design: Design, mutations: &[Mutation]) -> Design {
    let verilog = &mut design.verilog;
    for (number, [name, module, marker, from, to]) in (1..).zip(mutations.iter().copied()) {
        let start = verilog.find(&format!("module moneta_core${module}(")).expect(name);
        let body = start + verilog[start..].find("always @(*)").unwrap();
        let line = verilog[body..]
            .lines()
            .take_while(|line| !line.starts_with("endmodule"))
            .find(|line| line.contains(marker));
        let line = line.expect(name).to_owned();
        let (first, last) = match line.find("if (") {
            Some(at) => (at + "if (".len(), line.rfind(')').unwrap()),
            None => (line.find(" = ").unwrap() + " = ".len(), line.rfind(';').unwrap()),
        };
        // A line that has a mutation already has the text in both of its arms.
        let arms = 1 + line.matches("mutant_").count();
        let mutated = line[first..].replacen(from, to, arms);
        assert!(mutated != line[first..], "{name}: {line}");
        let mutated = &mutated[..mutated.len() - (line.len() - last)];
        // A condition must keep its own width, or `~` would set the bits that the other arm adds.
        let any = if line.contains("if (") { "|" } else { "" };
        let choice =
            format!("(mutant_{number} ? {any}({mutated}) : {any}({}))", &line[first..last]);
        let at = body + verilog[body..].find(&line).unwrap();
        verilog.replace_range(at + first..at + last, &choice);
        let switch = format!(
            r#"reg mutant_{number}; initial mutant_{number} = $c32("atoi(getenv(\"MUTANT\"))") == {number};"#
        );
        verilog.insert_str(body, &format!("{switch}\n    "));
    }
    design
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn every_mutation_is_caught() {
    mutate(&PCM, &PCM_MUTATIONS);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn every_mutation_of_the_nand_core_is_caught() {
    mutate(&NAND, &NAND_MUTATIONS);
}

fn mutate(subject: &Subject, mutations: &[Mutation]) {
    let core = compiled(
        &format!("mutants-{}", subject.name),
        &with_mutations(subject.design(), mutations),
        false,
    );
    let run = |number: usize, test: &[&str]| tests_on(&core, test, ("MUTANT", &number.to_string()));
    let sound = run(0, subject.tests);
    let said = String::from_utf8_lossy(&sound.stdout);
    assert!(sound.status.success(), "{said}");
    // In the order in which they ended, which puts the quick ones early.
    let tests: Vec<&str> = said
        .lines()
        .filter_map(|line| line.strip_prefix("test ")?.strip_suffix(" ... ok"))
        .collect();

    let mut survivors = Vec::new();
    for (number, [name, ..]) in (1..).zip(mutations.iter().copied()) {
        match tests.iter().find(|test| !run(number, &["--exact", test]).status.success()) {
            Some(test) => println!("{name}: caught by {test}"),
            None => survivors.push(name),
        }
    }
    assert_eq!(survivors, [""; 0]);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn the_tests_reach_95_percent_of_the_cores_lines() {
    cover(&PCM, |_| true);
}

/// The other blocks are those of the core for PCM. Each controller is the same logic.
#[test]
#[ignore = "long: run by scripts/test --full"]
fn the_tests_reach_95_percent_of_what_nand_adds() {
    cover(&NAND, |keys| keys.contains(".flash$0") || keys.contains(".nand_channels$0"));
}

/// `counts_point` chooses among the points, by their keys.
fn cover(subject: &Subject, counts_point: fn(&str) -> bool) {
    let design = subject.design();
    let (core, counts) = (
        compiled(&format!("coverage-{}", subject.name), &design, true),
        tempfile::tempdir().unwrap(),
    );
    let tests =
        tests_on(&core, subject.tests, ("MONETA_COVERAGE", counts.path().to_str().unwrap()));
    assert!(tests.status.success(), "{}", String::from_utf8_lossy(&tests.stdout));

    // Each record is `C 'KEYS' COUNT`, and a point is a block of lines or one side of a branch.
    let mut points = BTreeMap::<String, u64>::new();
    for file in fs::read_dir(counts.path()).unwrap() {
        for record in fs::read_to_string(file.unwrap().path()).unwrap().lines() {
            if let Some((keys, count)) =
                record.strip_prefix("C '").and_then(|it| it.rsplit_once("' "))
            {
                *points.entry(keys.into()).or_default() += count.parse::<u64>().unwrap();
            }
        }
    }
    points.retain(|keys, _| counts_point(keys));
    let source: Vec<&str> = design.verilog.lines().collect();
    let missed: Vec<&String> =
        points.iter().filter(|(_, count)| **count == 0).map(|(keys, _)| keys).collect();
    for keys in &missed {
        let value = |key: &str| {
            keys.split('\x01')
                .find_map(|pair| pair.strip_prefix(key)?.strip_prefix('\x02'))
                .unwrap()
        };
        println!(
            "missed {} in {}: {}",
            value("o"),
            value("h"),
            source[value("l").parse::<usize>().unwrap() - 1].trim()
        );
    }
    let reached = 100.0 * (points.len() - missed.len()) as f64 / points.len() as f64;
    println!("line coverage: {reached:.1}% of {} points", points.len());
    assert!(points.len() > 1000 && reached >= 95.0);
}
