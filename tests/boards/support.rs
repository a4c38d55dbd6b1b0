use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use moneta_driver::Device;
use moneta_hw::{Design, Port};
use moneta_sim::verilated::Model;

pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// It lasts between runs, so a model is compiled again only when its Verilog has changed.
pub fn folder(name: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("boards").join(name);
    fs::create_dir_all(&folder).unwrap();
    folder
}

pub fn succeed(command: &mut Command) -> String {
    let output = command.env("MONETA", env!("CARGO_BIN_EXE_moneta")).output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(
        output.status.success(),
        "{command:?}\n{said}{}",
        String::from_utf8_lossy(&output.stderr)
    );
    said
}

pub fn python(script: &str) -> Command {
    let mut python = Command::new(format!("{ROOT}/.tools/litex/bin/python"));
    python.arg("-B").arg(format!("{ROOT}/hw/boards/{script}"));
    python
}

/// A board as `simulated.py` makes it, with seeded rubbish in every memory.
pub fn simulated(board: &str, seed: u64) -> Model {
    let folder = folder(board);
    // Other tests' processes may want the same board.
    let compiling = fs::File::create(folder.join("lock")).unwrap();
    compiling.lock().unwrap();
    succeed(python("simulated.py").arg(board).arg(&folder));
    // LiteX puts the time in comments.
    let text = fs::read_to_string(folder.join("board.v")).unwrap();
    let lines = text.lines().filter(|line| !line.starts_with("//"));
    let port = |line: &str| {
        let words: Vec<&str> = line.trim_end_matches(',').split_whitespace().collect();
        let is_input = *words.first().filter(|word| ["input", "output"].contains(word))? == "input";
        let top = words
            .iter()
            .find_map(|word| word.strip_prefix('[')?.strip_suffix(":0]")?.parse::<usize>().ok());
        Some(Port { name: words[words.len() - 1].into(), width: top.unwrap_or(0) + 1, is_input })
    };
    let ports = lines.clone().take_while(|line| !line.starts_with(");")).filter_map(port).collect();
    let design =
        Design { name: "board".into(), ports, verilog: lines.collect::<Vec<_>>().join("\n") };
    Model::load(
        &moneta_verilate::shared_model(&design, &folder.join("model"), false).unwrap(),
        seed,
    )
    .unwrap()
}

/// Random unaligned writes, zeros and reads near an address, where the array must be blank.
pub fn check_data(device: &mut Device, start: u64, seed: u64, requests: usize) {
    let (mut random, mut expected) = (fastrand::Rng::with_seed(seed), vec![0; 40_000]);
    for _ in 0..requests {
        let most = [16, 600, 9000][random.usize(..3)];
        let first = random.usize(..expected.len() - most);
        let (part, address) =
            (&mut expected[first..][..random.usize(1..=most)], start + first as u64);
        match random.u8(..5) {
            0 => {
                part.fill(0);
                device.zero(address..address + part.len() as u64).unwrap();
            }
            1 | 2 => {
                random.fill(part);
                device.write(address, part).unwrap();
            }
            _ => {
                let mut found = vec![1; part.len()];
                device.read(address, &mut found).unwrap();
                assert!(found == part, "{} bytes at {address}", part.len());
            }
        }
    }
    let mut found = vec![1; expected.len()];
    device.read(start, &mut found).unwrap();
    assert!(found == expected);
}
