//! The servers that are measured, and the modelled disk behind them.

mod ceph;
mod database;
mod fuse;
pub mod hollow;
mod hotplate;
mod modelled_disk;
mod peers;

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;
use tempfile::NamedTempFile;

pub use self::ceph::Ceph;
pub use self::database::Database;
pub use self::fuse::FuseFile;
pub use self::hotplate::Hotplate;
pub use self::modelled_disk::{ModelledDisk, Transfer};
pub use self::peers::Peer;

/// Makes a file of random bytes, which is durable and in the page cache.
pub fn random_file(folder: &Path, bytes: u64) -> Result<PathBuf> {
    let (mut file, path) = NamedTempFile::new_in(folder.canonicalize()?)?.keep()?;
    let mut piece = vec![0; 1 << 20];
    for start in (0..bytes).step_by(piece.len()) {
        fastrand::fill(&mut piece);
        file.write_all(&piece[..piece.len().min((bytes - start) as usize)])?;
    }
    file.sync_all()?;
    Ok(path)
}
