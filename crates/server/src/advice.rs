//! What to do next, for the errors that come from below and cannot know.

use std::io::{self, ErrorKind};

use anyhow::{Result, bail};
use hotplate_cache::{BadSetting, Error, UnfitOrigin};
use hotplate_device::OpenError;
use hotplate_export::{AttributeError, IoError};
use hotplate_flash::{Error as FlashError, Unfit};
use hotplate_net::CannotListen;

use crate::devices::NbdFailure;
use crate::systemd;
use crate::trust::Step;

const LARGER_BLOCKS: &str = "Use a larger --block-size";
const LARGER_FLASH: &str = "Use a larger flash device";
const UNREACHABLE: &str = "Check the address, and that a server is running there";

/// The error as an operator should read it.
pub fn explain(error: &anyhow::Error) -> String {
    if let Some(error) = error.downcast_ref() {
        return cannot_listen(error);
    }
    let advice = (error.downcast_ref().and_then(for_engine))
        .or_else(|| error.downcast_ref().and_then(for_attribute))
        .or_else(|| error.downcast_ref().and_then(for_device))
        .or_else(|| error.downcast_ref().and_then(for_nbd))
        .or_else(|| error.downcast_ref().and_then(for_system));
    match advice {
        Some(advice) => format!("{error:#}. {advice}"),
        None => format!("{error:#}"),
    }
}

/// Joins the errors, if there are any.
pub fn all_succeeded(results: Vec<Result<()>>) -> Result<()> {
    let mut errors: Vec<_> = results.into_iter().filter_map(Result::err).collect();
    if errors.len() > 1 {
        bail!(Several(errors));
    }
    errors.pop().map_or(Ok(()), Err)
}

/// Errors that are shown together, each on a line of its own.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.iter().map(explain).collect::<Vec<_>>().join("\n"))]
pub struct Several(pub Vec<anyhow::Error>);

pub fn for_engine(error: &Error) -> Option<String> {
    let advice = match error {
        Error::Io(error) => for_request(error),
        Error::Flash(error) => return for_flash(error),
        Error::Setting(setting) => for_setting(setting),
        Error::Origin { reason, .. } => match reason {
            UnfitOrigin::TooSmall { .. } => "Enlarge it, or give another",
            UnfitOrigin::TooLarge { .. } => LARGER_BLOCKS,
            UnfitOrigin::Shrunk { volume, .. } => {
                return Some(format!("Restore its size, or abandon volume {volume}"));
            }
            UnfitOrigin::ReadOnly => "Make it writable and restart, or make the volume read-only",
        },
        Error::NotApart { .. } => "Give each its own",
        Error::TooManyVolumes { .. } => "Move some to another server",
        Error::NotAbsent { .. } => "`hotplate status` or `hotplate check` lists those that it has",
        Error::FlashWorks => "To replace it, stop the server and drain it first",
        Error::RescueUnderWay => "Try again later",
        Error::Undrained { .. } => "That data is kept; mend the device, and try again",
        // The judge says what can be done.
        Error::LostData { .. } => return None,
    };
    Some(advice.into())
}

fn for_request(error: &IoError) -> &'static str {
    match error {
        IoError::Closed => "The server is stopping; try again once it runs",
        _ => "Check the device and the way to it, then try again",
    }
}

fn for_attribute(error: &AttributeError) -> Option<String> {
    Some(match error {
        AttributeError::Io(error) => for_request(error).into(),
        AttributeError::NoRoom(_) => LARGER_FLASH.into(),
    })
}

fn for_setting(setting: &BadSetting) -> &'static str {
    match setting {
        BadSetting::BlockSize(_) => "Use 4K, 8K, 16K, 32K or 64K",
        BadSetting::SectorSize { .. } => "Use 512 or 4096",
        BadSetting::Priority(_) => "Give 1 to 8",
        BadSetting::Shares { .. } => "Give a maximum of 1 to 100, and a minimum that is no greater",
        BadSetting::Policy(_) => "Correct that setting",
        BadSetting::NoFlash => "Give --flash",
        BadSetting::LittleDram { .. } => "Give a larger --dram",
        BadSetting::MuchDram { .. } => "Give a smaller --dram, or a larger --block-size",
        BadSetting::LittleMemory { .. } => {
            "Use a smaller --dram, a smaller flash or a larger --block-size"
        }
    }
}

/// `None` for a failed request, whose advice depends on what it was for, and for an objection.
pub fn for_flash(error: &FlashError) -> Option<String> {
    let advice = match error {
        FlashError::Damaged { device, .. } => {
            return Some(
                Step::for_damage(device)
                    .map(|step| step.to_string())
                    .join(". "),
            );
        }
        FlashError::Foreign { device } => {
            return Some(format!(
                "If that can be destroyed, run `hotplate format --force --flash {device}`"
            ));
        }
        FlashError::NewerFormat { .. } => "Upgrade hotplate",
        FlashError::Superseded { .. } => "Serve the newer copy, and make this one its mirror",
        FlashError::Unfit { device, reason } => match reason {
            Unfit::ReadOnly => "Make it writable, or rescue its dirty data with `hotplate drain`",
            Unfit::ReadOnlyMirror => "Make it writable",
            Unfit::TooSmall { .. } | Unfit::SmallMirror { .. } => "Give a larger one",
            Unfit::TooManyBlocks { .. } => LARGER_BLOCKS,
            Unfit::ChunkSize { .. } => "Use the default size",
            Unfit::BlockSize { .. } => "Use that size, or drain it and format it again",
            Unfit::Incomplete => "Serve the other copy",
            Unfit::Used => return Some(format!("Run `hotplate format --flash {device}`")),
            Unfit::OtherCache { .. } => {
                return Some(format!(
                    "Leave it out, or drain it and run `hotplate format --flash {device}`"
                ));
            }
            Unfit::Duplicate { .. } => "Leave one of them out",
            Unfit::TooManyMembers { .. } => "Remove another first",
            Unfit::NoRoomOnMirror => "Enlarge the mirror first, and restart the server",
            Unfit::TooOftenGrown => "Drain the cache, and format it again",
            Unfit::NoMember => "`hotplate flash list` shows those that are",
            Unfit::LastMember => "Add another first, or stop the server and drain it",
            Unfit::Missing => "Replace it",
        },
        FlashError::CatalogFull { .. } => LARGER_FLASH,
        FlashError::MembersMissing { .. } => {
            "Connect it, and name it with another --flash if its name has changed"
        }
        FlashError::Stranded { .. } => {
            "Mend it and restart the server, or add --force to give that data up"
        }
        FlashError::TooMuchLost { .. } => "Add an SSD with `hotplate flash add` first",
        FlashError::MirrorNotCurrent => "Mend the mirror, or wait until it is filled",
        FlashError::MirrorErased => "Find out what else writes to it",
        FlashError::BeingFilled => "Wait for that to finish",
        FlashError::CopiesChanging => "Try again",
        FlashError::Device(_)
        | FlashError::Unrecorded(_)
        | FlashError::Halted
        | FlashError::Objection(_) => return None,
    };
    Some(advice.into())
}

fn cannot_listen(error: &CannotListen) -> String {
    let why = match error.cause.kind() {
        ErrorKind::AddrInUse => "the port is in use; stop what uses it, or".to_owned(),
        ErrorKind::AddrNotAvailable => "this machine has no such address;".to_owned(),
        _ => format!("{};", error.cause),
    };
    format!(
        "{error}: {why} give --{} another address, or `off`",
        error.service
    )
}

fn for_device(error: &OpenError) -> Option<String> {
    let (path, kind, otherwise) = match error {
        OpenError::Io { path, cause, .. } => (path, cause.kind(), for_system(cause)),
        OpenError::ReadOnly { path } => (path, ErrorKind::ReadOnlyFilesystem, None),
        OpenError::Missing { .. } => {
            let advice = "Check the name, or have a new file made by giving its size (--origin-size, \
                          --flash-size, --flash-mirror-size)";
            return Some(advice.into());
        }
        _ => return None,
    };
    match kind {
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem if systemd::is_service() => {
            Some(format!(
                "The service needs a file to be its user's (`chown hotplate {path}`), in a folder \
                 that is in the unit's ReadWritePaths= (`systemctl edit hotplate`)"
            ))
        }
        ErrorKind::PermissionDenied if path.starts_with("/dev/") => {
            Some("Run this with sudo, or as a user in the group disk".into())
        }
        _ => otherwise,
    }
}

/// The kinds of error that a server's refusals have mean something else for local files.
fn for_nbd(NbdFailure(error): &NbdFailure) -> Option<String> {
    let advice = match error.kind() {
        ErrorKind::NotFound => "Check the export's name; `nbdinfo --list` shows those on offer",
        ErrorKind::PermissionDenied | ErrorKind::Unsupported => {
            "Check what that server asks of its clients"
        }
        ErrorKind::InvalidInput | ErrorKind::InvalidData | ErrorKind::UnexpectedEof => {
            "Check that an NBD server is at that address, and for nbds:// the certificates"
        }
        _ => UNREACHABLE,
    };
    Some(advice.to_owned())
}

pub fn for_system(error: &io::Error) -> Option<String> {
    let advice = match error.kind() {
        ErrorKind::PermissionDenied if systemd::is_service() => {
            "Give the service's user access to it"
        }
        ErrorKind::PermissionDenied => "Run this as its owner, or with sudo",
        ErrorKind::NotFound | ErrorKind::NotADirectory => "Check the name",
        ErrorKind::IsADirectory => "Give a file",
        ErrorKind::ReadOnlyFilesystem => "Give a place that can be written",
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => "Make room there, and try again",
        ErrorKind::FileTooLarge => "Give a smaller size, or another file system",
        ErrorKind::ConnectionRefused
        | ErrorKind::TimedOut
        | ErrorKind::HostUnreachable
        | ErrorKind::NetworkUnreachable => UNREACHABLE,
        ErrorKind::AddrNotAvailable => "Give an address that this machine has",
        ErrorKind::InvalidFilename => "Give a shorter name",
        ErrorKind::OutOfMemory => "Free some memory, or give a smaller --dram",
        ErrorKind::AddrInUse => "Stop what uses the port, or give another",
        _ if error.raw_os_error().is_some() => "The kernel's log (`dmesg`) may say more",
        _ => return None,
    };
    Some(advice.to_owned())
}
