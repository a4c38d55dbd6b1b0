//! Boots Debian's kernel in QEMU, in software emulation and with no network, behind an emulated
//! IOMMU. The Verilated core is its PCI device 0000:00:04.0. `scripts/vfio-guest` prepares and runs this.

mod board;
mod config;
mod iommu;
mod proxy;

use std::ffi::OsString;
use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Parser;
use moneta_abi::media::MAX_CONTROLLERS;
use moneta_image::Image;
use moneta_sim::Rtl;
use rustix::io::{FdFlags, fcntl_setfd};
use rustix::process::{Signal, set_parent_process_death_signal};

use board::Board;
use iommu::Iommu;

const RAM_BYTES: u64 = 768 << 20;
const BOARD_BYTES: u64 = 64 << 20;
const SLOT: u64 = 4;
const KERNEL_LOG: &str = "kernel.log";

/// Run a command, or a shell, in a guest that has the simulated core as a PCI device
#[derive(Parser)]
#[command(name = "scripts/vfio-guest")]
struct Arguments {
    /// Where scripts/setup has unpacked QEMU and the kernel
    #[arg(long, hide = true)]
    tools: PathBuf,
    /// The host's folder that is the guest's working directory, and the only one that it can write
    #[arg(long, value_name = "DIR", default_value = ".")]
    share: PathBuf,
    /// Boot with the IOMMU off
    #[arg(long)]
    no_iommu: bool,
    /// Put another function, 0000:00:04.1, in the board's IOMMU group
    #[arg(long)]
    neighbour: bool,
    /// Give a command up after this long
    #[arg(long, value_name = "SECONDS", default_value_t = 600)]
    timeout: u32,
    /// Without one, a shell
    #[arg(value_name = "CMD", trailing_var_arg = true)]
    command: Vec<OsString>,
}

fn main() -> ExitCode {
    run(&Arguments::parse()).unwrap_or_else(|error| {
        eprintln!("vfio-guest: {error:#}");
        ExitCode::FAILURE
    })
}

fn run(arguments: &Arguments) -> Result<ExitCode> {
    let control = tempfile::Builder::new().prefix("moneta-guest-").tempdir()?;
    let words = arguments.command.iter().flat_map(|word| [word.as_bytes(), b"\0"]);
    fs::write(control.path().join("command"), words.collect::<Vec<_>>().concat())?;
    let ram = fs::File::from(rustix::fs::memfd_create("guest", rustix::fs::MemfdFlags::empty())?);
    ram.set_len(RAM_BYTES)?;
    let ((proxy, its_proxy), (qtest, its_qtest)) = (UnixStream::pair()?, UnixStream::pair()?);
    qtest.set_read_timeout(Some(Duration::from_secs(60)))?;
    [&its_proxy, &its_qtest]
        .into_iter()
        .try_for_each(|socket| fcntl_setfd(socket, FdFlags::empty()))?;

    let media = Image::scratch(moneta_image::shape_for(BOARD_BYTES, MAX_CONTROLLERS)?)?;
    let core = Rtl::new(media, &Default::default()).map_err(anyhow::Error::from_boxed)?;
    let iommu = Iommu {
        ram: Arc::new(memmap2::MmapRaw::map_raw(&ram)?),
        function: SLOT << 3,
        root_table: Arc::default(),
    };
    let descriptors = [ram.as_raw_fd(), its_proxy.as_raw_fd(), its_qtest.as_raw_fd()];
    let mut guest = qemu(arguments, control.path(), descriptors)?
        .spawn()
        .context("cannot start QEMU. Run scripts/setup --guest")?;
    drop((its_proxy, its_qtest));

    let deadline = (!arguments.command.is_empty())
        .then(|| Instant::now() + Duration::from_secs(arguments.timeout.into()));
    let played = Board::new(core, iommu, qtest).run(&proxy, deadline);
    drop(proxy);
    if played.is_err() {
        // It then puts the terminal back as it was.
        rustix::process::kill_process(rustix::process::Pid::from_child(&guest), Signal::TERM)?;
    }
    let ended = guest.wait()?;
    let outcome = played.and_then(|()| {
        let status = fs::read_to_string(control.path().join("status")).unwrap_or_default();
        status.trim().parse::<u8>().ok().with_context(|| {
            format!("the guest stopped before its command had ended (QEMU's {ended})")
        })
    });
    if outcome.is_err() {
        let log = fs::read(control.path().join(KERNEL_LOG)).unwrap_or_default();
        String::from_utf8_lossy(&log).lines().for_each(|line| eprintln!("kernel: {line}"));
    }
    Ok(outcome?.into())
}

fn qemu(arguments: &Arguments, control: &Path, [ram, proxy, qtest]: [i32; 3]) -> Result<Command> {
    let tools = &arguments.tools;
    let mut qemu = Command::new(tools.join("usr/bin/qemu-system-x86_64"));
    qemu.env("QEMU_MODULE_DIR", tools.join("usr/lib/x86_64-linux-gnu/qemu"));
    for (option, path) in [
        ("-L", "usr/share/qemu"),
        ("-L", "usr/share/seabios"),
        ("-kernel", "vmlinuz"),
        ("-initrd", "initramfs"),
    ] {
        qemu.arg(option).arg(tools.join(path));
    }
    let iommu = if arguments.no_iommu { "off" } else { "on,sm_off" };
    // The timer check panics if a busy host holds QEMU up for some tens of milliseconds.
    let boot = format!("console=ttyS1 quiet panic=-1 no_timer_check intel_iommu={iommu}");
    qemu.args(["-append", &boot]);
    let machine = format!(
        "-accel tcg -cpu max -machine q35,memory-backend=ram -no-reboot -nodefaults -nic none -display none
        -object memory-backend-file,id=ram,size={RAM_BYTES},mem-path=/proc/self/fd/{ram},share=on
        -chardev stdio,id=console,signal=off -serial chardev:console -device intel-iommu,intremap=on
        -device x-pci-proxy-dev,id=board,addr={SLOT},multifunction=on,fd={proxy}
        -chardev socket,id=qtest,fd={qtest} -object qtest,id=qtest,chardev=qtest,log=none"
    );
    qemu.args(machine.split_whitespace());
    // The kernel has the second port, so that its messages stay out of the command's output.
    qemu.arg("-chardev").arg(with_path("file,id=kernel", &control.join(KERNEL_LOG)));
    qemu.args(["-serial", "chardev:kernel"]);
    if arguments.neighbour {
        qemu.args(["-device", &format!("virtio-rng-pci,addr={SLOT}.1")]);
    }

    let build = std::env::current_exe()?.with_file_name("");
    let share = arguments
        .share
        .canonicalize()
        .with_context(|| format!("cannot share {}", arguments.share.display()))?;
    for (slot, (tag, path, read_only)) in (SLOT + 1..).zip([
        ("root", Path::new("/"), "on"),
        ("build", &build, "on"),
        ("share", &share, "off"),
        ("control", control, "off"),
    ]) {
        let options =
            format!("local,id={tag},security_model=none,multidevs=remap,readonly={read_only}");
        qemu.arg("-fsdev")
            .arg(with_path(&options, path))
            .args(["-device", &format!("virtio-9p-pci,addr={slot},fsdev={tag},mount_tag={tag}")]);
    }
    if !arguments.command.is_empty() {
        qemu.stdin(Stdio::null());
    }
    // SAFETY: it makes one system call.
    unsafe { qemu.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::TERM))?)) };
    Ok(qemu)
}

fn with_path(options: &str, path: &Path) -> OsString {
    // QEMU reads a doubled comma as part of the value.
    let parts: Vec<_> = path.as_os_str().as_bytes().split(|&byte| byte == b',').collect();
    OsString::from_vec([options.as_bytes(), b",path=", &parts.join(&b",,"[..])].concat())
}
