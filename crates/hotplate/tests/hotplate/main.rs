//! The real binary, used by real clients.

mod absent_cache;
mod admin;
mod bad_input;
mod ceph;
mod configuration;
mod crashes;
mod failures;
mod fencing;
mod formatting;
mod guest;
mod hanging_origin;
mod import_tgt;
mod logs;
mod lost_ranges;
mod mirror;
mod monitoring;
mod permissions;
mod public_names;
mod security;
mod service;
mod serving;
mod several_ssds;
mod sim;
mod support;
mod version_1;
