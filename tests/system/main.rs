//! Slow tests that need root and system tools. Run them with `cargo test --test system`.

#[path = "../common/mod.rs"]
pub mod common;

mod absorb;
mod conformance;
mod container;
mod faults;
mod faults_delay;
mod guide;
mod journal_damage;
mod links;
mod package;
mod power;
mod presets;
mod presets_slow_disks;
mod programs;
mod remote;
mod reshape;
mod reshape_interrupted;
mod reshape_manual;
mod samba;
mod space;
mod space_jams;
mod space_state;
mod systemd;
mod tier;
mod unequal;
mod waiting_jobs;
