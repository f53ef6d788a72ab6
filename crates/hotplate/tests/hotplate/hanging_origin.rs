//! An origin on FUSE that really hangs, beside one that does not. Mounting it takes root.

use std::collections::BTreeMap;
use std::{fs, thread};

use rustix::process::Signal;
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use crate::support::{MIB, Process, Site, noise, wait_until};

/// The mount is in a namespace of its own, so it ends with its server, as that does with the test.
struct FuseFile {
    nbdfuse: Process,
    /// Its server's folder in `/proc`.
    process: String,
}

impl FuseFile {
    fn mount(site: &Site) -> Self {
        site.run("mkdir mount");
        let nbdfuse = site.start(
            "unshare --mount nbdfuse --pidfile pid mount/disk \
             --command nbdkit -s --exit-with-parent memory 1G",
        );
        let pid = || fs::read_to_string(site.path("pid")).unwrap_or_default();
        wait_until("it is mounted", || {
            assert_eq!(nbdfuse.log(), "");
            !pid().is_empty()
        });
        let process = format!("/proc/{}", pid().trim());
        Self { nbdfuse, process }
    }

    fn hang(&self) {
        self.nbdfuse.signal(Signal::STOP);
        wait_until("it has stopped", || {
            let mut threads = fs::read_dir(format!("{}/task", self.process)).unwrap();
            threads.all(|thread| {
                let status = fs::read_to_string(thread.unwrap().path().join("status"));
                status.is_ok_and(|status| status.contains("(stopped)"))
            })
        });
    }
}

/// Returns the server's log.
fn flushes_go_on_beside_a_hanging_origin() -> String {
    let site = Site::new();
    // It goes after the mount, since nothing ends a process that waits for that.
    let server;
    let origin = FuseFile::mount(&site);
    let path = site.path("mount/disk");
    site.configure(&format!(
        "threads = 1\n\
         [[volume]]\nname = 'hanging'\norigin = '{}/root{}'\n\
         [[volume]]\nname = 'healthy'\norigin = 'healthy.img'\norigin_size = '64M'",
        origin.process,
        path.display()
    ));
    server = site.serve("--config hotplate.toml");
    origin.hang();
    let before = site.counter("hanging", "origin_requests");
    let mut readers = site.start(&format!(
        "fio --name=read --thread --ioengine=nbd --uri={} --rw=randread --bs=4k --numjobs=4 \
         --iodepth=250 --size=256M --offset_increment=256M --io_size=1000k",
        server.nbd_url("hanging")
    ));
    wait_until("1,000 reads wait for the origin", || {
        site.counter("hanging", "origin_requests") >= before + 1000
    });

    let (mut client, data) = (server.connect("healthy"), noise(1, 8 * MIB));
    for (index, piece) in data.chunks(64 << 10).enumerate() {
        client.write((index as u64) << 16, piece, false).unwrap();
        client.flush().unwrap();
    }
    client.assert_starts_with(&data);
    site.run("hotplate drain healthy");
    assert!(site.read("healthy.img").starts_with(&data));

    origin.nbdfuse.signal(Signal::CONT);
    assert!(readers.finish(), "{}", readers.log());
    server.stop()
}

#[test]
fn another_volume_is_written_and_flushed_while_an_origin_hangs() {
    let log = flushes_go_on_beside_a_hanging_origin();
    assert!(!log.contains("io_uring is not available"), "{log}");
}

#[test]
fn another_volume_is_written_and_flushed_while_an_origin_hangs_without_io_uring() {
    // The filter binds this thread and the programs that it starts.
    let confined = thread::spawn(|| {
        let filter = SeccompFilter::new(
            BTreeMap::from([(libc::SYS_io_uring_setup, Vec::new())]),
            SeccompAction::Allow,
            SeccompAction::Errno(libc::EPERM as u32),
            std::env::consts::ARCH.try_into().unwrap(),
        );
        let program: BpfProgram = filter.unwrap().try_into().unwrap();
        seccompiler::apply_filter(&program).unwrap();
        flushes_go_on_beside_a_hanging_origin()
    });
    let log = confined.join().unwrap();
    assert!(log.contains("io_uring is not available"), "{log}");
}
