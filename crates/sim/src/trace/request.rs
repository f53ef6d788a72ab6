//! A trace's requests, and the formats that they come in.

use std::fmt;
use std::time::Duration;

use serde::Serialize;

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
