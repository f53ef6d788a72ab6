mod sim_disk;
mod simulation;
