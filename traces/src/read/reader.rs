//! Decides what each line of a trace is: a request, something to skip and count, or an error.

use std::collections::{BTreeMap, HashMap};
use std::io::Read;

use super::detect::{Syntax, detect};
use super::fields::Fields;
use super::formats::{Format, Parsed, Problem, Record};
use super::lines::{Line, Lines};
use super::numbers::{self, Flaw, TimeUnit};
use crate::request::Request;
use crate::{Error, Result};

/// The lines that decide the format.
const SAMPLE_LINES: usize = 1000;
const MAX_DEVICES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// Each is recognised if it is not given.
    pub format: Option<Format>,
    pub time_unit: Option<TimeUnit>,
}

/// What was learnt of a file, apart from its requests.
pub struct Reading {
    pub format: Format,
    pub time_unit: TimeUnit,
    /// If not, the requests' times only keep their order.
    pub has_times: bool,
    /// By their numbers.
    pub devices: Vec<Vec<u8>>,
    /// For each kind of line that was skipped: how many there were, and the first.
    pub skipped: BTreeMap<&'static str, (u64, u64)>,
    pub notes: Vec<String>,
}

#[derive(Default)]
struct Devices {
    /// Those whose names are small numbers need no hashing.
    numbered: Vec<Option<u32>>,
    named: HashMap<Vec<u8>, u32>,
    names: Vec<Vec<u8>>,
    name: Vec<u8>,
}

impl Devices {
    #[inline]
    fn number(&mut self, parts: [&[u8]; 2]) -> u32 {
        let is_number = parts[1].is_empty() && parts[0].first().is_some_and(u8::is_ascii_digit);
        let small =
            is_number.then(|| numbers::integer(parts[0]).ok()).flatten().filter(|&it| it < 1 << 16);
        if let Some(&Some(known)) = small.and_then(|it| self.numbered.get(it as usize)) {
            return known;
        }
        self.look_up(parts, small)
    }

    #[inline(never)]
    fn look_up(&mut self, parts: [&[u8]; 2], small: Option<u64>) -> u32 {
        self.name.clear();
        match small {
            // So that names sort as numbers do.
            Some(number) => self.name.extend(format!("{number:05}").bytes()),
            None => self
                .name
                .extend(parts[0].iter().chain(b" ").chain(parts[1]).map(u8::to_ascii_lowercase)),
        }
        let number = self.named.get(&self.name).copied().unwrap_or_else(|| {
            self.named.insert(self.name.clone(), self.names.len() as u32);
            self.names.push(self.name.clone());
            self.names.len() as u32 - 1
        });
        if let Some(small) = small {
            self.numbered.resize(self.numbered.len().max(small as usize + 1), None);
            self.numbered[small as usize] = Some(number);
        }
        number
    }
}

struct Reader<F> {
    syntax: Syntax,
    on_request: F,
    devices: Devices,
    skipped: BTreeMap<&'static str, (u64, u64)>,
    requests: u64,
    last_time_ns: u64,
    /// The length of the last request's last field.
    last_digits: usize,
    max_fields: usize,
    is_sorted: bool,
    /// The time that fio's pauses add up to.
    waited_ns: u64,
    is_in_summary: bool,
    /// A line with too few fields, which is no error if it turns out to be the last.
    short: Option<Error>,
}

/// Gives `on_request` each request, in the file's order.
pub fn read(
    input: impl Read,
    options: ReadOptions,
    on_request: impl FnMut(Request) -> Result<()>,
) -> Result<Reading> {
    let (mut lines, mut sample) = (Lines::new(input)?, Vec::new());
    while let Some(line) = if sample.len() < SAMPLE_LINES { lines.next()? } else { None } {
        sample.push((line.text.to_vec(), line.is_open));
    }
    let texts: Vec<&[u8]> = sample.iter().map(|(text, _)| &text[..]).collect();
    if texts.iter().all(|text| text.trim_ascii().is_empty()) && texts.len() < SAMPLE_LINES {
        return Err(Error::Unusable("it is empty".into()));
    }
    let syntax = detect(&texts, options.format, options.time_unit)?;
    let (format, time_unit) = (syntax.dialect.format, syntax.dialect.unit);
    let mut reader = Reader {
        max_fields: syntax.max_fields(),
        last_digits: 0,
        syntax,
        on_request,
        devices: Devices::default(),
        skipped: BTreeMap::new(),
        requests: 0,
        last_time_ns: 0,
        is_sorted: true,
        waited_ns: 0,
        is_in_summary: false,
        short: None,
    };
    for (number, (text, is_open)) in (1..).zip(&sample) {
        reader.take(Line { number, text, is_open: *is_open })?;
    }
    while let Some(line) = lines.next()? {
        reader.take(line)?;
    }
    if let Some(Error::Line { line, .. }) = reader.short {
        reader.skip("cut short at the end", line);
    }
    let Reader { syntax, devices, skipped, waited_ns, .. } = reader;
    let has_times = syntax.dialect.has_times || waited_ns > 0;
    Ok(Reading {
        format,
        time_unit,
        has_times,
        devices: devices.names,
        skipped,
        notes: syntax.notes,
    })
}

impl<F: FnMut(Request) -> Result<()>> Reader<F> {
    fn skip(&mut self, what: &'static str, line: u64) {
        self.skipped.entry(what).or_insert((0, line)).0 += 1;
    }

    #[inline]
    fn take(&mut self, line: Line) -> Result<()> {
        let mut fields = Fields::EMPTY;
        fields.fill(line.text, self.syntax.separator);
        let count = fields.len();
        match fields.first() {
            None | Some([0x1a]) => self.skip("blank", line.number),
            Some(first @ [b'#', ..]) if !is_spreadsheet_error(first) => {
                self.skip("of comments", line.number)
            }
            _ if self.short.is_some() => return Err(self.short.take().expect("it has one")),
            _ => {
                self.syntax.arrange(&mut fields);
                match self.syntax.dialect.parse(&fields) {
                    Ok(Parsed::Request(_)) if count > self.max_fields => {
                        let usual = self.syntax.usual_fields;
                        let problem = format!(
                            "it has {count} fields, and most lines have {usual}. If two lines have been joined, part them"
                        );
                        return Err(Error::Line { line: line.number, problem });
                    }
                    Ok(Parsed::Request(record)) => return self.take_request(line, &fields, record),
                    Ok(Parsed::Other(what)) => self.skip(what, line.number),
                    Ok(Parsed::Wait(pause_ns)) => {
                        self.waited_ns = self.waited_ns.saturating_add(pause_ns);
                        self.skip("of pauses, which the times include", line.number);
                    }
                    Err(problem) => return self.take_other(line, problem),
                }
            }
        }
        Ok(())
    }

    #[inline]
    fn take_request(&mut self, line: Line, fields: &Fields, record: Record) -> Result<()> {
        let Record { kind, offset, bytes, .. } = record;
        let time_ns = record.time_ns.unwrap_or(self.waited_ns);
        // Two formats end with the time, so a cut can leave a shorter one that still reads as a number.
        let digits = fields.last().map_or(0, |field| field.len());
        let is_shorter = digits < std::mem::replace(&mut self.last_digits, digits);
        if line.is_open
            && is_shorter
            && self.is_sorted
            && time_ns < self.last_time_ns
            && matches!(self.syntax.dialect.format, Format::Spc | Format::Alibaba)
        {
            self.skip("cut short at the end", line.number);
            return Ok(());
        }
        let device = self.devices.number(record.device);
        if self.devices.names.len() > MAX_DEVICES {
            let problem =
                "the trace names over a million devices. Give --format, if it has another one"
                    .into();
            return Err(Error::Line { line: line.number, problem });
        }
        self.is_sorted &= time_ns >= self.last_time_ns;
        (self.last_time_ns, self.requests) = (time_ns, self.requests + 1);
        (self.on_request)(Request { time_ns, kind, device, offset, bytes })
    }

    /// A line that is no request is skipped only if it cannot be a damaged one, or if the file was cut inside it.
    #[cold]
    fn take_other(&mut self, line: Line, problem: Problem) -> Result<()> {
        let fields = Fields::split(line.text, self.syntax.separator);
        let numbers = fields.iter().filter(|field| numbers::is_numeric(field)).count();
        let (format, is_first) = (self.syntax.dialect.format, self.requests == 0);
        let starts_with =
            |words: &[&str]| words.iter().any(|it| fields[0].starts_with(it.as_bytes()));
        self.is_in_summary |=
            format == Format::Blkparse && starts_with(&["CPU", "Total", "Input", "Throughput"]);
        let is_short = matches!(problem, Problem::Fields(_));
        let may_be_cut = match problem {
            Problem::Number(_, _, Flaw::Rounded | Flaw::Negative) => false,
            Problem::Number(_, field, _) | Problem::Operation(field) => {
                fields.len() < self.syntax.usual_fields || fields.last() == Some(&field)
            }
            Problem::Fields(_) => true,
        };
        let error =
            Error::Line { line: line.number, problem: self.syntax.dialect.explain(problem) };
        if let Some(column) = self.syntax.misplaced_column(&fields).filter(|_| numbers == 0) {
            let (name, columns) = (format.name(), format.columns().join(","));
            let problem = format!(
                "the header has {column} in another place than {name} does. Name the columns from {columns}, in any order"
            );
            return Err(Error::Line { line: line.number, problem });
        }
        let starts_as_text = !numbers::is_numeric(fields[0]) && !is_spreadsheet_error(fields[0]);
        let is_prose = starts_as_text && (is_short || fields.len() > 3 * numbers);
        let what = match () {
            _ if self.is_in_summary && starts_as_text => "of blkparse's summary",
            _ if is_first && (numbers < 2 || is_prose) => "of titles and headers",
            _ if numbers == 0 && fields.len() >= format.columns().len() => "of titles and headers",
            _ if format == Format::Fio && starts_with(&["fio"]) && numbers == 1 => {
                "of titles and headers"
            }
            _ if line.is_open && !is_first && may_be_cut => "cut short at the end",
            _ if is_short && !is_first => {
                self.short = Some(error);
                return Ok(());
            }
            _ => return Err(error),
        };
        self.skip(what, line.number);
        Ok(())
    }
}

/// Such as `#VALUE!`, which is no comment.
fn is_spreadsheet_error(field: &[u8]) -> bool {
    let is_shouted = field.iter().all(|byte| byte.is_ascii_uppercase() || b"#/0!?".contains(byte));
    field == b"#N/A" || is_shouted && matches!(field, [b'#', _, .., b'!' | b'?'])
}
