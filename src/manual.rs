//! Man pages and shell completions, from the same definitions as `--help`.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap_complete::Shell;

/// Write the man pages and the shell completions under a prefix, such as ~/.local
#[derive(clap::Args)]
#[command(after_help = "Example:\n  moneta manual ~/.local")]
pub struct Arguments {
    /// They go into share/ under it
    prefix: PathBuf,
}

pub fn main(Arguments { prefix }: &Arguments, cli: fn() -> clap::Command) -> Result<()> {
    let mut command = cli();
    let made = |folder: &str| {
        let folder = prefix.join("share").join(folder);
        fs::create_dir_all(&folder).map(|()| folder)
    };
    let mut write = || {
        for (shell, folder, file) in [
            (Shell::Bash, "bash-completion/completions", "moneta"),
            (Shell::Zsh, "zsh/vendor-completions", "_moneta"),
            (Shell::Fish, "fish/vendor_completions.d", "moneta.fish"),
        ] {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command, "moneta", &mut script);
            fs::write(made(folder)?.join(file), script)?;
        }
        clap_mangen::generate_to(cli(), made("man/man1")?)
    };
    write().with_context(|| {
        format!("cannot write under {}. Name a folder that you own", prefix.display())
    })
}
