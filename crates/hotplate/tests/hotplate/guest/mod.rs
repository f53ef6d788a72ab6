//! Real hosts: Linux and QEMU's own drivers, with a guest that QEMU emulates.

mod chap_and_trim;
mod fencing;
mod file_system;
mod machine;
mod multipath;
mod port;
mod troubles;
