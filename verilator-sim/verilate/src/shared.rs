//! Compiles a design at run time, into a library that stands in for the built-in core.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use moneta_hw::Design;

use crate::command::run;
use crate::locate::Verilator;
use crate::{SHIM_HEADER, unity_sources};

/// With `counts_lines`, each instance writes its line coverage to a new file in `$MONETA_COVERAGE`.
/// `folder` is this design's alone, and saves compiling it again.
pub fn shared_model(design: &Design, folder: &Path, counts_lines: bool) -> Result<PathBuf> {
    let verilator = Verilator::usual()?;
    let (library, stamp) = (folder.join("model.so"), folder.join("inputs"));
    let inputs = format!("{verilator:?}{counts_lines}{SHIM_HEADER}{}", design.verilog);
    if fs::read(&stamp).is_ok_and(|last| last == inputs.as_bytes()) {
        return Ok(library);
    }
    if folder.exists() {
        fs::remove_dir_all(folder)?;
    }
    fs::create_dir_all(folder)?;
    fs::write(folder.join("model.h"), SHIM_HEADER)?;
    let [hot, cold] = unity_sources(
        &verilator,
        "shared",
        design,
        folder,
        counts_lines.then_some("--coverage-line"),
    )?;

    let include = verilator.include();
    let compiler = || {
        let mut command = Command::new("c++");
        command.args(["-std=c++17", "-w", "-fPIC", "-DMONETA_WAVES=0"]).current_dir(folder);
        command.args(counts_lines.then_some("-DMONETA_COVERAGE"));
        command.arg("-I").arg(&include).arg("-I").arg(include.join("vltstd"));
        command
    };
    let runtime = ["verilated.cpp", "verilated_threads.cpp", "verilated_cov.cpp"]
        .map(|file| include.join(file));
    std::thread::scope(|threads| {
        let cold = threads.spawn(|| run(compiler().arg("-c").arg(cold).args(&runtime)));
        run(compiler().args(["-O1", "-c"]).arg(hot))
            .and(cold.join().expect("compiling does not panic"))
    })?;
    let objects = ["hot.o", "cold.o", "verilated.o", "verilated_threads.o", "verilated_cov.o"];
    // It must use its own copy of Verilator's library, not the program's.
    run(compiler().args(["-shared", "-Wl,-Bsymbolic"]).args(objects).arg("-o").arg(&library))?;
    fs::write(stamp, inputs)?;
    Ok(library)
}
