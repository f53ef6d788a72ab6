//! A connection to a cluster, and the objects of its pools.

use std::ffi::CStr;
use std::sync::Arc;
use std::{io, ptr};

use super::api::{Api, Handle};
use super::{Locker, c_text, check, optional, text_in};
use crate::Problem;
use crate::url::{Login, PoolName};

/// Five years. After Ceph's default of an hour, a paused holder's writes would land after all.
const BLOCKLIST_SECONDS: u32 = 5 * 365 * 86_400;
const LOGIN_SECONDS: &str = "20";
const SMALL_VALUE_BYTES: usize = 4096;

/// Options on which a completed write's being durable, and a failed one's being over, depend.
pub(super) const FORCED_OPTIONS: [(&str, &str); 4] = [
    ("rbd_cache", "false"),
    ("rbd_persistent_cache_mode", "disabled"),
    ("rbd_blocklist_on_break_lock", "true"),
    ("rados_osd_op_timeout", "0"),
];

pub struct Cluster {
    pub(super) api: &'static Api,
    handle: Handle,
}

// SAFETY: librados handles may be used from any thread, and from several at once.
unsafe impl Send for Cluster {}
// SAFETY: as above.
unsafe impl Sync for Cluster {}

impl Cluster {
    pub fn connect(login: &Login) -> Result<Self, Problem> {
        let api = Api::get()?;
        let user = login.user.as_deref().map(c_text).transpose()?;
        let conf = login.conf.as_deref().map(c_text).transpose()?;
        let or_null = |text: Option<&CStr>| text.map_or(ptr::null(), CStr::as_ptr);
        let mut handle = ptr::null_mut();
        // SAFETY: both pointers are valid for the call, and the user may be null.
        check(unsafe { (api.rados_create)(&mut handle, or_null(user.as_deref())) })?;
        let cluster = Self { api, handle };

        // SAFETY: the handle is live, and a null path means the usual places.
        let read = check(unsafe { (api.rados_conf_read_file)(handle, or_null(conf.as_deref())) });
        read.map_err(|cause| Problem::Configuration {
            path: (login.conf.clone()).unwrap_or("in $CEPH_CONF or /etc/ceph/ceph.conf".into()),
            cause,
        })?;
        cluster.set("client_mount_timeout", LOGIN_SECONDS)?;
        // SAFETY: the handle is live, and null means CEPH_ARGS.
        check(unsafe { (api.rados_conf_parse_env)(handle, ptr::null()) })?;
        if let Some(keyring) = &login.keyring {
            cluster.set("keyring", keyring)?;
        }
        for (option, value) in FORCED_OPTIONS {
            optional(cluster.set(option, value))?;
        }
        // No flush is ever sent, so even a cache that was turned on unseen would write through.
        cluster.set("rbd_cache_writethrough_until_flush", "true")?;
        // With any other value, librbd 16 fails to blocklist, and so cannot break a lock.
        cluster.set("rbd_blocklist_expire_seconds", "0")?;
        // SAFETY: the handle is live and not yet connected.
        check(unsafe { (api.rados_connect)(handle) }).map_err(Problem::Login)?;
        Ok(cluster)
    }

    fn set(&self, option: &str, value: &str) -> io::Result<usize> {
        let (option, value) = (c_text(option)?, c_text(value)?);
        // SAFETY: the handle is live, and the strings outlast the call.
        check(unsafe { (self.api.rados_conf_set)(self.handle, option.as_ptr(), value.as_ptr()) })
    }

    pub fn fsid(&self) -> io::Result<String> {
        let mut fsid = [0; 64];
        // SAFETY: the handle is live, and the buffer has the length given.
        check(unsafe {
            (self.api.rados_cluster_fsid)(self.handle, fsid.as_mut_ptr(), fsid.len())
        })?;
        Ok(text_in(&fsid))
    }

    /// This connection's name, such as `client.4567`. The cluster never gives it out again.
    pub fn client(&self) -> String {
        // SAFETY: the handle is live.
        let id = unsafe { (self.api.rados_get_instance_id)(self.handle) };
        format!("client.{id}")
    }

    /// Any OSD that answers us afterwards refuses that client.
    pub fn blocklist(&self, locker: &Locker) -> io::Result<()> {
        let address = c_text(&locker.address)?;
        let add = self.api.rados_blocklist_add;
        // SAFETY: the handle is live, and the string, which is only read, outlasts the call.
        check(unsafe { add(self.handle, address.as_ptr(), BLOCKLIST_SECONDS) })?;
        self.catch_up()
    }

    /// Gets the newest map, which an OSD must then have too before it answers us.
    pub fn catch_up(&self) -> io::Result<()> {
        // SAFETY: the handle is live.
        check(unsafe { (self.api.rados_wait_for_latest_osdmap)(self.handle) }).map(drop)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        // SAFETY: every pool keeps its cluster alive, so nothing uses the handle any more.
        unsafe { (self.api.rados_shutdown)(self.handle) }
    }
}

pub struct Pool {
    pub(super) handle: Handle,
    pub cluster: Arc<Cluster>,
}

// SAFETY: an I/O context may be shared between threads once its namespace is set.
unsafe impl Send for Pool {}
// SAFETY: as above.
unsafe impl Sync for Pool {}

impl Pool {
    pub fn open(cluster: Arc<Cluster>, name: &PoolName) -> Result<Self, Problem> {
        let (pool, namespace) = (c_text(&name.pool)?, c_text(&name.namespace)?);
        let (api, mut handle) = (cluster.api, ptr::null_mut());
        // SAFETY: the cluster is connected, and the pointers are valid for the call.
        let made = unsafe { (api.rados_ioctx_create)(cluster.handle, pool.as_ptr(), &mut handle) };
        optional(check(made))?.ok_or(Problem::NoPool)?;
        // SAFETY: the handle is live and not yet shared, and the name is copied.
        unsafe { (api.rados_ioctx_set_namespace)(handle, namespace.as_ptr()) };
        Ok(Self { handle, cluster })
    }

    pub fn id(&self) -> i64 {
        // SAFETY: the handle is live.
        unsafe { (self.cluster.api.rados_ioctx_get_id)(self.handle) }
    }

    /// The start of an object.
    pub fn read(&self, object: &str) -> io::Result<Option<Vec<u8>>> {
        let (object, read) = (c_text(object)?, self.cluster.api.rados_read);
        // SAFETY: the handle is live, and `small_value` gives a buffer and its length.
        small_value(|to, len| unsafe { read(self.handle, object.as_ptr(), to, len, 0) })
    }

    pub fn write(&self, object: &str, bytes: &[u8]) -> io::Result<()> {
        let (object, write) = (c_text(object)?, self.cluster.api.rados_write_full);
        // SAFETY: the handle is live, and the pointers are valid for the call.
        check(unsafe { write(self.handle, object.as_ptr(), bytes.as_ptr(), bytes.len()) }).map(drop)
    }

    pub fn remove(&self, object: &str) -> io::Result<()> {
        let (object, remove) = (c_text(object)?, self.cluster.api.rados_remove);
        // SAFETY: the handle is live, and the string outlasts the call.
        optional(check(unsafe { remove(self.handle, object.as_ptr()) })).map(drop)
    }

    pub fn attribute(&self, object: &str, name: &CStr) -> io::Result<Option<Vec<u8>>> {
        let (object, get) = (c_text(object)?, self.cluster.api.rados_getxattr);
        // SAFETY: the handle is live, and `small_value` gives a buffer and its length.
        small_value(|to, len| unsafe { get(self.handle, object.as_ptr(), name.as_ptr(), to, len) })
    }

    pub fn set_attribute(&self, object: &str, name: &CStr, value: &[u8]) -> io::Result<()> {
        let (object, set) = (c_text(object)?, self.cluster.api.rados_setxattr);
        let (bytes, len) = (value.as_ptr(), value.len());
        // SAFETY: the handle is live, and the pointers are valid for the call.
        check(unsafe { set(self.handle, object.as_ptr(), name.as_ptr(), bytes, len) }).map(drop)
    }

    pub fn remove_attribute(&self, object: &str, name: &CStr) -> io::Result<()> {
        let (object, remove) = (c_text(object)?, self.cluster.api.rados_rmxattr);
        // SAFETY: the handle is live, and the strings outlast the call.
        check(unsafe { remove(self.handle, object.as_ptr(), name.as_ptr()) }).map(drop)
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // SAFETY: every image keeps its pool alive, so nothing uses the handle any more.
        unsafe { (self.cluster.api.rados_ioctx_destroy)(self.handle) }
    }
}

fn small_value(fill: impl FnOnce(*mut u8, usize) -> i32) -> io::Result<Option<Vec<u8>>> {
    let mut bytes = vec![0; SMALL_VALUE_BYTES];
    let len = optional(check(fill(bytes.as_mut_ptr(), bytes.len())))?;
    Ok(len.map(|len| {
        bytes.truncate(len);
        bytes
    }))
}
