//! Compiles gateware into a static library, from a build script.
//!
//! Each design becomes a C function `moneta_new_NAME` that makes an instance for
//! `moneta_sim::verilated::Model` to drive.

mod command;
mod locate;
mod shared;
mod variant;

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result};
use moneta_hw::Design;

use command::run;
use locate::Verilator;
pub use shared::shared_model;
pub use variant::Variant;

const SHIM_HEADER: &str = include_str!("../shim/model.h");
const SHIM_SOURCE: &str = include_str!("../shim/model.cpp");

/// What a compiled design is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Simulating as fast as possible.
    Speed,
    /// Recording waveforms. Keeping every signal visible costs speed even while none is recorded.
    Waves,
    /// A short test, where the time to compile matters most.
    Test,
}

/// Runs a build script's work, and ends the build with the error's text if it fails.
pub fn build_script(work: impl FnOnce(&Compiler) -> Result<()>) {
    // Clippy links nothing. It has an output folder of its own, so no real build finds this one empty.
    println!("cargo::rerun-if-env-changed=CLIPPY_ARGS");
    if env::var_os("CLIPPY_ARGS").is_some() {
        return;
    }
    if let Err(error) = Compiler::new().and_then(|compiler| work(&compiler)) {
        for line in format!("{error:#}").lines() {
            println!("cargo::error={line}");
        }
    }
}

pub struct Compiler {
    verilator: Verilator,
    out: PathBuf,
}

impl Compiler {
    fn new() -> Result<Self> {
        let out = PathBuf::from(env::var_os("OUT_DIR").context("this is not a build script")?);
        println!("cargo::rerun-if-env-changed={}", locate::OVERRIDE);
        let verilator = Verilator::usual_or_fetched(&out.join("wheel"))?;
        fs::write(out.join("model.h"), SHIM_HEADER)?;
        Ok(Self { verilator, out })
    }

    /// Links `design` under the name `name`.
    pub fn model(&self, name: &str, design: &Design, purpose: Purpose) -> Result<()> {
        let inputs = format!("{purpose:?}{}", design.verilog);
        self.library(name, &inputs, |folder, build| {
            let option = (purpose == Purpose::Waves).then_some("--trace-fst");
            let [hot, cold] = unity_sources(&self.verilator, name, design, folder, option)?;
            build
                .include(folder)
                .define("MONETA_WAVES", if purpose == Purpose::Waves { "1" } else { "0" });
            let cold = build.clone().opt_level(0).file(cold).try_compile_intermediates()?;
            build.objects(cold).file(hot);
            build.opt_level(if purpose == Purpose::Speed { 2 } else { 1 });
            Ok(())
        })
    }

    /// Links Verilator's run-time library and the C interface. A program needs one copy, after its
    /// models.
    pub fn runtime(&self) -> Result<()> {
        self.library("verilated", SHIM_SOURCE, |folder, build| {
            fs::write(folder.join("model.cpp"), SHIM_SOURCE)?;
            let files = ["verilated.cpp", "verilated_threads.cpp", "verilated_fst_c.cpp"];
            build
                .file(folder.join("model.cpp"))
                .files(files.map(|file| self.verilator.include().join(file)));
            build.opt_level(1);
            Ok(())
        })?;
        for library in ["stdc++", "z", "lz4"] {
            println!("cargo::rustc-link-lib={library}");
        }
        Ok(())
    }

    /// Links a static library, and first builds it unless it was last built from the same `inputs`.
    /// A change to one block then recompiles only the models that contain it.
    fn library(
        &self,
        name: &str,
        inputs: &str,
        prepare: impl FnOnce(&Path, &mut cc::Build) -> Result<()>,
    ) -> Result<()> {
        let folder = self.out.join(name);
        let stamp = folder.join("inputs");
        let inputs = format!("{:?}{}{SHIM_HEADER}{inputs}", self.verilator, include_str!("lib.rs"));
        if !fs::read(&stamp).is_ok_and(|last| last == inputs.as_bytes()) {
            if folder.exists() {
                fs::remove_dir_all(&folder)?;
            }
            fs::create_dir(&folder)?;
            let include = self.verilator.include();
            let mut build = cc::Build::new();
            build
                .cpp(true)
                .std("c++17")
                .debug(false)
                .warnings(false)
                .cargo_metadata(false)
                .out_dir(&folder);
            build.include(&self.out).include(include.join("vltstd")).include(include);
            prepare(&folder, &mut build)?;
            build
                .try_compile(name)
                .context("cannot compile the simulator: it needs g++, zlib1g-dev and liblz4-dev, which scripts/setup installs")?;
            fs::write(stamp, inputs)?;
        }
        println!("cargo::rustc-link-search=native={}", folder.display());
        println!("cargo::rustc-link-lib=static={name}");
        Ok(())
    }
}

/// Turns a design into two C++ files, one worth optimising and one not. There are only two because
/// parsing Verilator's headers takes a second.
fn unity_sources(
    verilator: &Verilator,
    name: &str,
    design: &Design,
    folder: &Path,
    option: Option<&str>,
) -> Result<[PathBuf; 2]> {
    let source = folder.join(format!("{name}.v"));
    fs::write(&source, &design.verilog)?;
    let mut command = verilator.command();
    // RustHDL's literals are all 32 bits wide, and its `case`s have no default.
    command.args(["--cc", "-O3", "-Wno-WIDTH", "-Wno-CASEINCOMPLETE", "-Wno-fatal"]);
    // RustHDL lets a stream be joined twice.
    command.arg("-Werror-MULTIDRIVEN");
    command.args(["--x-assign", "fast", "--x-initial", "unique", "--no-timing"]).args(option);
    command.args(["--top-module", &design.name, "--prefix", &format!("V{name}")]);
    fs::write(folder.join("verilator.log"), run(command.arg("--Mdir").arg(folder).arg(&source))?)?;

    let (mut hot, mut cold) = (String::new(), factory(name, design));
    for entry in fs::read_dir(folder)? {
        let file = entry?.file_name().to_string_lossy().into_owned();
        if file.ends_with(".cpp") {
            writeln!(
                if file.contains("__Slow") { &mut cold } else { &mut hot },
                "#include \"{file}\""
            )?;
        }
    }
    let paths = ["hot.cc", "cold.cc"].map(|file| folder.join(file));
    paths.iter().zip([hot, cold]).try_for_each(|(path, text)| fs::write(path, text))?;
    Ok(paths)
}

/// The C++ that makes an instance of a design and lists its ports.
fn factory(name: &str, design: &Design) -> String {
    let ports: String = design
        .ports
        .iter()
        .map(|port| {
            format!("    model->add_port(\"{0}\", model->top.{0}, {1});\n", port.name, port.width)
        })
        .collect();
    format!(
        "#include \"V{name}.h\"\n#include \"model.h\"\n\n\
         extern \"C\" Model* moneta_new_{name}(int seed) {{\n    \
             auto* model = new ModelOf<V{name}>(seed);\n{ports}    return model;\n}}\n"
    )
}
