//! The standby's copy of the cache, as the primary sees it.
//!
//! Where flushes are acknowledged from memory, each superblock is marked on its way to the device,
//! and the marks are only taken off once everything is persisted. A crash leaves them on.
//! While the copy leads, it is the only one, so it is not marked and every flush is persisted.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use hotplate_device::{Buf, Device, DeviceInfo, IoFuture, Zeroing};
use hotplate_flash::{Role, SUPERBLOCK_OFFSETS, mark_volatile, role_in};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::write_behind::WriteBehind;

const SECTOR: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Acknowledge {
    /// Once the device has the writes.
    Persisted,
    /// Once memory has them; they are lost if both machines fail together.
    Memory,
}

pub struct MirrorCopy {
    pub behind: WriteBehind,
    acknowledge: Acknowledge,
    marks: Mutex<Marks>,
}

#[derive(Default)]
struct Marks {
    /// The superblocks that this run has marked. An earlier run's marks are not ours to remove.
    offsets: BTreeSet<u64>,
    /// How often one has been taken off, by a superblock that leads.
    removals: u64,
    are_durable: bool,
}

impl MirrorCopy {
    pub fn new(device: Arc<dyn Device>, memory: usize, acknowledge: Acknowledge) -> Self {
        Self {
            behind: WriteBehind::new(device, memory),
            acknowledge,
            marks: Mutex::default(),
        }
    }

    /// When no more writes can come: persists them all, and says so on the device.
    pub async fn settle(&self) -> io::Result<()> {
        self.behind.flush().await?;
        let marked = std::mem::take(&mut self.marks.lock().offsets);
        for offset in marked {
            let mut sector = self.behind.read(offset, Buf::spanning(SECTOR)).await?;
            mark_volatile(&mut sector[0], false);
            let sector = sector.into_iter().map(Buf::freeze).collect();
            self.behind.write(offset, sector).await?;
            self.behind.flush().await?;
        }
        Ok(())
    }
}

impl Device for MirrorCopy {
    fn info(&self) -> DeviceInfo {
        self.behind.info.clone()
    }

    fn read(&self, offset: u64, bufs: Vec<Buf>) -> IoFuture<'_, Vec<Buf>> {
        Box::pin(self.behind.read(offset, bufs))
    }

    fn write(&self, offset: u64, mut data: Vec<Bytes>) -> IoFuture<'_, ()> {
        let marks = self.acknowledge == Acknowledge::Memory && SUPERBLOCK_OFFSETS.contains(&offset);
        Box::pin(async move {
            let Some(first) = data.first_mut().filter(|_| marks) else {
                return self.behind.write(offset, data).await;
            };
            if role_in(first).is_some_and(Role::leads) {
                {
                    let mut marks = self.marks.lock();
                    marks.offsets.remove(&offset);
                    (marks.removals, marks.are_durable) = (marks.removals + 1, false);
                }
                return self.behind.write(offset, data).await;
            }
            let mut superblock = Buf::copy_of(first);
            mark_volatile(&mut superblock, true);
            *first = superblock.freeze();
            self.behind.write(offset, data).await?;
            self.marks.lock().offsets.insert(offset);
            Ok(())
        })
    }

    fn zero(&self, _offset: u64, _len: u64, _how: Zeroing) -> IoFuture<'_, ()> {
        Box::pin(async { Err(io::ErrorKind::Unsupported.into()) })
    }

    fn flush(&self) -> IoFuture<'_, ()> {
        Box::pin(async {
            let complete_since = match &*self.marks.lock() {
                marks if marks.are_durable => return self.behind.order().map(drop),
                marks => {
                    (marks.offsets.len() == SUPERBLOCK_OFFSETS.len()).then_some(marks.removals)
                }
            };
            self.behind.flush().await?;
            let mut marks = self.marks.lock();
            marks.are_durable |= complete_since == Some(marks.removals);
            Ok(())
        })
    }
}
