//! Devices that really hang. They take root.
//!
//! A program of its own, and one test at a time: a process that is started while a file hangs
//! has to close that file, and so would hang too.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{fs, thread};

use futures::future::join_all;
use hotplate_device::{Device, FileDevice, FileOptions, Workers, Zeroing};
use parking_lot::Mutex;
use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
use tempfile::TempDir;

const REQUESTS: u64 = 1000;
const BLOCK: u64 = 4096;
/// Only a test that fails waits so long.
const PATIENCE: Duration = Duration::from_secs(120);

static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

/// A file on FUSE. Its server ends with the test however that ends, and takes the mount along,
/// because that is in a namespace of its own.
struct FuseFile {
    path: PathBuf,
    nbdfuse: Child,
    _folder: TempDir,
}

impl FuseFile {
    fn mount() -> Self {
        let folder = folder();
        let file = folder.path().join("disk");
        let mut nbdfuse = Command::new("setpriv")
            .args(["--pdeathsig", "KILL", "unshare", "--mount", "nbdfuse"])
            .arg(&file)
            .args("--command nbdkit -s --exit-with-parent memory 16M".split(' '))
            .spawn()
            .unwrap();
        let path = PathBuf::from(format!("/proc/{}/root{}", nbdfuse.id(), file.display()));
        let started = Instant::now();
        while fs::File::open(&path).is_err() {
            let is_running = nbdfuse.try_wait().unwrap().is_none();
            assert!(is_running && started.elapsed() < PATIENCE, "no FUSE mount");
            thread::sleep(Duration::from_millis(10));
        }
        Self {
            path,
            nbdfuse,
            _folder: folder,
        }
    }

    fn open(&self) -> Arc<dyn Device> {
        Arc::new(FileDevice::open(&self.path, &FileOptions::default()).unwrap())
    }

    /// A block device goes through io_uring, which a file on FUSE never does.
    fn open_through_loop(&self) -> Arc<dyn Device> {
        let mut attach = Command::new("losetup");
        let attached = attach.args(["--find", "--show"]).arg(&self.path).output();
        let path = String::from_utf8(attached.unwrap().stdout).unwrap();
        let device = FileDevice::open(path.trim(), &FileOptions::default());
        // It goes when it is closed.
        let detached = Command::new("losetup").args(["-d", path.trim()]).status();
        assert!(detached.unwrap().success());
        Arc::new(device.unwrap())
    }

    fn hang(&self) {
        let server = Pid::from_child(&self.nbdfuse);
        kill_process(server, Signal::STOP).unwrap();
        let (_, status) = waitpid(Some(server), WaitOptions::UNTRACED)
            .unwrap()
            .unwrap();
        assert!(status.stopped());
    }

    fn resume(&self) {
        kill_process(Pid::from_child(&self.nbdfuse), Signal::CONT).unwrap();
    }
}

impl Drop for FuseFile {
    fn drop(&mut self) {
        let _ = self.nbdfuse.kill();
        let _ = self.nbdfuse.wait();
    }
}

fn folder() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// Runs `test` with one worker and a healthy file, with io_uring and without it.
fn in_both_io_paths(test: fn(&Workers, &Arc<dyn Device>)) {
    let _alone = ONE_AT_A_TIME.lock();
    for with_ring in [true, false] {
        let start = move || {
            if !with_ring {
                deny_io_uring();
            }
            Workers::start(1.try_into().ok()).unwrap()
        };
        let workers = thread::spawn(start).join().unwrap();
        assert_eq!(workers.uses_io_uring(), with_ring);
        let folder = folder();
        test(&workers, &healthy_file(&folder));
    }
}

fn healthy_file(folder: &TempDir) -> Arc<dyn Device> {
    let options = FileOptions {
        create_size: Some(1 << 20),
        ..FileOptions::default()
    };
    Arc::new(FileDevice::open(folder.path().join("healthy"), &options).unwrap())
}

/// For this thread and those that it starts.
fn deny_io_uring() {
    let filter = SeccompFilter::new(
        BTreeMap::from([(libc::SYS_io_uring_setup, Vec::new())]),
        SeccompAction::Allow,
        SeccompAction::Errno(libc::EPERM as u32),
        std::env::consts::ARCH.try_into().unwrap(),
    );
    let program: BpfProgram = filter.unwrap().try_into().unwrap();
    seccompiler::apply_filter(&program).unwrap();
}

/// The worker takes its tasks up in the order that they were started.
fn start(workers: &Workers, task: impl Future<Output = ()> + Send + 'static) -> mpsc::Receiver<()> {
    let (done, ending) = mpsc::channel();
    workers.spawn_next(async move {
        task.await;
        done.send(())
    });
    ending
}

#[track_caller]
fn finish(ending: &mpsc::Receiver<()>) {
    ending.recv_timeout(PATIENCE).expect("it should end well");
}

/// Every kind of request, each in a task of its own.
fn burden(workers: &Workers, device: &Arc<dyn Device>) -> Vec<mpsc::Receiver<()>> {
    let request = |number: u64| {
        let (device, offset) = (device.clone(), number * BLOCK);
        start(workers, async move {
            match number % 5 {
                0 => device.write_slice(offset, &[7; BLOCK as usize]).await,
                1 | 2 => device.read_vec(offset, BLOCK as usize).await.map(drop),
                3 => device.zero(offset, BLOCK, Zeroing::Deallocate).await,
                _ => device.flush().await,
            }
            .unwrap();
        })
    };
    (0..REQUESTS).map(request).collect()
}

async fn work_on(device: Arc<dyn Device>) {
    for round in 1..=20 {
        let data = [round; BLOCK as usize];
        let writes = (0..8).map(|block| device.write_slice(block * BLOCK, &data));
        assert!(join_all(writes).await.iter().all(Result::is_ok));
        device.zero(0, BLOCK, Zeroing::Deallocate).await.unwrap();
        device.flush().await.unwrap();
        assert_eq!(device.read_vec(BLOCK, data.len()).await.unwrap(), data);
        assert!(!device.extent(BLOCK, BLOCK).await.unwrap().hole);
    }
    // The server's other jobs need these threads too.
    tokio::task::spawn_blocking(|| ()).await.unwrap();
}

#[test]
fn several_files_and_disks_that_hang_hold_up_only_their_own_requests() {
    in_both_io_paths(|workers, healthy| {
        let files = [(); 5].map(|()| FuseFile::mount());
        let (plain, looped) = files.split_at(2);
        let plain = plain.iter().map(FuseFile::open);
        let devices = plain.chain(looped.iter().map(FuseFile::open_through_loop));
        let devices: Vec<_> = devices.collect();
        files.iter().for_each(FuseFile::hang);
        let held_up: Vec<_> = devices.iter().map(|d| burden(workers, d)).collect();

        finish(&start(workers, work_on(healthy.clone())));
        for requests in &held_up {
            let mut writes = requests.iter().step_by(5);
            assert!(writes.all(|write| write.try_recv() == Err(mpsc::TryRecvError::Empty)));
        }
        // While the worker is busy, more calls end than its ring has room for.
        start(workers, async { thread::sleep(Duration::from_millis(500)) });
        files.iter().for_each(FuseFile::resume);
        held_up.iter().flatten().for_each(finish);
    });
}

#[test]
fn a_device_that_hangs_can_be_asked_about_and_dropped() {
    in_both_io_paths(|workers, healthy| {
        let files = [(); 2].map(|()| FuseFile::mount());
        let devices = [files[0].open(), files[1].open_through_loop()];
        let writers = devices.clone();
        // After a write, the kernel has to ask FUSE for a file's attributes.
        finish(&start(workers, async move {
            for device in writers {
                device.write_slice(0, &[1; BLOCK as usize]).await.unwrap();
            }
        }));
        files.iter().for_each(FuseFile::hang);
        finish(&start(workers, async move {
            for device in devices {
                let info = device.info();
                assert_eq!((info.size, info.change_stamp), (16 << 20, None));
                assert!(device.read_vec(info.size, 1).await.is_err());
            }
        }));
        finish(&start(workers, work_on(healthy.clone())));
        files.iter().for_each(FuseFile::resume);
    });
}

#[test]
fn a_file_that_is_dropped_while_it_hangs_is_closed_later() {
    in_both_io_paths(|workers, _| {
        let file = FuseFile::mount();
        let device = file.open();
        file.hang();
        finish(&start(workers, async move { drop(device) }));
        file.resume();
        assert_eq!(file.open().info().size, 16 << 20);
    });
}

#[test]
fn files_on_different_fuse_mounts_have_different_identities() {
    let _alone = ONE_AT_A_TIME.lock();
    let files = [(); 2].map(|()| FuseFile::mount());
    let [first, second] = files.each_ref().map(|file| file.open().info());
    assert!(!first.identity_is_proof);
    assert_ne!(first.identity, second.identity);
}
