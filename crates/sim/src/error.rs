//! Why a trace could not be read or replayed.

use std::io;

use crate::Format;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {trace}: {cause}")]
    Io { trace: String, cause: io::Error },
    #[error("{trace}, line {line}: {problem} (read as {format}): {text}")]
    BadLine {
        trace: String,
        line: u64,
        format: Format,
        problem: String,
        text: String,
    },
    #[error(
        "{trace} is not MSR Cambridge CSV, SPC, the ARC format, a fio iolog or blkparse text; \
         line {line} is: {text}"
    )]
    UnknownFormat {
        trace: String,
        line: u64,
        text: String,
    },
    #[error("{trace} holds no reads or writes")]
    Empty { trace: String },
    #[error("the temporary copy of a long trace failed: {0}; set TMPDIR to a folder with room")]
    Spool(io::Error),
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Cache(#[from] hotplate_cache::Error),
}

impl From<hotplate_export::IoError> for Error {
    fn from(error: hotplate_export::IoError) -> Self {
        Self::Cache(error.into())
    }
}

pub(crate) fn unreadable(name: &str) -> impl Fn(io::Error) -> Error {
    |cause| Error::Io {
        trace: name.to_owned(),
        cause,
    }
}
