//! Linux's dm-cache in a QEMU guest, with its origin on NBD.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::workload::iolog;
use crate::bench::Bench;
use crate::process::{command, output};
use crate::servers::Transfer;

const BUILD_GUEST: &str = include_str!("../../../../../../scripts/build-guest");
const KERNEL: &str = "linux-image-cloud-amd64";
const INIT: &str = include_str!("dm_cache.sh");
const METADATA_BYTES: u64 = 16 << 20;
/// QEMU ends by itself if the guest hangs.
const TIME_LIMIT: &str = "30m";

pub struct Guest {
    /// It is kept, so that only the first run fetches packages.
    folder: PathBuf,
}

impl Guest {
    pub fn build(bench: &Bench) -> Result<Self> {
        let folder = std::path::absolute(bench.dir.join("dm-cache-guest"))?;
        fs::create_dir_all(&folder)?;
        let script = folder.join("build-guest");
        fs::write(&script, BUILD_GUEST)?;
        let mut bash = command("bash");
        output(bash.arg(script).arg(&folder).args([KERNEL, "fio"]))?;
        Ok(Self { folder })
    }

    /// Makes the requests, and then writes back what is dirty. The metadata has a device of its own.
    pub fn run(&self, bench: &Bench, cache: &DmCache, requests: &[Transfer]) -> Result<()> {
        let scratch = bench.scratch()?;
        let path = |name: &str| scratch.path().join(name);
        fs::write(path("init"), INIT)?;
        fs::set_permissions(path("init"), fs::Permissions::from_mode(0o755))?;
        let log = iolog(requests, "/dev/dm-0", cache.requests_per_second);
        fs::write(path("iolog"), log)?;
        fs::write(path("names"), "init\niolog\n")?;
        fs::copy(self.folder.join("initramfs"), path("initramfs"))?;
        let initramfs = File::options().append(true).open(path("initramfs"))?;
        let mut cpio = command("cpio");
        cpio.args(["--create", "--format=newc"]);
        cpio.current_dir(&scratch).stdout(initramfs);
        output(cpio.stdin(File::open(path("names"))?))?;
        File::create(path("flash"))?.set_len(cache.bytes)?;
        File::create(path("metadata"))?.set_len(METADATA_BYTES)?;

        let mut qemu = command("timeout");
        qemu.args([TIME_LIMIT, "setpriv", "--pdeathsig", "KILL"]);
        let machine = "qemu-system-x86_64 -accel tcg -m 512 -nodefaults -no-reboot -display none \
                       -serial stdio -initrd initramfs -kernel";
        qemu.args(machine.split_whitespace());
        qemu.arg(self.folder.join("vmlinuz")).arg("-append");
        qemu.arg(format!(
            "console=ttyS0 quiet panic=-1 mitigations=off no_timer_check block_sectors={} depth={}",
            cache.block_kib * 2,
            super::workload::DEPTH
        ));
        for file in [cache.origin_url, "flash", "metadata"] {
            let drive = format!("file={file},format=raw,if=virtio,cache=unsafe");
            qemu.args(["-drive", &drive]);
        }
        let said = output(qemu.current_dir(&scratch))?;
        ensure!(
            said.contains("guest ended with status 0"),
            "the guest failed:\n{said}"
        );

        Ok(())
    }
}

pub struct DmCache<'a> {
    pub origin_url: &'a str,
    pub bytes: u64,
    pub block_kib: u64,
    pub requests_per_second: u64,
}
