//! Block traces. A file is read and checked once, and its requests are kept for the replays.

mod blkparse;
mod fields;
mod fio;
mod lines;
mod parser;
mod reader;
mod record;
mod request;
mod spool;
mod summary;
mod tables;

pub use self::request::Format;
pub use self::request::Kind;
pub use self::request::Request;
use crate::error::unreadable;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use lines::Lines;
use parser::{Detected, Parser};
use reader::Intake;
use spool::Spool;
pub use summary::Summary;
use summary::Survey;

use crate::Error;

/// Told how much more of some work is done.
pub type Progress<'a> = &'a (dyn Fn(u64) + Sync);

pub struct Trace {
    summary: Summary,
    source: Source,
}

enum Source {
    Text { spool: Spool, disk_starts: Vec<u64> },
    Made(Vec<Request>),
}

impl Trace {
    /// `progress` counts bytes of the file.
    pub fn open(path: impl AsRef<Path>, progress: Progress) -> Result<Self, Error> {
        let name = path.as_ref().display().to_string();
        let file = File::open(path).map_err(unreadable(&name))?;
        Self::from_stream(&name, file, progress)
    }

    pub fn from_stream(name: &str, stream: impl Read, progress: Progress) -> Result<Self, Error> {
        let trace = name.to_owned();
        let mut lines = Lines::new(Counted(stream, progress)).map_err(unreadable(name))?;
        let parser = match Parser::detect(&mut lines).map_err(unreadable(name))? {
            Detected::Known(parser) => parser,
            Detected::Nothing => return Err(Error::Empty { trace }),
            Detected::Unknown(line, text) => {
                let text = fields::shown(&text);
                return Err(Error::UnknownFormat { trace, line, text });
            }
        };
        let format = parser.format();
        let Intake { survey, spool, .. } = Intake::read(name, lines, parser)?;
        let (summary, disk_starts) = survey.finish(name, Some(format));
        if summary.reads + summary.writes == 0 {
            return Err(Error::Empty { trace });
        }
        if summary.volume_bytes > i64::MAX as u64 {
            let problem =
                format!("the disks of {name} are more than 8 EiB together; split the trace");
            return Err(Error::Invalid(problem));
        }
        let source = Source::Text { spool, disk_starts };
        Ok(Self { summary, source })
    }

    pub fn from_requests(name: &str, requests: Vec<Request>) -> Self {
        let mut survey = Survey::default();
        requests.iter().for_each(|request| survey.add(0, request));
        Self {
            summary: survey.finish(name, None).0,
            source: Source::Made(requests),
        }
    }

    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// From the start. Any number of passes can be under way at once.
    pub fn requests(&self) -> Box<dyn Iterator<Item = Result<Request, Error>> + '_> {
        match &self.source {
            Source::Made(requests) => Box::new(requests.iter().copied().map(Ok)),
            Source::Text { spool, disk_starts } => Box::new(spool.iter().map(|next| {
                let (disk, mut request) = next.map_err(Error::Spool)?;
                request.offset += disk_starts[disk];
                Ok(request)
            })),
        }
    }
}

struct Counted<'a, R>(R, Progress<'a>);

impl<R: Read> Read for Counted<'_, R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.0.read(out).inspect(|&count| self.1(count as u64))
    }
}
