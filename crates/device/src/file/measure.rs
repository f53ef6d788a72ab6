//! A device's present size and change stamp, for callers that cannot wait for one that hangs.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, TryRecvError};
use std::time::Duration;
use std::{io, thread};

use parking_lot::Mutex;

use super::descriptor::Descriptor;
use super::filesystem::{self, ZFS, is_on_local_filesystem};
use super::ioctl;

/// A worker waits this long once for each hang.
const PATIENCE: Duration = Duration::from_millis(100);

type Stamp = Option<String>;

pub(super) struct Measure {
    file: Arc<Descriptor>,
    size: Arc<AtomicU64>,
    source: Source,
}

enum Source {
    BlockDevice,
    /// The kernel answers from memory.
    Inode,
    /// The answer may need the filesystem's server or its disks, so another thread asks.
    Filesystem {
        overdue: Mutex<Option<Receiver<Stamp>>>,
    },
}

impl Measure {
    /// Blocks.
    pub fn new(file: Arc<Descriptor>, regular: bool) -> io::Result<Self> {
        let (source, size) = if !regular {
            (Source::BlockDevice, ioctl::block_device_size(&file)?)
        } else if is_on_local_filesystem(&file) && filesystem::kind_of(&file) != Some(ZFS) {
            (Source::Inode, file.metadata()?.len())
        } else {
            let overdue = Mutex::default();
            (Source::Filesystem { overdue }, file.metadata()?.len())
        };
        let size = Arc::new(size.into());
        Ok(Self { file, size, source })
    }

    /// As last seen.
    pub fn size(&self) -> u64 {
        self.size.load(Relaxed)
    }

    /// Without an answer in time there is no stamp, and the size is the last one seen.
    pub fn again(&self) -> (u64, Stamp) {
        let stamp = match &self.source {
            Source::BlockDevice => {
                if let Ok(size) = ioctl::block_device_size(&self.file) {
                    self.size.store(size, Relaxed);
                }
                None
            }
            Source::Inode => stat(&self.file, &self.size),
            Source::Filesystem { overdue } => self.stat_elsewhere(&mut overdue.lock()),
        };
        (self.size(), stamp)
    }

    fn stat_elsewhere(&self, overdue: &mut Option<Receiver<Stamp>>) -> Stamp {
        if overdue.as_ref().map(Receiver::try_recv) == Some(Err(TryRecvError::Empty)) {
            return None;
        }
        *overdue = None;
        let (file, size) = (self.file.clone(), self.size.clone());
        let (answer, answered) = mpsc::channel();
        let ask = move || answer.send(stat(&file, &size));
        thread::Builder::new().name("stat".into()).spawn(ask).ok()?;
        let stamp = answered.recv_timeout(PATIENCE);
        if stamp == Err(RecvTimeoutError::Timeout) {
            *overdue = Some(answered);
        }
        stamp.ok()?
    }
}

fn stat(file: &File, size: &AtomicU64) -> Stamp {
    let metadata = file.metadata().ok()?;
    size.store(metadata.len(), Relaxed);
    Some(format!("{}.{:09}", metadata.mtime(), metadata.mtime_nsec()))
}
