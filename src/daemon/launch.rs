//! Starts the daemon in the background, as a fresh run of this program.
//!
//! The child's standard output is a pipe, on which it sends lines: any progress in rebuilding the index,
//! and at last its warnings or its error.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{env, thread};

use clap::ValueEnum;
use rustix::process::{Resource, Rlimit};

use super::logging::{self, Sink};
use super::options::Options;
use super::request::{Job, Phase, Request, from_json, to_json};
use super::snapshot::SnapshotJob;
use super::{Error, Result, cannot, client, life, mounts, systemd};
use crate::config::Config;
use crate::meta::journal::survey::KeySource;
use crate::meta::progress;
use crate::pool::keys::{self, Holder};
use crate::text::escape_path;
use crate::trust;

type Startup = Result<Vec<String>, String>;

/// Where a detached daemon logs.
#[derive(Clone, Copy, ValueEnum)]
pub enum LogTo {
    File,
    Journal,
}

fn is_mounted_as_asked(config: &Config) -> Result<bool> {
    let is_there = |mountpoint: &Path| mounts::real_path(mountpoint) == mounts::real_path(&config.mountpoint);
    Ok(client::find(config)?.is_some_and(|daemon| is_there(daemon.greeting.mountpoint.as_ref())))
}

/// Has the daemon of a pool that is mounted serve the snapshot that `options` names too. Returns the warnings,
/// or None if the pool is not mounted.
pub fn beside_the_pool(config: &Config, options: &Options) -> Result<Option<Vec<String>>> {
    let daemon = client::find(config)?.filter(|holder| holder.greeting.phase == Phase::Mounted);
    let (mountpoint, options) = (mounts::real_path(&config.mountpoint).into(), options.clone());
    let request = Request::Job(Job::Snapshot(SnapshotJob::Mount { mountpoint, options }));
    daemon.map(|daemon| daemon.ask(&request, &|_, _| ())).transpose()
}

/// Returns the daemon's warnings once the pool is mounted.
pub fn in_background(config: &Config, options: Options) -> Result<Vec<String>> {
    // The state directory is checked here, before the child can write its log there.
    trust::check_path(&config.state_dir, &config.file).map_err(Error::Failed)?;
    // The child also checks that the pool is not mounted, but would write its refusal into the running
    // daemon's log.
    match life::check_unmounted(config) {
        // `mount -a` does not know a pool that was mounted under another spelling of its source.
        Err(_) if options.source.is_some() && is_mounted_as_asked(config)? => return Ok(Vec::new()),
        checked => checked?,
    }
    let mut command = Command::new(env::current_exe().map_err(cannot("find this program's file"))?);
    let log_to = if systemd_journal_logger::connected_to_journal() { "journal" } else { "file" };
    command
        .args(["mount", "--detached", log_to])
        .arg(&config.file)
        .arg("--mountpoint")
        .arg(&config.mountpoint);
    let flags = [("--read-only", options.read_only), ("--force", options.force), ("--wait", options.wait)];
    command.args(flags.iter().filter(|(_, given)| *given).map(|(flag, _)| flag));
    command.args(options.source.iter().map(|source| format!("--source={source}")));
    command.args(options.snapshot.iter().map(|name| format!("--snapshot={name}")));
    let restrictions = options.restrictions.iter().filter_map(ValueEnum::to_possible_value);
    command.args(restrictions.map(|restriction| format!("--restrict={}", restriction.get_name())));
    // The daemon has no terminal, so it gets through a pipe any key that it could not read by itself.
    let must_pass_key =
        config.encryption.is_some() && keys::file_for(config).is_none() || keys::given().is_some();
    let key = must_pass_key.then(|| Holder::of(Some(config)).key()).transpose().map_err(Error::Failed)?;
    command.args(key.as_ref().map(|_| "--key-file=-"));
    command
        .stdin(if key.is_some() { Stdio::piped() } else { Stdio::null() })
        .stdout(Stdio::piped())
        .stderr(Stdio::null());
    // These variables of systemd's were meant for this command, and not for the daemon that it starts.
    command.env_remove("NOTIFY_SOCKET").env_remove("WATCHDOG_USEC");
    // SAFETY: between fork and exec only two system calls are made, and nothing is allocated.
    unsafe {
        command.pre_exec(|| {
            // A caller's pipe or lock must not be held for as long as the pool is mounted.
            libc::syscall(libc::SYS_close_range, 3, libc::c_uint::MAX, libc::CLOSE_RANGE_CLOEXEC);
            Ok(rustix::process::setsid().map(drop)?)
        });
    }
    let mut child = command.spawn().map_err(cannot("start the daemon"))?;
    if let Some((key, mut pipe)) = key.zip(child.stdin.take()) {
        // A daemon that has ended is reported below.
        let _ = pipe.write_all(key.bytes());
    }
    let mut line = String::new();
    if let Some(pipe) = child.stdout.take() {
        for next in BufReader::new(pipe).lines() {
            line = next.map_err(cannot("hear from the daemon"))?;
            let Ok((done_bytes, total_bytes)) = from_json(&line) else { break };
            progress::report(done_bytes, total_bytes);
            line.clear();
        }
    }
    if line.is_empty() {
        let status = child.wait().map_err(cannot("wait for the daemon"))?;
        let log = escape_path(&logging::file_in(&config.state_dir));
        return Err(Error::Failed(format!(
            "the daemon ended while starting ({status}); see {log}, or mount with --foreground"
        )));
    }
    thread::spawn(move || child.wait());
    from_json::<Startup>(&line)?.map_err(Error::Failed)
}

/// Becomes the daemon, and returns when the pool has been unmounted. An error that is returned has already
/// been logged.
pub fn in_this_process(config: &Config, options: Options, detached: Option<LogTo>) -> Result<()> {
    logging::start_for_daemon(match detached {
        Some(LogTo::File) => Sink::File(logging::file_in(&config.state_dir)),
        Some(LogTo::Journal) => Sink::Journal,
        None if systemd_journal_logger::connected_to_journal() => Sink::Journal,
        None => Sink::Stderr,
    });
    // The working directory may be on a drive that someone wants to unmount.
    let _ = env::set_current_dir("/");
    let is_parent_listening = Arc::new(AtomicBool::new(detached.is_some()));
    tell_of_rebuilds(is_parent_listening.clone());
    let announce = |startup: Startup| {
        if is_parent_listening.swap(false, Relaxed)
            && let Ok(line) = to_json(&startup)
        {
            let _ = writeln!(io::stdout(), "{line}");
        }
    };
    let result = life::serve(config, options, |warnings| announce(Ok(warnings)));
    if let Err(error) = &result {
        log::error!("{error}");
        announce(Err(error.to_string()));
    }
    result
}

/// Passes on the progress of rebuilding the index: to systemd, to the log, and to a `mount` that waits.
fn tell_of_rebuilds(is_parent_listening: Arc<AtomicBool>) {
    let mut logged_tenth = None;
    progress::observe(move |done_bytes, total_bytes| {
        let percent = done_bytes.saturating_mul(100) / total_bytes.max(1);
        let line = format!("reading the journal into the index: {percent}%");
        systemd::keep_waiting(&line);
        if logged_tenth.replace(percent / 10) != Some(percent / 10) {
            log::info!("{line}");
        }
        if is_parent_listening.load(Relaxed)
            && let Ok(line) = to_json(&(done_bytes, total_bytes))
        {
            let _ = writeln!(io::stdout(), "{line}");
        }
    });
}

/// A wide pool has many shards open, and the usual soft limit is 1,024.
pub fn raise_open_file_limit() {
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    let _ = rustix::process::setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
