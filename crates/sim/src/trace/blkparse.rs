//! blkparse's default output: `major,minor cpu sequence seconds pid action RWBS [sector + count]`.

use super::Kind;
use super::fields::{Fields, digits, is_any_of, seconds, sectors, shown};
use super::record::{Parsed, Record};

/// Each request is logged at several stages, and one of them is replayed: queued, or if a
/// filter left that out, issued to the driver, or completed.
const STAGES: [&str; 3] = ["Q", "D", "C"];

#[derive(Clone, Default)]
pub(super) struct Events {
    /// The earliest of `STAGES` seen so far.
    stage: Option<usize>,
    in_statistics: bool,
}

/// The fields after the device, if the line starts with one.
fn after_device<'a, 'f>(fields: &'f Fields<'a>) -> Option<&'f [&'a [u8]]> {
    let first = fields.first()?;
    match first.iter().position(|&byte| byte == b',') {
        Some(comma) => {
            digits(&first[..comma]).and(digits(&first[comma + 1..]))?;
            Some(&fields[1..])
        }
        // Its comma has become a semicolon.
        None => {
            let (major, minor, time) = (first, fields.get(1)?, fields.get(4)?);
            digits(major).and(digits(minor))?;
            digits(time).is_none().then(|| &fields[2..])
        }
    }
}

impl Events {
    pub fn is_event(fields: &Fields) -> bool {
        let Some([cpu, _, time, _, action, _, ..]) = after_device(fields) else {
            return false;
        };
        digits(cpu).is_some() && seconds(time).is_ok() && is_action(action)
    }

    pub fn parse<'a>(&mut self, fields: &Fields<'a>) -> Parsed<'a> {
        let Some(event) = after_device(fields) else {
            return self.skip_commentary(fields);
        };
        let [_cpu, _sequence, time, _pid, action, rwbs, rest @ ..] = event else {
            return Err("the event is cut short".into());
        };
        self.in_statistics = false;
        let time = seconds(time)?;
        if !is_action(action) {
            return Err(format!("unknown action {}", shown(action)));
        }
        let stage = STAGES.iter().position(|stage| is_any_of(action, &[stage]));
        if stage.is_none() || (self.stage.is_some() && stage > self.stage) {
            return Ok(None);
        }
        // An F before the direction is a flush, and one after it is FUA.
        let letter = |index: usize| rwbs.get(index).map(u8::to_ascii_uppercase);
        let flush_first = letter(0) == Some(b'F');
        let direction = usize::from(flush_first);
        let kind = match letter(direction) {
            Some(b'R') => Some(Kind::Read),
            Some(b'W') if letter(direction + 1) == Some(b'F') => Some(Kind::DurableWrite),
            Some(b'W') => Some(Kind::Write),
            Some(b'D') => Some(Kind::Discard),
            Some(b'N' | b'F' | b'S') | None => None,
            Some(_) => return Err(format!("unknown kind of request {}", shown(rwbs))),
        };
        let (offset, len) = match rest {
            [sector, b"+", count, ..] => (sectors(sector, "sector")?, sectors(count, "length")?),
            // No data, or a SCSI command that is passed through.
            [.., last] if last.ends_with(b"]") && !rest.contains(&&b"+"[..]) => (0, 0),
            _ => return Err("expected `sector + length`".into()),
        };
        let disk = &fields[..fields.len() - event.len()];
        let kind = kind.filter(|_| len > 0);
        Ok(kind
            .or(flush_first.then_some(Kind::Flush))
            .map(|kind| Record {
                flush_first,
                starts_over: std::mem::replace(&mut self.stage, stage) != stage,
                ..Record::new(time, disk, kind, offset, len)
            }))
    }

    /// `Input file ... added`, and the statistics under headings such as `CPU0 (8,0):`.
    fn skip_commentary<'a>(&mut self, fields: &Fields) -> Parsed<'a> {
        let starts_with = |words| fields.first().is_some_and(|word| is_any_of(word, words));
        self.in_statistics |= fields.last().is_some_and(|last| last.ends_with(b"):"))
            || starts_with(&["reads", "throughput"])
            || matches!(fields[..], [_, .., [b'(', .., b')']]);
        if self.in_statistics || starts_with(&["input"]) {
            return Ok(None);
        }
        Err("expected an event, starting with a device such as `8,0`".into())
    }
}

fn is_action(field: &[u8]) -> bool {
    let known = |letter: &u8| b"ABCDFGIMPQRSTUX".contains(&letter.to_ascii_uppercase());
    field.len() <= 2 && field.iter().all(known)
}
