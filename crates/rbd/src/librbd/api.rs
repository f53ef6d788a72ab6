//! The functions of `librados.h` and `librbd.h` that are used, looked up on first use.

use std::ffi::{c_char, c_int, c_void};
use std::sync::LazyLock;

use libc::iovec;
use libloading::Library;

use crate::Problem;

/// Its symbols include those of librados, which it depends on.
const LIBRARY: &str = "librbd.so.1";

/// `rados_t`, `rados_ioctx_t`, `rbd_image_t` or `rbd_completion_t`.
pub type Handle = *mut c_void;
type Text = *const c_char;

/// `rbd_image_watcher_t`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Watcher {
    addr: *mut c_char,
    pub id: i64,
    cookie: u64,
}

/// `rbd_config_option_t`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct ConfigOption {
    pub name: *mut c_char,
    pub value: *mut c_char,
    source: c_int,
}

/// `rbd_mirror_image_info_t`.
#[repr(C)]
#[derive(Default)]
pub struct MirrorInfo {
    global_id: *mut c_char,
    pub state: c_int,
    pub primary: bool,
}

macro_rules! api {
    ($($name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        pub struct Api {
            $(pub $name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
            _library: Library,
        }

        impl Api {
            fn load(name: &str) -> Result<Self, libloading::Error> {
                // SAFETY: the library's initialisers ask nothing of their caller, each type is
                // the header's, and the library stays loaded for as long as its pointers exist.
                unsafe {
                    let library = Library::new(name)?;
                    Ok(Self {
                        $($name: *library.get(stringify!($name).as_bytes())?,)*
                        _library: library,
                    })
                }
            }
        }
    };
}

api! {
    rados_create(*mut Handle, Text) -> c_int;
    rados_conf_read_file(Handle, Text) -> c_int;
    rados_conf_parse_env(Handle, Text) -> c_int;
    rados_conf_set(Handle, Text, Text) -> c_int;
    rados_connect(Handle) -> c_int;
    rados_shutdown(Handle);
    rados_cluster_fsid(Handle, *mut u8, usize) -> c_int;
    rados_get_instance_id(Handle) -> u64;
    rados_blocklist_add(Handle, Text, u32) -> c_int;
    rados_wait_for_latest_osdmap(Handle) -> c_int;
    rados_ioctx_create(Handle, Text, *mut Handle) -> c_int;
    rados_ioctx_destroy(Handle);
    rados_ioctx_get_id(Handle) -> i64;
    rados_ioctx_set_namespace(Handle, Text);
    rados_read(Handle, Text, *mut u8, usize, u64) -> c_int;
    rados_write_full(Handle, Text, *const u8, usize) -> c_int;
    rados_remove(Handle, Text) -> c_int;
    rados_getxattr(Handle, Text, Text, *mut u8, usize) -> c_int;
    rados_setxattr(Handle, Text, Text, *const u8, usize) -> c_int;
    rados_rmxattr(Handle, Text, Text) -> c_int;
    rados_list_lockers(
        Handle, Text, Text, *mut c_int, *mut u8, *mut usize, *mut u8, *mut usize, *mut u8,
        *mut usize, *mut u8, *mut usize
    ) -> isize;
    rados_break_lock(Handle, Text, Text, Text, Text) -> c_int;

    rbd_open_read_only(Handle, Text, *mut Handle, Text) -> c_int;
    rbd_open_by_id(Handle, Text, *mut Handle, Text) -> c_int;
    rbd_close(Handle) -> c_int;
    rbd_get_id(Handle, *mut u8, usize) -> c_int;
    rbd_get_size(Handle, *mut u64) -> c_int;
    rbd_get_features(Handle, *mut u64) -> c_int;
    rbd_resize2(Handle, u64, bool, extern "C" fn(u64, u64, Handle) -> c_int, Handle) -> c_int;
    rbd_lock_acquire(Handle, c_int) -> c_int;
    rbd_mirror_image_get_info(Handle, *mut MirrorInfo, usize) -> c_int;
    rbd_mirror_image_get_info_cleanup(*mut MirrorInfo);
    rbd_watchers_list(Handle, *mut Watcher, *mut usize) -> c_int;
    rbd_watchers_list_cleanup(*mut Watcher, usize);
    rbd_config_image_list(Handle, *mut ConfigOption, *mut c_int) -> c_int;
    rbd_config_image_list_cleanup(*mut ConfigOption, c_int);
    rbd_metadata_get(Handle, Text, *mut u8, *mut usize) -> c_int;
    rbd_metadata_set(Handle, Text, Text) -> c_int;

    rbd_aio_create_completion(Handle, unsafe extern "C" fn(Handle, Handle), *mut Handle) -> c_int;
    rbd_aio_get_return_value(Handle) -> isize;
    rbd_aio_release(Handle);
    rbd_aio_readv(Handle, *const iovec, c_int, u64, Handle) -> c_int;
    rbd_aio_writev(Handle, *const iovec, c_int, u64, Handle) -> c_int;
    rbd_aio_write_zeroes(Handle, u64, usize, Handle, c_int, c_int) -> c_int;
}

impl Api {
    pub fn get() -> Result<&'static Self, Problem> {
        static API: LazyLock<Result<Api, libloading::Error>> = LazyLock::new(|| Api::load(LIBRARY));
        API.as_ref()
            .map_err(|error| Problem::NoLibrary(error.to_string()))
    }
}
