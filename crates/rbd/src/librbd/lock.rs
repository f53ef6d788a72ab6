//! The lock on an image's header object that every RBD client, the kernel's too, knows.

use std::ffi::CStr;
use std::io;

use super::locker::Locker;
use super::{Pool, c_text, check, optional, text_in};

const RBD_LOCK_NAME: &CStr = c"rbd_lock";
/// The `exclusive-lock` feature marks its locks with this tag, and a cookie `auto NUMBER`.
const MANAGED_TAG: &str = "internal";
const MANAGED_COOKIE: &str = "auto ";
/// Any number of clients can share a lock.
const LIST_SIZES: [usize; 2] = [4096, 1 << 20];

#[derive(Debug, PartialEq, Eq)]
pub enum Lock {
    Free,
    /// Taken through the `exclusive-lock` feature. It may be broken once its holder is gone.
    Managed(Locker),
    /// Taken as by `rbd lock add`, and meant to outlast its holders. librbd waits for it for ever.
    Advisory(Vec<Locker>),
}

impl Lock {
    fn new(is_exclusive: bool, tag: &str, mut lockers: Vec<Locker>) -> Self {
        let is_managed = |locker: &Locker| {
            let watch = locker.cookie.strip_prefix(MANAGED_COOKIE);
            is_exclusive && tag == MANAGED_TAG && watch.is_some_and(|n| n.parse::<u64>().is_ok())
        };
        match lockers.as_slice() {
            [] => Self::Free,
            [only] if is_managed(only) => Self::Managed(lockers.remove(0)),
            _ => Self::Advisory(lockers),
        }
    }

    pub fn is_held_by(&self, client: &str) -> bool {
        matches!(self, Self::Managed(locker) if locker.client == client)
    }
}

impl Pool {
    /// Asks the OSD, where librbd would answer from what it last heard.
    pub fn lock_on(&self, header: &str) -> io::Result<Lock> {
        let (header, [usual, largest]) = (c_text(header)?, LIST_SIZES);
        match self.list_lockers(&header, usual) {
            Err(error) if error.raw_os_error() == Some(libc::ERANGE) => {
                self.list_lockers(&header, largest)
            }
            listed => listed,
        }
    }

    fn list_lockers(&self, header: &CStr, room: usize) -> io::Result<Lock> {
        let [mut tag, mut clients, mut cookies, mut addresses] = [(); 4].map(|()| vec![0; room]);
        let [tag_len, clients_len, cookies_len, addresses_len] = &mut [room; 4];
        let mut exclusive = 0;
        // SAFETY: the handle is live, and each buffer has the length given with it.
        let count = check(unsafe {
            (self.cluster.api.rados_list_lockers)(
                self.handle,
                header.as_ptr(),
                RBD_LOCK_NAME.as_ptr(),
                &mut exclusive,
                tag.as_mut_ptr(),
                tag_len,
                clients.as_mut_ptr(),
                clients_len,
                cookies.as_mut_ptr(),
                cookies_len,
                addresses.as_mut_ptr(),
                addresses_len,
            )
        })?;
        let lockers = (texts_in(&clients).zip(texts_in(&addresses)))
            .zip(texts_in(&cookies))
            .map(|((client, address), cookie)| Locker {
                client,
                // As `rbd lock list` and the blocklist show it.
                address: address.trim_start_matches("v1:").into(),
                cookie,
            });
        let lockers = lockers.take(count).collect();
        Ok(Lock::new(exclusive != 0, &text_in(&tag), lockers))
    }

    /// Does nothing if the lock has gone to another since.
    pub fn break_lock(&self, header: &str, locker: &Locker) -> io::Result<()> {
        let header = c_text(header)?;
        let (client, cookie) = (c_text(&locker.client)?, c_text(&locker.cookie)?);
        // SAFETY: the handle is live, and the strings outlast the call.
        let broken = check(unsafe {
            (self.cluster.api.rados_break_lock)(
                self.handle,
                header.as_ptr(),
                RBD_LOCK_NAME.as_ptr(),
                client.as_ptr(),
                cookie.as_ptr(),
            )
        });
        optional(broken).map(drop)
    }
}

fn texts_in(list: &[u8]) -> impl Iterator<Item = String> {
    list.split_inclusive(|&byte| byte == 0).map(text_in)
}
