use std::fmt::Display;

use anyhow::{Result, bail};
use moneta_config::show_size;
use moneta_fs::Findings;

/// Prints what was found, and fails if that is damage.
pub fn print_findings(name: impl Display, findings: &Findings) -> Result<()> {
    if !findings.problems.is_empty() {
        let list = findings.problems.join("\n  ");
        bail!(
            "{name} is damaged:\n  {list}\nIt has not been changed. If it does not mount, restore it from a copy"
        );
    }
    if let Some(size) = findings.raw_bytes {
        return crate::print(format_args!(
            "{name}: consistent; a raw array of {}",
            show_size(size)
        ));
    }
    let [used, free] = [findings.used_bytes, findings.free_bytes].map(show_size);
    crate::print(format_args!(
        "{name}: consistent; {} files and directories, {used} used, {free} free",
        findings.files
    ))?;
    if !findings.unfinished.is_empty() {
        let list = findings.unfinished.join("\n  ");
        crate::print(format_args!(
            "It was not stopped cleanly. The next mount will recover it:\n  {list}"
        ))?;
    }
    Ok(())
}
