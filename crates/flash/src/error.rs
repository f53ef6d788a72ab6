//! Why a flash cannot be used, or has stopped working.

use hotplate_device::DeviceError;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Device(#[from] DeviceError),
    /// The ledger could not be written.
    #[error(transparent)]
    Unrecorded(DeviceError),
    /// Another server has the cache, or this one did not finish opening it.
    #[error("the flash is no longer in use")]
    Halted,
    #[error("flash {device} holds data that is not hotplate's")]
    Foreign { device: String },
    #[error("flash {device} has a newer format ({needs}) than this hotplate reads")]
    NewerFormat { device: String, needs: String },
    #[error("this copy of the cache is out of date: {newer} has gone on without it")]
    Superseded { newer: String },
    #[error("flash {device} is damaged: {what}")]
    Damaged { device: String, what: String },
    #[error("flash {device} {reason}")]
    Unfit { device: String, reason: Unfit },
    #[error(
        "the flash has {has} bytes for its volumes' names and reservations, and these need {needs}"
    )]
    CatalogFull { has: u64, needs: usize },
    #[error("the cache lacks {}, which may hold dirty data", names.join(" and "))]
    MembersMissing { names: Vec<String> },
    #[error("flash {device} has {bytes} bytes of dirty data that cannot be read")]
    Stranded { device: String, bytes: u64 },
    #[error(
        "the other devices have no room to note the loss of the {bytes} bytes on flash {device}"
    )]
    TooMuchLost { device: String, bytes: u64 },
    #[error("the mirror must be current for that")]
    MirrorNotCurrent,
    #[error("it has been erased")]
    MirrorErased,
    /// The ledger's words, which say what to do too.
    #[error("{0}")]
    Objection(String),
    #[error("a flash is being filled from the mirror already")]
    BeingFilled,
    #[error("the copies are changing")]
    CopiesChanging,
}

/// What keeps a device from being a copy of the cache.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unfit {
    #[error("is read-only")]
    ReadOnly,
    #[error("is too small: it has {size} bytes and needs at least {least_mib} MiB")]
    TooSmall { size: u64, least_mib: u64 },
    #[error("has more than {most} blocks")]
    TooManyBlocks { most: u64 },
    #[error("cannot have chunks of {bytes} bytes")]
    ChunkSize { bytes: u32 },
    #[error("was formatted with {}K blocks, not {}K", has / 1024, wanted / 1024)]
    BlockSize { has: usize, wanted: usize },
    #[error("is a mirror that was never completed")]
    Incomplete,
    #[error("is not freshly formatted")]
    Used,
    #[error("is read-only, and cannot hold the second copy")]
    ReadOnlyMirror,
    #[error("is too small for the second copy: it has {size} bytes and needs {needs}")]
    SmallMirror { size: u64, needs: u64 },
    #[error("belongs to another cache than flash {other}")]
    OtherCache { other: String },
    #[error("is a copy of flash {other}")]
    Duplicate { other: String },
    #[error("would be one too many: a cache has at most {most} devices")]
    TooManyMembers { most: usize },
    #[error("would need more room than the mirror has left")]
    NoRoomOnMirror,
    #[error("would divide the cache into too many pieces")]
    TooOftenGrown,
    #[error("is not part of the cache")]
    NoMember,
    #[error("is the only device of the cache that works")]
    LastMember,
    #[error("cannot be used")]
    Missing,
}

impl Unfit {
    pub fn of(self, device: &str) -> Error {
        Error::Unfit {
            device: device.to_owned(),
            reason: self,
        }
    }
}
