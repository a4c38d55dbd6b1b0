//! `scripts/synth`.

use std::fs;
use std::process::Command;

use moneta_abi::pci;

use crate::support::*;

fn synth(board: &str, options: &[&str]) -> String {
    let folder = folder(&format!("{board}{}", options.concat()));
    let said = succeed(
        Command::new(format!("{ROOT}/scripts/synth"))
            .arg(board)
            .args(options)
            .arg("--output")
            .arg(folder),
    );
    println!("{board}:\n{said}");
    said
}

/// The count on one line of the resources.
fn used(said: &str, what: &str) -> f64 {
    let line = said.lines().find_map(|line| line.strip_prefix(what)).unwrap();
    line.split_whitespace().next().unwrap().replace(',', "").parse().unwrap()
}

fn with_tools() {
    succeed(Command::new(format!("{ROOT}/scripts/setup")).arg("--synth"));
}

#[test]
fn the_acorns_project_has_the_drivers_identity_and_a_page_for_each_channel() {
    for (board, part, megabytes) in [("cle-101", "xc7a100t", 1), ("cle-215+", "xc7a200t", 4)] {
        synth(board, &["--elaborate"]);
        let read = |file| {
            fs::read_to_string(folder(&format!("{board}--elaborate")).join("gateware").join(file))
                .unwrap()
        };
        let (project, constraints) = (read("moneta.tcl"), read("moneta.xdc"));
        let [_, class, subclass, _] = pci::CLASS.to_be_bytes();
        for expected in [
            format!("Vendor_ID {{{:04X}}}", pci::VENDOR),
            format!("Device_ID {{{:04X}}}", pci::DEVICE),
            format!("Class_Code_Base {{{class:02X}}}"),
            format!("Class_Code_Sub {{{subclass:02X}}}"),
            format!("Bar0_Size {{{megabytes}}}"),
            format!("-part {part}"),
            "read_verilog {moneta_core.v}".into(),
            "set_clock_groups -asynchronous".into(),
            "BITSTREAM.CONFIG.EXTMASTERCCLK_EN Div-1".into(),
            "BITSTREAM.CONFIG.SPI_FALL_EDGE YES".into(),
        ] {
            assert!(project.contains(&expected), "{expected}");
        }
        assert!(!project.contains("CONFIGRATE"));
        assert!(!project.contains("{/"), "the project names a file outside its folder");
        // The project's timing exceptions name these.
        assert!(
            [") MMCME2_ADV (", "BUFGCTRL BUFGCTRL("].iter().all(|it| read("moneta.v").contains(it))
        );
        assert!(
            ["pcie_x4_rst_n", "ddram_dq[15]", "create_clock -name clk200_p"]
                .iter()
                .all(|it| constraints.contains(it))
        );
    }
}

#[test]
fn the_ecpix5s_shell_elaborates_and_gives_its_line_of_the_clusters_file() {
    assert!(
        synth("ecpix5", &["--elaborate", "--node=3"])
            .contains("node 3 of cluster 1: size = \"511M\", controllers = 1")
    );
}

#[test]
fn the_pcie_adapter_agrees_with_litepcie() {
    succeed(&mut python("test_pcie.py"));
}

#[test]
fn the_ecpix5s_shell_takes_a_preamble_of_any_length() {
    succeed(&mut python("test_ethernet.py"));
}

#[test]
fn only_the_pcie_blocks_known_miss_is_waived() {
    succeed(&mut python("test_timing.py"));
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn the_acorns_fit_in_seventy_percent_of_their_parts() {
    with_tools();
    for board in ["cle-101", "cle-215+"] {
        assert!(used(&synth(board, &[]), "flip-flops") > 15_000.0);
    }
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn the_ecpix5_meets_timing_and_gets_a_bitstream() {
    with_tools();
    let said = synth("ecpix5", &[]);
    // The DRAM's start-up, the core, the oscillator and Ethernet.
    assert!(
        [25, 50, 100, 125].iter().all(|mhz| said.contains(&format!("MHz, of {mhz} asked for")))
    );
    let bitstream = fs::read(folder("ecpix5").join("gateware/moneta.bit")).unwrap();
    // What openFPGALoader looks for: the comment's start, the preamble, and the part's ID.
    let has = |bytes: &[u8]| bitstream[..256].windows(bytes.len()).any(|window| window == bytes);
    assert!(
        bitstream.starts_with(&[0xff, 0])
            && has(&[0xff, 0xff, 0xbd, 0xb3])
            && has(&[0xe2, 0, 0, 0, 0x81, 0x11, 0x30, 0x43])
    );
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn the_stand_in_routes_at_125_mhz() {
    with_tools();
    let said = synth("standin", &[]);
    // The command RAM, the permission table and the buffers alone need this many.
    assert!(used(&said, "block RAMs") >= 125.0 && used(&said, "flip-flops") > 15_000.0);
}
