//! Exact numbers from a trace's fields.

use std::str::FromStr;

/// What is wrong with a field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    NotANumber,
    /// It has an exponent, and fewer digits than that needs.
    Rounded,
    Fraction,
    /// Such as `1,234` or `1 234 567`.
    Grouped,
    TooLarge,
    Negative,
}

impl Flaw {
    pub fn explanation(self) -> &'static str {
        match self {
            Self::NotANumber => "is not a number",
            Self::Rounded => {
                "has been rounded, as a spreadsheet does, so its digits are lost. Use the original file, or save it with that column's format set to a whole number"
            }
            Self::Fraction => "is not a whole number",
            Self::Grouped => {
                "has its digits in groups, or a comma that may be decimal. Save it as a plain number"
            }
            Self::TooLarge => "is too large",
            Self::Negative => "is negative",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeUnit {
    Nanoseconds,
    /// Windows' file time.
    HundredNanoseconds,
    Microseconds,
    Milliseconds,
    Seconds,
}

impl TimeUnit {
    const NAMES: [(&str, Self); 5] = [
        ("ns", Self::Nanoseconds),
        ("100ns", Self::HundredNanoseconds),
        ("us", Self::Microseconds),
        ("ms", Self::Milliseconds),
        ("s", Self::Seconds),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }

    /// Its nanoseconds, as a power of ten.
    fn digits(self) -> i32 {
        [0, 2, 3, 6, 9][self as usize]
    }
}

impl FromStr for TimeUnit {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        moneta_config::parse_choice(
            &name.replace(['\u{b5}', '\u{3bc}'], "u"),
            "units",
            &Self::NAMES,
        )
    }
}

/// The digits at the start of a field, and the rest of it. `None` for over 19, which may not fit.
#[inline(always)]
fn leading_digits(field: &[u8]) -> Option<(u64, &[u8])> {
    let (mut sum, mut rest) = (0_u64, field);
    // Four at a time while that goes: pairs of digits are joined, and then the pairs.
    while let Some((four, after)) = rest.split_first_chunk() {
        let digits = u32::from_le_bytes(*four).wrapping_sub(0x3030_3030);
        if (digits | digits.wrapping_add(0x7676_7676)) & 0x8080_8080 != 0 {
            break;
        }
        let pairs = (digits * 10 + (digits >> 8)) & 0x00ff_00ff;
        (sum, rest) = (
            sum.wrapping_mul(10_000).wrapping_add(u64::from((pairs & 0xff) * 100 + (pairs >> 16))),
            after,
        );
    }
    while let [digit @ b'0'..=b'9', after @ ..] = rest {
        (sum, rest) = (sum.wrapping_mul(10).wrapping_add(u64::from(digit - b'0')), after);
    }
    (1..=19).contains(&(field.len() - rest.len())).then_some((sum, rest))
}

/// The digits, the power of ten that multiplies them, and whether the point was a comma.
fn decimal(field: &[u8]) -> Result<(u128, i32, bool), Flaw> {
    let text = str::from_utf8(field).map_err(|_| Flaw::NotANumber)?;
    if let Some(rest) = text.strip_prefix('-').filter(|it| !it.starts_with('-')) {
        return decimal(rest.as_bytes()).and(Err(Flaw::Negative));
    }
    let text = text.strip_prefix('+').unwrap_or(text);
    let (number, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let exponent: i8 = exponent.parse().map_err(|_| Flaw::NotANumber)?;
    let (whole, fraction) = number.split_once(['.', ',']).unwrap_or((number, ""));
    let digits = || whole.chars().chain(fraction.chars());
    let is_mark =
        |it: char| matches!(it, ',' | '.' | ' ' | '\'' | '_' | '\u{a0}' | '\u{202f}' | '\u{2019}');
    if !digits().any(|it| it.is_ascii_digit())
        || !digits().all(|it| it.is_ascii_digit() || is_mark(it))
    {
        return Err(Flaw::NotANumber);
    } else if digits().any(is_mark) {
        return Err(Flaw::Grouped);
    } else if i32::from(exponent) > fraction.len() as i32 {
        return Err(Flaw::Rounded);
    }
    let add =
        |sum: u128, digit: char| sum.checked_mul(10)?.checked_add(digit as u128 - '0' as u128);
    let value = digits().try_fold(0, add).ok_or(Flaw::TooLarge)?;
    Ok((value, i32::from(exponent) - fraction.len() as i32, number.contains(',')))
}

/// Rounds down.
fn scaled(value: u128, power: i32) -> Result<u64, Flaw> {
    let factor = 10_u128.checked_pow(power.unsigned_abs());
    let value = if power < 0 {
        Some(factor.map_or(0, |it| value / it))
    } else {
        factor.and_then(|it| value.checked_mul(it))
    };
    value.and_then(|it| it.try_into().ok()).ok_or(Flaw::TooLarge)
}

/// It may be written `4096.0`. `4.000` and `4,000` could each be four or four thousand.
#[inline(always)]
pub fn integer(field: &[u8]) -> Result<u64, Flaw> {
    match leading_digits(field) {
        Some((value, [])) => Ok(value),
        _ => unusual_integer(field),
    }
}

#[cold]
fn unusual_integer(field: &[u8]) -> Result<u64, Flaw> {
    let (value, power, _) = decimal(field)?;
    let whole = scaled(value, power)?;
    match 10_u128.checked_pow(power.unsigned_abs()).and_then(|it| it.checked_mul(whole.into())) {
        _ if power == -3 && (1..1000).contains(&whole) => Err(Flaw::Grouped),
        Some(exact) if exact == value => Ok(whole),
        _ => Err(Flaw::Fraction),
    }
}

/// In nanoseconds. A comma is a decimal point, unless `comma_groups` says that the file's language has a dot for that.
#[inline(always)]
pub fn time(field: &[u8], unit: TimeUnit, comma_groups: bool) -> Result<u64, Flaw> {
    let (digits, power) = (unit.digits() as usize, |digits: usize| 10_u64.pow(digits as u32));
    let plain = || {
        let (whole, rest) = leading_digits(field)?;
        let part = match (rest, leading_digits(rest.get(1..).unwrap_or_default())) {
            ([], _) => 0,
            ([b'.', fraction @ ..], Some((value, []))) => {
                value * power(digits.checked_sub(fraction.len())?)
            }
            _ => return None,
        };
        whole.checked_mul(power(digits))?.checked_add(part)
    };
    plain().map_or_else(|| unusual_time(field, unit, comma_groups), Ok)
}

#[cold]
fn unusual_time(field: &[u8], unit: TimeUnit, comma_groups: bool) -> Result<u64, Flaw> {
    match decimal(field)? {
        (_, _, true) if comma_groups => Err(Flaw::Grouped),
        (value, power, _) => scaled(value, power + unit.digits()),
    }
}

/// Whether a field is meant as a number, however badly.
pub fn is_numeric(field: &[u8]) -> bool {
    decimal(field) != Err(Flaw::NotANumber)
}

#[test]
fn numbers_are_exact_or_refused() {
    for (text, expected) in [
        ("18446744073709551615", Ok(u64::MAX)),
        ("+4096.0", Ok(4096)),
        ("4096,00", Ok(4096)),
        ("4.096E+03", Ok(4096)),
        ("1.8E+11", Err(Flaw::Rounded)),
        ("4,096", Err(Flaw::Grouped)),
        ("4.000", Err(Flaw::Grouped)),
        ("1 234 567", Err(Flaw::Grouped)),
        ("1.5", Err(Flaw::Fraction)),
        ("-1", Err(Flaw::Negative)),
        ("18446744073709551616", Err(Flaw::TooLarge)),
        ("0x10", Err(Flaw::NotANumber)),
        ("", Err(Flaw::NotANumber)),
    ] {
        assert_eq!(integer(text.as_bytes()), expected, "{text}");
    }
    let seconds = |text: &str| time(text.as_bytes(), TimeUnit::Seconds, false);
    assert_eq!(seconds("1456095145.133076001"), Ok(1_456_095_145_133_076_001));
    for text in ["0.000026", "0,000026", "2.6E-05", ".000026", "0.0000260004"] {
        assert_eq!(seconds(text), Ok(26_000), "{text}");
    }
    assert_eq!(seconds("1.45609E+09"), Err(Flaw::Rounded));
}

#[test]
fn a_plain_integer_is_what_the_standard_library_reads() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..100_000 {
        let byte = |random: &mut fastrand::Rng| {
            if random.u8(..30) == 0 {
                *random.choice(b"/:x\xb0\0").unwrap()
            } else {
                random.u8(b'0'..=b'9')
            }
        };
        let field: Vec<u8> = (0..random.u8(..22)).map(|_| byte(&mut random)).collect();
        assert_eq!(
            integer(&field).ok(),
            str::from_utf8(&field).ok().and_then(|it| it.parse().ok())
        );
    }
}
