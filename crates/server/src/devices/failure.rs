//! Telling apart the ways in which a device can be of no use.

use std::io::ErrorKind;

use hotplate_device::OpenError;
use hotplate_rbd::Problem;

/// Marks the error of a device that is not there now, but may appear.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Away(pub String);

/// Why an NBD server could not be used.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct NbdFailure(pub std::io::Error);

/// Whether the error is that of a device that may be in good order, but is not ours to use.
pub fn is_out_of_reach(error: &anyhow::Error) -> bool {
    let is_local = match error.downcast_ref() {
        Some(OpenError::InUse { .. }) => true,
        Some(OpenError::Io { cause, .. }) => cause.kind() == ErrorKind::PermissionDenied,
        _ => false,
    };
    let is_newer = matches!(
        error.downcast_ref(),
        Some(hotplate_cache::Error::Flash(
            hotplate_flash::Error::NewerFormat { .. }
        ))
    );
    is_local || is_newer || is_image_in_use(error)
}

/// Whether the error is that of a device that is there but fails, and so may recover.
pub fn is_failing(error: &anyhow::Error) -> bool {
    error.chain().any(|cause| {
        let by_engine = matches!(cause.downcast_ref(), Some(hotplate_cache::Error::Io(_)));
        by_engine
            || cause.is::<hotplate_export::IoError>()
            || cause.is::<std::io::Error>()
            || cause.is::<rustix::io::Errno>()
    })
}

/// Whether another client has the Ceph image.
pub fn is_image_in_use(error: &anyhow::Error) -> bool {
    let problem = error
        .downcast_ref()
        .map(|error: &hotplate_rbd::OpenError| &error.problem);
    matches!(problem, Some(Problem::InUse(_) | Problem::AlreadyOpen))
}
