//! Recognises a trace's format from its first lines.

use super::fields::{Fields, Separator};
use super::formats::{Dialect, Format, Parsed};
use super::numbers::{self, Flaw, TimeUnit};
use crate::{Error, Result};

/// blkparse's actions, the best first: queued, inserted, issued and completed.
const ACTIONS: [u8; 4] = *b"QIDC";

/// Each format is tried on this many lines at each end of the sample.
const SCORED_LINES: usize = 50;

/// How to take a file's lines apart.
pub struct Syntax {
    pub dialect: Dialect,
    pub separator: Separator,
    /// The place of each of the format's columns, if a header has them in another order.
    order: Option<Vec<usize>>,
    /// What was assumed, where the file could be read in two ways.
    pub notes: Vec<String>,
}

impl Syntax {
    #[inline(always)]
    pub fn split<'a>(&self, line: &'a [u8], fields: &mut Fields<'a>) {
        fields.fill(line, self.separator);
        if let Some(order) = &self.order {
            *fields = fields.select(order);
        }
    }

    /// A line that fits counts 3, and one that is odd or has a damaged number counts less.
    fn score(&self, sample: &[&[u8]]) -> usize {
        let score = |line: &&[u8]| {
            let mut fields = Fields::EMPTY;
            self.split(line, &mut fields);
            match self.dialect.parse(&fields) {
                Ok(Parsed::Request(record)) => 3 - usize::from(record.is_odd),
                Ok(_) if matches!(self.dialect.format, Format::Blkparse | Format::Fio) => 3,
                Ok(_) => 1,
                Err(_) => {
                    let is_damaged =
                        |it| matches!(numbers::integer(it), Err(Flaw::Rounded | Flaw::Grouped));
                    let mended: Vec<&[u8]> =
                        fields.iter().map(|&it| if is_damaged(it) { b"512" } else { it }).collect();
                    self.dialect.parse(&mended).is_ok().into()
                }
            }
        };
        let (first, rest) = sample.split_at(sample.len().min(SCORED_LINES));
        first.iter().chain(rest.iter().rev().take(SCORED_LINES)).map(score).sum()
    }
}

/// The places of a format's columns, if a line names them all.
fn header_order(format: Format, fields: &Fields) -> Option<Vec<usize>> {
    let letters = |name: &[u8]| -> Vec<u8> {
        name.iter().filter(|it| it.is_ascii_alphanumeric()).map(u8::to_ascii_lowercase).collect()
    };
    let place = |column: &&str| {
        fields.iter().position(|field| letters(field) == letters(column.as_bytes()))
    };
    format.columns().iter().map(place).collect()
}

fn fio_version(sample: &[&[u8]]) -> Option<u8> {
    sample.iter().find_map(|line| {
        let words = line.split(|it| !it.is_ascii_alphanumeric()).filter(|it| !it.is_empty());
        match &words.collect::<Vec<_>>().concat().to_ascii_lowercase()[..] {
            b"fioversion2iolog" => Some(2),
            b"fioversion3iolog" => Some(3),
            _ => None,
        }
    })
}

pub fn detect(sample: &[&[u8]], asked: Option<Format>, unit: Option<TimeUnit>) -> Result<Syntax> {
    let version = fio_version(sample);
    let asked = asked.or(version.map(|_| Format::Fio));
    let formats = Format::ALL
        .iter()
        .map(|it| it.1)
        .filter(|&it| asked.map_or(it != Format::Fio, |asked| it == asked));
    let mut best: Option<(usize, Syntax)> = None;
    for (format, separator) in
        formats.flat_map(|format| Separator::ALL.map(|separator| (format, separator)))
    {
        let mut dialect = Dialect {
            format,
            unit: unit.unwrap_or(format.usual_unit()),
            comma_groups: separator == Separator::Byte(b','),
            has_whole_times: false,
            action: ACTIONS[0],
            has_times: format != Format::Fio || version != Some(2),
        };
        let split = || sample.iter().map(|line| Fields::split(line, separator));
        let order = split().take(50).find_map(|fields| header_order(format, &fields));
        let order = order.filter(|order| !order.iter().copied().eq(0..order.len()));
        let notes = settle_ambiguities(&mut dialect, split(), order.as_deref(), unit.is_some());
        let syntax = Syntax { dialect, separator, order, notes };
        let score = syntax.score(sample);
        if best.as_ref().is_none_or(|(best, _)| score > *best) {
            best = Some((score, syntax));
        }
    }
    best.filter(|(score, _)| *score > 0 || asked.is_some()).map(|(_, syntax)| syntax).ok_or_else(|| {
        let names = Format::ALL.map(|it| it.0).join(", ");
        Error::Unusable(format!(
            "none of its first {} lines is a request in a known format. Those are {names}. To hear what is wrong with it, give --format",
            sample.len()
        ))
    })
}

fn settle_ambiguities<'a>(
    dialect: &mut Dialect,
    sample: impl Iterator<Item = Fields<'a>> + Clone,
    order: Option<&[usize]>,
    has_unit: bool,
) -> Vec<String> {
    match dialect.format {
        Format::DiskSim if !has_unit => {
            let times =
                sample.filter_map(|fields| fields.get(order.map_or(0, |it| it[0])).copied());
            let is_whole = times
                .filter(|it| numbers::is_numeric(it))
                .all(|it| it.iter().all(u8::is_ascii_digit));
            let why = if is_whole {
                (dialect.unit, dialect.has_whole_times) = (TimeUnit::Nanoseconds, true);
                "times are whole numbers, so they are taken as ns, as MQSim and SSDsim write them"
            } else {
                "times have fractions, so they are taken as ms, as DiskSim writes them"
            };
            vec![format!("{why}. To choose, give --time-unit")]
        }
        Format::Blkparse => {
            let has = |&action: &u8| {
                let dialect = Dialect { action, ..*dialect };
                sample
                    .clone()
                    .any(|fields| matches!(dialect.parse(&fields), Ok(Parsed::Request(_))))
            };
            dialect.action = ACTIONS.into_iter().find(has).unwrap_or(ACTIONS[0]);
            vec![format!("each request is taken from its {} event", char::from(dialect.action))]
        }
        _ => Vec::new(),
    }
}
