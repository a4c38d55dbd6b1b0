//! What the kinds of benchmark share.

use std::fmt::Display;
use std::path::PathBuf;

use anyhow::{Context, Result};

pub fn this_program() -> Result<PathBuf> {
    std::env::current_exe().context("cannot find this program's own path")
}

/// Accepts the parts in `only`, or all if it is empty, and says when each begins.
pub fn announcing(only: &[String]) -> impl FnMut(&str) -> bool {
    move |part| {
        let wanted = only.is_empty() || only.iter().any(|name| name == part);
        if wanted {
            moneta_host::note(format_args!("measuring {part}"));
        }
        wanted
    }
}

pub fn print(report: &(impl Display + serde::Serialize), json: bool) -> Result<()> {
    if json {
        moneta_host::print(serde_json::to_string_pretty(report)?)
    } else {
        moneta_host::print(report)
    }
}
