//! What the engine is given from outside: devices, buffers, a clock and a way to run tasks.

mod blocking;
mod buffer;
mod device;
mod error;
mod exit;
mod file;
mod likeness;
mod monitor;
mod ranges;
mod runtime;
mod sim_disk;
mod simulation;
mod syscall;
mod uring;
mod waiters;
mod workers;

pub use buffer::Buf;
pub use device::{Device, DeviceInfo, Extent, IoFuture, Zeroing};
pub use error::DeviceError;
pub use exit::exit_at_once;
pub use file::unit_serial_in;
pub use file::{FileDevice, FileOptions, Footprint, OpenError, is_on_local_filesystem};
pub use likeness::Likeness;
pub use monitor::{Health, Monitor};
pub use ranges::{check_range, lay_over, overlap, total_len};
pub use runtime::{Runtime, breathe};
pub use sim_disk::{
    Counters, DiskArray, Effect, Fault, Leftovers, Media, Operation, PowerSupply, SimDisk, Ssd,
    Timing,
};
pub use simulation::Simulation;
pub use waiters::Waiters;
pub use workers::Workers;
