//! The project's seek model in real time, behind NBD.

use std::num::NonZeroUsize;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use bytes::Bytes;
use hotplate_cache::{Cache, CacheOptions, Mode, VolumeSpec};
use hotplate_device::{
    Buf, Counters, Device, DeviceInfo, DiskArray, IoFuture, Media, SimDisk, Timing, Workers,
    Zeroing,
};
use hotplate_export::WriteCache;
use hotplate_nbd::Server;
use hotplate_net::{Acceptor, AllowList, Listener};

/// A read or a write, without its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transfer {
    pub write: bool,
    pub offset: u64,
    pub len: u64,
}

/// Runs in this process, so that its CPU time is no contender's. Its contents are in memory.
pub struct ModelledDisk {
    pub url: String,
    disk: Arc<Watched>,
    _cache: Cache,
    _workers: Workers,
}

impl ModelledDisk {
    pub fn start(array: DiskArray, bytes: u64) -> Result<Self> {
        let workers = Workers::start(Some(NonZeroUsize::MIN))?;
        let media = Media::new("model", bytes);
        let disk = Arc::new(Watched {
            timed: media.open(workers.runtime(), Timing::Disks(array)),
            instant: media.open_instant(),
            is_instant: AtomicBool::new(false),
            recording: Mutex::default(),
        });
        let mut spec = VolumeSpec::new("model", disk.clone());
        (spec.settings.mode, spec.settings.write_cache) = (Mode::PassThrough, WriteCache::On);
        let opening = Cache::open(
            workers.runtime(),
            CacheOptions::new(None, 64 << 20),
            vec![spec],
        );
        let (cache, volumes) = workers.block_on(opening)?;

        let server = Server::default();
        server.exports.insert(
            hotplate_export::Export::new(volumes[0].clone()),
            AllowList::default(),
        );
        let listener = Listener::bind(([127, 0, 0, 1], 0).into())?;
        let url = format!("nbd://{}/model", listener.address());
        workers.spawn_next(server.serve(Acceptor::default(), vec![listener]));
        Ok(Self {
            url,
            disk,
            _cache: cache,
            _workers: workers,
        })
    }

    /// While it is instant, a cache in front of it fills in seconds instead of minutes.
    pub fn set_instant(&self, instant: bool) {
        self.disk.is_instant.store(instant, Relaxed);
    }

    pub fn counters(&self) -> Counters {
        self.disk.timed.media().counters()
    }

    /// Runs `load`, and lists the reads and writes that arrive meanwhile, in their order.
    pub fn record(&self, load: impl FnOnce() -> Result<()>) -> Result<Vec<Transfer>> {
        *self.disk.recording.lock().unwrap() = Some(Vec::new());
        let result = load();
        let recording = self.disk.recording.lock().unwrap().take();
        result.map(|()| recording.unwrap_or_default())
    }
}

/// It reports no holes, so that no client can skip a read.
struct Watched {
    timed: Arc<SimDisk>,
    instant: Arc<SimDisk>,
    is_instant: AtomicBool,
    recording: Mutex<Option<Vec<Transfer>>>,
}

impl Watched {
    fn disk(&self) -> &SimDisk {
        if self.is_instant.load(Relaxed) {
            &self.instant
        } else {
            &self.timed
        }
    }

    fn note(&self, write: bool, offset: u64, pieces: &[impl AsRef<[u8]>]) {
        if let Some(recording) = &mut *self.recording.lock().unwrap() {
            let len = pieces.iter().map(|piece| piece.as_ref().len() as u64).sum();
            recording.push(Transfer { write, offset, len });
        }
    }
}

impl Device for Watched {
    fn info(&self) -> DeviceInfo {
        self.timed.info()
    }

    fn read(&self, offset: u64, bufs: Vec<Buf>) -> IoFuture<'_, Vec<Buf>> {
        self.note(false, offset, &bufs);
        self.disk().read(offset, bufs)
    }

    fn write(&self, offset: u64, data: Vec<Bytes>) -> IoFuture<'_, ()> {
        self.note(true, offset, &data);
        self.disk().write(offset, data)
    }

    fn zero(&self, offset: u64, len: u64, how: Zeroing) -> IoFuture<'_, ()> {
        self.disk().zero(offset, len, how)
    }

    fn flush(&self) -> IoFuture<'_, ()> {
        self.disk().flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::process::{command, output};

    #[test]
    fn a_clients_requests_are_recorded_one_for_one() {
        let disk = ModelledDisk::start(DiskArray::new(6), 8 << 20).unwrap();
        let transfer = |write, offset, len| Transfer { write, offset, len };
        let sent = [
            transfer(false, 0, 4096),
            transfer(false, 4096, 32 << 10),
            transfer(false, 36 << 10, 1 << 20),
            transfer(true, 4 << 20, 1 << 20),
            transfer(false, 4 << 20, 4096),
        ];
        let mut qemu_io = command("qemu-io");
        qemu_io.args(["--format=raw", &disk.url]);
        for Transfer { write, offset, len } in sent {
            let verb = if write { "write" } else { "read" };
            qemu_io.args(["-c", &format!("{verb} {offset} {len}")]);
        }
        let recorded = disk.record(|| output(&mut qemu_io).map(drop));
        assert_eq!(recorded.unwrap(), sent);
    }
}
