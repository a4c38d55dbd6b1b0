//! Values in a TOML file that may have a unit.

use serde::{Deserialize, Deserializer, de};

use crate::units::{parse_nanoseconds, parse_size};

#[derive(Deserialize)]
#[serde(
    untagged,
    expecting = "give a number, or one with its unit in quotes, such as \"2us\" or \"4k\""
)]
enum Quantity<T> {
    Plain(T),
    WithUnit(String),
}

fn quantity<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    from: D,
    parse: fn(&str) -> Result<T, String>,
) -> Result<T, D::Error> {
    match Quantity::deserialize(from)? {
        Quantity::Plain(number) => Ok(number),
        Quantity::WithUnit(text) => parse(&text).map_err(de::Error::custom),
    }
}

pub fn time<'de, D: Deserializer<'de>>(from: D) -> Result<f64, D::Error> {
    quantity(from, parse_nanoseconds)
}

pub fn size<'de, D: Deserializer<'de>>(from: D) -> Result<u64, D::Error> {
    quantity(from, parse_size)
}
