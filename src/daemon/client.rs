//! The command's end of the control socket.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, thread};

use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use serde::de::DeserializeOwned;

use super::address::Address;
use super::pipe::{JobEnd, send_with};
use super::request::{Greeting, Phase, Reply, Request, from_json, to_json};
use super::{Error, Result, cannot, within};
use crate::config::Config;
use crate::disk::PoolId;
use crate::pool::report::Status;
use crate::text::{escape, escape_path};

/// A live server greets at once, and speaks several times a second while it works.
const SILENCE_LIMIT: Duration = Duration::from_secs(15);
const CONNECT_LIMIT: Duration = Duration::from_secs(2);
const REAPING_LIMIT: Duration = Duration::from_millis(100);
const STUCK_THREAD_LIMIT: Duration = Duration::from_secs(2);

/// A connection to the process that has a pool open. It serves one request.
pub struct Connection {
    stream: BufReader<UnixStream>,
    pid: Option<u32>,
    pub greeting: Greeting,
}

/// The process that has this pool open, if there is one.
pub fn find(config: &Config) -> Result<Option<Connection>> {
    let Some(holder) = find_holder(config)? else { return Ok(None) };
    if config.id.is_none() && config.file == holder.greeting.file {
        return Ok(Some(holder));
    }
    // Pools of one name have the same state directory unless they are told otherwise.
    let status: Status = match holder.ask(&Request::Status, &|_, _| ()) {
        Err(Error::Gone) => return Ok(None),
        status => status?,
    };
    let is_ours = match config.id.filter(|_| !status.id.is_empty()) {
        Some(id) => PoolId(id).to_string() == status.id,
        None => {
            config.disks().any(|path| status.disks.iter().any(|disk| disk.path == path.to_string_lossy()))
        }
    };
    if !is_ours {
        return Err(Error::Failed(format!(
            "{} is in use by another pool, {} (id {}); give each pool its own `state_dir`, or correct `id`",
            escape_path(&config.state_dir),
            escape(status.pool.as_bytes()),
            status.id
        )));
    }
    find_holder(config)
}

fn find_holder(config: &Config) -> Result<Option<Connection>> {
    let by_state_dir =
        [Address::InStateDir(config.state_dir.clone()), Address::Abstract(config.state_dir.clone())];
    for address in by_state_dir {
        let Some(connection) = Connection::open(address)? else { continue };
        let Greeting { pool, file, .. } = &connection.greeting;
        if *pool != config.name && config.file != *file {
            return Err(Error::Failed(format!(
                "{} is in use as the state directory of the pool {}; give each pool its own `state_dir`",
                escape_path(&config.state_dir),
                escape(pool.as_bytes())
            )));
        }
        return Ok(Some(connection));
    }
    // The file may have been edited since the mount. If it shares neither its name nor its mountpoint with
    // the daemon any more, the file now stands for another pool.
    Ok(find_by_path(&config.file)?.filter(|Connection { greeting, .. }| {
        greeting.pool == config.name || config.mountpoint == greeting.mountpoint
    }))
}

/// The daemon with this real path as its configuration file or mountpoint.
pub fn find_by_path(path: &Path) -> Result<Option<Connection>> {
    Connection::open(Address::Abstract(path.to_owned()))
}

/// Waits for the daemon of a mountpoint that has been unmounted, unless it has more to serve: a
/// bind mount, another namespace, or the users of a lazy unmount.
pub fn settle(mountpoint: &Path) -> Result<()> {
    let start = Instant::now();
    while let Some(daemon) = find_by_path(mountpoint)? {
        match daemon.greeting.phase {
            Phase::Closing => {
                return match daemon.unmount(false) {
                    Err(Error::Gone) => Ok(()),
                    closed => closed,
                };
            }
            // The control protocol has no request that waits for a change of phase, so ask again.
            Phase::Detached if start.elapsed() < Duration::from_secs(1) => {
                thread::sleep(Duration::from_millis(5))
            }
            _ => break,
        }
    }
    Ok(())
}

impl Connection {
    fn open(address: Address) -> Result<Option<Self>> {
        let Some(Ok(stream)) = within(CONNECT_LIMIT, move || address.connect()) else { return Ok(None) };
        stream.set_read_timeout(Some(SILENCE_LIMIT)).map_err(cannot("set up the control socket"))?;
        // The kernel gives the peer's pid in our own pid namespace, which the greeting cannot. A peer
        // outside that namespace has none.
        let peer = getsockopt(&stream, PeerCredentials).ok();
        let pid = peer.map(|peer| peer.pid().unsigned_abs()).filter(|&pid| pid != 0);
        let mut stream = BufReader::new(stream);
        match read_line(&mut stream, pid) {
            Ok(line) => Ok(Some(Self { greeting: from_json(&line)?, stream, pid })),
            Err(Error::Gone) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Sends the request and returns its report. `watch` is given the bytes done and the bytes in all, now
    /// and then.
    pub fn ask<T: DeserializeOwned>(mut self, request: &Request, watch: &dyn Fn(u64, u64)) -> Result<T> {
        let line = to_json(request)? + "\n";
        let (socket, pipe) = (self.stream.get_mut(), request.pipe().and_then(JobEnd::descriptor));
        let begun = pipe.map_or(Ok(0), |pipe| send_with(&*socket, line.as_bytes(), pipe));
        begun.and_then(|sent| socket.write_all(&line.as_bytes()[sent..])).map_err(|_| Error::Gone)?;
        loop {
            match from_json(&read_line(&mut self.stream, self.pid)?)? {
                Reply::Progress { done_bytes, total_bytes } => watch(done_bytes, total_bytes),
                Reply::SendKeys => {
                    let keys = request.clone().keys().map(|keys| keys.send(self.stream.get_mut()));
                    keys.transpose().map_err(|_| Error::Gone)?;
                }
                Reply::Done => return from_json(&read_line(&mut self.stream, self.pid)?),
                Reply::Failed(message) => return Err(Error::Failed(message)),
            }
        }
    }

    /// Returns once everything is durable and the daemon has gone.
    pub fn unmount(self, force: bool) -> Result<()> {
        let pid = self.pid;
        // The daemon answers `Failed` when it carries on, and with the result of closing when it ends.
        let closed: Result<(), String> = self.ask(&Request::Unmount { force }, &|_, _| ())?;
        if let Some(pid) = pid {
            wait_for_exit(pid);
        }
        closed.map_err(Error::Failed)
    }
}

fn read_line(stream: &mut BufReader<UnixStream>, pid: Option<u32>) -> Result<String> {
    let mut line = String::new();
    match stream.read_line(&mut line) {
        Ok(_) if line.ends_with('\n') => Ok(line),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(Error::Failed(format!(
            "the process that has the pool{} has not answered for {} s; \
             if it is stopped, continue it, or else kill it and mount again",
            pid.map(|pid| format!(" (pid {pid})")).unwrap_or_default(),
            SILENCE_LIMIT.as_secs()
        ))),
        _ => Err(Error::Gone),
    }
}

/// Waits for a process to go. A thread that is stuck on a hung disk keeps its process a zombie, and so does
/// a parent that is slow to reap it. Such a zombie counts as gone after a short wait.
fn wait_for_exit(pid: u32) {
    let start = Instant::now();
    let process = Pid::from_raw(pid.cast_signed()).and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok());
    while let Ok(status) = fs::read_to_string(format!("/proc/{pid}/status")) {
        let limit = match (status.contains("\nState:\tZ"), status.contains("\nThreads:\t1\n")) {
            (true, true) => REAPING_LIMIT,
            (true, false) => STUCK_THREAD_LIMIT,
            (false, _) => SILENCE_LIMIT,
        };
        let Some(left) = limit.checked_sub(start.elapsed()) else { return };
        // A pidfd tells when the last thread has ended. Before Linux 6.9 no event tells of the reaping.
        match process.as_ref().filter(|_| limit != REAPING_LIMIT) {
            Some(process) => {
                let left = Timespec::try_from(left.min(STUCK_THREAD_LIMIT)).unwrap_or_default();
                let _ = poll(&mut [PollFd::new(process, PollFlags::IN)], Some(&left));
            }
            None => thread::sleep(Duration::from_millis(2)),
        }
    }
}
