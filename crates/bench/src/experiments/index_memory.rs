//! Fills a very large cache with the real engine, then starts the real server on it.
//!
//! All data is zeroes and is never really written, so the files stay sparse. Metadata is real.

use std::fs::{File, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use bytes::Bytes;
use clap::Args;
use hotplate_cache::{Cache, CacheOptions, VolumeSpec};
use hotplate_device::{
    Buf, Device, DeviceInfo, FileDevice, FileOptions, IoFuture, Simulation, Zeroing,
};

use crate::Bench;
use crate::process::{Process, command, free_addresses, memory_of};

const BLOCK: u64 = 4096;
const DRAM: u64 = 256 << 20;

#[derive(Args)]
pub struct Settings {
    /// Blocks to cache, scattered over a volume ten times that size
    #[arg(long, default_value_t = 10_000_000)]
    blocks: u64,
}

pub fn run(bench: &Bench, settings: &Settings) -> Result<()> {
    let folder = bench.scratch()?;
    let (origin, flash) = (folder.path().join("origin"), folder.path().join("flash"));
    let (cached, peak) = fill(&origin, &flash, settings.blocks)?;
    let beyond_dram = |bytes: u64| bytes.saturating_sub(DRAM) as f64 / cached as f64;

    println!("\n{cached} blocks cached, default policy, --dram 256M");
    println!(
        "  peak memory beyond --dram: {:.1} bytes a block (target: at most 20)",
        beyond_dram(peak)
    );

    for _ in 0..bench.rounds {
        let [address] = free_addresses()?;
        let mut serve = command(bench.hotplate.canonicalize()?);
        serve
            .current_dir(&folder)
            .args(["serve", "--origin", "origin", "--flash", "flash"]);
        serve.args(["--iscsi", "off", "--nbd", &address.to_string()]);
        let started = Instant::now();
        let server = Process::start(&mut serve, address)?;
        // The listener may be bound before the server answers on it.
        crate::process::output(command("nbdinfo").args(["--size", &format!("nbd://{address}")]))?;
        let took = started
            .elapsed()
            .max(Duration::from_micros(1))
            .as_secs_f64();
        println!(
            "  restart: {took:.2} s, {:.1} million blocks a second (target: 10), peak memory {:.1} bytes a block",
            cached as f64 / took / 1e6,
            server.memory("VmHWM")? as f64 / cached as f64,
        );
    }
    Ok(())
}

/// Returns how many blocks are cached, and the peak of memory while serving.
fn fill(origin: &Path, flash: &Path, blocks: u64) -> Result<(u64, u64)> {
    let origin = Hollow::create(origin, 10 * blocks * BLOCK)?;
    let flash = Hollow::create(flash, blocks * BLOCK / 1000 * 1025)?;
    let simulation = Simulation::new(1);
    simulation.block_on(async {
        let options = CacheOptions::new(Some(flash), DRAM);
        let (cache, volumes) = Cache::open(
            simulation.runtime(),
            options,
            vec![VolumeSpec::new("disk0", origin)],
        )
        .await?;
        let (client, mut rng) = (volumes[0].client("bench"), fastrand::Rng::with_seed(1));
        // Well past full, so that the policy's history is full too, and blocks have come and gone.
        for n in 0..blocks / 10 * 14 {
            let offset = rng.u64(..10 * blocks) * BLOCK;
            for _ in 0..1 + u8::from(n % 4 == 0) {
                client.read(offset, BLOCK as usize).await?;
            }
        }
        let cached = volumes[0].status().cached_bytes / BLOCK;
        let peak = memory_of("self", "VmHWM")?;
        cache.stop().await?;
        Ok((cached, peak))
    })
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
