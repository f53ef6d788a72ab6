//! Why a disk fails a request.

use hotplate_device::DeviceError;

/// The longest read or write.
pub const MAX_REQUEST_BYTES: usize = 32 << 20;

#[derive(Clone, Debug, thiserror::Error)]
pub enum IoError {
    #[error("the request reaches past the end of the volume")]
    OutOfRange,
    #[error("the request is longer than {MAX_REQUEST_BYTES} bytes")]
    TooLong,
    #[error("the volume is read-only")]
    ReadOnly,
    #[error("the volume is no longer served")]
    Closed,
    #[error("the data at byte {offset} was lost to damage on flash; overwrite it to use it again")]
    Lost { offset: u64 },
    #[error(transparent)]
    Device(#[from] DeviceError),
    /// No device has failed, but a record that must be kept outside them could not be written.
    #[error(transparent)]
    Unrecorded(DeviceError),
}

impl IoError {
    /// Whether the same request may succeed later, so that its client should try again.
    pub fn is_passing(&self) -> bool {
        match self {
            Self::Device(error) => error.is_passing(),
            other => matches!(other, Self::Unrecorded(_)),
        }
    }

    /// Whether a device ran out of space, which protocols report apart from other errors.
    pub fn is_no_space(&self) -> bool {
        matches!(self, Self::Device(error) | Self::Unrecorded(error) if error.is_no_space())
    }
}

/// Why an attribute of a disk was not stored.
#[derive(Clone, Debug, thiserror::Error)]
pub enum AttributeError {
    #[error(transparent)]
    Io(#[from] IoError),
    /// With the disk's reason.
    #[error("{0}")]
    NoRoom(String),
}
