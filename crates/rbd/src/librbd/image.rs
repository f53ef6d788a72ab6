//! An open image.

use std::ffi::{CStr, c_int};
use std::sync::Arc;
use std::{io, ptr};

use super::api::{Api, ConfigOption, Handle, MirrorInfo, Watcher};
use super::rados::FORCED_OPTIONS;
use super::{MAX_VALUE_BYTES, Pool, c_text, check, optional, text_in};
use crate::Problem;

const RBD_FEATURE_EXCLUSIVE_LOCK: u64 = 1 << 2;
const RBD_LOCK_MODE_EXCLUSIVE: c_int = 0;
const RBD_MIRROR_IMAGE_ENABLED: c_int = 1;
const MAX_WATCHERS: usize = 4096;
const MAX_OPTIONS: usize = 1024;

pub enum Opening<'a> {
    /// Unseen by other clients, so that none ever waits for this one.
    ReadOnly {
        name: &'a str,
    },
    Writable {
        id: &'a str,
    },
}

pub struct Image {
    pub(super) api: &'static Api,
    pub(super) handle: Handle,
    pub pool: Arc<Pool>,
}

// SAFETY: librbd locks an image's state itself, for calls from any number of threads.
unsafe impl Send for Image {}
// SAFETY: as above.
unsafe impl Sync for Image {}

impl Image {
    pub fn open(pool: Arc<Pool>, opening: Opening) -> io::Result<Self> {
        let api = pool.cluster.api;
        let (open, key) = match opening {
            Opening::ReadOnly { name } => (api.rbd_open_read_only, c_text(name)?),
            Opening::Writable { id } => (api.rbd_open_by_id, c_text(id)?),
        };
        let mut handle = ptr::null_mut();
        // SAFETY: the pool is live, the pointers are valid for the call, and null is no snapshot.
        check(unsafe { open(pool.handle, key.as_ptr(), &mut handle, ptr::null()) })?;
        Ok(Self { api, handle, pool })
    }

    pub fn id(&self) -> io::Result<String> {
        let mut id = [0; 256];
        // SAFETY: the handle is live, and the buffer has the length given.
        check(unsafe { (self.api.rbd_get_id)(self.handle, id.as_mut_ptr(), id.len()) })?;
        Ok(text_in(&id))
    }

    /// Only asks the cluster if the header has changed.
    pub fn size(&self) -> io::Result<u64> {
        let mut size = 0;
        // SAFETY: the handle is live, and the pointer is valid for the call.
        check(unsafe { (self.api.rbd_get_size)(self.handle, &mut size) })?;
        Ok(size)
    }

    pub fn grow(&self, size: u64) -> io::Result<()> {
        extern "C" fn go_on(_done: u64, _total: u64, _: Handle) -> c_int {
            0
        }
        let (resize, may_shrink) = (self.api.rbd_resize2, false);
        // SAFETY: the handle is live, and the callback ignores its argument.
        check(unsafe { resize(self.handle, size, may_shrink, go_on, ptr::null_mut()) }).map(drop)
    }

    pub fn can_be_locked(&self) -> io::Result<bool> {
        let mut features = 0;
        // SAFETY: the handle is live, and the pointer is valid for the call.
        check(unsafe { (self.api.rbd_get_features)(self.handle, &mut features) })?;
        Ok(features & RBD_FEATURE_EXCLUSIVE_LOCK != 0)
    }

    /// Whether it is the receiving side of RBD mirroring, or has been demoted to become that.
    pub fn is_non_primary(&self) -> io::Result<bool> {
        let (mut info, get) = (MirrorInfo::default(), self.api.rbd_mirror_image_get_info);
        // SAFETY: the handle is live, and the structure has the size given.
        check(unsafe { get(self.handle, &mut info, size_of::<MirrorInfo>()) })?;
        let is_non_primary = info.state == RBD_MIRROR_IMAGE_ENABLED && !info.primary;
        // SAFETY: it was filled, and is not used again.
        unsafe { (self.api.rbd_mirror_image_get_info_cleanup)(&mut info) };
        Ok(is_non_primary)
    }

    /// If another has the lock, this asks for it, and returns only when that one answers or goes.
    /// Once asked like this, librbd neither hands the lock to a client that wants it, nor fetches
    /// it for a write.
    pub fn lock(&self) -> io::Result<()> {
        let acquire = self.api.rbd_lock_acquire;
        // SAFETY: the handle is live.
        check(unsafe { acquire(self.handle, RBD_LOCK_MODE_EXCLUSIVE) }).map(drop)
    }

    /// Whether that client has the image open, as far as the OSD knows.
    pub fn is_watched_by(&self, client: &str) -> io::Result<bool> {
        let (mut watchers, mut count) = (vec![Watcher::default(); MAX_WATCHERS], MAX_WATCHERS);
        let list = self.api.rbd_watchers_list;
        // SAFETY: the handle is live, and there is room for `count` entries.
        check(unsafe { list(self.handle, watchers.as_mut_ptr(), &mut count) })?;
        let mut filled = watchers.iter().take(count);
        let found = filled.any(|watcher| format!("client.{}", watcher.id) == client);
        // SAFETY: these are the entries that were filled, and they are not used again.
        unsafe { (self.api.rbd_watchers_list_cleanup)(watchers.as_mut_ptr(), count) };
        Ok(found)
    }

    /// An image's and a pool's own settings win over a client's.
    pub fn check_options(&self) -> Result<(), Problem> {
        let mut options = vec![ConfigOption::default(); MAX_OPTIONS];
        let (list, mut room) = (self.api.rbd_config_image_list, MAX_OPTIONS as c_int);
        // SAFETY: the handle is live, and there is room for that many entries.
        check(unsafe { list(self.handle, options.as_mut_ptr(), &mut room) })?;
        options.retain(|option| !option.name.is_null());
        let overridden = options.iter().find_map(|option| {
            // SAFETY: a filled entry has two strings, which live until the clean-up.
            let [name, value] = [option.name, option.value].map(|s| unsafe { CStr::from_ptr(s) });
            FORCED_OPTIONS.into_iter().find(|(forced, needed)| {
                name.to_bytes() == forced.as_bytes() && value.to_bytes() != needed.as_bytes()
            })
        });
        let clean_up = self.api.rbd_config_image_list_cleanup;
        // SAFETY: these are the entries that were filled, and they are not used again.
        unsafe { clean_up(options.as_mut_ptr(), options.len() as c_int) };
        overridden.map_or(Ok(()), |(option, needed)| {
            Err(Problem::Overridden { option, needed })
        })
    }

    pub fn metadata(&self, key: &str) -> io::Result<Option<String>> {
        let (key, get) = (c_text(key)?, self.api.rbd_metadata_get);
        let mut len = 4096;
        loop {
            let mut value = vec![0; len];
            // SAFETY: the handle is live, and the buffer has the length given.
            let returned = unsafe { get(self.handle, key.as_ptr(), value.as_mut_ptr(), &mut len) };
            if returned != -libc::ERANGE || !(value.len() + 1..=MAX_VALUE_BYTES).contains(&len) {
                return Ok(optional(check(returned))?.map(|_| text_in(&value)));
            }
        }
    }

    pub fn set_metadata(&self, key: &str, value: &str) -> io::Result<()> {
        if value.len() >= MAX_VALUE_BYTES {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let (key, value, set) = (c_text(key)?, c_text(value)?, self.api.rbd_metadata_set);
        // SAFETY: the handle is live, and the strings outlast the call.
        check(unsafe { set(self.handle, key.as_ptr(), value.as_ptr()) }).map(drop)
    }
}

impl Drop for Image {
    /// Gives up the lock too.
    fn drop(&mut self) {
        // SAFETY: nothing calls with the handle any more. librbd finishes what is in flight,
        // whose memory belongs to the requests, and frees the handle even if it fails.
        unsafe { (self.api.rbd_close)(self.handle) };
    }
}
