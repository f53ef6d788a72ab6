//! Block traces. A file is checked whole when it is opened, and streamed again for each replay.

mod blkparse;
mod fields;
mod fio;
mod lines;
mod parser;
mod reader;
mod record;
mod summary;
mod tables;

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;
use std::{fmt, iter};

use serde::Serialize;

use lines::Lines;
use parser::{Detected, Parser};
use reader::Reader;
pub use summary::Summary;
use summary::Survey;

use crate::Error;

/// Told how much more of some work is done.
pub type Progress<'a> = &'a (dyn Fn(u64) + Sync);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Msr,
    Spc,
    Arc,
    Fio,
    Blkparse,
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Msr => "MSR Cambridge CSV",
            Self::Spc => "SPC",
            Self::Arc => "ARC format",
            Self::Fio => "fio iolog",
            Self::Blkparse => "blkparse text",
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
    /// A write with FUA.
    DurableWrite,
    Flush,
    Discard,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// Since the first request. It never decreases.
    pub time: Duration,
    pub kind: Kind,
    /// In bytes, in the one volume that holds all the trace's disks.
    pub offset: u64,
    pub len: u64,
}

impl Request {
    pub fn new(time: Duration, kind: Kind, offset: u64, len: u64) -> Self {
        Self {
            time,
            kind,
            offset,
            len,
        }
    }
}

pub struct Trace {
    summary: Summary,
    source: Source,
}

enum Source {
    File {
        file: File,
        parser: Parser,
        disk_starts: Vec<u64>,
    },
    Memory(Vec<Request>),
}

impl Trace {
    /// `progress` counts bytes of the file.
    pub fn open(path: impl AsRef<Path>, progress: Progress) -> Result<Self, Error> {
        let name = path.as_ref().display().to_string();
        let file = File::open(path).map_err(unreadable(&name))?;
        if file.metadata().map_err(unreadable(&name))?.is_file() {
            Self::survey(&name, file, progress)
        } else {
            Self::from_stream(&name, file, progress)
        }
    }

    /// For what can be read only once, such as a pipe. It is copied to a temporary file.
    pub fn from_stream(name: &str, stream: impl Read, progress: Progress) -> Result<Self, Error> {
        let spool = || {
            let mut copy = tempfile::tempfile()?;
            // Reading as it is copied stops early at what is no text, such as a whole disk.
            let mut lines = Lines::new(Tee(stream, &mut copy))?;
            while lines.next()?.is_some() {}
            drop(lines);
            Ok(copy)
        };
        Self::survey(name, spool().map_err(unreadable(name))?, progress)
    }

    pub fn from_requests(name: &str, requests: Vec<Request>) -> Self {
        let mut survey = Survey::default();
        requests.iter().for_each(|request| survey.add(0, request));
        Self {
            summary: survey.finish(name, None).0,
            source: Source::Memory(requests),
        }
    }

    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// From the start. Any number of passes can be under way at once.
    pub fn requests(&self) -> Box<dyn Iterator<Item = Result<Request, Error>> + '_> {
        let (file, parser, disk_starts) = match &self.source {
            Source::Memory(requests) => return Box::new(requests.iter().copied().map(Ok)),
            Source::File {
                file,
                parser,
                disk_starts,
            } => (file, parser, disk_starts),
        };
        let name = &self.summary.name;
        let mut reader = match lines(name, file, &|_| ()) {
            Ok(lines) => Reader::new(name, lines, parser.clone()),
            Err(error) => return Box::new(iter::once(Err(error))),
        };
        let next = move || {
            let changed = || Error::Invalid(format!("{name} changed while it was being read"));
            let (disk, mut request) = reader.next()?.ok_or_else(changed)?;
            request.offset += disk_starts.get(disk).ok_or_else(changed)?;
            Ok(request)
        };
        // A trace that is still being recorded ends where it did when it was opened.
        Box::new(iter::repeat_with(next).take(self.summary.requests as usize))
    }

    fn survey(name: &str, file: File, progress: Progress) -> Result<Self, Error> {
        let trace = name.to_owned();
        for stage in blkparse::STAGES {
            let detected = Parser::detect(lines(name, &file, &|_| ())?, stage);
            let parser = match detected.map_err(unreadable(name))? {
                Detected::Known(parser) => parser,
                Detected::Nothing => break,
                Detected::Unknown(line, text) => {
                    let text = fields::shown(&text);
                    return Err(Error::UnknownFormat { trace, line, text });
                }
            };
            let mut survey = Survey::default();
            let mut reader = Reader::new(name, lines(name, &file, progress)?, parser.clone());
            while let Some((disk, request)) = reader.next()? {
                survey.add(disk, &request);
            }
            drop(reader);
            let (summary, disk_starts) = survey.finish(name, Some(parser.format()));
            if summary.volume_bytes > i64::MAX as u64 {
                let problem = format!("the disks of {name} are more than 8 EiB together");
                return Err(Error::Invalid(problem));
            }
            if summary.reads + summary.writes > 0 {
                let source = Source::File {
                    file,
                    parser,
                    disk_starts,
                };
                return Ok(Self { summary, source });
            }
            if parser.format() != Format::Blkparse {
                break;
            }
        }
        Err(Error::Empty { trace })
    }
}

fn unreadable(name: &str) -> impl Fn(io::Error) -> Error {
    |cause| Error::Io {
        trace: name.to_owned(),
        cause,
    }
}

fn lines<'a>(name: &str, file: &'a File, progress: Progress<'a>) -> Result<Lines<'a>, Error> {
    let pass = Pass {
        file,
        position: 0,
        progress,
    };
    Lines::new(pass).map_err(unreadable(name))
}

/// Reads a file without moving its shared position.
struct Pass<'a> {
    file: &'a File,
    position: u64,
    progress: Progress<'a>,
}

impl Read for Pass<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(out, self.position)?;
        self.position += count as u64;
        (self.progress)(count as u64);
        Ok(count)
    }
}

struct Tee<'a, R>(R, &'a mut File);

impl<R: Read> Read for Tee<'_, R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(out)?;
        io::Write::write_all(self.1, &out[..count]).map_err(|error| {
            io::Error::other(format!("its temporary copy failed ({error}); set TMPDIR"))
        })?;
        Ok(count)
    }
}
