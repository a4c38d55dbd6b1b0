//! Builds the preload library, for the command to carry: `cargo install` installs only programs.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

fn main() {
    for sources in ["abi", "userlib/src", "userlib/preload", "Cargo.toml", "Cargo.lock"] {
        println!("cargo::rerun-if-changed={sources}");
    }
    if let Err(problem) = build() {
        problem.to_string().lines().for_each(|line| println!("cargo::error={line}"));
    }
}

fn build() -> Result<(), Box<dyn std::error::Error>> {
    let (out, target) = (PathBuf::from(env::var("OUT_DIR")?), env::var("TARGET")?);
    let name = Path::new("libmoneta_preload.so");
    // Clippy only needs the file to be there.
    println!("cargo::rerun-if-env-changed=CLIPPY_ARGS");
    if env::var_os("CLIPPY_ARGS").is_some() {
        return Ok(fs::write(out.join(name), "")?);
    }
    let mut cargo = Command::new(env::var("CARGO")?);
    cargo.args(["build", "--release", "--locked", "--package=moneta-preload", "--target", &target]);
    // The outer Cargo holds the lock on its own folders.
    cargo.arg("--target-dir").arg(&out).env("CARGO_BUILD_BUILD_DIR", &out);
    let output = cargo.output()?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        return Err(format!("cannot build the preload library:\n{said}").into());
    }
    fs::copy(out.join(target).join("release").join(name), out.join(name))?;
    Ok(())
}
