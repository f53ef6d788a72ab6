//! Why an image cannot be opened.

use std::io;

use crate::{Occupant, RbdUrl};

#[derive(Debug, thiserror::Error)]
#[error("{url}: {problem}")]
pub struct OpenError {
    pub url: String,
    pub problem: Problem,
}

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error(
        "Ceph's libraries, version 16 or later, cannot be loaded ({0}); install the package librbd1"
    )]
    NoLibrary(String),
    #[error("cannot read Ceph's configuration {path}: {cause}; name another with ?conf=FILE")]
    Configuration { path: String, cause: io::Error },
    #[error(
        "cannot log in to Ceph: {0}; check ?user=NAME and ?keyring=FILE, and that the monitors \
         in the configuration can be reached"
    )]
    Login(io::Error),
    #[error("there is no such pool; `ceph osd pool ls` lists them")]
    NoPool,
    #[error("there is no such image; make it with `rbd create --size SIZE {0}`")]
    NoImage(String),
    #[error("the image cannot be locked; run `rbd feature enable {0} exclusive-lock`")]
    NoLockFeature(String),
    #[error(
        "the image or its pool overrides {option}, which must be {needed}; take that out with \
         `rbd config image remove` or `rbd config pool remove`"
    )]
    Overridden {
        option: &'static str,
        needed: &'static str,
    },
    #[error("the image is given twice; the flash and each origin need their own")]
    AlreadyOpen,
    #[error("the image is in use by {0}; {remedy}", remedy = .0.remedy())]
    InUse(Occupant),
    #[error(
        "the image is a mirror that is not primary, which only rbd-mirror may write; serve the \
         primary, or run `rbd mirror image promote {0}`"
    )]
    NotPrimary(String),
    #[error(
        "Ceph does not let this user do that ({cause}); it needs the capabilities mon 'profile \
         rbd' and osd 'profile rbd pool={pool}'"
    )]
    Forbidden { pool: String, cause: io::Error },
    #[error(
        "cannot blocklist its last holder, {client} at {address}: {cause}; the Ceph user needs \
         the capability mon 'profile rbd'"
    )]
    CannotFence {
        client: String,
        address: String,
        cause: io::Error,
    },
    #[error(
        "nobody holds the image, but Ceph refuses its lock: {0}; see `rbd info` and `rbd status`"
    )]
    LockRefused(io::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl OpenError {
    /// Any of a dozen calls may be the first to find the image gone, or a capability missing.
    pub(crate) fn new(url: &RbdUrl, problem: Problem) -> Self {
        let problem = match problem {
            Problem::Io(cause) if cause.kind() == io::ErrorKind::NotFound => {
                Problem::NoImage(url.image_spec())
            }
            Problem::Io(cause) if cause.kind() == io::ErrorKind::PermissionDenied => {
                let pool = url.pool.pool.clone();
                Problem::Forbidden { pool, cause }
            }
            other => other,
        };
        let url = url.to_string();
        Self { url, problem }
    }
}
