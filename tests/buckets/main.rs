//! Pools with disks that are buckets, against S3 servers that others wrote. Everything is on loopback.

#[path = "../common/mod.rs"]
pub mod common;

mod backend;
mod commands;
mod configuration;
mod faults;
mod relay;
mod servers;
