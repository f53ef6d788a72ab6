//! What the engine is given from outside: devices, buffers, a clock and a way to run tasks.

mod buffer;
mod device;
mod runtime;

pub use buffer::Buf;
pub use device::{Device, DeviceInfo, Extent, IoFuture, Zeroing};
pub use runtime::Runtime;
