//! `moneta doctor`: what this machine lacks, and how to mend it.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{env, fs, thread};

use anyhow::Result;
use moneta_config::show_size;
use moneta_driver::vfio::Board;
use moneta_fs::Server;
use rustix::process::{Resource, geteuid, getrlimit};

/// What is so, or what is wrong and its remedy.
type Finding = Result<String, String>;

/// The daemon holds a descriptor for each of 1,023 clients and 512 connections.
const MIN_DESCRIPTORS: u64 = 2048;
/// Enough for about 60 channels on a board.
const MIN_LOCKED_BYTES: u64 = 64 << 20;
const SCRATCH_BYTES: u64 = 2 << 30;

/// Each program, its Debian package, and what needs it.
const TOOLS: [(&str, &str, &str); 8] = [
    ("sqlite3", "sqlite3", "the examples"),
    ("fio", "fio", "scripts/demo"),
    ("valgrind", "valgrind", "bench host"),
    ("mkfs.xfs", "xfsprogs", "bench host"),
    ("sysbench", "sysbench", "bench apps"),
    ("mariadbd", "mariadb-server-core", "bench apps"),
    ("nbdinfo", "libnbd-bin", "trying the block export"),
    ("tshark", "tshark", "decoding a cluster's frames"),
];

/// Prints each finding. `library` is the outcome of looking for the preload library.
pub fn examine(library: Result<PathBuf>) -> Result<ExitCode> {
    let library = library.map(|path| path.display().to_string()).map_err(|it| format!("{it:#}"));
    let needed = [("FUSE", fuse()), ("library", library)];
    let useful = [
        ("kernel", kernel()),
        ("cores", cores()),
        ("open files", descriptors()),
        ("/dev/shm", scratch()),
        ("tools", tools()),
        ("IOMMU", iommu()),
        ("vfio-pci", vfio_driver()),
        ("memlock", locked_memory()),
    ];
    let boards: Vec<_> = Board::all().into_iter().map(|it| ("board", board(it))).collect();
    for (findings, if_bad) in [(&needed[..], "FAIL"), (&useful, "note"), (&boards, "note")] {
        for (subject, finding) in findings {
            let (mark, text) =
                finding.as_ref().map_or_else(|text| (if_bad, text), |text| ("ok", text));
            crate::print(format_args!(
                "{mark:6}{subject:12}{}",
                text.replace('\n', &format!("\n{:18}", ""))
            ))?;
        }
    }
    let works = needed.iter().all(|(_, finding)| finding.is_ok());
    crate::print(if works {
        "\n`moneta run` can work here."
    } else {
        "\n`moneta run` cannot work until each FAIL is mended."
    })?;
    Ok(if works { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn verdict(is_good: bool, state: String, remedy: &str) -> Finding {
    if is_good { Ok(state) } else { Err(format!("{state}. {remedy}")) }
}

fn is_installed(program: &str) -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path).chain(["/usr/sbin".into()]).any(|folder| folder.join(program).is_file())
}

fn fuse() -> Finding {
    Server::check_fuse().map_err(|error| error.to_string())?;
    if geteuid().is_root() || is_installed("fusermount3") || is_installed("fusermount") {
        Ok("this user can open /dev/fuse, and has the means to mount".into())
    } else {
        Err("mounting without root needs fusermount3. Run: sudo apt-get install fuse3".into())
    }
}

fn kernel() -> Finding {
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    let version: Vec<u32> =
        release.split(['.', '-', '+']).map_while(|part| part.parse().ok()).collect();
    let remedy =
        "Shared mappings of files on the array, as in SQLite's WAL mode, need Linux 6.6 or later";
    verdict(version >= vec![6, 6], format!("Linux {release}"), remedy)
}

fn cores() -> Finding {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    verdict(
        cores > 1,
        format!("{cores} usable"),
        "The model keeps real time only with a core to itself: allow 2 or more",
    )
}

fn descriptors() -> Finding {
    let limit = getrlimit(Resource::Nofile).maximum.unwrap_or(u64::MAX);
    let remedy = "A daemon with many clients needs 2048. Raise nofile in /etc/security/limits.conf";
    verdict(limit >= MIN_DESCRIPTORS, format!("the hard limit is {limit}"), remedy)
}

fn scratch() -> Finding {
    let free = rustix::fs::statvfs("/dev/shm").map_or(0, |about| about.f_bavail * about.f_frsize);
    let remedy = "`bench apps` needs 2 GiB. Run: sudo mount -o remount,size=2G /dev/shm";
    verdict(free >= SCRATCH_BYTES, format!("{} free", show_size(free)), remedy)
}

fn tools() -> Finding {
    let missing = TOOLS.iter().filter(|(program, ..)| !is_installed(program));
    let lines: Vec<String> = missing
        .map(|(program, package, purpose)| {
            format!("there is no {program}, for {purpose}. Run: sudo apt-get install {package}")
        })
        .collect();
    if lines.is_empty() {
        Ok(TOOLS.map(|(program, ..)| program).join(", "))
    } else {
        Err(lines.join("\n"))
    }
}

fn iommu() -> Finding {
    let groups = fs::read_dir("/sys/kernel/iommu_groups").map_or(0, Iterator::count);
    let remedy =
        "For a board, turn VT-d or AMD-Vi on in the firmware, and boot with intel_iommu=on";
    verdict(groups > 0, format!("{groups} groups"), remedy)
}

fn vfio_driver() -> Finding {
    let is_loaded = Path::new("/sys/bus/pci/drivers/vfio-pci").exists();
    let state = if is_loaded { "loaded" } else { "not loaded" };
    verdict(is_loaded, state.into(), "For a board, run: sudo modprobe vfio-pci")
}

fn locked_memory() -> Finding {
    let remedy = "On a board each channel locks 1 MiB. Raise memlock in /etc/security/limits.conf";
    match getrlimit(Resource::Memlock).current.filter(|_| !geteuid().is_root()) {
        Some(limit) => {
            verdict(limit >= MIN_LOCKED_BYTES, format!("the limit is {}", show_size(limit)), remedy)
        }
        None => Ok("no limit applies".into()),
    }
}

fn board(board: Board) -> Finding {
    board.check_ready().map_err(|error| error.to_string())?;
    Ok(format!("ready for --backend vfio:{}", board.address()))
}
