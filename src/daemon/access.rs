//! Reaches a pool, mounted or not: through its daemon if it has one, or else by opening it here.

use std::io::ErrorKind;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::StatVfsMountFlags;
use serde::de::DeserializeOwned;

use super::address::Address;
use super::client::{self, Connection};
use super::control::{Control, Host};
use super::request::{Greeting, Job, Phase, Request, from_json};
use super::{Error, Result, signals, within};
use crate::config::Config;
use crate::jobs::progress::Progress;
use crate::meta::journal::survey::Lockout;
use crate::pool::report::{DiskState, DiskStatus, Health, Status};
use crate::pool::{self, OpenOptions, Pool};
use crate::text::{escape, escape_path};

/// How long to wait for another command to let go of the pool.
const TURN_LIMIT: Duration = Duration::from_secs(10);
const STATE_LIMIT: Duration = Duration::from_secs(2);
/// A holder that finishes mounting, or lets go of the pool's locks and lives on, gives no event.
const POLL_INTERVAL: Duration = Duration::from_millis(25);

pub(super) enum Access {
    Remote(Connection),
    Local(Arc<Pool>),
}

/// Opens the pool, unless its daemon has it. Waits for any other process that holds the pool to go, or
/// until `will_do` accepts that process, given its phase and how long the wait has been.
pub(super) fn reach(
    config: &Config,
    OpenOptions { read_only, force }: OpenOptions,
    will_do: impl Fn(Phase, Duration) -> bool,
) -> Result<Access> {
    let start = Instant::now();
    let mut deadline = start + TURN_LIMIT;
    loop {
        let obstacle = match client::find(config)? {
            Some(holder)
                if holder.greeting.phase == Phase::Mounted
                    || will_do(holder.greeting.phase, start.elapsed()) =>
            {
                return Ok(Access::Remote(holder));
            }
            Some(holder) => {
                // A daemon that is closing has a time limit of its own, so it is waited for to the end.
                if holder.greeting.phase == Phase::Closing {
                    deadline = Instant::now() + TURN_LIMIT;
                }
                in_use(&holder.greeting)
            }
            None => match Pool::open(config, OpenOptions { read_only, force }) {
                Ok(pool) => return Ok(Access::Local(pool)),
                Err(error @ pool::Error::InUse(..)) => error.into(),
                Err(error) => return Err(error.into()),
            },
        };
        if Instant::now() > deadline {
            return Err(obstacle);
        }
        thread::sleep(POLL_INTERVAL);
    }
}

fn in_use(Greeting { pool, pid, phase, .. }: &Greeting) -> Error {
    let pool = escape(pool.as_bytes());
    Error::Failed(match phase {
        Phase::Detached => format!(
            "{pool} was unmounted, but its daemon (pid {pid}) still serves programs that use it; \
             close them, or end it with `stratusfs umount`"
        ),
        _ => format!("another stratusfs command (pid {pid}) is using {pool}; try again when it has finished"),
    })
}

pub fn status(config: &Config) -> Result<Status> {
    check_state_is_visible(config)?;
    // A daemon that is starting or closing knows less than the disks do, so give it a moment to finish.
    let will_do = |phase, waited| phase == Phase::Command || waited > Duration::from_secs(1);
    loop {
        return match reach(config, OpenOptions { read_only: true, force: false }, will_do) {
            Ok(Access::Remote(holder)) => match holder.ask(&Request::Status, &|_, _| ()) {
                Err(Error::Gone) => continue,
                status => status,
            },
            Ok(Access::Local(pool)) => {
                pool.inspect_disks_to_the_end();
                let (permitted, read_only_reason) = (pool.check_permission(), pool.obstacle_to_writing());
                let host = Host::new(pool, config, None);
                let mut status = Status { read_only_reason, ..host.status() };
                note_read_only_drives(&mut status, config.disk_timeout);
                host.close()?;
                Ok(permitted.map(|()| status)?)
            }
            Err(Error::Pool(pool::Error::Locked(lockout))) => Ok(without_key(config, lockout)),
            Err(Error::Pool(error @ pool::Error::NoDisks(..))) => {
                Ok(without_disks(config, error.to_string()))
            }
            Err(error) => Err(error),
        };
    }
}

/// Marks the disks whose drives are mounted read-only. A mount finds those by writing, which a look at an
/// unmounted pool does not do.
fn note_read_only_drives(status: &mut Status, limit: Duration) {
    for disk in status.disks.iter_mut().filter(|disk| disk.state == DiskState::Online) {
        let path = disk.path.clone();
        let flags =
            within(limit, move || rustix::fs::statvfs(path)).and_then(|found| Some(found.ok()?.f_flag));
        if flags.is_some_and(|flags| flags.contains(StatVfsMountFlags::RDONLY)) {
            disk.detail = Some("its drive is mounted read-only".into());
            if status.health == Health::Healthy {
                status.health = Health::Degraded;
            }
        }
    }
}

/// Fails if this user may not look into the state directory. Without it a daemon cannot be asked, nor a
/// rollback be noticed.
fn check_state_is_visible(config: &Config) -> Result<()> {
    let inside = config.state_dir.join(".");
    match within(STATE_LIMIT, move || inside.metadata()) {
        Some(Err(error)) if error.kind() == ErrorKind::PermissionDenied => Err(Error::Failed(format!(
            "there is no permission to look into the state directory {}; \
             run this as root, or as the user who owns the pool",
            escape_path(&config.state_dir)
        ))),
        _ => Ok(()),
    }
}

/// The status of a pool none of whose disks were found, from its configuration alone.
pub(super) fn without_disks(config: &Config, warning: String) -> Status {
    let disks = config
        .disks_by_cloud()
        .map(|(cloud, path)| DiskStatus { state: DiskState::Missing, ..DiskStatus::at(path, cloud) });
    Status {
        pool: config.name.clone(),
        id: String::new(),
        mounted: false,
        writable: false,
        pid: None,
        health: Health::Damaged,
        margin: 0,
        disks: disks.collect(),
        reads: Default::default(),
        space: Default::default(),
        fast: config.fast.as_ref().map(|_| Default::default()),
        jobs: Vec::new(),
        code: String::new(),
        encrypted: false,
        locked: false,
        read_only_reason: None,
        unhealed_bytes: 0,
        last_scrub: None,
        warnings: vec![warning],
    }
}

/// The status of a pool that cannot be read, from its disks' labels. Nothing says that it is damaged, and
/// nothing vouches that it is healthy.
fn without_key(config: &Config, Lockout { reason, is_encrypted }: Lockout) -> Status {
    let (mut status, absent) = (without_disks(config, reason), pool::absent_disks(config));
    for disk in
        status.disks.iter_mut().filter(|disk| absent.iter().all(|path| path.to_string_lossy() != disk.path))
    {
        disk.state = DiskState::Online;
    }
    Status { health: Health::Degraded, encrypted: is_encrypted, locked: true, ..status }
}

/// Runs a job to its end. `watch` is given the bytes done and the bytes in all, now and then.
pub fn run<T: DeserializeOwned>(config: &Config, job: Job, watch: &dyn Fn(u64, u64)) -> Result<T> {
    let config = &Config { is_being_applied: job.applies(), ..config.clone() };
    let pool = match reach(config, OpenOptions { read_only: job.only_looks(), force: false }, |_, _| false)? {
        Access::Remote(daemon) => return daemon.ask(&Request::Job(job), watch),
        Access::Local(pool) => pool,
    };
    let progress = Arc::new(Progress::default());
    cancel_on_interrupt(&progress)?;
    let host = Host::new(pool, config, None);
    let state_dir = &config.state_dir;
    let control = Control::start(
        &host,
        vec![Address::InStateDir(state_dir.clone()), Address::Abstract(state_dir.clone())],
    )?;
    let report = watched(&progress, watch, || {
        if job.only_looks() {
            host.pool.check_permission()?;
        }
        // No daemon runs that would inspect the disks later, and the job must know what they hold.
        host.pool.inspect_disks_to_the_end();
        job.run(&host.runner, config, &progress)
    });
    control.remove_socket_file();
    let closed = host.close();
    drop(host);
    control.stop();
    from_json(&report.and_then(|report| closed.map(|()| report))?)
}

/// Turns SIGINT and SIGTERM into a cancellation, so that the job ends tidily and leaves no scratch index
/// behind.
pub fn cancel_on_interrupt(progress: &Arc<Progress>) -> Result<()> {
    let progress = progress.clone();
    signals::on_interrupt(move || progress.cancel())
}

/// Runs `work` on a thread of its own, and reports its progress from this one.
pub fn watched<T: Send>(progress: &Progress, watch: &dyn Fn(u64, u64), work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| {
        let (running, ended) = mpsc::channel::<()>();
        let worker = scope.spawn(move || {
            let _running = running;
            work()
        });
        while ended.recv_timeout(Duration::from_millis(200)) == Err(mpsc::RecvTimeoutError::Timeout) {
            let (done_bytes, total_bytes) = progress.get();
            watch(done_bytes, total_bytes);
        }
        worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

pub(super) fn already_mounted(greeting: &Greeting) -> Error {
    Error::Failed(format!(
        "{} is already mounted at {} (pid {}); to mount it anew, run `stratusfs umount` first",
        escape(greeting.pool.as_bytes()),
        escape_path(greeting.mountpoint.as_ref()),
        greeting.pid
    ))
}
