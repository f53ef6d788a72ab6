//! The project's seek model in real time, behind NBD.

use std::num::NonZeroUsize;

use anyhow::Result;
use hotplate_cache::{Cache, CacheOptions, Mode, VolumeSpec, WriteCache};
use hotplate_device::{DiskArray, Media, Timing, Workers};
use hotplate_nbd::Server;
use hotplate_net::{Acceptor, AllowList, Listener};

/// Runs in this process, so that its CPU time is no contender's. Its contents are in memory.
pub struct ModelledDisk {
    pub url: String,
    _cache: Cache,
    _workers: Workers,
}

impl ModelledDisk {
    pub fn start(array: DiskArray, bytes: u64) -> Result<Self> {
        let workers = Workers::start(Some(NonZeroUsize::MIN))?;
        let disk = Media::new("model", bytes).open(workers.runtime(), Timing::Disks(array));
        let mut spec = VolumeSpec::new("model", disk);
        (spec.settings.mode, spec.settings.write_cache) = (Mode::PassThrough, WriteCache::On);
        let opening = Cache::open(
            workers.runtime(),
            CacheOptions::new(None, 64 << 20),
            vec![spec],
        );
        let (cache, volumes) = workers.block_on(opening)?;

        let server = Server::default();
        server
            .exports
            .insert(volumes[0].clone(), AllowList::default());
        let listener = Listener::bind(([127, 0, 0, 1], 0).into())?;
        let url = format!("nbd://{}/model", listener.address());
        workers.spawn_next(server.serve(Acceptor::default(), vec![listener]));
        Ok(Self {
            url,
            _cache: cache,
            _workers: workers,
        })
    }
}
