use core::fmt;
use core::ops::RangeInclusive;

/// A figure that flash cannot have. It is named by its key in a media file.
#[derive(Clone, Debug, PartialEq)]
pub struct SpecError {
    key: &'static str,
    value: f64,
    kind: &'static str,
    range: [f64; 2],
}

impl fmt::Display for SpecError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { key, value, kind, range: [least, most] } = self;
        write!(f, "{key} is {value}. Give {kind} from {least} to {most}")
    }
}

impl core::error::Error for SpecError {}

/// `is_of_kind` says whether the value is what `kind` describes.
pub fn within<T: Into<f64> + PartialOrd + Copy>(
    key: &'static str,
    value: T,
    kind: &'static str,
    is_of_kind: bool,
    range: RangeInclusive<T>,
) -> Result<(), SpecError> {
    if is_of_kind && range.contains(&value) {
        return Ok(());
    }
    Err(SpecError {
        key,
        value: value.into(),
        kind,
        range: [*range.start(), *range.end()].map(T::into),
    })
}
