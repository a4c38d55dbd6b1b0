//! Compiles a design at run time, into a library that stands in for the built-in core.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use moneta_hw::Design;

use crate::command::run;
use crate::locate::Verilator;
use crate::{Purpose, SHIM_HEADER, unity_sources};

pub const LIBRARY: &str = "model.so";

/// With `counts_lines`, each instance writes its line coverage to a new file in `$MONETA_COVERAGE`.
/// `folder` is this design's alone, and saves compiling it again.
pub fn shared_model(design: &Design, folder: &Path, counts_lines: bool) -> Result<PathBuf> {
    compile(design, folder, Purpose::Test, counts_lines)
}

pub fn compile(
    design: &Design,
    folder: &Path,
    purpose: Purpose,
    counts_lines: bool,
) -> Result<PathBuf> {
    let has_waves = purpose == Purpose::Waves;
    let verilator = Verilator::usual()?;
    let (library, stamp) = (folder.join(LIBRARY), folder.join("inputs"));
    let inputs = format!("{verilator:?}{purpose:?}{counts_lines}{SHIM_HEADER}{}", design.verilog);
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
        counts_lines.then_some("--coverage-line").or(has_waves.then_some("--trace-fst")),
    )?;

    let include = verilator.include();
    let compiler = || {
        let mut command = Command::new("c++");
        command
            .args(["-std=c++17", "-w", "-fPIC", "-fno-semantic-interposition"])
            .current_dir(folder);
        command.arg(format!("-DMONETA_WAVES={}", u8::from(has_waves)));
        command.args(counts_lines.then_some("-DMONETA_COVERAGE"));
        command.arg("-I").arg(&include).arg("-I").arg(include.join("vltstd"));
        command
    };
    let mut runtime = vec!["verilated", "verilated_threads", "verilated_cov"];
    runtime.extend(has_waves.then_some("verilated_fst_c"));
    let sources = runtime.iter().map(|name| include.join(name).with_extension("cpp"));
    let level = if purpose == Purpose::Speed { "-O2" } else { "-O1" };
    std::thread::scope(|threads| {
        let cold = threads.spawn(|| {
            run(compiler().arg("-c").arg(cold))?;
            run(compiler()
                .args((purpose != Purpose::Test).then_some("-O1"))
                .arg("-c")
                .args(sources))
        });
        run(compiler().args([level, "-c"]).arg(hot))
            .and(cold.join().expect("compiling does not panic"))
    })?;
    let objects = ["hot", "cold"].iter().chain(&runtime).map(|name| format!("{name}.o"));
    // It must use its own copy of Verilator's library, not the program's.
    let mut link = compiler();
    link.args(["-shared", "-Wl,-Bsymbolic"]).args(objects).arg("-o").arg(&library);
    run(link.args(has_waves.then_some(["-lz", "-llz4"]).into_iter().flatten()))?;
    fs::write(stamp, inputs)?;
    Ok(library)
}
