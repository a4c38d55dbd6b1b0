//! What each format's fields mean.

use std::str::FromStr;

use super::numbers::{self, Flaw, TimeUnit};
use crate::request::{Kind, SECTOR_BYTES};

const MAX_BYTES: u64 = u32::MAX as u64;
const MAX_OFFSET: u64 = 1 << 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Format {
    Spc,
    Msr,
    Alibaba,
    Systor,
    CloudPhysics,
    Tencent,
    DiskSim,
    Fiu,
    Blkparse,
    Fio,
}

impl FromStr for Format {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        moneta_config::parse_choice(&name.to_lowercase(), "formats", &Self::ALL)
    }
}

impl Format {
    /// Of those that fit a file equally well, the first is taken.
    pub(super) const ALL: [(&str, Self); 10] = [
        ("spc", Self::Spc),
        ("msr", Self::Msr),
        ("alibaba", Self::Alibaba),
        ("systor", Self::Systor),
        ("cloudphysics", Self::CloudPhysics),
        ("tencent", Self::Tencent),
        ("disksim", Self::DiskSim),
        ("fiu", Self::Fiu),
        ("blkparse", Self::Blkparse),
        ("fio", Self::Fio),
    ];

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].0
    }

    /// Its columns, under the names that its own headers have.
    pub(super) fn columns(self) -> &'static [&'static str] {
        match self {
            Self::Spc => &["ASU", "LBA", "Size", "Opcode", "Timestamp"],
            Self::Msr => {
                &["Timestamp", "Hostname", "DiskNumber", "Type", "Offset", "Size", "ResponseTime"]
            }
            Self::Alibaba => &["device_id", "opcode", "offset", "length", "timestamp"],
            Self::Systor => &["Timestamp", "Response", "IOType", "LUN", "Offset", "Size"],
            Self::CloudPhysics => &["version", "time", "op", "size", "lbn"],
            Self::Tencent => &["Timestamp", "Offset", "Size", "IOType", "VolumeID"],
            Self::DiskSim => &["time", "device", "sector", "sectors", "flags"],
            Self::Fiu => {
                &["time", "pid", "process", "sector", "sectors", "op", "major", "minor", "md5"]
            }
            Self::Blkparse => &[
                "device", "cpu", "sequence", "time", "pid", "action", "RWBS", "sector", "+",
                "sectors",
            ],
            Self::Fio => &["time", "file", "action", "offset", "bytes"],
        }
    }

    pub(super) fn usual_unit(self) -> TimeUnit {
        match self {
            Self::Msr => TimeUnit::HundredNanoseconds,
            Self::Alibaba | Self::Fio => TimeUnit::Microseconds,
            Self::DiskSim => TimeUnit::Milliseconds,
            Self::Fiu => TimeUnit::Nanoseconds,
            _ => TimeUnit::Seconds,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Record<'a> {
    /// `None` in a format that has no times.
    pub time_ns: Option<u64>,
    pub kind: Kind,
    /// Together, its name.
    pub device: [&'a [u8]; 2],
    pub offset: u64,
    pub bytes: u32,
    /// It fits the format, but is not what such traces usually hold.
    pub is_odd: bool,
}

pub enum Parsed<'a> {
    Request(Record<'a>),
    /// A line that belongs in the format, and what it is.
    Other(&'static str),
    /// fio's pause, in nanoseconds.
    Wait(u64),
}

pub enum Problem<'a> {
    /// It has this many, which is too few.
    Fields(usize),
    Number(&'static str, &'a [u8], Flaw),
    Operation(&'a [u8]),
}

type Outcome<'a, T> = Result<T, Problem<'a>>;

/// A format, and what else must be known to read its lines.
#[derive(Clone, Copy, Debug)]
pub struct Dialect {
    pub format: Format,
    pub unit: TimeUnit,
    /// Commas separate the fields, so one inside a number is no decimal point.
    pub comma_groups: bool,
    /// The unit was guessed from times that were all whole.
    pub has_whole_times: bool,
    /// blkparse lists a request once for each action. This is the one that is replayed.
    pub action: u8,
    /// fio's version 2 has no times.
    pub has_times: bool,
}

#[inline(always)]
fn integer<'a>(name: &'static str, field: &'a [u8]) -> Outcome<'a, u64> {
    numbers::integer(field).map_err(|flaw| Problem::Number(name, field, flaw))
}

/// A number of `unit` bytes, as bytes.
#[inline(always)]
fn size<'a>(name: &'static str, field: &'a [u8], unit: u64, most: u64) -> Outcome<'a, u64> {
    let bytes = integer(name, field)?.checked_mul(unit).filter(|&bytes| bytes <= most);
    bytes.ok_or(Problem::Number(name, field, Flaw::TooLarge))
}

#[inline(always)]
fn kind(field: &[u8]) -> Outcome<'_, Kind> {
    let is = |names: &[&str]| names.iter().any(|name| field.eq_ignore_ascii_case(name.as_bytes()));
    match field.first().map(u8::to_ascii_lowercase) {
        Some(b'r') if is(&["r", "read"]) => Ok(Kind::Read),
        Some(b'w') if is(&["w", "write"]) => Ok(Kind::Write),
        _ if is(&["d", "discard", "t", "trim"]) => Ok(Kind::Trim),
        _ => Err(Problem::Operation(field)),
    }
}

#[inline(always)]
fn hexadecimal(field: &[u8]) -> Outcome<'_, u64> {
    let digits = field.strip_prefix(b"0x").or(field.strip_prefix(b"0X")).unwrap_or(field);
    let add = |sum: u64, &digit: &u8| Some(sum << 4 | u64::from(char::from(digit).to_digit(16)?));
    let value = digits.iter().try_fold(0, add).filter(|_| (1..=16).contains(&digits.len()));
    value.ok_or(Problem::Operation(field))
}

impl Dialect {
    #[inline(always)]
    fn time<'a>(&self, field: &'a [u8]) -> Outcome<'a, u64> {
        let time = match self.has_whole_times {
            true => numbers::integer(field),
            false => numbers::time(field, self.unit, self.comma_groups),
        };
        time.map_err(|flaw| Problem::Number("time", field, flaw))
    }

    /// Each of `offset` and `length` is a field, and its unit in bytes.
    #[inline(always)]
    fn record<'a>(
        &self,
        kind: Kind,
        time: &'a [u8],
        device: [&'a [u8]; 2],
        offset: (&'a [u8], u64),
        length: (&'a [u8], u64),
    ) -> Outcome<'a, Record<'a>> {
        Ok(Record {
            time_ns: if self.has_times { Some(self.time(time)?) } else { None },
            kind,
            device,
            offset: size("offset", offset.0, offset.1, MAX_OFFSET)?,
            bytes: size("size", length.0, length.1, MAX_BYTES)? as u32,
            is_odd: false,
        })
    }

    #[inline(always)]
    pub fn parse<'a>(&self, fields: &[&'a [u8]]) -> Outcome<'a, Parsed<'a>> {
        const SECTOR: u64 = SECTOR_BYTES;
        const NONE: &[u8] = &[];
        let record = match (self.format, fields) {
            // A decimal comma has split the time.
            (Format::Spc, &[_, _, _, _, time, fraction @ [_, _, _, _, _, _]])
                if self.comma_groups && time.iter().chain(fraction).all(u8::is_ascii_digit) =>
            {
                return Err(Problem::Number("time", time, Flaw::Grouped));
            }
            (Format::Spc, &[unit, sector, bytes, op, time, ..]) => {
                self.record(kind(op)?, time, [unit, NONE], (sector, SECTOR), (bytes, 1))?
            }
            (Format::Msr, &[time, host, disk, op, offset, bytes, _, ..]) => {
                self.record(kind(op)?, time, [host, disk], (offset, 1), (bytes, 1))?
            }
            (Format::Alibaba, &[device, op, offset, bytes, time, ..]) => {
                self.record(kind(op)?, time, [device, NONE], (offset, 1), (bytes, 1))?
            }
            (Format::Systor, &[time, _, [], _, _, _, ..]) => {
                return self.time(time).map(|_| Parsed::Other("with no operation"));
            }
            (Format::Systor, &[time, _, op, lun, offset, bytes, ..]) => {
                self.record(kind(op)?, time, [lun, NONE], (offset, 1), (bytes, 1))?
            }
            (Format::CloudPhysics, &[version, time, op, bytes, sector, ..]) => {
                let is_odd = integer("version", version)? != 1;
                let kind = match hexadecimal(op)? {
                    0x08 | 0x28 | 0x88 | 0xa8 => Kind::Read,
                    0x0a | 0x2a | 0x8a | 0xaa => Kind::Write,
                    0..=0xff if !is_odd => return Ok(Parsed::Other("of other SCSI commands")),
                    _ => return Err(Problem::Operation(op)),
                };
                let record = self.record(kind, time, [NONE; 2], (sector, SECTOR), (bytes, 1))?;
                Record { is_odd: is_odd || u64::from(record.bytes) % SECTOR != 0, ..record }
            }
            (Format::Tencent, &[time, sector, sectors, op, volume, ..]) => {
                let kind = match numbers::integer(op) {
                    Ok(0) => Kind::Read,
                    Ok(1) => Kind::Write,
                    _ => return Err(Problem::Operation(op)),
                };
                let record =
                    self.record(kind, time, [volume, NONE], (sector, SECTOR), (sectors, SECTOR))?;
                // Its times count from 1970.
                Record { is_odd: record.time_ns < Some(1 << 59), ..record }
            }
            (Format::DiskSim, &[time, device, sector, sectors, flags, ..]) => {
                let (flags, number) = (hexadecimal(flags)?, integer("device", device)?);
                let kind = if flags & 1 == 1 { Kind::Read } else { Kind::Write };
                let record =
                    self.record(kind, time, [device, NONE], (sector, SECTOR), (sectors, SECTOR))?;
                Record { is_odd: flags > 0xff || number > 0xffff || record.bytes == 0, ..record }
            }
            // A process's name may have spaces in it.
            (Format::Fiu, &[time, _, _, .., sector, sectors, op, major, minor, _]) => {
                self.record(kind(op)?, time, [major, minor], (sector, SECTOR), (sectors, SECTOR))?
            }
            (Format::Blkparse, _) => return self.blkparse(fields),
            (Format::Fio, _) => return self.fio(fields),
            _ => return Err(Problem::Fields(fields.len())),
        };
        Ok(Parsed::Request(record))
    }

    fn blkparse<'a>(&self, fields: &[&'a [u8]]) -> Outcome<'a, Parsed<'a>> {
        let (device, rest) = match *fields {
            [device, ref rest @ ..] if device.contains(&b',') => ([device, &[]], rest),
            [major, minor, ref rest @ ..] => ([major, minor], rest),
            _ => return Err(Problem::Fields(fields.len())),
        };
        let &[cpu, _, time, _, action, ref rest @ ..] = rest else {
            return Err(Problem::Fields(fields.len()));
        };
        integer("CPU", cpu)?;
        self.time(time)?;
        if !(1..=2).contains(&action.len()) || !action.iter().all(u8::is_ascii_alphabetic) {
            return Err(Problem::Operation(action));
        } else if !action.eq_ignore_ascii_case(&[self.action]) {
            return Ok(Parsed::Other("of other actions"));
        }
        let flags = rest.first().ok_or(Problem::Fields(fields.len()))?;
        let has = |letter: u8| flags.iter().any(|it| it.eq_ignore_ascii_case(&letter));
        let kinds = [(b'D', Kind::Trim), (b'W', Kind::Write), (b'R', Kind::Read)];
        match (kinds.into_iter().find(|it| has(it.0)), &rest[1..]) {
            (Some((_, kind)), &[sector, b"+", sectors, ..]) => self
                .record(kind, time, device, (sector, SECTOR_BYTES), (sectors, SECTOR_BYTES))
                .map(Parsed::Request),
            (Some(_), &[_, sectors, _, ..]) if numbers::is_numeric(sectors) => {
                Err(Problem::Fields(fields.len()))
            }
            (_, rest) if rest.last().is_some_and(|it| it.ends_with(b"]")) => {
                Ok(Parsed::Other("with no data"))
            }
            _ => Err(Problem::Fields(fields.len())),
        }
    }

    fn fio<'a>(&self, fields: &[&'a [u8]]) -> Outcome<'a, Parsed<'a>> {
        let is = |field: &[u8], names: &[&str]| {
            names.iter().any(|it| field.eq_ignore_ascii_case(it.as_bytes()))
        };
        let (time, rest) = match fields.split_first() {
            Some((&time, rest)) if self.has_times => (time, rest),
            _ => (&[][..], fields),
        };
        match *rest {
            [_, .., action] if is(action, &["add", "open", "close"]) => {
                Ok(Parsed::Other("that open or close files"))
            }
            [_, .., action, _, _] if is(action, &["sync", "datasync", "sync_file_range"]) => {
                Ok(Parsed::Other("of syncs"))
            }
            [_, .., action, _, _] if self.has_times && is(action, &["wait"]) => {
                Ok(Parsed::Other("of pauses, which version 3 ignores"))
            }
            [_, .., action, pause, _] | [_, .., action, pause] if is(action, &["wait"]) => {
                self.time(pause).map(Parsed::Wait)
            }
            // The two ends of a name with spaces in it keep it apart from others well enough.
            [first, ref middle @ .., op, offset, bytes] => {
                let file = [first, middle.last().copied().unwrap_or_default()];
                self.record(kind(op)?, time, file, (offset, 1), (bytes, 1)).map(Parsed::Request)
            }
            _ => Err(Problem::Fields(fields.len())),
        }
    }

    pub fn explain(&self, problem: Problem) -> String {
        let shown =
            |field: &[u8]| format!("{:?}", String::from_utf8_lossy(&field[..field.len().min(40)]));
        let (name, columns) = (self.format.name(), self.format.columns());
        match problem {
            Problem::Number("time", _, Flaw::Fraction) => {
                "its time has a fraction, but the earlier ones were taken as ns. Give --time-unit ms, or ns".into()
            }
            Problem::Number("size", field, Flaw::TooLarge) => {
                format!(
                    "the size {} is 4 GiB or more. If the trace is not {name}, give --format",
                    shown(field)
                )
            }
            Problem::Number(what, field, flaw @ (Flaw::Rounded | Flaw::Grouped)) => {
                format!("the {what} {} {}", shown(field), flaw.explanation())
            }
            Problem::Number(what, field, flaw) => {
                format!(
                    "the {what} {} {}. Mend or remove the line",
                    shown(field),
                    flaw.explanation()
                )
            }
            Problem::Operation(field) => {
                format!(
                    "{} is no operation of the {name} format. Mend or remove the line",
                    shown(field)
                )
            }
            Problem::Fields(count) => format!(
                "it has {count} fields, where {name} has {}. Mend or remove the line, or give --format",
                columns.join(" ")
            ),
        }
    }
}
