//! One pass over a trace: its requests in order, on one clock, each with the number of its disk.

use std::time::Duration;

use rustc_hash::FxHashMap;

use super::fields::{Fields, Problem, shown};
use super::lines::Lines;
use super::parser::Parser;
use super::record::Record;
use super::{Format, Kind, Request};
use crate::Error;

const MAX_DISKS: usize = 100_000;
const MAX_TRANSFER: u64 = 4 << 30;
const MAX_OFFSET: u64 = 1 << 56;
/// Longer than anything that the engine waits for, and it keeps a wild timestamp harmless.
const MAX_PAUSE: Duration = Duration::from_secs(3600);
/// A longer step back is the start of another recording, not a line out of order.
const MAX_DISORDER: Duration = Duration::from_secs(10);

pub(super) struct Reader<'a> {
    name: &'a str,
    lines: Lines<'a>,
    parser: Parser,
    clock: Clock,
    disks: Disks,
    /// The request that a flush was put before.
    held: Option<(usize, Request)>,
}

impl<'a> Reader<'a> {
    pub fn new(name: &'a str, lines: Lines<'a>, parser: Parser) -> Self {
        Self {
            name,
            lines,
            disks: Disks {
                ignore_case: parser.format() == Format::Msr,
                ..Disks::default()
            },
            parser,
            clock: Clock::default(),
            held: None,
        }
    }

    pub fn next(&mut self) -> Result<Option<(usize, Request)>, Error> {
        if let Some(held) = self.held.take() {
            return Ok(Some(held));
        }
        loop {
            let next = self.lines.next().map_err(super::unreadable(self.name))?;
            let Some((number, line)) = next else {
                return Ok(None);
            };
            let format = self.parser.format();
            let bad_line = |problem| Error::BadLine {
                trace: self.name.to_owned(),
                line: number,
                format,
                problem,
                text: shown(line),
            };
            let record = self.parser.parse(line).map_err(bad_line)?;
            let Some(record) = record.filter(|r| r.len > 0 || r.kind == Kind::Flush) else {
                continue;
            };
            let time = self.clock.elapsed_at(record.time);
            let flush = (0, Request::new(time, Kind::Flush, 0, 0));
            if record.kind == Kind::Flush {
                return Ok(Some(flush));
            }
            check_bounds(&record).map_err(bad_line)?;
            let disk = self.disks.number(&record.disk).map_err(bad_line)?;
            let request = Request::new(time, record.kind, record.offset, record.len);
            if record.flush_first {
                self.held = Some((disk, request));
                return Ok(Some(flush));
            }
            return Ok(Some((disk, request)));
        }
    }
}

fn check_bounds(
    &Record {
        offset, len, kind, ..
    }: &Record,
) -> Result<(), Problem> {
    if kind != Kind::Discard && len > MAX_TRANSFER {
        return Err(format!("a transfer of {len} bytes is more than 4 GiB"));
    }
    if offset.saturating_add(len) > MAX_OFFSET {
        return Err("the request ends beyond 64 PiB".into());
    }
    Ok(())
}

#[derive(Default)]
struct Clock {
    latest: Option<Duration>,
    elapsed: Duration,
}

impl Clock {
    fn elapsed_at(&mut self, stamp: Duration) -> Duration {
        let latest = self.latest.get_or_insert(stamp);
        self.elapsed += stamp.saturating_sub(*latest).min(MAX_PAUSE);
        if stamp > *latest || *latest - stamp > MAX_DISORDER {
            *latest = stamp;
        }
        self.elapsed
    }
}

/// Numbers the disks in the order they appear.
#[derive(Default)]
struct Disks {
    numbers: FxHashMap<Vec<u8>, usize>,
    name: Vec<u8>,
    ignore_case: bool,
}

impl Disks {
    fn number(&mut self, parts: &Fields) -> Result<usize, Problem> {
        self.name.clear();
        for part in parts {
            self.name.extend_from_slice(part);
            self.name.push(b'\n');
        }
        if self.ignore_case {
            self.name.make_ascii_lowercase();
        }
        if let Some(&number) = self.numbers.get(&self.name) {
            return Ok(number);
        }
        let number = self.numbers.len();
        if number == MAX_DISKS {
            return Err(format!("the trace has more than {MAX_DISKS} disks"));
        }
        self.numbers.insert(self.name.clone(), number);
        Ok(number)
    }
}
