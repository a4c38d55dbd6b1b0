//! The Wireshark dissector. Its tables are made from `abi`, so it cannot fall behind the frames.

use std::fmt::Debug;

use moneta_abi::network::Item;
use moneta_abi::network::frame::{ETHER_TYPE, Kind, Origin, VERSION, header};

fn names<T: Debug + Copy>(all: &[T], code: impl Fn(T) -> u64) -> String {
    all.iter()
        .map(|&value| format!("[{}] = \"{value:?}\"", code(value)))
        .collect::<Vec<_>>()
        .join(", ")
}

/// The Lua source of a Wireshark dissector for the nodes' frames.
pub fn dissector() -> String {
    let fields = header::FIELDS.iter().map(|field| {
        format!(
            "    {{ name = \"{}\", offset = {}, width = {} }},\n",
            field.name.to_lowercase(),
            field.offset,
            field.width
        )
    });
    format!(
        "-- Moneta's frames, for Wireshark. Made by `moneta cluster dissector`.\n\n\
         local ETHER_TYPE, VERSION = {ETHER_TYPE:#x}, {VERSION}\n\
         local NAMES = {{\n    kind = {{ {} }},\n    origin = {{ {} }},\n    item = {{ {} }},\n}}\n\
         local HEADER = {{\n{}}}\n\n{}",
        names(Kind::ALL, |kind| kind as u64),
        names(Origin::ALL, |origin| origin as u64),
        names(Item::ALL, |item| item as u64),
        fields.collect::<String>(),
        include_str!("dissector.lua").trim_end()
    )
}
