//! Values in a TOML file that may have a unit.

use serde::{Deserialize, Deserializer, de};

use crate::units::{parse_chance, parse_nanoseconds, parse_size};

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

fn share<'de, D: Deserializer<'de>>(from: D) -> Result<f64, D::Error> {
    quantity(from, parse_chance)
}

fn times<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<f64>, D::Error> {
    let each = match toml::Value::deserialize(from)? {
        toml::Value::Array(each) => each,
        single => vec![single],
    };
    each.into_iter()
        .map(|it| time(it).map_err(|error| de::Error::custom(error.message())))
        .collect()
}

/// These four are for keys that may be left out.
#[derive(Deserialize)]
pub struct Time(#[serde(deserialize_with = "time")] pub f64);

/// One time, or a list of them.
#[derive(Deserialize)]
pub struct Times(#[serde(deserialize_with = "times")] pub Vec<f64>);

#[derive(Deserialize)]
pub struct Size(#[serde(deserialize_with = "size")] pub u64);

#[derive(Deserialize)]
pub struct Share(#[serde(deserialize_with = "share")] pub f64);
