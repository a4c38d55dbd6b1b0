//! Yosys on the emitted core. These need `yosys`, which `scripts/test` installs.

use std::fs;
use std::process::Command;

use moneta_hw::Config;

/// Runs a script on the core, and returns the log. A failed `check` or `select` fails the test.
fn yosys(config: &Config, script: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("core.v"), moneta_hw::core(config).unwrap().verilog).unwrap();
    let script = format!("read_verilog core.v; hierarchy -check -top moneta_core; {script}");
    let output = Command::new("yosys")
        .args(["-p", &script])
        .current_dir(folder.path())
        .output()
        .expect("yosys runs");
    let log = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    log
}

#[test]
fn the_smallest_core_has_no_latch_loop_or_undriven_wire() {
    let mut config = Config::default();
    (config.channels, config.nodes, config.tags) = (2, 2, 2);
    (config.buffers, config.controllers, config.banks) = (2, 1, 2);
    yosys(&config, "proc; flatten; opt_clean; select -assert-none t:$dlatch; check -assert");
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn the_reference_core_keeps_its_tables_in_block_ram() {
    let tables = [
        "walker.nodes",
        "walker.roots",
        "dispatcher.commands",
        "dispatcher.windows",
        "bookkeeper.accounts",
        "interrupts.tags",
        "reader.buffers.buffer",
        "reorder.buffer",
        "inbox.data",
    ];
    let in_block_ram = tables.map(|table| {
        format!("select -assert-any t:RAMB* c:*{table}.* %i; select -assert-none t:RAM* t:RAMB* %d c:*{table}.* %i;")
    });
    let script = format!(
        "synth_xilinx -family xc7 -flatten -noiopad; select -assert-none t:LD*; {}",
        in_block_ram.join(" ")
    );
    let log = yosys(&Config::default(), &script);
    let cells = log
        .rsplit("Number of cells:")
        .next()
        .unwrap()
        .lines()
        .skip(1)
        .take_while(|line| !line.is_empty());
    let cells: Vec<(&str, u64)> = cells
        .filter_map(|line| line.trim().split_once(' '))
        .map(|(kind, count)| (kind, count.trim().parse().unwrap()))
        .collect();
    let count = |prefix| {
        cells
            .iter()
            .filter(|(kind, _)| kind.starts_with(prefix))
            .map(|(_, count)| count)
            .sum::<u64>()
    };
    println!("{cells:?}");
    // The lower bounds show that nothing has been pruned.
    assert!((15_000..30_000).contains(&count("LUT")) && (12_000..25_000).contains(&count("FD")));
}
