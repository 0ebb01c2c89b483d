//! Turns the signals that ask a process to end into an orderly stop.

use std::time::{Duration, Instant};
use std::{io, process, thread};

use tokio::signal::unix::{SignalKind, signal};

use super::{Result, cannot};

/// Calls `stop` at the first SIGINT or SIGTERM. A later SIGINT ends the process at once.
/// A closed terminal (SIGHUP) is no reason to stop.
pub fn on_interrupt(stop: impl FnOnce() + Send + 'static) -> Result<()> {
    listen(stop).map_err(cannot("handle signals"))
}

fn listen(stop: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let inside = runtime.enter();
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    // The handler stays installed after its stream is dropped.
    drop(signal(SignalKind::hangup())?);
    drop(inside);
    let wait = async move {
        tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
        stop();
        // Wrappers such as `timeout` deliver one signal twice: to the process and to its group.
        let first = Instant::now();
        while interrupt.recv().await.is_some() {
            if first.elapsed() > Duration::from_millis(500) {
                log::warn!("interrupted again, so ending at once; whatever was not synced may be lost");
                log::logger().flush();
                process::exit(128 + libc::SIGINT);
            }
        }
    };
    thread::Builder::new().name("signals".into()).spawn(move || runtime.block_on(wait)).map(drop)
}
