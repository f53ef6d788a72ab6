//! What a front end serves.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Acquire};
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use hotplate_device::{Extent, Zeroing};
use serde::{Deserialize, Serialize};

use crate::{AttributeError, IoError, Payload};

pub type DiskFuture<'a, T, E = IoError> = BoxFuture<'a, Result<T, E>>;

/// Changes bytes that were read, and says whether they are to be written back.
pub type Edit<'a> = &'a mut (dyn FnMut(&mut [u8]) -> bool + Send);

/// Front ends reach a disk through a [`Client`](crate::Client), which has checked that each range
/// lies within the disk, and that the disk is writable for a change. Nothing needs to be aligned.
///
/// A change that is `durable` survives a power cut once it has returned. Dropping a request's
/// future is safe, but a change may then still land.
pub trait Disk: Send + Sync + 'static {
    fn name(&self) -> &str;

    /// Must be cheap enough to call for every request.
    fn info(&self) -> DiskInfo;

    /// Appends the data to `out` if that takes no waiting and no allocation.
    fn try_read(&self, bytes: Range<u64>, out: &mut Vec<Bytes>) -> bool;

    fn read<'a>(&'a self, bytes: Range<u64>, patience: Patience<'a>) -> DiskFuture<'a, Vec<Bytes>>;

    /// Makes a write that need not be durable, if that takes no waiting. Otherwise gives it back.
    fn try_write(&self, payload: Payload) -> Result<(), Payload>;

    fn write<'a>(
        &'a self,
        payload: Payload,
        durable: bool,
        patience: Patience<'a>,
    ) -> DiskFuture<'a, ()>;

    /// Reads, edits and writes the range with no other write in between. Returns what `edit` did.
    fn modify<'a>(
        &'a self,
        bytes: Range<u64>,
        edit: Edit<'a>,
        durable: bool,
        patience: Patience<'a>,
    ) -> DiskFuture<'a, bool>;

    /// False if the disk has declined.
    fn erase<'a>(
        &'a self,
        bytes: Range<u64>,
        how: Erasure,
        durable: bool,
        patience: Patience<'a>,
    ) -> DiskFuture<'a, bool>;

    /// Makes durable every write that has been acknowledged to any client.
    fn flush<'a>(&'a self, patience: Patience<'a>) -> DiskFuture<'a, ()>;

    /// Whether the range starts with a hole, and for how long that stays so. Data when in doubt.
    fn extent(&self, bytes: Range<u64>) -> DiskFuture<'_, Extent>;

    /// Says that the range will be read soon.
    fn prefetch<'a>(&'a self, bytes: Range<u64>, patience: Patience<'a>) -> DiskFuture<'a, ()>;

    /// Says that a client's session has ended in an orderly way.
    fn note_logout(&self);

    /// A small text that is kept with the disk, through restarts and take-overs.
    fn attribute(&self, key: &str) -> Option<String>;

    /// Sets or removes an attribute, durably.
    fn set_attribute<'a>(
        &'a self,
        key: &'a str,
        value: Option<String>,
    ) -> DiskFuture<'a, (), AttributeError>;

    /// Keeps the write cache from being more than `limit`, whatever the settings say, also after a
    /// restart. This is for a client that turns it off, and sends no flushes from then on.
    fn limit_write_cache(&self, limit: WriteCache) -> DiskFuture<'_, (), AttributeError>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DiskInfo {
    /// Random and permanent.
    pub id: u128,
    /// In bytes, and not always a multiple of the sector.
    pub size: u64,
    pub sector_size: u32,
    pub block_size: u32,
    pub read_only: bool,
    /// The setting, or less if a client has asked for that.
    pub write_cache: WriteCache,
    /// Whether the setting lets a client have any but `Off`.
    pub may_cache_writes: bool,
    /// Whether a discarded range reads as zeroes. If not, it may hold anything until it is written.
    pub discard_zeroes: bool,
}

/// From the least caching to the most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum WriteCache {
    /// Every write is durable when it is acknowledged, and clients are told that they need not flush.
    Off,
    /// Every write is durable when it is acknowledged, since clients can outlive
    /// a crash of the server without noticing it (invariant 11).
    #[default]
    Auto,
    /// A write is durable at the next flush.
    On,
}

/// A change that carries no data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Erasure {
    Zero(Zeroing),
    /// The disk declines unless it can zero much faster than it writes.
    ZeroFast,
    /// Without `discard_zeroes` it leaves any contents, and the disk may decline it.
    Discard,
}

/// How long a request waits for a device that is away, before it fails.
#[derive(Clone, Copy, Default)]
pub struct Patience<'a> {
    /// Counted from the first error.
    pub longest: Duration,
    /// Either says that nobody waits for the request any more.
    pub(crate) stops: [Option<&'a AtomicBool>; 2],
}

impl Patience<'_> {
    /// Whether the client has left, or has given the request up.
    pub fn is_withdrawn(&self) -> bool {
        self.stops.iter().flatten().any(|stop| stop.load(Acquire))
    }
}
