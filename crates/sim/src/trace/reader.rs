//! Reading a trace: its requests in order, on one clock, each with the number of its disk.

use std::time::Duration;

use rustc_hash::FxHashMap;

use super::fields::{Fields, Problem, shown};
use super::lines::Lines;
use super::parser::Parser;
use super::record::Record;
use super::spool::Spool;
use super::summary::Survey;
use super::{Format, Kind, Request};
use crate::Error;

const MAX_DISKS: usize = 100_000;
const MAX_DISK_NAME: usize = 4096;
const MAX_TRANSFER: u64 = 4 << 30;
const MAX_OFFSET: u64 = 1 << 56;
/// Longer than anything that the engine waits for, and it keeps a wild timestamp harmless.
const MAX_PAUSE: Duration = Duration::from_secs(3600);
/// A longer step back is the start of another recording, not a line out of order.
const MAX_DISORDER: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Intake {
    pub survey: Survey,
    pub spool: Spool,
    clock: Clock,
    disks: Disks,
}

impl Intake {
    pub fn read(name: &str, mut lines: Lines, mut parser: Parser) -> Result<Self, Error> {
        let (mut intake, format) = (Self::default(), parser.format());
        while let Some((number, line)) = lines.next().map_err(crate::error::unreadable(name))? {
            let bad_line = |problem| Error::BadLine {
                trace: name.to_owned(),
                line: number,
                format,
                problem,
                text: shown(line),
            };
            let record = parser.parse(line).map_err(bad_line)?;
            let Some(record) = record.filter(|r| r.len > 0 || r.kind == Kind::Flush) else {
                continue;
            };
            if record.starts_over {
                intake = Self::default();
            }
            let time = intake.clock.elapsed_at(record.time);
            if record.flush_first || record.kind == Kind::Flush {
                intake.add(0, Request::new(time, Kind::Flush, 0, 0))?;
            }
            if record.kind != Kind::Flush {
                check_bounds(&record).map_err(bad_line)?;
                let disk = intake.disks.number(&record.disk, format);
                let request = Request::new(time, record.kind, record.offset, record.len);
                intake.add(disk.map_err(bad_line)?, request)?;
            }
        }
        Ok(intake)
    }

    fn add(&mut self, disk: usize, request: Request) -> Result<(), Error> {
        self.survey.add(disk, &request);
        self.spool.push(disk, &request).map_err(Error::Spool)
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
}

impl Disks {
    fn number(&mut self, parts: &Fields, format: Format) -> Result<usize, Problem> {
        self.name.clear();
        for part in parts {
            self.name.extend_from_slice(part);
            self.name.push(b'\n');
        }
        if self.name.len() > MAX_DISK_NAME {
            return Err(format!(
                "the name of the disk has more than {MAX_DISK_NAME} bytes"
            ));
        }
        if format == Format::Msr {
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
