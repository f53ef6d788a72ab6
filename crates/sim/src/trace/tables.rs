//! The formats that have one request a line, in columns: MSR Cambridge, SPC and ARC.

use std::time::Duration;

use super::fields::{Fields, Problem, digits, is_any_of, seconds, sectors, shown, whole};
use super::record::{Parsed, Record};
use super::{Format, Kind};

/// The names that a header may give each column, in the format's own order.
const MSR: &[&[&str]] = &[
    &["timestamp", "time", "ticks"],
    &["hostname", "host"],
    &["disknumber", "disk"],
    &["type", "operation", "op"],
    &["offset"],
    &["size", "bytes", "length"],
];
const SPC: &[&[&str]] = &[
    &["asu"],
    &["lba"],
    &["size", "bytes", "length"],
    &["opcode", "operation", "op", "type"],
    &["timestamp", "time"],
];

#[derive(Clone)]
pub(super) struct Table {
    pub format: Format,
    /// Where each of the format's columns stands.
    places: Vec<usize>,
    /// Fewer fields than this, and the line was cut short.
    width: usize,
}

impl Table {
    /// In the standard order, for lines like `sample`.
    pub fn standard(format: Format, sample: &Fields) -> Self {
        let (columns, width) = match format {
            // The response time is not needed, but where lines have it, it proves the size whole.
            Format::Msr => (MSR.len(), sample.len().clamp(6, 7)),
            Format::Spc => (SPC.len(), SPC.len()),
            _ => (2, 4),
        };
        Self {
            format,
            places: (0..columns).collect(),
            width,
        }
    }

    /// The format of a damaged line that still has its direction in the right place.
    pub fn resembling(sample: &Fields) -> Option<Self> {
        let word = sample.get(3).filter(|word| direction(word).is_ok())?;
        let format = if word.len() == 1 {
            Format::Spc
        } else {
            Format::Msr
        };
        Some(Self::standard(format, sample))
    }

    /// In the order of `header`, if that names all the columns of a format.
    pub fn from_header(header: &Fields) -> Option<Self> {
        let place = |names: &&[&str]| {
            header.iter().position(|field| {
                let letters = field.iter().copied().filter(u8::is_ascii_alphabetic);
                is_any_of(&letters.collect::<Vec<u8>>(), names)
            })
        };
        let formats = [(Format::Msr, MSR), (Format::Spc, SPC)];
        formats.into_iter().find_map(|(format, columns)| {
            let places: Vec<usize> = columns.iter().map(place).collect::<Option<_>>()?;
            let width = (places.iter().max()? + 2).min(header.len());
            Some(Self {
                format,
                places,
                width,
            })
        })
    }

    pub fn parse<'a>(&self, fields: &Fields<'a>) -> Parsed<'a> {
        let (width, found) = (self.width, fields.len());
        // Other formats are bare numbers too, and only their width tells them from ARC.
        if found < width || (self.format == Format::Arc && found > width) {
            return Err(format!("expected {width} fields, found {found}"));
        }
        let column = |index: usize| fields[self.places[index]];
        Ok(Some(match self.format {
            Format::Msr => Record::new(
                ticks(column(0))?,
                &[column(1), disk_number(column(2), "disk number")?],
                direction(column(3))?,
                whole(column(4), "offset")?,
                whole(column(5), "size")?,
            ),
            Format::Spc => Record::new(
                seconds(column(4))?,
                &[disk_number(column(0), "ASU")?],
                direction(column(3))?,
                sectors(column(1), "LBA")?,
                whole(column(2), "size")?,
            ),
            _ => {
                let offset = sectors(column(0), "first sector")?;
                let len = sectors(column(1), "sector count")?;
                whole(fields[2], "third field")?;
                whole(fields[3], "request number")?;
                Record::new(Duration::ZERO, &[], Kind::Read, offset, len)
            }
        }))
    }
}

/// Windows file time, in units of 100 ns.
fn ticks(field: &[u8]) -> Result<Duration, Problem> {
    const PER_SECOND: u64 = 10_000_000;
    let ticks = whole(field, "timestamp")?;
    let nanos = (ticks % PER_SECOND * 100) as u32;
    Ok(Duration::new(ticks / PER_SECOND, nanos))
}

/// Its significant digits, so that `0`, `00` and `0.0` are one disk.
fn disk_number<'a>(field: &'a [u8], what: &str) -> Result<&'a [u8], Problem> {
    whole(field, what)?;
    let end = field.iter().take_while(|b| b.is_ascii_digit()).count();
    let start = field.iter().take_while(|&&byte| byte == b'0').count();
    Ok(&field[start..end])
}

fn direction(field: &[u8]) -> Result<Kind, Problem> {
    if is_any_of(field, &["read", "r"]) {
        Ok(Kind::Read)
    } else if is_any_of(field, &["write", "w"]) {
        Ok(Kind::Write)
    } else {
        Err(format!("expected Read or Write, not {}", shown(field)))
    }
}

/// Whether a line is a damaged request, not a title or a header.
pub(super) fn looks_like_data(fields: &Fields) -> bool {
    // However it is spelled: `4,096`, `4 096` and `1.3E+17` are numbers too.
    let is_number = |field: &[u8]| {
        let is_word = |byte: &u8| byte.is_ascii_alphabetic() && !b"eE".contains(byte);
        field.first().is_some_and(u8::is_ascii_digit)
            && !field
                .iter()
                .any(|byte| is_word(byte) || b":/-".contains(byte))
    };
    let numbers = fields.iter().filter(|field| is_number(field)).count();
    let starts_with_number = fields.first().is_some_and(|f| digits(f).is_some());
    starts_with_number || (numbers >= 2 && 2 * numbers >= fields.len())
}
