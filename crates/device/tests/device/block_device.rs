//! Loop devices and mounts, which take root.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use hotplate_device::{Device, FileDevice, FileOptions, Footprint, Workers};

use crate::contract;
use crate::file::{ODD_SIZE, creating, folder, reading, refusal};

fn run(program: &str, options: &[&str], path: &Path) -> String {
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

struct Loop(PathBuf);

impl Loop {
    fn over(file: &Path, options: &[&str]) -> Self {
        Self(run("losetup", &[&["--find", "--show"], options].concat(), file).into())
    }
}

impl Drop for Loop {
    fn drop(&mut self) {
        run("losetup", &["--detach"], &self.0);
    }
}

struct Mount(PathBuf);

impl Mount {
    fn at(folder: &Path, options: &[&str]) -> Self {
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
