//! A mount from start to end. However it ends, short of a kill, the pool is closed.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use super::access::{self, Access};
use super::address::Address;
use super::control::{Control, Host};
use super::flags::Flags;
use super::fuse::Mount;
use super::inbox::{Event, UnmountAnswer};
use super::mounts::{self, Attachment};
use super::options::Options;
use super::request::Phase;
use super::{Error, Result, cannot, client, fuse, logging, metrics, monitor, signals, systemd, within};
use crate::config::Config;
use crate::jobs::snapshot;
use crate::pool::report::Health;
use crate::pool::{self, OpenOptions};
use crate::text::{escape, escape_path};
use crate::trust;

/// After an unmount the kernel ends the session at once, unless another mount namespace has a copy.
const SESSION_END_LIMIT: Duration = Duration::from_secs(3);
/// At a stop, write-back may stand still for at least this long before it is given up.
const WRITE_BACK_PATIENCE: Duration = Duration::from_secs(30);

/// What became of the programs that used the mount when it went.
enum Parting {
    /// No program was using the mount.
    Unused,
    /// The programs were cut off, after what they had stored through mappings was written back.
    WrittenBack,
    /// Somebody else aborted the FUSE connection while programs were using it.
    Aborted,
}

/// Mounts the pool and serves it until it is unmounted. `ready` is given the warnings once it serves.
pub fn serve(config: &Config, options: Options, ready: impl FnOnce(Vec<String>)) -> Result<()> {
    trust::check_links(&config.mountpoint, &config.file).map_err(Error::Failed)?;
    let mountpoint = mounts::real_path(&config.mountpoint);
    let pool = open(config, &mountpoint, &options)?;
    pool::keys::forget();
    if pool.meta.is_encrypting() {
        logging::name_no_files();
    }
    let (events, inbox) = mpsc::channel();
    let host = Host::new(pool, config, Some(events.clone()));
    let mut addresses = vec![Address::InStateDir(config.state_dir.clone())];
    addresses
        .extend([&config.state_dir, &config.file, &mountpoint].map(|path| Address::Abstract(path.clone())));
    let control = Control::start(&host, addresses).inspect_err(|_| drop(host.close()))?;

    let mut waiting = Vec::new();
    let served =
        attach(&host, &control, &mountpoint, &options, events).map(|(attachment, mount, warnings)| {
            ready(warnings);
            let patience = write_back_patience(config);
            let parting = until_unmounted(&attachment, &mount, &inbox, patience, &mut waiting);
            let losses = mount.losses.clone();
            within(patience, move || losses.log_new_files());
            (parting, mount.losses.count() > 0)
        });

    systemd::stopping();
    control.remove_socket_file();
    let mut closed = host.close();
    let served = served.map(|(parting, has_lost_stores)| match parting {
        _ if closed.is_err() => {}
        Ok(parting) => log_farewell(&escape(config.name.as_bytes()), parting, has_lost_stores),
        Err(error) => closed = Err(error),
    });
    waiting.extend(inbox.try_iter().filter_map(|event| match event {
        Event::Unmount { answer, .. } => Some(answer),
        _ => None,
    }));
    drop(inbox);
    for answer in waiting {
        let _ = answer.send(Ok(closed.as_ref().map(drop).map_err(Error::to_string)));
    }
    drop(host);
    control.stop();
    served.and(closed)
}

fn write_back_patience(config: &Config) -> Duration {
    config.disk_timeout.saturating_mul(2).max(WRITE_BACK_PATIENCE)
}

pub(super) fn check_unmounted(config: &Config) -> Result<()> {
    let daemon = client::find(config)?.filter(|holder| holder.greeting.phase == Phase::Mounted);
    daemon.map_or(Ok(()), |daemon| Err(access::already_mounted(&daemon.greeting)))
}

fn open(config: &Config, mountpoint: &Path, options: &Options) -> Result<Arc<pool::Pool>> {
    check_unmounted(config)?;
    if mounts::clear_dead(mountpoint)? {
        log::warn!("cleared a dead mount at {}", escape_path(mountpoint));
    }
    if options.wait {
        wait_for_disks(config);
    }
    // A hung disk must not keep the pool from starting, so this check may go unfinished.
    let copy = config.clone();
    within(Duration::from_secs(2), move || copy.check_real_paths()).transpose()?;
    systemd::set_status("Opening the pool");
    let options = OpenOptions { read_only: options.read_only, force: options.force };
    match access::reach(config, options, |_, _| false)? {
        Access::Local(pool) => {
            if options.force {
                pool.note_forced_mount();
            }
            Ok(pool)
        }
        Access::Remote(daemon) => Err(access::already_mounted(&daemon.greeting)),
    }
}

fn wait_for_disks(config: &Config) {
    let start = Instant::now();
    let (mut announced, watch) = (false, pool::Watch::new());
    while let Some(left) = config.wait_for_disks.checked_sub(start.elapsed()) {
        let copy = config.clone();
        let Some(absent) = within(left, move || pool::absent_disks(&copy)) else { return };
        let Some(first) = absent.first() else { return };
        let others = if absent.len() > 1 { format!(" and {} more", absent.len() - 1) } else { String::new() };
        let line = format!("waiting up to {:.0} s for {}{others}", left.as_secs_f64(), escape_path(first));
        systemd::set_status(&line);
        if !std::mem::replace(&mut announced, true) {
            log::info!("{line}");
        }
        // A new mount ends the wait at once. No event tells that a network share has begun to answer.
        watch.wait(left.min(Duration::from_millis(500)));
    }
}

/// Mounts, and starts everything that runs beside the mount. The last value returned is the warnings.
fn attach(
    host: &Arc<Host>,
    control: &Control,
    mountpoint: &Path,
    options: &Options,
    events: mpsc::Sender<Event>,
) -> Result<(Attachment, Mount, Vec<String>)> {
    let Host { pool, config, .. } = &**host;
    let snapshot = options.snapshot.as_deref().map(|name| snapshot::find(pool, name)).transpose()?;
    let mut warnings = Vec::from_iter(mounts::prepare(mountpoint)?);
    if config.state_dir.metadata().is_ok_and(|folder| folder.mode() & 0o002 != 0) {
        let folder = escape_path(&config.state_dir);
        warnings.push(format!("any user can put files in the state directory {folder}; give it mode 700"));
    }
    let signalled = events.clone();
    signals::on_interrupt(move || drop(signalled.send(Event::Signal)))?;

    let shown = escape_path(mountpoint);
    let ended = move |outcome: io::Result<()>| {
        if let Err(error) = outcome {
            log::warn!("the kernel's session ended with an error: {error}");
        }
        let _ = events.send(Event::SessionEnded);
    };
    let mount = fuse::mount(&pool.fs, snapshot.map(|found| found.root()), config, options, ended)
        .map_err(cannot(format!("mount at {shown}")))?;
    let attachment = Attachment::at(mountpoint)?;
    let (own, patience) = (Arc::downgrade(host), write_back_patience(config));
    pool.fs.snapshots.collect_by(move || own.upgrade().map_or(Ok(()), |host| host.collect_stores(patience)));
    crate::jobs::start_background(&host.runner);
    let flags = Flags::start(pool, &attachment, &mount, options.read_only)?;
    host.set_mounted(attachment.clone(), mount.clone(), flags);

    let _inside = control.runtime().enter();
    // The files matter more than their graphs, so a port that is taken does not stop the mount.
    if let Some(address) = config.metrics
        && let Err(error) = metrics::start(address, host.clone())
    {
        warnings.push(format!("no metrics: cannot listen on {address}: {error}; change `metrics`"));
    }
    let status = host.status();
    warnings.extend(status.warnings.iter().cloned());
    if let Some(reason) = status.read_only_reason.as_ref().filter(|_| !options.read_only) {
        warnings.push(format!("mounted read-only: {reason}"));
    }
    let (name, summary) = (escape(config.name.as_bytes()), monitor::summary(&status));
    log::info!("{name} is mounted at {shown}: {summary}");
    warnings.iter().for_each(|warning| log::warn!("{warning}"));
    // This warning is not logged here, because the monitor logs the pool's health.
    if status.health != Health::Healthy {
        warnings.push(format!("{name} is {summary}; see `stratusfs status`"));
    }
    systemd::ready(&summary);
    tokio::spawn(monitor::watch(host.clone(), options.read_only));
    let fs = pool.fs.clone();
    tokio::spawn(systemd::feed_watchdog(attachment.clone(), move || fs.transitions.is_pausing()));
    Ok((attachment, mount, warnings))
}

fn log_farewell(name: &str, parting: Parting, has_lost_stores: bool) {
    match parting {
        Parting::Aborted => log::warn!(
            "{name} was aborted while in use: what programs wrote is durable, but not what they stored through \
             mappings and had not synced; `stratusfs umount --force` keeps that too"
        ),
        _ if has_lost_stores => {
            log::warn!("{name} is unmounted, and durable but for the lost stores that were logged earlier");
        }
        Parting::WrittenBack => {
            log::info!(
                "{name} is unmounted, and everything is durable that its users stored before the stop"
            );
        }
        Parting::Unused => log::info!("{name} is unmounted, and everything is durable"),
    }
}

fn write_back(attachment: &Attachment, mount: &Mount, patience: Duration) -> Result<Parting> {
    let mountpoint = attachment.is_on_top().then(|| attachment.mountpoint());
    mount.write_back(mountpoint, patience).map(|()| Parting::WrittenBack).map_err(|error| {
        Error::Failed(format!(
            "the pool is unmounted, but what programs stored through mappings and had not synced may be lost: \
             {error}; check the files that they had open"
        ))
    })
}

/// Serves the inbox until the mount has gone. The `umount` commands that wait to hear how closing goes are
/// added to `waiting`.
fn until_unmounted(
    attachment: &Attachment,
    mount: &Mount,
    inbox: &mpsc::Receiver<Event>,
    patience: Duration,
    waiting: &mut Vec<UnmountAnswer>,
) -> Result<Parting> {
    let parting = loop {
        let (force, answer) = match inbox.recv() {
            Ok(Event::Unmount { force, answer }) => (force, Some(answer)),
            Ok(Event::Signal) => (true, None),
            Ok(Event::SessionEnded) | Err(_) => {
                // An aborted connection (`umount -f` on a busy mount) leaves a dead mount behind.
                let was_cut = mount.was_cut();
                let _ = attachment.unmount();
                return Ok(if was_cut { Parting::Aborted } else { Parting::Unused });
            }
        };
        if force {
            systemd::stopping();
        }
        match (attachment.unmount(), answer) {
            (Ok(()), answer) => {
                waiting.extend(answer);
                break Ok(Parting::Unused);
            }
            (Err(error), Some(answer)) if !force => drop(answer.send(Err(error))),
            (Err(_), answer) => {
                waiting.extend(answer);
                log::warn!("{} is in use; cutting its users off", escape_path(attachment.mountpoint()));
                let parting = write_back(attachment, mount, patience);
                if let Err(error) = attachment.detach() {
                    log::error!("{error}");
                }
                break parting;
            }
        }
    };
    let deadline = Instant::now() + SESSION_END_LIMIT;
    loop {
        match inbox.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            Ok(Event::Unmount { answer, .. }) => waiting.push(answer),
            Ok(Event::Signal) => {}
            Ok(Event::SessionEnded) => return parting,
            // The session goes on, so programs still use the mount: from another mount namespace, behind an
            // overlay, or left over from `umount -l`.
            Err(_) if matches!(parting, Ok(Parting::Unused)) => {
                return write_back(attachment, mount, patience);
            }
            Err(_) => return parting,
        }
    }
}
