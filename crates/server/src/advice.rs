//! What to do next, for the errors that come from below and cannot know.

use std::io::{self, ErrorKind};

use anyhow::{Result, bail};
use hotplate_cache::Error;
use hotplate_device::OpenError;
use hotplate_export::IoError;
use hotplate_net::CannotListen;

use crate::devices::NbdFailure;
use crate::systemd;
use crate::trust::Step;

const UNREACHABLE: &str = "Check the address, and that a server is running there";

/// The error as an operator should read it.
pub fn explain(error: &anyhow::Error) -> String {
    if let Some(error) = error.downcast_ref() {
        return cannot_listen(error);
    }
    let advice = (error.downcast_ref().and_then(for_engine))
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
    Some(match error {
        Error::DamagedFlash { device, .. } => Step::for_damage(device)
            .map(|step| step.to_string())
            .join(". "),
        Error::Undrained { .. } => "That data is kept; mend the device, and try again".into(),
        Error::Superseded { .. } => "Serve the newer copy, and make this one its mirror".into(),
        Error::Io(IoError::Closed) => "The server is stopping; try again once it runs".into(),
        Error::Io(_) => "Check the device and the way to it, then try again".into(),
        // These have their own.
        Error::Refused { .. }
        | Error::ForeignFlash { .. }
        | Error::NewerFormat { .. }
        | Error::LostData { .. }
        | Error::Objection(_) => return None,
    })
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
                          --flash-size)";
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
