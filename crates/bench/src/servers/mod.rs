//! The servers that are measured, and the modelled disk behind them.

mod ceph;
mod hotplate;
mod modelled_disk;
mod peers;

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::Result;

pub use self::ceph::Ceph;
pub use self::hotplate::Hotplate;
pub use self::modelled_disk::ModelledDisk;
pub use self::peers::Peer;

/// Makes a file of random bytes, which is durable and in the page cache.
pub fn random_file(folder: &Path, bytes: u64) -> Result<PathBuf> {
    let path = folder.join("disk");
    let mut file = File::create(&path)?;
    io::copy(&mut File::open("/dev/urandom")?.take(bytes), &mut file)?;
    file.sync_all()?;
    Ok(path)
}
