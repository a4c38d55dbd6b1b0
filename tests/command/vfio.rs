//! The VFIO back end, against Debian's kernel in a QEMU guest whose PCI device is the simulated core.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;
use std::{fs, thread};

use rustix::process::{Pid, Signal, kill_process_group};

use crate::support::*;

const SOURCE: &str = env!("CARGO_MANIFEST_DIR");

fn in_guest(place: &Place, options: &[&str], command: &[&str]) -> Command {
    let harness = Path::new(MONETA).with_file_name("moneta-guest");
    let mut guest =
        place.command(harness.to_str().unwrap(), &["--tools", &format!("{SOURCE}/.tools/guest")]);
    guest.args(options).arg("--").args(command);
    guest
}

fn checks(place: &Place, options: &[&str], rows: usize) {
    fs::copy(format!("{SOURCE}/verilator-sim/guest/inside/checks"), place.path("checks")).unwrap();
    let said =
        succeed(&mut in_guest(place, &["--neighbour"], &[&["bash", "checks"], options].concat()));
    println!("{said}");
    assert!(said.contains("== passed"));

    fs::rename(place.path("saved.img"), place.path("a.img")).unwrap();
    assert_eq!(succeed(&mut place.moneta(&["check", "a.img"])).lines().count(), 1);
    let verify = "cd d; md5sum --check --quiet ../sums; find . -type f | wc -l; sqlite3 1002/t.db 'SELECT count(*) FROM t'";
    let files = fs::read_to_string(place.path("sums")).unwrap().lines().count();
    assert_eq!(succeed(&mut place.run(&["sh", "-ec", verify])), format!("{files}\n{rows}\n"));
}

#[test]
fn two_users_run_programs_on_a_board_and_its_saved_image_works_on_the_simulator() {
    checks(&Place::bare(), &[], 100);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn a_board_keeps_its_data_through_a_killed_daemon_a_failed_save_and_a_lost_link() {
    let place = Place::bare();
    checks(&place, &["--long"], 300);
    let (sums, image) = (
        fs::read(place.path("sums")).unwrap(),
        moneta_image::Image::open(&place.path("raw.img")).unwrap(),
    );
    assert!(image.read_array(16_384..16_384 + sums.len() as u64).unwrap() == sums);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn without_an_iommu_the_message_says_how_to_get_one() {
    let script = "moneta format /tmp/a.img --size 4M; moneta devices; moneta bind 00:04.0; moneta serve /tmp/a.img /tmp/d --backend vfio:00:04.0";
    let output = in_guest(&Place::bare(), &["--no-iommu"], &["sh", "-c", script]).output().unwrap();
    assert_eq!(
        (output.status.code(), text(&output.stdout).matches("behind no IOMMU. Turn VT-d").count()),
        (Some(1), 3)
    );
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn the_harness_fails_on_dma_outside_a_mapping() {
    use moneta_abi::registers::{CHANNEL_SETUP, channel_setup};
    // With no driver, so with nothing mapped: give channel 0 a window, and ring a barrier.
    let setup = channel_setup::ENABLE.put(1) | 1 << 30;
    let barrier = moneta_abi::Command::control(moneta_abi::command::Control::Barrier).0;
    let script = format!(
        r"cd /sys/bus/pci/devices/0000:00:04.0; bar=$(head -c 18 resource); printf '\6' | dd of=config bs=1 seek=4 status=none
        /run/busybox devmem $((bar + {})) 64 {setup}; /run/busybox devmem $bar 64 {barrier}; sleep 5",
        CHANNEL_SETUP.offset
    );
    refuse(
        &mut in_guest(&Place::bare(), &[], &["bash", "-ec", &script]),
        &["DMA at 0x40100000, outside every mapping"],
    );
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn the_guest_boots_on_a_host_that_keeps_holding_it_up() {
    let place = Place::bare();
    let mut guest = Process::spawn(in_guest(&place, &[], &["sh", "-c", "exit 7"]).process_group(0));
    let group = Pid::from_child(&guest.0);
    // Linux wants five ticks of its timer, 4 ms apart, within the time of one such pause.
    while guest.0.try_wait().unwrap().is_none() {
        for (signal, milliseconds) in [(Signal::STOP, 100), (Signal::CONT, 10)] {
            kill_process_group(group, signal).unwrap();
            thread::sleep(Duration::from_millis(milliseconds));
        }
    }
    assert_eq!(guest.wait().code(), Some(7));
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn a_guest_that_crashes_shows_its_kernels_messages() {
    refuse(
        &mut in_guest(&Place::bare(), &[], &["sh", "-c", "echo c >/proc/sysrq-trigger"]),
        &["Kernel panic - not syncing: sysrq", "stopped before its command had ended"],
    );
}

#[test]
fn mistakes_about_boards_are_named() {
    let place = Place::formatted("4M");
    refuse(&mut place.moneta(&["bind", "one"]), &["not a PCI address", "moneta devices"]);
    refuse(&mut place.moneta(&["unbind", "fffe:ff:1f.7"]), &["no PCI device fffe:ff:1f.7"]);
    refuse(
        &mut place.moneta(&["serve", "a.img", "d", "--backend", "vfio:fffe:ff:1f.7"]),
        &["no PCI device"],
    );
    refuse(&mut place.moneta(&["serve", "a.img", "d", "--map-doorbells", "0"]), &["needs a board"]);
    serde_json::from_str::<Vec<serde_json::Value>>(&succeed(
        &mut place.moneta(&["devices", "--json"]),
    ))
    .unwrap();
}
