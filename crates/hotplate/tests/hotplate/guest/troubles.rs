//! With default settings, hosts notice nothing but a pause when the server or its origin fails.
//!
//! Each trouble has a server of its own, with a volume for each driver. They share one guest, so
//! that it boots once and the long waits pass together.

use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use super::file_system::FileSystem;
use super::machine::{Guest, Job, LINUX_6_12};
use super::port::ReservedPort;
use crate::mirror::{certified_site, mirror_on, start_standby};
use crate::support::{Process, Server, Site, wait_until};

/// The volumes, each named for the driver that uses it.
const VOLUMES: [&str; 3] = ["linux", "libiscsi", "nbd"];
const CACHE: &str = "--flash-size 8M --dram 2M";
const MORE_THAN_THE_CACHE_KIB: u64 = 11 << 10;
/// Longer than Linux waits for a command, and than the server waits for an NBD origin.
const OUTAGE: Duration = Duration::from_secs(60);

#[test]
fn files_stay_intact_through_crashes_a_take_over_and_origins_that_hang_or_go_away() {
    let hanging = Storage::on_nbdkit("hang");
    let absent = Storage::on_nbdkit("away");
    let crashing = Storage::on_files("crash", Site::new());
    let mirrored = Storage::on_files("pair", certified_site());
    let origins = [&hanging, &absent].map(Storage::start_nbdkit);
    let standby = start_standby(&mirrored.site, "copy.img", "");
    let _servers = [hanging.serve(""), absent.serve("")];
    let (server, primary) = (crashing.serve(""), mirrored.serve(&mirror_on(&standby)));
    let disks = [&hanging, &absent, &crashing, &mirrored].map(Storage::qemu_disks);
    let guest = &Guest::boot(LINUX_6_12, &disks.join(" "));

    let [hanging_origin, absent_origin] = origins;
    let (on_hanging, on_absent) = (hanging.mount(guest), absent.mount(guest));
    thread::scope(|scope| {
        scope.spawn(|| {
            let hang = || hanging_origin.signal(Signal::STOP);
            let go_on = || hanging_origin.signal(Signal::CONT);
            ride_out_outage(guest, &hanging, on_hanging, hang, go_on);
        });
        scope.spawn(|| {
            let (kill, restart) = (|| drop(absent_origin), || absent.start_nbdkit());
            ride_out_outage(guest, &absent, on_absent, kill, restart);
        });
        (
            ride_out_crashes(guest, &crashing, server),
            ride_out_take_over(guest, &mirrored, primary, standby),
        )
    });
}

fn ride_out_outage<Origin>(
    guest: &Guest,
    storage: &Storage,
    mut mounts: Mounts,
    begin: impl FnOnce(),
    end: impl FnOnce() -> Origin,
) {
    finish(mounts.start(|each| each.write_and_sync("before", MORE_THAN_THE_CACHE_KIB)));
    mounts.keep_writing();

    begin();
    let reads = mounts.start(|each| each.verify("before"));
    let writes = mounts.start(|each| each.write_and_sync("during", MORE_THAN_THE_CACHE_KIB));
    guest.carry_on_for(OUTAGE);
    // One that has ended did not need the origin, and would prove nothing.
    reads.iter().chain(&writes).for_each(Job::assert_unfinished);
    let _origin = end();

    finish(reads);
    finish(writes);
    mounts.keep_writing();
    mounts.unmount_and_check();
    storage.drain_and_check_origins("");
}

fn ride_out_crashes(guest: &Guest, storage: &Storage, server: Server) -> Server {
    let mut mounts = storage.mount(guest);
    mounts.keep_writing();
    server.kill();
    let server = storage.serve("");
    mounts.keep_writing();

    let server = mounts.between_write_and_sync(|| {
        server.kill();
        storage.serve("")
    });
    mounts.keep_writing();
    mounts.unmount_and_check();
    storage.drain_and_check_origins("");
    server
}

fn ride_out_take_over(
    guest: &Guest,
    storage: &Storage,
    primary: Server,
    standby: Server,
) -> Server {
    let mut mounts = storage.mount(guest);
    mounts.keep_writing();
    wait_until("the mirror is current", || {
        storage.site.status()["mirror"]["state"] == "current"
    });
    let successor = mounts.between_write_and_sync(|| {
        primary.kill();
        standby.stop();
        storage.serve("--flash copy.img --state-dir successor --take-over")
    });
    mounts.keep_writing();
    mounts.unmount_and_check();
    storage.drain_and_check_origins("--state-dir successor");
    successor
}

/// The files and addresses of a server, which outlast its process.
struct Storage {
    name: &'static str,
    site: Site,
    iscsi: ReservedPort,
    nbd: ReservedPort,
    nbdkit: ReservedPort,
}

impl Storage {
    fn on_files(name: &'static str, site: Site) -> Self {
        let storage = Self {
            name,
            site,
            iscsi: ReservedPort::new(),
            nbd: ReservedPort::new(),
            nbdkit: ReservedPort::new(),
        };
        storage.site.run("mkdir origins");
        for volume in VOLUMES {
            let create = format!("truncate --size 64M origins/{volume}");
            storage.site.run(&create);
        }
        storage.configure("origins");
        storage
    }

    fn on_nbdkit(name: &'static str) -> Self {
        let storage = Self::on_files(name, Site::new());
        storage.configure(&format!("nbd://{}", storage.nbdkit.address));
        storage
    }

    fn configure(&self, origins: &str) {
        let table = |name| format!("[[volume]]\nname = '{name}'\norigin = '{origins}/{name}'\n");
        self.site.configure(&VOLUMES.map(table).concat());
    }

    fn start_nbdkit(&self) -> Process {
        let address = self.nbdkit.address;
        // With more threads, nbdkit 1.32 may abort when a client has left with requests in flight.
        let nbdkit = self.site.start(&format!(
            "nbdkit --foreground --threads 1 --ipaddr {} --port {} file dir=origins",
            address.ip(),
            address.port()
        ));
        wait_until("nbdkit listens", || {
            self.site
                .attempt(&format!("nbdinfo --size nbd://{address}/nbd"), "")
                .0
                == 0
        });
        nbdkit
    }

    fn serve(&self, flags: &str) -> Server {
        self.site.serve(&format!(
            "--config hotplate.toml {CACHE} --iscsi {} --nbd {} {flags}",
            self.iscsi.address, self.nbd.address
        ))
    }

    /// The arguments that make virtio disks of the volumes for QEMU's own drivers.
    fn qemu_disks(&self) -> String {
        let (name, iscsi, nbd) = (self.name, self.iscsi.address, self.nbd.address);
        format!(
            "-drive if=none,id={name}-libiscsi,format=raw,\
             file=iscsi://{iscsi}/iqn.2026-12.io.hotplate:libiscsi/0 \
             -device virtio-blk-pci,drive={name}-libiscsi,serial={name}-libiscsi \
             -drive if=none,id={name}-nbd,format=raw,file=nbd://{nbd}/nbd,file.reconnect-delay=120 \
             -device virtio-blk-pci,drive={name}-nbd,serial={name}-nbd"
        )
    }

    fn mount<'a>(&self, guest: &'a Guest) -> Mounts<'a> {
        Mounts(VOLUMES.map(|volume| {
            let name = format!("{}-{volume}", self.name);
            let device = guest.run(&match volume {
                "linux" => format!("log_in linux {}", self.iscsi.seen_from_network(0)),
                _ => format!("echo /dev/$(grep -lx {name} /sys/block/vd*/serial | cut -d / -f 4)"),
            });
            FileSystem::make(guest, &name, &device)
        }))
    }

    fn drain_and_check_origins(&self, flags: &str) {
        self.site.run(&format!("hotplate drain {flags}"));
        for volume in VOLUMES {
            self.site.run(&format!("e2fsck -f -n origins/{volume}"));
        }
    }
}

/// The file systems on one server's volumes.
struct Mounts<'a>([FileSystem<'a>; VOLUMES.len()]);

impl<'a> Mounts<'a> {
    fn start(&self, job: impl Fn(&FileSystem<'a>) -> Job<'a>) -> Vec<Job<'a>> {
        self.0.iter().map(job).collect()
    }

    fn keep_writing(&mut self) {
        self.0.iter_mut().for_each(FileSystem::keep_writing);
    }

    /// Makes `trouble` while each disk has writes that a volatile cache would lose.
    fn between_write_and_sync<T>(&mut self, trouble: impl FnOnce() -> T) -> T {
        // The flushes of other files would save them.
        self.0.iter_mut().for_each(FileSystem::stop_writing);
        finish(self.start(|each| each.write_unflushed("unflushed")));
        let outcome = trouble();
        self.0.iter().for_each(|each| each.sync("unflushed"));
        outcome
    }

    fn unmount_and_check(mut self) {
        self.0.iter_mut().for_each(FileSystem::stop_writing);
        self.0.into_iter().for_each(FileSystem::unmount_and_check);
    }
}

fn finish(jobs: Vec<Job>) {
    for job in jobs {
        job.finish();
    }
}
