//! A state folder on a file system.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use hotplate_device::IoFuture;
use rustix::fs::{Mode, OFlags};
use tokio::task::spawn_blocking;

use super::blocking::blocking;
use crate::created::Created;
use crate::machine::{Folder, Guard, Outcome};

/// A process that was just killed may hold the lock a little longer.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);

pub struct LocalFolder(pub PathBuf);

impl LocalFolder {
    fn with_file<T: Send + 'static>(
        &self,
        name: &str,
        work: impl FnOnce(&Path, &Path) -> io::Result<T> + Send + 'static,
    ) -> IoFuture<'static, T> {
        let (folder, file) = (self.0.clone(), self.0.join(name));
        Box::pin(async { spawn_blocking(move || work(&folder, &file)).await? })
    }
}

impl Folder for LocalFolder {
    fn path(&self) -> &Path {
        &self.0
    }

    fn exists(&self) -> bool {
        self.0.is_dir()
    }

    fn create(&self, created: &mut Created) -> Result<()> {
        create_folder(created, &self.0)
    }

    fn lock(&self) -> Outcome<'_, Guard> {
        let path = self.0.clone();
        blocking(move || Ok(Box::new(lock(&path)?) as Guard))
    }

    fn read<'a>(&'a self, name: &'a str) -> IoFuture<'a, Option<Vec<u8>>> {
        self.with_file(name, |_, file| unless_missing(fs::read(file)))
    }

    fn replace<'a>(&'a self, name: &'a str, contents: Vec<u8>) -> IoFuture<'a, ()> {
        self.with_file(name, move |folder, file| {
            let draft = file.with_added_extension("new");
            // Made anew, so that root follows no link that the folder's owner has left there.
            let _ = fs::remove_file(&draft);
            write_new(folder, &draft, &contents)?;
            fs::rename(&draft, file)?;
            File::open(folder)?.sync_all()
        })
    }

    fn append<'a>(&'a self, name: &'a str, more: Vec<u8>) -> IoFuture<'a, ()> {
        self.with_file(name, move |folder, file| {
            let flags = OFlags::WRONLY | OFlags::APPEND | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            let opened = rustix::fs::open(file, flags, Mode::empty()).map_err(io::Error::from);
            match unless_missing(opened)?.map(File::from) {
                Some(mut file) => file.write_all(&more).and_then(|()| file.sync_data())?,
                None => write_new(folder, file, &more)?,
            }
            // Also for a file that exists: whoever made it may have failed before this step.
            File::open(folder)?.sync_all()
        })
    }

    fn remove<'a>(&'a self, name: &'a str) -> IoFuture<'a, ()> {
        self.with_file(name, |folder, file| {
            unless_missing(fs::remove_file(file))?;
            File::open(folder)?.sync_all()
        })
    }
}

fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

fn write_new(folder: &Path, path: &Path, contents: &[u8]) -> io::Result<()> {
    let mut file = File::create_new(path)?;
    give_to_owner(&file, folder);
    file.write_all(contents)?;
    file.sync_all()
}

fn lock(path: &Path) -> Result<File> {
    let unusable = || format!("cannot use the state folder {}", path.display());
    let lock = File::open(path).with_context(unusable)?;
    let started = Instant::now();
    loop {
        match lock.try_lock() {
            Ok(()) => break,
            Err(TryLockError::WouldBlock) if started.elapsed() < LOCK_PATIENCE => {
                std::thread::sleep(Duration::from_millis(20));
            }
            Err(TryLockError::WouldBlock) => bail!(
                "another hotplate is using the state folder {}; stop it, or give this one its own \
                 --state-dir",
                path.display()
            ),
            Err(TryLockError::Error(error)) => return Err(error).with_context(unusable),
        }
    }
    rustix::fs::access(path, rustix::fs::Access::WRITE_OK).with_context(unusable)?;
    Ok(lock)
}

pub fn is_locked(path: &Path) -> bool {
    let attempt = File::open(path).map(|folder| folder.try_lock_shared());
    matches!(attempt, Ok(Err(TryLockError::WouldBlock)))
}

pub fn remove_on_failure(created: &mut Created, path: &Path) {
    let path = path.to_owned();
    created.on_failure(move || drop(fs::remove_file(&path).or_else(|_| fs::remove_dir(&path))));
}

/// Makes the folder and its parents, durably. `path` is absolute.
pub fn create_folder(created: &mut Created, path: &Path) -> Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else {
        return Ok(());
    };
    create_folder(created, parent)?;
    let made = match fs::create_dir(path) {
        Ok(()) => {
            remove_on_failure(created, path);
            File::open(parent).and_then(|parent| parent.sync_all())
        }
        Err(_) if path.is_dir() => Ok(()),
        Err(_) if path.exists() => Err(io::Error::other("a file has that name")),
        Err(error) => Err(error),
    };
    made.with_context(|| format!("cannot create the folder {}", path.display()))
}

/// What root writes into a folder of the service must stay readable for the service.
/// Where root may not give files away, as on a squashed NFS mount, it keeps them.
pub fn give_to_owner(file: &File, folder: &Path) {
    if let Ok(folder) = folder.metadata()
        && rustix::process::geteuid().is_root()
    {
        let _ = fchown(file, Some(folder.uid()), None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn files_are_replaced_appended_to_and_removed() {
        let root = tempfile::tempdir().unwrap();
        let folder = LocalFolder(root.path().to_owned());
        assert_eq!(folder.read("a").await.unwrap(), None);
        folder.append("a", b"1".into()).await.unwrap();
        folder.append("a", b"2".into()).await.unwrap();
        assert_eq!(folder.read("a").await.unwrap().unwrap(), b"12");
        folder.replace("a", b"3".into()).await.unwrap();
        assert_eq!(folder.read("a").await.unwrap().unwrap(), b"3");
        folder.remove("a").await.unwrap();
        folder.remove("a").await.unwrap();
        assert_eq!(fs::read_dir(root.path()).unwrap().count(), 0);
    }

    #[tokio::test]
    async fn an_append_follows_no_link() {
        let root = tempfile::tempdir().unwrap();
        let target = root.path().join("target");
        fs::write(&target, "kept").unwrap();
        std::os::unix::fs::symlink(&target, root.path().join("a")).unwrap();
        let folder = LocalFolder(root.path().to_owned());
        assert!(folder.append("a", b"1".into()).await.is_err());
        assert_eq!(fs::read(target).unwrap(), b"kept");
    }
}
