//! Opening a file or block device: making sure that it is one, and that nobody else uses it.

use std::fs::{self, File, Metadata, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{AtFlags, OFlags, StatxFlags, fcntl_setfl, ioctl_blksszget, statx};
use tokio::sync::Semaphore;

use super::identity::Identity;
use super::measure::Measure;
use super::sysfs::BlockDevice;
use super::{Descriptor, FileDevice, ZEROINGS, is_on_local_filesystem, volatility};

/// A killed process keeps its devices until the kernel has finished its last requests.
const PATIENCE: Duration = Duration::from_secs(1);
/// This process closes its files in the background, and syncs them first.
const PATIENCE_WITH_OWN: Duration = Duration::from_secs(10);
/// Where the kernel does not tell.
const SAFE_ALIGNMENT: u32 = 4096;

#[derive(Clone, Debug)]
pub struct FileOptions {
    /// Several readers can share a file, but not with a writer.
    pub read_only: bool,
    /// Makes a missing file, sparse and of this size. An existing one is left as it is.
    pub create_size: Option<u64>,
    /// Use `O_DIRECT` where it works.
    pub direct: bool,
}

impl Default for FileOptions {
    fn default() -> Self {
        Self {
            read_only: false,
            create_size: None,
            direct: true,
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("{path} does not exist")]
    Missing { path: String },
    #[error("{path} is a {kind}; give a file or a block device")]
    WrongKind { path: String, kind: &'static str },
    #[error("{path} is read-only; make it writable, or give another device")]
    ReadOnly { path: String },
    #[error("{path} is in use: {how}")]
    InUse { path: String, how: String },
    #[error("cannot {action} {path}: {cause}")]
    Io {
        action: &'static str,
        path: String,
        cause: io::Error,
    },
}

fn failed(action: &'static str, path: &Path) -> impl Fn(io::Error) -> OpenError {
    move |cause| {
        let path = path.display().to_string();
        match cause.kind() {
            ErrorKind::NotFound if action == "open" => OpenError::Missing { path },
            ErrorKind::ReadOnlyFilesystem if action == "open" => OpenError::ReadOnly { path },
            _ => OpenError::Io {
                action,
                path,
                cause,
            },
        }
    }
}

fn in_use(path: &Path, how: String) -> OpenError {
    let path = path.display().to_string();
    OpenError::InUse { path, how }
}

impl FileDevice {
    /// Blocks, for up to a second if the device is in use.
    pub fn open(path: impl AsRef<Path>, options: &FileOptions) -> Result<Self, OpenError> {
        let path = path.as_ref();
        let name = path.display().to_string();
        let created = match options.create_size {
            Some(size) if !path.exists() => create(path, size).map_err(failed("create", path))?,
            _ => false,
        };
        let metadata = path.metadata().map_err(failed("open", path))?;
        let block = check_kind(&name, &metadata)?;
        let (file, backing) = match &block {
            Some(device) => claim_block_device(path, device, options.read_only)?,
            None => (claim_file(path, &metadata, options.read_only)?, None),
        };
        let examine = failed("examine", path);
        let identity = identify(&name, &file, block.as_ref()).map_err(&examine)?;
        let volatile = match &block {
            Some(device) => volatility::of_block_device(device),
            None => volatility::of_file(&file),
        };
        let direct = options.direct.then(|| go_direct(&file, block.is_some()));
        if direct == Some(None) {
            tracing::warn!("{name} does not support O_DIRECT; using the page cache for it");
        }
        let alignment = direct.flatten().map_or(1, u64::from);
        let buffered = (alignment > 1 && block.is_none() && !options.read_only)
            .then(|| open_again(path, &file).map(|file| Descriptor::new(file, false)))
            .transpose()
            .map_err(&examine)?;
        let is_local = block.is_some() || is_on_local_filesystem(&file);
        // On FUSE and the like, submitting to a ring can wait for the file's server.
        let use_ring = is_local;
        let fast_zero = match &block {
            Some(device) => device.whole_disk().number("queue/write_zeroes_max_bytes") > Some(0),
            None => is_local,
        };
        // Flushes leave the modification time out, and it is the change stamp of the next start.
        let file = Descriptor::new(file, block.is_none() && !options.read_only);
        Ok(Self {
            name,
            identity,
            volatile,
            measure: Measure::new(file.clone(), block.is_none()).map_err(&examine)?,
            file,
            buffered,
            _backing: backing.map(|file| Descriptor::new(file, false)),
            alignment,
            regular: block.is_none(),
            read_only: options.read_only,
            created,
            use_ring,
            fast_zero: fast_zero.into(),
            locks: Arc::default(),
            zeroings: Semaphore::new(ZEROINGS),
            flushes: Default::default(),
        })
    }
}

fn identify(name: &str, file: &File, block: Option<&BlockDevice>) -> io::Result<Identity> {
    let Some(device) = block else {
        return Identity::of_file(file);
    };
    let identity = Identity::of_block_device(device, file);
    if !identity.is_proof {
        tracing::warn!(
            "{name} has no id that is surely its own, so it is known by its path and its \
             contents: make sure that the path leads to it after every boot"
        );
    }
    Ok(identity)
}

/// False if someone else was quicker.
fn create(path: &Path, size: u64) -> io::Result<bool> {
    let folder = path.parent().filter(|folder| *folder != Path::new(""));
    let folder = folder.unwrap_or(Path::new("."));
    if folder.canonicalize()? == Path::new("/dev") {
        return Err(io::Error::other(
            "there is no such device, and no place for a file; `lsblk` lists the devices",
        ));
    }
    let mut options = OpenOptions::new();
    let file = match options.write(true).create_new(true).mode(0o600).open(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(false),
        other => other?,
    };
    let finish = || {
        file.set_len(size)?;
        file.sync_all()?;
        File::open(folder)?.sync_all()
    };
    finish().inspect_err(|_| _ = fs::remove_file(path))?;
    Ok(true)
}

/// `None` for a regular file.
fn check_kind(name: &str, metadata: &Metadata) -> Result<Option<BlockDevice>, OpenError> {
    let kind = match metadata.file_type() {
        kind if kind.is_file() => return Ok(None),
        kind if kind.is_block_device() => {
            return Ok(Some(BlockDevice::with_number(metadata.rdev())));
        }
        kind if kind.is_dir() => "directory",
        kind if kind.is_char_device() => "character device",
        kind if kind.is_fifo() => "pipe",
        _ => "socket",
    };
    let path = name.to_owned();
    Err(OpenError::WrongKind { path, kind })
}

fn claim_file(path: &Path, metadata: &Metadata, read_only: bool) -> Result<File, OpenError> {
    let file = match OpenOptions::new().read(true).write(!read_only).open(path) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied && File::open(path).is_ok() => {
            Err(ErrorKind::ReadOnlyFilesystem.into())
        }
        other => other,
    };
    let file = file.map_err(failed("open", path))?;
    if let Some(how) = BlockDevice::loops_over(metadata)
        .find_map(|device| device.kernel_use().or_else(|| device.exclusive_use()))
    {
        return Err(in_use(path, format!("its loop device {how}")));
    }
    // The lock is on the descriptor that does the I/O, so it lasts until the last request ends.
    lock(path, &file, read_only)?;
    Ok(file)
}

/// The device, and the file behind it if it is a loop device.
fn claim_block_device(
    path: &Path,
    device: &BlockDevice,
    read_only: bool,
) -> Result<(File, Option<File>), OpenError> {
    if !read_only && device.number("ro") == Some(1) {
        let path = path.display().to_string();
        return Err(OpenError::ReadOnly { path });
    }
    if let Some(how) = device.kernel_use() {
        return Err(in_use(path, how));
    }
    let mut options = OpenOptions::new();
    options.read(true).write(!read_only);
    let opened = patiently(|| options.custom_flags(libc::O_EXCL).open(path));
    let file = opened.map_err(|error| match error.kind() {
        ErrorKind::ResourceBusy => in_use(
            path,
            "another hotplate, another program or the kernel holds it; stop that first".into(),
        ),
        _ => failed("open", path)(error),
    })?;
    let backing = device.whole_disk().loop_of();
    let backing = backing.and_then(|(path, _)| File::open(path).ok());
    if let Some(backing) = &backing {
        // Shared, because other partitions of the same file may be served too.
        lock(path, backing, true)?;
    }
    Ok((file, backing))
}

fn lock(path: &Path, file: &File, shared: bool) -> Result<(), OpenError> {
    let try_lock = if shared {
        File::try_lock_shared
    } else {
        File::try_lock
    };
    let locked = patiently(|| match try_lock(file) {
        Ok(()) => Ok(()),
        Err(TryLockError::WouldBlock) => Err(ErrorKind::ResourceBusy.into()),
        Err(TryLockError::Error(error)) => Err(error),
    });
    locked.map_err(|error| match error.kind() {
        ErrorKind::ResourceBusy => in_use(
            path,
            "another hotplate, or some other program, has locked it; stop that first".into(),
        ),
        _ => failed("lock", path)(error),
    })
}

fn patiently<T>(mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let start = Instant::now();
    loop {
        let patience = match Descriptor::is_any_closing() {
            true => PATIENCE_WITH_OWN,
            false => PATIENCE,
        };
        match attempt() {
            Err(error) if error.kind() == ErrorKind::ResourceBusy && start.elapsed() < patience => {
                thread::sleep(PATIENCE / 100);
            }
            outcome => return outcome,
        }
    }
}

/// Turns `O_DIRECT` on if it can, and returns the alignment that it needs.
fn go_direct(file: &File, block_device: bool) -> Option<u32> {
    let alignment = if block_device {
        ioctl_blksszget(file).ok()?
    } else {
        match statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN) {
            Ok(facts) if facts.stx_mask & StatxFlags::DIOALIGN.bits() != 0 => {
                facts.stx_dio_offset_align.max(facts.stx_dio_mem_align)
            }
            _ => SAFE_ALIGNMENT,
        }
    };
    // Zero means no support, and buffers are aligned to pages only.
    let usable = alignment.is_power_of_two() && (block_device || alignment <= SAFE_ALIGNMENT);
    (usable && fcntl_setfl(file, OFlags::DIRECT).is_ok()).then_some(alignment.max(512))
}

fn open_again(path: &Path, first: &File) -> io::Result<File> {
    let second = OpenOptions::new().write(true).open(path)?;
    let (a, b) = (first.metadata()?, second.metadata()?);
    if (a.dev(), a.ino()) != (b.dev(), b.ino()) {
        return Err(io::Error::other(
            "it was replaced while being opened; try again",
        ));
    }
    Ok(second)
}
