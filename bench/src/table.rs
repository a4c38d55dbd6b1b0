//! The results, as text and as JSON.

use std::fmt;

use serde::Serialize;
use serde_json::{Map, Value};

pub struct Table {
    /// Its name in JSON.
    pub key: &'static str,
    pub title: &'static str,
    pub columns: &'static [&'static str],
    pub rows: Vec<(String, Vec<f64>)>,
}

#[derive(Default)]
pub struct Tables {
    pub(crate) tables: Vec<Table>,
    /// What could not be measured here, each with its remedy.
    pub(crate) not_run: Vec<String>,
    /// The clock of those that do not name theirs.
    pub(crate) is_simulated: bool,
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

impl Serialize for Tables {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let clock = if self.is_simulated { "simulated" } else { "wall" };
        let mut all = Map::from_iter([("clock".into(), clock.into())]);
        for Table { key, columns, rows, .. } in &self.tables {
            let cells = |values: &[f64]| {
                columns.iter().copied().zip(values.iter().copied()).collect::<Value>()
            };
            all.insert(
                (*key).into(),
                rows.iter().map(|(name, values)| (name, cells(values))).collect(),
            );
        }
        all.insert("not_run".into(), self.not_run.clone().into());
        all.serialize(serializer)
    }
}

impl fmt::Display for Tables {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let clock = if self.is_simulated {
            "simulated, without the host's software,"
        } else {
            "wall-clock"
        };
        write!(f, "Times are {clock} unless a table says otherwise.")?;
        for Table { title, columns, rows, .. } in &self.tables {
            write!(f, "\n\n{title}\n{:24}", "")?;
            columns.iter().try_for_each(|column| write!(f, "{column:>14}"))?;
            for (name, values) in rows {
                write!(f, "\n  {name:22}")?;
                values.iter().try_for_each(|value| write!(f, "{value:>14.2}"))?;
            }
        }
        self.not_run.iter().try_for_each(|what| write!(f, "\n\nNOT RUN: {what}"))
    }
}

/// The median of each column.
pub fn medians(rows: &[Vec<f64>]) -> Vec<f64> {
    (0..rows[0].len()).map(|column| median(rows.iter().map(|row| row[column]).collect())).collect()
}
