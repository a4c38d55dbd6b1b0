//! Splits a line. It is not the `csv` crate, because most formats are split at runs of blanks, and because this is
//! the inner loop of a replay.

/// Later fields are ignored.
const MAX_FIELDS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Separator {
    Byte(u8),
    /// Any run of spaces and tabs.
    Blanks,
}

impl Separator {
    pub const ALL: [Self; 5] =
        [Self::Byte(b','), Self::Blanks, Self::Byte(b';'), Self::Byte(b'\t'), Self::Byte(b'|')];

    fn bytes(self) -> [u8; 2] {
        if let Self::Byte(byte) = self { [byte; 2] } else { *b" \t" }
    }
}

/// The separators, the quotes, and the first byte of a no-break space.
static IS_SPECIAL: [bool; 256] = {
    let (mut table, mut rest) = ([false; 256], b",; \t|\"'\xc2".as_slice());
    while let [byte, after @ ..] = rest {
        (table[*byte as usize], rest) = (true, after);
    }
    table
};

#[derive(Clone, Copy)]
pub struct Fields<'a> {
    each: [&'a [u8]; MAX_FIELDS],
    count: usize,
}

impl<'a> std::ops::Deref for Fields<'a> {
    type Target = [&'a [u8]];

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.each[..self.count]
    }
}

/// Without blanks, no-break spaces, or the apostrophe that keeps a spreadsheet's cell as text.
#[inline]
fn trimmed(mut field: &[u8]) -> &[u8] {
    loop {
        field = match field {
            [b' ' | b'\t' | b'\'', rest @ ..] | [0xc2, 0xa0, rest @ ..] => rest,
            [rest @ .., b' ' | b'\t'] | [rest @ .., 0xc2, 0xa0] => rest,
            _ => return field,
        }
    }
}

impl<'a> Fields<'a> {
    pub const EMPTY: Self = Self { each: [&[]; MAX_FIELDS], count: 0 };

    /// Quotes keep a field whole. Empty fields at the end are left out.
    pub fn split(line: &'a [u8], separator: Separator) -> Self {
        let mut fields = Self::EMPTY;
        fields.fill(line, separator);
        fields
    }

    /// The same in place, which saves copying it.
    #[inline(always)]
    pub fn fill(&mut self, line: &'a [u8], separator: Separator) {
        if !self.split_plain(line, separator) {
            *self = Self::split_any(line, separator);
        }
    }

    /// Returns false at anything that needs trimming or unquoting.
    #[inline(never)]
    fn split_plain(&mut self, line: &'a [u8], separator: Separator) -> bool {
        let [one, other] = separator.bytes();
        let (mut rest, mut next) = (line, 0);
        while !rest.is_empty() {
            let length =
                rest.iter().position(|&byte| IS_SPECIAL[usize::from(byte)]).unwrap_or(rest.len());
            let (field, after) = rest.split_at(length);
            rest = match after {
                [end, after @ ..] if *end == one || *end == other => after,
                [] => after,
                _ => return false,
            };
            match self.each.get_mut(next) {
                _ if length == 0 && separator == Separator::Blanks => {}
                Some(place) if length > 0 => (*place, next) = (field, next + 1),
                _ => return false,
            }
        }
        self.count = next;
        true
    }

    fn split_any(line: &'a [u8], separator: Separator) -> Self {
        let (mut fields, mut rest) = (Self::EMPTY, line);
        let [one, other] = separator.bytes();
        let mut next = 0;
        while !rest.is_empty() && next < MAX_FIELDS {
            let (mut is_quoted, mut has_quotes) = (false, false);
            let is_end = |&byte: &u8| {
                if byte == b'"' {
                    (is_quoted, has_quotes) = (!is_quoted, true);
                }
                (byte == one || byte == other) && !is_quoted
            };
            let length = rest.iter().position(is_end).unwrap_or(rest.len());
            let mut field = trimmed(&rest[..length]);
            if let (true, [b'"', inner @ .., b'"'] | [b'=', b'"', inner @ .., b'"']) =
                (has_quotes, field)
            {
                field = trimmed(inner);
            }
            fields.each[next] = field;
            next += usize::from(!field.is_empty() || separator != Separator::Blanks);
            fields.count = if field.is_empty() { fields.count } else { next };
            rest = rest.get(length + 1..).unwrap_or_default();
        }
        fields
    }

    /// The fields at these places, in this order.
    pub fn select(&self, places: &[usize]) -> Self {
        let mut selected = Self::EMPTY;
        for (index, &place) in places.iter().enumerate() {
            selected.each[index] = self.each.get(place).copied().unwrap_or_default();
            selected.count =
                if selected.each[index].is_empty() { selected.count } else { index + 1 };
        }
        selected
    }
}

#[test]
fn quotes_blanks_and_empty_fields_are_taken_as_a_spreadsheet_means_them() {
    let split =
        |line: &'static str, separator| Fields::split(line.as_bytes(), separator).join(&b'|');
    assert_eq!(split(" a , \"b,c\",,'4,=\"5\",,", Separator::Byte(b',')), b"a|b,c||4|5");
    assert_eq!(split("\t a  b\t\"c d\" ", Separator::Blanks), b"a|b|c d");
    assert_eq!(split(";;;", Separator::Byte(b';')), b"");
}

#[test]
fn the_quick_way_agrees_with_the_general_one() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..200_000 {
        let line: Vec<u8> =
            (0..random.u8(..40)).map(|_| *random.choice(b"1111,,, \t;|+").unwrap()).collect();
        let separator = random.choice(Separator::ALL).unwrap();
        assert_eq!(*Fields::split(&line, separator), *Fields::split_any(&line, separator));
    }
}
