//! Tests of the other tests here: how much of the core they reach, and whether they notice a fault.
//! Each compiles the core again, and runs them on that.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::{env, fs};

use moneta_hw::{Config, Design};

use crate::rig::CORE_VARIABLE;

/// A fault's name, its module, and what changes in the first line there that has the marker.
const MUTATIONS: [[&str; 5]; 16] = [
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

fn compiled(name: &str, design: &Design, counts_lines: bool) -> PathBuf {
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
fn with_mutations(mut design: Design) -> Design {
    let verilog = &mut design.verilog;
    for (number, [name, module, marker, from, to]) in (1..).zip(MUTATIONS) {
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
        let mutated = line[first..].replacen(from, to, 1);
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
    let core =
        compiled("mutants", &with_mutations(moneta_hw::core(&Config::default()).unwrap()), false);
    let run = |number: usize, test: &[&str]| tests_on(&core, test, ("MUTANT", &number.to_string()));
    let sound = run(0, &[]);
    let said = String::from_utf8_lossy(&sound.stdout);
    assert!(sound.status.success(), "{said}");
    // In the order in which they ended, which puts the quick ones early.
    let tests: Vec<&str> = said
        .lines()
        .filter_map(|line| line.strip_prefix("test ")?.strip_suffix(" ... ok"))
        .collect();

    let mut survivors = Vec::new();
    for (number, [name, ..]) in (1..).zip(MUTATIONS) {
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
    let design = moneta_hw::core(&Config::default()).unwrap();
    let (core, counts) = (compiled("coverage", &design, true), tempfile::tempdir().unwrap());
    let tests = tests_on(&core, &[], ("MONETA_COVERAGE", counts.path().to_str().unwrap()));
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
