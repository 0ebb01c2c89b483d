//! What other threads tell the daemon's main thread, which alone mounts and unmounts.

use tokio::sync::oneshot;

use super::Result;

/// The outer error means that the unmount was refused and the daemon carries on. The inner result says
/// whether closing the pool made everything durable.
pub type UnmountAnswer = oneshot::Sender<Result<Result<(), String>>>;

pub enum Event {
    Unmount { force: bool, answer: UnmountAnswer },
    Signal,
    SessionEnded,
}
