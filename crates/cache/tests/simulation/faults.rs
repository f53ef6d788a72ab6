//! The ways in which devices misbehave during one life of the server.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use hotplate_device::Operation::{Flush, Read, Write, Zero};
use hotplate_device::{Buf, Device, DeviceInfo, Effect, Fault, IoFuture, Media, Zeroing};

use crate::model::{ORIGINAL, SECTOR, Value};
use crate::setup::{METADATA_BYTES, Setup, pick};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weather {
    Fair,
    Stalls,
    OriginErrors,
    OriginFull,
    OriginOutage,
    /// Some changes and flushes take minutes, and land long after they were given up.
    OriginHangs,
    /// The same, while other flushes fail and drop what they should have saved.
    OriginHangsAndForgets,
    FlashErrors,
    FlashFull,
    FlashDies,
    /// One of several SSDs, until the next life. It costs no data.
    MemberDies,
    BitRot,
    MisdirectedWrites,
}

impl Weather {
    pub fn draw(rng: &mut Rng) -> Self {
        use Weather::*;
        pick(
            rng,
            &[
                Fair,
                Fair,
                Stalls,
                OriginErrors,
                OriginErrors,
                OriginFull,
                OriginOutage,
                FlashErrors,
                FlashErrors,
                FlashFull,
                FlashDies,
                MemberDies,
                BitRot,
                MisdirectedWrites,
            ],
        )
    }

    pub fn fails_requests(self) -> bool {
        !matches!(
            self,
            Self::Fair | Self::Stalls | Self::OriginHangs | Self::BitRot | Self::MisdirectedWrites
        )
    }

    pub fn fails_flash(self) -> bool {
        matches!(self, Self::FlashErrors | Self::FlashFull | Self::FlashDies)
    }

    /// Whether dirty data may become unreadable. It must then fail, not come back stale.
    pub fn destroys_data(self) -> bool {
        matches!(
            self,
            Self::FlashErrors | Self::FlashDies | Self::BitRot | Self::MisdirectedWrites
        )
    }

    /// Sets in once the cache is open.
    pub fn arrive(self, rng: &mut Rng, setup: &Setup, flash: &Media, origins: &[Media]) {
        let everything = [Read, Write, Zero, Flush];
        let origin = &origins[rng.usize(..origins.len())];
        let often = pick(rng, &[0.01, 0.05, 0.3]);
        // With several SSDs, or one that has grown, there is metadata further on too.
        let end = if setup.is_pooled {
            flash.size().min(setup.flash_size(10))
        } else {
            flash.size()
        };
        let data = METADATA_BYTES.next_multiple_of(setup.chunk_size().into())..end;
        let soon = rng.u64(..60);
        match self {
            Self::Fair => {}
            Self::Stalls => {
                for media in [flash, origin] {
                    media.inject(
                        Fault::new(
                            &everything,
                            Effect::Stall(Duration::from_millis(rng.u64(1..3000))),
                        )
                        .with_probability(often),
                    );
                }
            }
            Self::OriginErrors | Self::FlashErrors => {
                let media = if self == Self::OriginErrors {
                    origin
                } else {
                    flash
                };
                media.inject(Fault::new(&[Flush], Effect::LoseUnflushed).with_probability(often));
                media.inject(
                    Fault::new(&everything, Effect::Error)
                        .with_probability(pick(rng, &[0.0, often / 2.0])),
                );
            }
            Self::OriginFull => origin.inject(
                Fault::new(&[Write], Effect::NoSpace)
                    .within(rng.u64(..origin.size())..u64::MAX)
                    .after(soon),
            ),
            Self::OriginOutage => origin.inject(
                Fault::new(
                    &everything,
                    pick(rng, &[Effect::Error, Effect::Unreachable]),
                )
                .after(soon)
                .times(rng.u64(1..200)),
            ),
            Self::OriginHangs | Self::OriginHangsAndForgets => {
                let hang = Effect::Stall(Duration::from_secs(rng.u64(2..120)));
                origin.inject(
                    Fault::new(&[Write, Zero, Flush], hang)
                        .with_probability(pick(rng, &[0.05, 0.3, 1.0]))
                        .after(soon / 4)
                        .times(rng.u64(1..20)),
                );
                if self == Self::OriginHangsAndForgets {
                    origin
                        .inject(Fault::new(&[Flush], Effect::LoseUnflushed).with_probability(0.5));
                }
            }
            Self::FlashFull => flash.inject(Fault::new(&[Write], Effect::NoSpace).after(soon)),
            Self::FlashDies => flash.inject(Fault::new(&everything, Effect::Error).after(soon)),
            Self::MemberDies => {
                let (effect, what) = (
                    pick(rng, &[Effect::Error, Effect::Error, Effect::Hold]),
                    pick(rng, &[0, 1]),
                );
                flash.inject(Fault::new(&everything[what..], effect).after(soon));
            }
            Self::BitRot | Self::MisdirectedWrites if data.is_empty() => {}
            Self::BitRot => (0..rng.usize(1..20))
                .for_each(|_| flash.flip_bit(rng.u64(data.clone()), rng.u8(..8))),
            Self::MisdirectedWrites => {
                let to = rng.u64(data.clone()) / 4096 * 4096;
                flash.inject(
                    Fault::new(&[Write], Effect::Misdirect { to })
                        .within(data)
                        .with_probability(often / 2.0),
                );
            }
        }
    }
}

/// A device with one thing about it changed.
pub struct Wrapped {
    pub inner: Arc<dyn Device>,
    pub change: Change,
}

pub enum Change {
    IgnoresFlushes,
    /// The origin of this volume. It must never be sent what it held from the start (invariant 8).
    RefusesCleanData {
        volume: usize,
    },
}

impl Device for Wrapped {
    fn info(&self) -> DeviceInfo {
        self.inner.info()
    }

    fn read(&self, offset: u64, bufs: Vec<Buf>) -> IoFuture<'_, Vec<Buf>> {
        self.inner.read(offset, bufs)
    }

    fn write(&self, offset: u64, data: Vec<Bytes>) -> IoFuture<'_, ()> {
        if let Change::RefusesCleanData { volume } = self.change {
            for (sector, bytes) in
                (offset / SECTOR as u64..).zip(data.iter().flat_map(|piece| piece.chunks(SECTOR)))
            {
                assert_ne!(
                    Value::of(bytes, volume, sector),
                    ORIGINAL,
                    "clean sector {sector} is written back"
                );
            }
        }
        self.inner.write(offset, data)
    }

    fn zero(&self, offset: u64, len: u64, how: Zeroing) -> IoFuture<'_, ()> {
        self.inner.zero(offset, len, how)
    }

    fn zeroing_discards(&self) -> bool {
        self.inner.zeroing_discards()
    }

    fn discard(&self, offset: u64, len: u64) -> IoFuture<'_, bool> {
        self.inner.discard(offset, len)
    }

    fn flush(&self) -> IoFuture<'_, ()> {
        match self.change {
            Change::IgnoresFlushes => Box::pin(async { Ok(()) }),
            Change::RefusesCleanData { .. } => self.inner.flush(),
        }
    }
}
