use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::{fs, thread};

use hotplate_device::{Device, FileDevice, FileOptions, Footprint, Workers, Zeroing};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
use tempfile::TempDir;

use crate::contract;

pub const ODD_SIZE: u64 = (5 << 20) + 777;

/// On a real filesystem, which `/tmp` need not be.
pub fn folder() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

pub fn creating(size: u64) -> FileOptions {
    FileOptions {
        create_size: Some(size),
        ..FileOptions::default()
    }
}

pub fn reading() -> FileOptions {
    FileOptions {
        read_only: true,
        ..FileOptions::default()
    }
}

pub fn refusal(path: impl AsRef<Path>, options: &FileOptions) -> String {
    let error = FileDevice::open(path, options).err();
    error.expect("it should be refused").to_string()
}

fn check_file(workers: &Workers, options: &FileOptions) {
    let folder = folder();
    let path = folder.path().join("disk");
    let device = FileDevice::open(&path, options).unwrap();
    assert_eq!(device.is_direct(), options.direct);
    assert!(contract::check(workers, device) == fs::read(path).unwrap());
}

#[test]
fn a_file_works_directly_and_through_the_page_cache() {
    let workers = Workers::start(None).unwrap();
    assert!(workers.uses_io_uring(), "these tests need io_uring");
    for direct in [true, false] {
        let options = creating(ODD_SIZE);
        check_file(&workers, &FileOptions { direct, ..options });
    }
}

#[test]
fn a_file_works_where_io_uring_is_denied() {
    for denied in [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter] {
        // The filter binds this thread and those that it starts.
        let confined = thread::spawn(move || {
            let filter = SeccompFilter::new(
                BTreeMap::from([(denied, Vec::new())]),
                SeccompAction::Allow,
                SeccompAction::Errno(libc::EPERM as u32),
                std::env::consts::ARCH.try_into().unwrap(),
            );
            let program: BpfProgram = filter.unwrap().try_into().unwrap();
            seccompiler::apply_filter(&program).unwrap();
            let workers = Workers::start(None).unwrap();
            assert!(!workers.uses_io_uring());
            check_file(&workers, &creating(ODD_SIZE));
        });
        confined.join().unwrap();
    }
}

#[test]
fn holes_are_made_and_found_and_a_resize_is_noticed() {
    let folder = folder();
    let path = folder.path().join("disk");
    let device: Arc<dyn Device> = Arc::new(FileDevice::open(&path, &creating(1 << 30)).unwrap());
    assert!(device.info().fast_zero);
    Workers::start(None).unwrap().block_on(async {
        device.write_slice(0, &vec![1; 3 << 20]).await.unwrap();
        let punch = device.zero(1 << 20, 1 << 20, Zeroing::Deallocate);
        punch.await.unwrap();
        for (mebibyte, hole, len) in [(0, false, 1), (1, true, 1), (2, false, 1), (3, true, 9)] {
            let extent = device.extent(mebibyte << 20, 9 << 20).await.unwrap();
            assert_eq!((extent.hole, extent.len), (hole, len << 20));
        }
        let file = fs::File::options().write(true).open(&path).unwrap();
        file.set_len(2 << 30).unwrap();
        device.write_slice(1 << 30, &[1]).await.unwrap();
        file.set_len(5000).unwrap();
        let error = device.read_vec(0, 8192).await.unwrap_err();
        assert!(error.to_string().contains("size is now 5000"), "{error}");
    });
}

#[test]
fn identity_follows_the_file_and_only_writing_changes_its_stamp() {
    let folder = folder();
    let [first, second, link] = ["first", "second", "link"].map(|name| folder.path().join(name));
    let info = |path| FileDevice::open(path, &creating(8192)).unwrap().info();
    let original = info(&first);
    fs::rename(&first, &second).unwrap();
    let renamed = info(&second);
    assert_eq!(renamed.identity, original.identity);
    assert_eq!(renamed.change_stamp, original.change_stamp);
    assert_ne!(info(&first).identity, original.identity);

    let file = fs::File::options().write(true).open(&second).unwrap();
    file.set_modified(std::time::UNIX_EPOCH).unwrap();
    assert_eq!(info(&second).change_stamp.unwrap(), "0.000000000");
    fs::write(&second, [1]).unwrap();
    assert_ne!(info(&second).change_stamp.unwrap(), "0.000000000");

    fs::hard_link(&second, &link).unwrap();
    let [first, second, link] = [first, second, link].map(|path| Footprint::of(path).unwrap());
    assert!(second.overlaps(&link) && !first.overlaps(&second));
}

#[test]
fn what_cannot_be_served_is_refused_with_the_reason() {
    let (folder, plain) = (folder(), FileOptions::default());
    let path = folder.path().join("disk");
    assert!(refusal(&path, &plain).ends_with("disk does not exist"));
    assert!(refusal(&path, &creating(u64::MAX)).starts_with("cannot create"));
    assert!(!path.exists());
    assert!(refusal(folder.path(), &plain).contains("is a directory"));
    assert!(refusal("/dev/null", &plain).contains("is a character device"));

    let writer = FileDevice::open(&path, &creating(4096)).unwrap();
    assert!(writer.was_created());
    assert!(refusal(&path, &reading()).contains("another hotplate"));
    drop(writer);
    let readers = [(); 2].map(|()| FileDevice::open(&path, &reading()).unwrap());
    assert!(refusal(&path, &plain).contains("another hotplate"));
    let write = readers[0].zero(0, 1, Zeroing::Deallocate);
    assert!(Workers::start(None).unwrap().block_on(write).is_err());
}
