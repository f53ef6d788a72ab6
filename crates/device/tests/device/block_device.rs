//! Loop devices and mounts, which take root.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use hotplate_device::{Device, DeviceInfo, FileDevice, FileOptions, Footprint, Likeness, Workers};

use crate::contract;
use crate::file::{ODD_SIZE, creating, folder, reading, refusal};

pub fn run(program: &str, options: &[&str], path: &Path) -> String {
    let output = Command::new(program).args(options).arg(path).output();
    let output = output.unwrap_or_else(|error| panic!("cannot run {program}: {error}"));
    assert!(output.status.success(), "{program} needs root: {output:?}");
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

fn image(folder: &Path) -> PathBuf {
    let path = folder.join("image");
    FileDevice::open(&path, &creating(8 << 20)).unwrap();
    path
}

pub struct Loop(pub PathBuf);

impl Loop {
    pub fn over(file: &Path, options: &[&str]) -> Self {
        Self(run("losetup", &[&["--find", "--show"], options].concat(), file).into())
    }
}

impl Drop for Loop {
    fn drop(&mut self) {
        run("losetup", &["--detach"], &self.0);
    }
}

pub struct Mount(pub PathBuf);

impl Mount {
    pub fn at(folder: &Path, options: &[&str]) -> Self {
        let place = folder.join("mounted");
        fs::create_dir(&place).unwrap();
        run("mount", options, &place);
        Self(place)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        run("umount", &["--lazy"], &self.0);
    }
}

#[test]
fn devices_with_small_and_large_sectors_work() {
    let workers = Workers::start(None).unwrap();
    for sector in ["512", "4096"] {
        let folder = folder();
        let image = image(folder.path());
        let disk = Loop::over(&image, &["--sector-size", sector]);
        let device = FileDevice::open(&disk.0, &FileOptions::default()).unwrap();
        assert!(device.is_direct());
        assert!(contract::check(&workers, device) == fs::read(image).unwrap());
    }
}

#[test]
fn a_filesystem_with_neither_direct_io_nor_holes_works() {
    let folder = folder();
    let mount = Mount::at(folder.path(), &["-t", "ramfs", "none"]);
    let path = mount.0.join("disk");
    let device = FileDevice::open(&path, &creating(ODD_SIZE)).unwrap();
    assert!(!device.is_direct() && !device.info().fast_zero);
    let contents = contract::check(&Workers::start(None).unwrap(), device);
    assert!(contents == fs::read(path).unwrap());
}

#[test]
fn a_held_mounted_or_read_only_device_is_refused_and_so_is_its_file() {
    let (folder, plain) = (folder(), FileOptions::default());
    let image = image(folder.path());
    let disk = Loop::over(&image, &[]);
    let held = FileDevice::open(&disk.0, &plain).unwrap();
    assert!(refusal(&disk.0, &plain).contains("another hotplate"));
    assert!(refusal(&image, &plain).contains("another hotplate"));
    drop(held);

    run("mkfs.ext4", &["-q"], &image);
    let mount = Mount::at(folder.path(), &["-o", "ro", disk.0.to_str().unwrap()]);
    for path in [&disk.0, &image] {
        let refusal = refusal(path, &plain);
        assert!(refusal.contains("is mounted on /"), "{refusal}");
    }
    let inside = Footprint::of(&mount.0).unwrap();
    assert!(inside.overlaps(&Footprint::of(&image).unwrap()));

    let protected = Loop::over(&image, &["--read-only"]);
    assert!(refusal(&protected.0, &plain).contains("is read-only"));
}

#[test]
fn loop_devices_are_known_by_their_part_of_their_file() {
    let folder = folder();
    let image = image(folder.path());
    let parts: [&[&str]; 3] = [&["--sizelimit", "1M"], &["-o", "1M"], &["-o", "1M"]];
    let [front, back, twin] = parts.map(|part| Loop::over(&image, part));
    let identity = |path| FileDevice::open(path, &reading()).unwrap().info().identity;
    assert_eq!(identity(&back.0), format!("{}+1048576", identity(&image)));
    assert_eq!(identity(&back.0), identity(&twin.0));
    let overlap = |a, b| {
        Footprint::of(a)
            .unwrap()
            .overlaps(&Footprint::of(b).unwrap())
    };
    assert!(overlap(&back.0, &twin.0) && overlap(&image, &front.0));
    assert!(!overlap(&front.0, &back.0));
}

fn info(path: &Path) -> DeviceInfo {
    FileDevice::open(path, &reading()).unwrap().info()
}

/// An image that is as large as XFS needs.
fn filesystem(folder: &Path, mkfs: &str) -> PathBuf {
    let path = folder.join("filesystem");
    FileDevice::open(&path, &creating(320 << 20)).unwrap();
    run(mkfs, &["-q"], &path);
    path
}

fn mounted(folder: &Path, image: &Path) -> Mount {
    Mount::at(folder, &["-o", "loop", image.to_str().unwrap()])
}

#[test]
fn a_file_on_btrfs_is_told_from_its_snapshot_and_known_whatever_the_fsid() {
    let folder = folder();
    let mount = mounted(folder.path(), &filesystem(folder.path(), "mkfs.btrfs"));
    let file = image(&mount.0);
    let snapshot = ["subvolume", "snapshot", mount.0.to_str().unwrap()];
    run("btrfs", &snapshot, &mount.0.join("snapshot"));
    let (original, copy) = (info(&file), info(&mount.0.join("snapshot/image")));
    assert!(original.identity_is_proof && original.volatile.is_none());
    assert_eq!(copy.likeness(&original.identity), Likeness::Other);
    let uuid = run("findmnt", &["-no", "SOURCE"], &mount.0);
    let uuid = run(
        "blkid",
        &["-p", "-s", "UUID", "-o", "value"],
        Path::new(&uuid),
    );
    let uuid = u128::from_str_radix(&uuid.replace('-', ""), 16).unwrap();
    assert!(
        original
            .identity
            .starts_with(&format!("file:btrfs.{uuid:x}.5:"))
    );
    assert_eq!(info(&Loop::over(&file, &[]).0).identity, original.identity);

    let fsid = rustix::fs::statvfs(&file).unwrap().f_fsid;
    let rest = run("stat", &["--format=%i:%.9W"], &file);
    let version_1 = |fsid: u64| original.likeness(&format!("file:{fsid:x}:{rest}"));
    assert_eq!(version_1(fsid), Likeness::Same);
    assert_eq!(version_1(fsid ^ 0x701 << 32), Likeness::Alike);
}

#[test]
fn a_file_on_xfs_is_known_on_whichever_device_it_is_mounted() {
    let folders = [folder(), folder()];
    let filesystem = filesystem(folders[0].path(), "mkfs.xfs");
    let mount = mounted(folders[0].path(), &filesystem);
    let file = image(&mount.0);
    let before = info(&file);
    let version_1 = run("stat", &["--format=file:0:%i:%.9W"], &file);
    assert_eq!(before.likeness(&version_1), Likeness::Same);

    let moved = folders[1].path().join("moved");
    run("fsfreeze", &["--freeze"], &mount.0);
    let copied = Command::new("cp").args([&filesystem, &moved]).status();
    run("fsfreeze", &["--unfreeze"], &mount.0);
    assert!(copied.unwrap().success());
    let options = ["-o", "loop,nouuid", moved.to_str().unwrap()];
    let mount = Mount::at(folders[1].path(), &options);
    let after = info(&mount.0.join("image"));
    assert_eq!(after.likeness(&before.identity), Likeness::Same);
}

#[test]
fn files_without_birth_times_prove_nothing_and_neither_do_their_loop_devices() {
    let folders = [folder(), folder()];
    let mounts = (folders.each_ref()).map(|at| Mount::at(at.path(), &["-t", "ramfs", "none"]));
    let [first, second] = mounts.each_ref().map(|mount| image(&mount.0));
    let version_1 = run("stat", &["--format=file:0:%i:"], &first);
    for device in [info(&first), info(&Loop::over(&first, &[]).0)] {
        assert!(!device.identity_is_proof);
        assert_eq!(device.likeness(&device.identity), Likeness::Alike);
        assert_eq!(device.likeness(&version_1), Likeness::Alike);
        assert_eq!(device.likeness(&info(&second).identity), Likeness::Unknown);
    }
}

#[test]
fn what_is_kept_in_memory_is_volatile_through_every_layer() {
    let reason = |path: &Path| info(path).volatile.unwrap_or("durable");
    let folders = [folder(), folder(), folder()];
    let on_disk = image(folders[0].path());
    assert_eq!(reason(&on_disk), "durable");
    assert_eq!(reason(&Loop::over(&on_disk, &[]).0), "durable");
    for (kind, mkfs, folder) in [("tmpfs", "mkfs.btrfs", 1), ("ramfs", "mkfs.ext4", 2)] {
        let memory = Mount::at(folders[folder].path(), &["-t", kind, "none"]);
        let file = image(&memory.0);
        assert!(reason(&file).ends_with(kind));
        let disk = Loop::over(&file, &[]);
        assert!(reason(&disk.0).ends_with(kind));
        fs::remove_file(&file).unwrap();
        assert!(reason(&disk.0).ends_with(kind));
        let inner = mounted(&memory.0, &filesystem(&memory.0, mkfs));
        assert!(reason(&image(&inner.0)).ends_with(kind));
    }
}

#[test]
fn an_overlay_is_as_volatile_as_its_options_and_its_upper_layer() {
    let reason = |in_memory: bool, options: &str, move_upper: bool| {
        let folder = folder();
        let memory = Mount::at(folder.path(), &["-t", "tmpfs", "none"]);
        let base = if in_memory { &memory.0 } else { folder.path() };
        let [lower, upper, work] = ["lower", "up per", "work"].map(|name| {
            fs::create_dir(base.join(name)).unwrap();
            base.join(name).display().to_string()
        });
        let options = format!("lowerdir={lower},upperdir={upper},workdir={work}{options}");
        let overlay = Mount::at(&memory.0, &["-t", "overlay", "-o", &options, "none"]);
        if move_upper {
            fs::rename(upper, base.join("elsewhere")).unwrap();
        }
        info(&image(&overlay.0)).volatile.unwrap_or("durable")
    };
    assert_eq!(reason(false, "", false), "durable");
    assert_eq!(reason(false, "", true), "durable");
    assert!(reason(false, ",volatile", false).contains("mounted volatile"));
    assert!(reason(true, "", false).ends_with("tmpfs"));
    assert!(reason(true, "", true).ends_with("tmpfs"));
}

#[test]
fn a_loop_device_whose_path_leads_back_into_itself_is_followed_only_so_far() {
    let (folder, inner) = (folder(), "mounted/filesystem");
    let mount = Mount(folder.path().join("mounted"));
    fs::create_dir(&mount.0).unwrap();
    let hidden = filesystem(&mount.0, "mkfs.ext4");
    run("mount", &["-o", "loop", hidden.to_str().unwrap()], &mount.0);
    let file = image(&mount.0);
    fs::write(folder.path().join(inner), [0]).unwrap();
    assert_eq!(info(&file).volatile, None);
    assert!(
        Footprint::of(&file)
            .unwrap()
            .overlaps(&Footprint::of(&file).unwrap())
    );
}
