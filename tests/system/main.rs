//! Slow tests that need root and system tools. Run them with `cargo test --test system`.

#[path = "../common/mod.rs"]
pub mod common;

mod package;
mod remote;
mod systemd;
