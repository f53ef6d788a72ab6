//! Why an image cannot be opened.

use std::io;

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
    #[error(
        "the image is in use by {0}; stop that first, or make this a waiting gateway with `serve \
         --wait-to-take-over`"
    )]
    InUse(String),
    #[error(transparent)]
    Io(#[from] io::Error),
}
