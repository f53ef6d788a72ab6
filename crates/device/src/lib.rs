//! What the engine is given from outside: devices, buffers, a clock and a way to run tasks.

mod buffer;
mod device;
mod runtime;
mod sim_disk;
mod simulation;

pub use buffer::Buf;
pub use device::{Device, DeviceInfo, Extent, IoFuture, Zeroing};
pub use runtime::Runtime;
pub use sim_disk::{
    Counters, DiskArray, Effect, Fault, Media, Operation, PowerSupply, SimDisk, Ssd, Timing,
};
pub use simulation::Simulation;
