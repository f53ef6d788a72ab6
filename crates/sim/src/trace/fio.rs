//! fio's iolog, versions 2 and 3: `[microseconds] file action [offset length]`. See fio(1).

use std::time::Duration;

use super::Kind;
use super::fields::{Fields, digits, is_any_of, shown, whole};
use super::record::{Parsed, Record};

const ACTIONS: [(&[&str], Option<Kind>); 5] = [
    (&["read"], Some(Kind::Read)),
    (&["write"], Some(Kind::Write)),
    (&["trim"], Some(Kind::Discard)),
    (&["sync", "datasync"], Some(Kind::Flush)),
    (&["wait", "sync_file_range"], None),
];

#[derive(Clone)]
pub(super) struct Iolog {
    /// Version 3. In version 2 time passes by `wait`.
    timestamps: bool,
    waited: Duration,
}

impl Iolog {
    fn new(timestamps: bool) -> Self {
        let waited = Duration::ZERO;
        Self { timestamps, waited }
    }

    pub fn from_header(fields: &Fields) -> Option<Self> {
        let [fio, _, version @ (b"2" | b"3"), iolog] = fields[..] else {
            return None;
        };
        let is_header = is_any_of(fio, &["fio"]) && is_any_of(iolog, &["iolog"]);
        is_header.then(|| Self::new(version == b"3"))
    }

    /// For a log that has lost its header, and has lines like `sample`.
    pub fn like(sample: &Fields) -> Option<Self> {
        let timestamps = sample.len() > 4 && digits(sample[0]).is_some();
        // Other tables end in an action and two numbers too, but have no path.
        let is_path = sample.get(usize::from(timestamps))?.contains(&b'/');
        is_path.then(|| Self::new(timestamps))
    }

    pub fn parse<'a>(&mut self, fields: &Fields<'a>) -> Parsed<'a> {
        // fio appends to an existing log.
        if let Some(next) = Self::from_header(fields) {
            *self = next;
            return Ok(None);
        }
        let (time, rest) = match &fields[..] {
            [time, rest @ ..] if self.timestamps => {
                (Duration::from_micros(whole(time, "timestamp")?), rest)
            }
            rest => (self.waited, rest),
        };
        // From the right, because a file's name may have spaces.
        let (file, action, offset, len) = match rest {
            [_, .., action] if is_any_of(action, &["add", "open", "close", "unlink"]) => {
                return Ok(None);
            }
            [file @ .., action, offset, len] if !file.is_empty() => (file, action, offset, len),
            _ => return Err("expected a file, an action, an offset and a length".into()),
        };
        let known = ACTIONS.iter().find(|(names, _)| is_any_of(action, names));
        let (_, kind) = known.ok_or_else(|| format!("unknown action {}", shown(action)))?;
        let (offset, len) = (whole(offset, "offset")?, whole(len, "length")?);
        if is_any_of(action, &["wait"]) {
            self.waited = self.waited.saturating_add(Duration::from_micros(offset));
        }
        Ok(kind.map(|kind| Record::new(time, file, kind, offset, len)))
    }
}
