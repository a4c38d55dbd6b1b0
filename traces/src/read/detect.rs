//! Recognises a trace's format from its first lines.

use super::fields::{Fields, Separator};
use super::formats::{Dialect, Format, Parsed, Problem};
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
    /// The place of each of the format's columns, if a header names them all.
    order: Option<Vec<usize>>,
    /// What most lines have, and at least the format's columns.
    pub usual_fields: usize,
    /// What was assumed, where the file could be read in two ways.
    pub notes: Vec<String>,
}

impl Syntax {
    /// Puts a line's fields in the format's order.
    #[inline(always)]
    pub fn arrange(&self, fields: &mut Fields) {
        if let Some(order) = &self.order {
            *fields = fields.select(order);
        }
    }

    /// If a header that gave no order has one of the format's column names in another place.
    pub fn misplaced_column(&self, header: &Fields) -> Option<&'static str> {
        let columns = self.dialect.format.columns().iter().enumerate();
        let is_misplaced =
            |&(index, name): &(usize, &&str)| place_of(name, header).is_some_and(|it| it != index);
        let is_header =
            self.order.is_none() && header.len() == self.usual_fields && self.has_fixed_fields();
        columns.filter(|_| is_header).find(is_misplaced).map(|(_, name)| *name)
    }

    fn has_fixed_fields(&self) -> bool {
        !matches!(self.dialect.format, Format::Fiu | Format::Blkparse | Format::Fio)
    }

    /// A line with more has been joined to another, or has a separator inside a field.
    pub fn max_fields(&self) -> usize {
        match self.dialect.format {
            // Each of its lines may have further fields, but not a whole request's worth.
            Format::Spc => self.usual_fields + 3,
            Format::Fiu => self.usual_fields + 6,
            _ if self.has_fixed_fields() => self.usual_fields,
            _ => usize::MAX,
        }
    }

    /// A line that fits counts 3, and one that is odd or has a damaged number counts less.
    fn score(&self, sample: &[&[u8]]) -> usize {
        let score = |line: &&[u8]| {
            let mut fields = Fields::split(line, self.separator);
            self.arrange(&mut fields);
            match self.dialect.parse(&fields) {
                // These are only numbers, so with another column nothing shows which is which.
                Ok(_)
                    if fields.len() > 5
                        && matches!(self.dialect.format, Format::Tencent | Format::DiskSim) =>
                {
                    0
                }
                Ok(Parsed::Request(record)) => 3 - usize::from(record.is_odd),
                Ok(_) if matches!(self.dialect.format, Format::Blkparse | Format::Fio) => 3,
                Ok(_) => 1,
                // A decimal comma has split it.
                Err(Problem::Number("time", time, Flaw::Grouped))
                    if numbers::integer(time).is_ok() =>
                {
                    1
                }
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

fn place_of(column: &str, header: &Fields) -> Option<usize> {
    let letters = |name: &[u8]| -> Vec<u8> {
        name.iter().filter(|it| it.is_ascii_alphanumeric()).map(u8::to_ascii_lowercase).collect()
    };
    let column = letters(column.as_bytes());
    header.iter().position(|field| letters(field) == column)
}

/// The places of a format's columns, if a line names them all.
fn header_order(format: Format, header: &Fields) -> Option<Vec<usize>> {
    format.columns().iter().map(|column| place_of(column, header)).collect()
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
    if sample.first().is_some_and(|line| line.get(257..262) == Some(b"ustar")) {
        return Err(Error::Unusable("it is a tar archive. Unpack it, and name one trace".into()));
    }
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
        let has_header = order.is_some();
        let notes = settle_ambiguities(&mut dialect, split(), order.as_deref(), unit.is_some());
        let syntax = Syntax { dialect, separator, order, usual_fields: 0, notes };
        // A header that names all of a format's columns outweighs any lines.
        let score = syntax.score(sample) + if has_header { 3 * sample.len() } else { 0 };
        if best.as_ref().is_none_or(|(best, _)| score > *best) {
            best = Some((score, syntax));
        }
    }
    let best = best.filter(|(score, _)| *score > 0 || asked.is_some());
    best.map(|(_, syntax)| count_fields(syntax, sample)).ok_or_else(|| {
        let names = Format::ALL.map(|it| it.0).join(", ");
        Error::Unusable(format!(
            "none of its first {} lines is a request in a known format. Those are {names}. To hear what is wrong with it, give --format",
            sample.len()
        ))
    })
}

fn count_fields(mut syntax: Syntax, sample: &[&[u8]]) -> Syntax {
    let (columns, name) = (syntax.dialect.format.columns().len(), syntax.dialect.format.name());
    let counts = sample.iter().map(|line| Fields::split(line, syntax.separator).len());
    let mut counts: Vec<_> = counts.filter(|&count| count >= columns).collect();
    counts.sort_unstable();
    syntax.usual_fields =
        counts.get(counts.len().saturating_sub(1) / 2).copied().unwrap_or(columns);
    if syntax.usual_fields > columns && syntax.has_fixed_fields() {
        let ignored = syntax.usual_fields - columns;
        syntax.notes.push(format!("{ignored} more columns than {name} has are ignored"));
    }
    syntax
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
