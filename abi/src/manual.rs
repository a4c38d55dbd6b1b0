//! Renders `docs/registers.md`.

use core::fmt::{self, Debug, Display, Formatter};

use crate::command::{self, Control};
use crate::counters::{ControllerCounter, Counter, NandCounter, NetworkCounter, PortCounter};
use crate::media::PortOperation;
use crate::nand::{Fault, block_state};
use crate::network::frame::{self, Kind, Origin};
use crate::network::{self, Item, Standing};
use crate::registers::{self, Access, Register};
use crate::{Completion, Field, Operation, Status, memory, status_word, table};

/// The register page of the manual, in Markdown.
pub struct RegisterPage;

/// Prints a table of one of this crate's enums of codes.
macro_rules! code_table {
    ($f:ident, $type:ident) => {
        codes($f, stringify!($type), $type::ALL.iter().map(|&v| (v as u64, v, v.meaning())))
    };
}

impl Display for RegisterPage {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "# Registers\n\n\
             Generated from the `abi` crate: \
             `cargo run -p moneta-abi --example registers > docs/registers.md`.\n\n\
             BAR0 has a {}-byte page for each channel. Registers are 64 bits wide and \
             little-endian. Stores must be aligned and 64 bits wide; others are counted and \
             dropped. A 32-bit read returns half of a register and clears nothing. Offsets not \
             listed read as 0.",
            registers::PAGE_BYTES
        )?;
        register_table(f, "In every channel's page", registers::IN_EVERY_PAGE)?;
        register_table(f, "In page 0", registers::IN_PAGE_ZERO)?;

        writeln!(f, "\n## The command word")?;
        fields(f, command::FIELDS)?;
        code_table!(f, Operation)?;
        code_table!(f, Control)?;
        code_table!(f, Completion)?;

        writeln!(
            f,
            "\n## A channel's memory\n\n\
             The buffer is the first {:#x} bytes. Tag *k*'s data starts at *k* × {:#x}, whatever \
             its address in the array. Its 64-bit status word is at {:#x} + 8*k*.",
            memory::BUFFER_BYTES,
            memory::SLICE_BYTES,
            memory::STATUS_TABLE
        )?;
        fields(f, status_word::FIELDS)?;
        code_table!(f, Status)?;
        writeln!(
            f,
            "\nOn NAND, `REASON` may be a `Fault`. The first four come with `BadCommand`, and the others with `DmaError`."
        )?;
        code_table!(f, Fault)?;

        writeln!(
            f,
            "\n## Permission-table entries\n\nAn update holds 1 to {} entries of {} bytes.",
            table::MAX_BATCH,
            table::ENTRY_BYTES
        )?;
        fields(f, table::FIELDS)?;

        writeln!(
            f,
            "\n## Counters\n\nThe code is the counter's index. Each has 48 bits, and wraps."
        )?;
        code_table!(f, Counter)?;
        code_table!(f, ControllerCounter)?;
        code_table!(f, PortCounter)?;
        code_table!(f, NandCounter)?;
        code_table!(f, NetworkCounter)?;

        writeln!(
            f,
            "\n## Frames\n\n\
             A frame is whole 16-byte little-endian words: the envelope, the header, 1 to 128 words \
             of payload, and a trailer that starts with the CRC-32 of all before it. A reply has its \
             request's header, but for `KIND` and `NODE`.\n\n### Envelope"
        )?;
        fields(f, frame::envelope::FIELDS)?;
        writeln!(f, "\n### Header")?;
        fields(f, frame::header::FIELDS)?;
        code_table!(f, Kind)?;
        code_table!(f, Origin)?;
        code_table!(f, Item)?;
        for (name, list) in [
            ("state", network::state::FIELDS),
            ("service", network::service::FIELDS),
            ("route", network::route::FIELDS),
        ] {
            writeln!(f, "\n### The `{name}` word")?;
            fields(f, list)?;
        }
        code_table!(f, Standing)?;

        writeln!(f, "\n## Memory ports")?;
        code_table!(f, PortOperation)?;
        writeln!(f, "\n### Wear-levelling record")?;
        fields(f, crate::pcm::record::FIELDS)?;
        writeln!(f, "\n### The state of a NAND block")?;
        fields(f, block_state::FIELDS)
    }
}

fn register_table(f: &mut Formatter<'_>, title: &str, list: &[Register]) -> fmt::Result {
    writeln!(f, "\n## {title}\n\n| Offset | Name | Access | Meaning |\n|---|---|---|---|")?;
    for register in list {
        write!(f, "| {:#05x} | `{}", register.offset, register.name)?;
        if register.count > 1 {
            write!(f, "[{}]", register.count)?;
        }
        match register.access {
            Access::Read => write!(f, "` | read"),
            Access::Write => write!(f, "` | write"),
            Access::ReadToClear => write!(f, "` | read to clear"),
            Access::Query => write!(f, "` | write, then read"),
            Access::Setting { width, initial } => {
                write!(f, "` | {width}-bit setting, {initial} at reset")
            }
        }?;
        writeln!(f, " | {} |", register.meaning.trim())?;
    }
    for register in list.iter().filter(|register| !register.fields.is_empty()) {
        writeln!(f, "\n### `{}`", register.name)?;
        fields(f, register.fields)?;
    }
    Ok(())
}

fn fields(f: &mut Formatter<'_>, list: &[Field]) -> fmt::Result {
    writeln!(f, "\n| Bits | Field | Meaning |\n|---|---|---|")?;
    for Field { name, offset, width, meaning } in list {
        write!(f, "| ")?;
        if *width > 1 {
            write!(f, "{}:", offset + width - 1)?;
        }
        writeln!(f, "{offset} | `{name}` | {} |", meaning.trim())?;
    }
    Ok(())
}

fn codes(
    f: &mut Formatter<'_>,
    title: &str,
    mut rows: impl Iterator<Item = (u64, impl Debug, &'static str)>,
) -> fmt::Result {
    writeln!(f, "\n| Code | `{title}` | Meaning |\n|---|---|---|")?;
    rows.try_for_each(|(code, name, meaning)| writeln!(f, "| {code} | `{name:?}` | {meaning} |"))
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::string::ToString;

    #[test]
    fn the_committed_page_is_current() {
        let committed = include_str!("../../docs/registers.md");
        assert!(
            committed == super::RegisterPage.to_string(),
            "run: cargo run -p moneta-abi --example registers > docs/registers.md"
        );
    }
}
