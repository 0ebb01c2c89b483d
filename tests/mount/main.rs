//! Quick tests of the real program, most of them through a real mount.

#[path = "../common/mod.rs"]
pub mod common;

mod cli;
mod posix_data;
mod posix_names;
mod posix_permissions;
mod service;
