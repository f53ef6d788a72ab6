//! Safe wrappers of librados and librbd. All calls block, except those in `request`.
#![allow(unsafe_code)]

mod api;
mod image;
mod lock;
mod locker;
mod rados;
mod request;

use std::ffi::{CStr, CString, c_int};
use std::io;

pub(crate) use self::locker::Locker;
pub(crate) use image::{Image, Opening};
pub(crate) use lock::Lock;
pub(crate) use rados::{Cluster, Pool};
pub(crate) use request::Request;

/// What Ceph calls EBLOCKLISTED.
const EBLOCKLISTED: c_int = libc::ESHUTDOWN;
/// The most that is read of a metadata value.
const MAX_VALUE_BYTES: usize = 16 << 20;

pub(crate) fn is_blocklisted(error: &io::Error) -> bool {
    error.raw_os_error() == Some(EBLOCKLISTED)
}

/// The libraries return a count, or a negated `errno`.
fn check(returned: impl TryInto<i64>) -> io::Result<usize> {
    let returned = returned.try_into().unwrap_or(i64::MIN);
    let errno = || i32::try_from(returned.unsigned_abs()).unwrap_or(libc::EIO);
    usize::try_from(returned).map_err(|_| io::Error::from_raw_os_error(errno()))
}

/// `None` where the object, key or attribute does not exist.
fn optional<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENODATA)) => {
            Ok(None)
        }
        other => other.map(Some),
    }
}

fn c_text(text: &str) -> io::Result<CString> {
    Ok(CString::new(text)?)
}

/// The first string in a buffer that a library has filled.
fn text_in(buffer: &[u8]) -> String {
    let text = CStr::from_bytes_until_nul(buffer).unwrap_or_default();
    text.to_string_lossy().into_owned()
}
