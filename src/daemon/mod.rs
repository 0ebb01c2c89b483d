//! The process that serves a mounted pool, and the ways to reach it.
//!
//! The main thread owns the mount's life ([`life`]). FUSE and signals have their own threads. One more
//! runs the control sockets, metrics and systemd's messages, and never waits for a disk.

pub mod access;
pub mod client;
pub mod flags;
pub mod launch;
pub mod life;
pub mod logging;
pub mod monitor;
pub mod mounts;
pub mod request;
pub mod signals;
pub mod units;

mod address;
mod control;
mod fuse;
mod hook;
mod metrics;
mod systemd;

use std::sync::mpsc;
use std::time::Duration;
use std::{io, thread};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Pool(#[from] crate::pool::Error),
    #[error(transparent)]
    Config(#[from] crate::config::ConfigError),
    #[error("cannot {action}: {source}")]
    Io { action: String, source: io::Error },
    /// The process that had the pool went away before it answered.
    #[error("the daemon stopped before it answered; `stratusfs mount` starts it again")]
    Gone,
    /// A full sentence, with its remedy.
    #[error("{0}")]
    Failed(String),
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// For `map_err`: names what was being attempted.
fn cannot<E: Into<io::Error>>(action: impl Into<String>) -> impl FnOnce(E) -> Error {
    |source| Error::Io { action: action.into(), source: source.into() }
}

/// Runs `work`, which may hang in the kernel. After `limit` its thread is left behind.
fn within<T: Send + 'static>(limit: Duration, work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let (sender, receiver) = mpsc::channel();
    thread::Builder::new().spawn(move || sender.send(work()).is_ok()).ok()?;
    receiver.recv_timeout(limit).ok()
}
