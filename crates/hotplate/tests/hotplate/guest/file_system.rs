//! An ext4 file system in a guest, with a program that writes to it. `files.sh` does the work.

use super::machine::{Guest, Job};

pub struct FileSystem<'a> {
    guest: &'a Guest,
    name: String,
    device: String,
    writer: Option<Job<'a>>,
}

impl<'a> FileSystem<'a> {
    /// Makes and mounts it.
    pub fn make(guest: &'a Guest, name: &str, device: &str) -> Self {
        guest.run(&format!("make_file_system {name} {device}"));
        Self {
            guest,
            name: name.to_owned(),
            device: device.to_owned(),
            writer: None,
        }
    }

    fn start(&self, command: &str, arguments: &str) -> Job<'a> {
        let line = format!("{command} {} {arguments}", self.name);
        self.guest.start(&line)
    }

    /// Returns once the program, which is started if need be, has written and synced more files.
    pub fn keep_writing(&mut self) {
        if self.writer.is_none() {
            self.writer = Some(self.start("keep_writing", ""));
        }
        self.start("wait_for_more_files", "").finish();
    }

    pub fn stop_writing(&mut self) {
        if let Some(writer) = self.writer.take() {
            self.start("stop_writing", "").finish();
            writer.finish();
        }
    }

    pub fn write_and_sync(&self, file: &str, kib: u64) -> Job<'a> {
        self.start("write_file", &format!("{file} {kib} conv=fsync"))
    }

    /// The disk acknowledges the data and gets no flush, and Linux keeps no copy to write again.
    pub fn write_unflushed(&self, file: &str) -> Job<'a> {
        self.start("write_file", &format!("{file} 64 oflag=direct"))
    }

    pub fn sync(&self, file: &str) {
        self.guest.run(&format!("sync /mnt/{}/{file}", self.name));
    }

    pub fn verify(&self, file: &str) -> Job<'a> {
        self.start("verify_file", file)
    }

    /// It must still be writable, pass `e2fsck`, have every file right, and have met no error.
    pub fn unmount_and_check(mut self) {
        self.stop_writing();
        self.start("check_file_system", &self.device).finish();
    }
}
