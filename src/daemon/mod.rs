//! The process that serves a mounted pool, and the ways to reach it.
//!
//! This folder owns the mount, the control sockets, the log and all talk with systemd. It decides nothing
//! about files or disks. What always holds:
//!
//! - The main thread alone mounts and unmounts ([`life`]); other threads ask it to, through [`inbox`].
//!   However a mount ends, short of a kill, the pool is closed, which makes every change durable.
//! - One thread runs the control sockets, the metrics and systemd's messages. That thread never waits for
//!   a disk, so `status` answers while disks hang.
//! - A command gets the same answers whether a daemon has the pool or the command opens it ([`access`]).

pub mod access;
pub mod change;
pub mod client;
pub mod flags;
pub mod keys;
pub mod launch;
pub mod life;
pub mod logging;
pub mod monitor;
pub mod mounts;
pub mod neighbours;
pub mod options;
pub mod pipe;
pub mod request;
pub mod signals;
pub mod snapshot;
pub mod units;

mod address;
mod control;
mod error;
mod fuse;
mod hook;
mod inbox;
mod metrics;
mod side_mounts;
mod systemd;
mod time_limit;

use self::error::cannot;
pub use self::error::{Error, Result};
use self::time_limit::within;
