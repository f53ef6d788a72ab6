mod block_device;
mod contract;
mod file;
mod sim_disk;
mod simulation;
mod workers;
