//! The engine's promises one by one, on simulated devices in virtual time.

mod caching;
mod costs;
mod damage;
mod detours;
mod erasing;
mod flash_failure;
mod forgery;
mod lead;
mod mirror;
#[path = "../common/notebook.rs"]
mod notebook;
mod origin_failure;
mod reconnects;
mod refusals;
mod rig;
mod several_ssds;
mod sharing;
