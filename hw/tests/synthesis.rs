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
    for is_nand in [false, true] {
        config.nand = is_nand;
        yosys(&config, "proc; flatten; opt_clean; select -assert-none t:$dlatch; check -assert");
    }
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
    let cells = Cells::of(&Config::default(), &in_block_ram.join(" "));
    // The lower bounds show that nothing has been pruned.
    assert!(
        (15_000..30_000).contains(&cells.count("LUT"))
            && (12_000..25_000).contains(&cells.count("FD"))
    );
}

/// Prints the figures of `docs/guide/fpga.md`.
#[test]
#[ignore = "long: run by scripts/test --full"]
fn the_nand_core_with_four_channels_fits_the_cle_215() {
    let mut config = Config::default();
    (config.nand, config.controllers, config.clock_mhz) = (true, 4, 125);
    let cells = Cells::of(&config, "");
    let luts =
        cells.count("LUT") + cells.count("INV") + 4 * (cells.count("RAM32") + cells.count("RAM64"));
    let block_rams = cells.count("RAMB36") + cells.count("RAMB18").div_ceil(2);
    println!(
        "{luts} LUTs, {} flip-flops, {block_rams} block RAMs, {} DSPs",
        cells.count("FD"),
        cells.count("DSP")
    );
    assert!((30_000..134_600).contains(&luts) && (100..=365).contains(&block_rams));
}

/// How many of each kind a core takes on an Artix-7.
struct Cells(Vec<(String, u64)>);

impl Cells {
    /// It fails on a latch, or if the script `checks` does.
    fn of(config: &Config, checks: &str) -> Self {
        let log = yosys(
            config,
            &format!(
                "synth_xilinx -family xc7 -flatten -noiopad; select -assert-none t:LD*; {checks}"
            ),
        );
        let lines = log
            .rsplit("Number of cells:")
            .next()
            .unwrap()
            .lines()
            .skip(1)
            .take_while(|line| !line.is_empty());
        let cells = lines.filter_map(|line| line.trim().split_once(' '));
        let cells =
            cells.map(|(kind, count)| (kind.into(), count.trim().parse().unwrap())).collect();
        println!("{cells:?}");
        Self(cells)
    }

    fn count(&self, prefix: &str) -> u64 {
        self.0.iter().filter(|(kind, _)| kind.starts_with(prefix)).map(|(_, count)| count).sum()
    }
}
