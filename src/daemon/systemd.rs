//! Messages to systemd. Outside a unit of `Type=notify` they do nothing.

use std::process::Stdio;

use sd_notify::NotifyState;
use tokio::process::Command;

use super::mounts::Attachment;

/// How long systemd is asked to wait for the next sign of progress.
const EXTENSION_MICROS: u32 = 600_000_000;

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        log::warn!("cannot reach systemd: {error}");
    }
}

pub fn set_status(line: &str) {
    notify(&[NotifyState::Status(line)]);
}

/// Shows the progress of a long wait, and keeps systemd from timing out the start or the watchdog meanwhile.
pub fn keep_waiting(line: &str) {
    notify(&[
        NotifyState::Status(line),
        NotifyState::ExtendTimeoutUsec(EXTENSION_MICROS),
        NotifyState::Watchdog,
    ]);
}

pub fn ready(line: &str) {
    notify(&[NotifyState::Ready, NotifyState::Status(line)]);
}

pub fn stopping() {
    notify(&[NotifyState::Stopping, NotifyState::Status("Making everything durable")]);
}

/// Feeds the watchdog each time that a request through the kernel is answered. The kernel never
/// caches `statfs`, and answering it waits for no slow disk. While `is_pausing`, as in a long restore, the
/// requests of programs may take up every thread, so no answer is expected.
pub async fn feed_watchdog(attachment: Attachment, is_pausing: impl Fn() -> bool) {
    let Some(limit) = sd_notify::watchdog_enabled() else { return };
    // A separate process makes the request. If the daemon were killed while one of its own threads asked,
    // that thread would wait for ever.
    let mut stat = Command::new("stat");
    stat.arg("-f").arg(attachment.mountpoint());
    stat.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    loop {
        let mut asked = std::pin::pin!(stat.status());
        let answer = loop {
            match tokio::time::timeout(limit / 4, &mut asked).await {
                Ok(answer) => break answer,
                Err(_) if is_pausing() => notify(&[NotifyState::Watchdog]),
                Err(_) => {}
            }
        };
        match answer {
            Ok(status) if status.success() => notify(&[NotifyState::Watchdog]),
            Ok(_) => log::warn!("the mount fails the watchdog's request"),
            Err(error) => log::warn!("cannot run `stat` for the watchdog: {error}"),
        }
        tokio::time::sleep(limit / 4).await;
    }
}
