//! Very large caches on small disks: the real engine fills them, with zeroes that are never written.

use std::cell::Cell;
use std::fs::{File, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use hotplate_cache::{Cache, CacheOptions, Volume, VolumeSpec};
use hotplate_device::{
    Buf, Device, DeviceInfo, FileDevice, FileOptions, IoFuture, Simulation, Zeroing,
};
use hotplate_policy::PolicyName;
use rustix::time::{ClockId, clock_gettime};

pub const BLOCK: u64 = 4096;
pub const DRAM: u64 = 256 << 20;

/// Makes both files, of so many blocks each, lets `work` use the volume, and stops the cache.
/// Also returns the longest that any task ran without a pause, which bounds every hold of the lock.
pub fn fill<T>(
    (origin, origin_blocks): (&Path, u64),
    (flash, flash_blocks): (&Path, u64),
    policy: PolicyName,
    work: impl AsyncFnOnce(&Volume) -> Result<T>,
) -> Result<(T, Duration)> {
    let mut spec = VolumeSpec::new("disk0", Hollow::create(origin, origin_blocks * BLOCK)?);
    spec.settings.policy.policy = policy;
    spec.settings.write_cache = hotplate_export::WriteCache::On;
    let options = CacheOptions::new(Some(Hollow::create(flash, flash_blocks * BLOCK)?), DRAM);
    let simulation = Simulation::new(1);
    let is_working = Cell::new(false);
    let life = async {
        let (cache, volumes) = Cache::open(simulation.runtime(), options, vec![spec]).await?;
        is_working.set(true);
        let result = work(&volumes[0]).await?;
        is_working.set(false);
        cache.stop().await?;
        anyhow::Ok(result)
    };
    // By the thread's own clock, so that a busy machine does not count.
    let cpu_time = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
    let (mut last, mut longest) = (None, Duration::ZERO);
    let result = simulation.block_on_until(life, || {
        let now = is_working.get().then(cpu_time);
        if let Some((now, last)) = now.zip(std::mem::replace(&mut last, now)) {
            longest = longest.max(now - last);
        }
        false
    });
    Ok((result.expect("nothing cuts it short")?, longest))
}

/// Leaves a volume of `blocks` on flash, in scattered order.
pub fn cache_everything(origin: &Path, flash: &Path, blocks: u64) -> Result<()> {
    /// A prime, so that it comes to every block.
    const STRIDE: u64 = 2_654_435_761;
    let flash = (flash, blocks / 10 * 11);
    fill((origin, blocks), flash, PolicyName::LRU, async |volume| {
        let client = volume.client("bench");
        // The extra reads push the last blocks out of DRAM.
        for n in 0..blocks + DRAM / BLOCK {
            client
                .read(n * STRIDE % blocks * BLOCK, BLOCK as usize)
                .await?;
        }
        Ok(())
    })
    .map(drop)
}

/// A new sparse file that reads as zeroes, and skips writes of nothing else.
struct Hollow {
    file: File,
    info: DeviceInfo,
}

impl Hollow {
    fn create(path: &Path, size: u64) -> Result<Arc<dyn Device>> {
        let options = FileOptions {
            create_size: Some(size.next_multiple_of(BLOCK)),
            ..FileOptions::default()
        };
        let info = FileDevice::open(path, &options)?.info();
        Ok(Arc::new(Self {
            file: OpenOptions::new().write(true).open(path)?,
            info,
        }))
    }
}

impl Device for Hollow {
    fn info(&self) -> DeviceInfo {
        self.info.clone()
    }

    fn read(&self, _: u64, mut bufs: Vec<Buf>) -> IoFuture<'_, Vec<Buf>> {
        bufs.iter_mut().for_each(|buf| buf.fill(0));
        Box::pin(async { Ok(bufs) })
    }

    fn write(&self, offset: u64, data: Vec<Bytes>) -> IoFuture<'_, ()> {
        static ZEROES: [u8; Buf::MAX_LEN] = [0; Buf::MAX_LEN];
        let hollow = data.iter().all(|piece| **piece == ZEROES[..piece.len()]);
        Box::pin(async move {
            if hollow {
                Ok(())
            } else {
                self.file.write_all_at(&data.concat(), offset)
            }
        })
    }

    fn zero(&self, _: u64, _: u64, _: Zeroing) -> IoFuture<'_, ()> {
        Box::pin(async { Ok(()) })
    }

    fn flush(&self) -> IoFuture<'_, ()> {
        Box::pin(async { Ok(()) })
    }
}

impl Drop for Hollow {
    fn drop(&mut self) {
        // Or the first restart would be timed writing these out.
        let _ = self.file.sync_all();
    }
}
