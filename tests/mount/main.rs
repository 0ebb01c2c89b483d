//! Quick tests of the real program, most of them through a real mount.

#[path = "../common/mod.rs"]
pub mod common;

mod absorb;
mod background;
mod backups;
mod cache;
mod cli;
mod compression;
mod damage_disks;
mod damage_files;
mod damage_limits;
mod encryption;
mod everyday;
mod families;
mod gc;
mod harness;
mod history;
mod identity;
mod index;
mod journal_damage;
mod layout;
mod other_users;
mod posix_caching;
mod posix_data;
mod posix_names;
mod posix_permissions;
mod repair;
mod repair_checks;
mod reshape;
mod reshape_refusals;
mod service;
mod snapshots;
mod spine;
mod spine_refusals;
mod tier;
mod truthful_status;
