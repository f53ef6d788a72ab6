//! Cutting a line into fields, and reading numbers from them.

use std::time::Duration;

use smallvec::SmallVec;

pub(super) type Fields<'a> = SmallVec<[&'a [u8]; 12]>;

/// What is wrong with a line.
pub(super) type Problem = String;

const NO_BREAK_SPACE: &[u8] = "\u{a0}".as_bytes();
const SHOWN_CHARACTERS: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Separator {
    /// As in CSV: fields may be empty or quoted.
    Byte(u8),
    /// Any run of white space and semicolons.
    Space,
}

impl Separator {
    pub const ALL: [Self; 5] = [
        Self::Byte(b','),
        Self::Byte(b';'),
        Self::Byte(b'\t'),
        Self::Byte(b'|'),
        Self::Space,
    ];

    pub fn split(self, line: &[u8]) -> Fields<'_> {
        let mut fields = Fields::new();
        let (mut start, mut quoted) = (0, false);
        for (at, &byte) in line.iter().enumerate() {
            // Most of a trace is digits.
            if byte.is_ascii_digit() {
                continue;
            }
            quoted ^= byte == b'"';
            if self.ends_field(byte, quoted) {
                self.add(&mut fields, &line[start..at]);
                start = at + 1;
            }
        }
        self.add(&mut fields, &line[start..]);
        while fields.last().is_some_and(|field| field.is_empty()) {
            fields.pop();
        }
        fields
    }

    fn ends_field(self, byte: u8, quoted: bool) -> bool {
        match self {
            Self::Byte(separator) => byte == separator && !quoted,
            Self::Space => matches!(byte, b' ' | b'\t' | b';'),
        }
    }

    #[inline]
    fn add<'a>(self, fields: &mut Fields<'a>, field: &'a [u8]) {
        let field = match field {
            [b'0'..=b'z'] | [b'0'..=b'z', .., b'0'..=b'z'] => field,
            _ => clean(field),
        };
        if self != Self::Space || !field.is_empty() {
            fields.push(field);
        }
    }
}

fn clean(mut field: &[u8]) -> &[u8] {
    loop {
        field = match field {
            [b' ' | b'\t' | b'"' | b'\'', rest @ ..] | [rest @ .., b' ' | b'\t' | b'"' | b'\''] => {
                rest
            }
            _ => {
                let inner = field.strip_prefix(NO_BREAK_SPACE);
                match inner.or_else(|| field.strip_suffix(NO_BREAK_SPACE)) {
                    Some(inner) => inner,
                    None => return field,
                }
            }
        };
    }
}

/// Text from a trace, made safe and short for a message.
pub(super) fn shown(bytes: &[u8]) -> String {
    let text = String::from_utf8_lossy(bytes);
    let printable = |c: char| if c.is_control() { ' ' } else { c };
    let start: String = text.chars().take(SHOWN_CHARACTERS).map(printable).collect();
    let more = text.chars().nth(SHOWN_CHARACTERS).map_or("", |_| "...");
    format!("`{start}{more}`")
}

pub(super) fn digits(field: &[u8]) -> Option<u64> {
    // Nineteen digits cannot overflow.
    if !(1..=19).contains(&field.len()) || !field.iter().all(u8::is_ascii_digit) {
        return str::from_utf8(field).ok()?.parse().ok();
    }
    Some((field.iter()).fold(0, |number, digit| number * 10 + u64::from(digit - b'0')))
}

pub(super) fn whole(field: &[u8], what: &str) -> Result<u64, Problem> {
    digits(field).or_else(|| respelled(field)).ok_or_else(|| {
        let found = shown(field);
        format!("the {what} must be a whole number with all its digits, not {found}")
    })
}

/// `4096.0` or `4.096E+3`. Not `4.1E+3`, which was rounded, nor `4.000`, which may be thousands.
fn respelled(field: &[u8]) -> Option<u64> {
    let text = str::from_utf8(field).ok()?;
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (units, fraction) = mantissa.split_once(['.', ','])?;
    let (moved, rest) = fraction.split_at_checked(exponent.parse().ok()?)?;
    let is_exact = rest.bytes().all(|digit| digit == b'0') && (rest.len() != 3 || text != mantissa);
    digits(format!("{units}{moved}").as_bytes()).filter(|_| is_exact)
}

/// A count of 512-byte sectors, in bytes.
pub(super) fn sectors(field: &[u8], what: &str) -> Result<u64, Problem> {
    Ok(whole(field, what)?.saturating_mul(512))
}

/// With a decimal point or a decimal comma.
pub(super) fn seconds(field: &[u8]) -> Result<Duration, Problem> {
    let plain = || {
        let mut parts = field.splitn(2, |byte| matches!(byte, b'.' | b','));
        let (whole, fraction) = (parts.next()?, parts.next().unwrap_or(b"0"));
        let scale = 10u64.pow(9usize.checked_sub(fraction.len())? as u32);
        let nanos = digits(fraction)? * scale;
        Some(Duration::new(digits(whole)?, nanos as u32))
    };
    let general = || {
        let text = str::from_utf8(field).ok()?.replace(',', ".");
        Duration::try_from_secs_f64(text.parse().ok()?).ok()
    };
    let time = plain().or_else(general);
    time.ok_or_else(|| format!("the time must be a number of seconds, not {}", shown(field)))
}

pub(super) fn is_any_of(field: &[u8], words: &[&str]) -> bool {
    (words.iter()).any(|word| field.eq_ignore_ascii_case(word.as_bytes()))
}
