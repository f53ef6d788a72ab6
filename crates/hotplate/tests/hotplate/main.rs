//! The real binary, used by real clients.

mod absent_cache;
mod admin;
mod bad_input;
mod ceph;
mod configuration;
mod crashes;
mod failures;
mod health_checks;
mod linux_initiator;
mod mirror;
mod monitoring;
mod security;
mod serving;
mod sim;
mod support;
mod version_1;
