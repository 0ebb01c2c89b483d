//! The `POOL` argument, and what the commands that take it have in common.

use std::error::Error;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use super::progress::Bar;
use crate::config::{self, Config, ConfigError};
use crate::daemon::client::{self, Connection};
use crate::daemon::request::{Job, Request};
use crate::daemon::{self, access, mounts, units};
use crate::pool::report::Status;
pub use crate::text::shell_word;

#[derive(clap::Args)]
pub struct PoolArg {
    /// The pool's name, its configuration file, or where it is mounted
    #[arg(id = "POOL", value_name = "POOL", value_hint = clap::ValueHint::FilePath)]
    pub name: String,
}

/// A pool that can be asked for its status or unmounted.
pub enum Target {
    Configured(Box<Config>),
    /// A mounted pool that was named by its mountpoint, or whose configuration file no longer loads.
    Daemon(Connection),
}

impl PoolArg {
    pub fn load(&self) -> Result<Config, Box<dyn Error>> {
        match self.daemon_at_mountpoint()? {
            Some(daemon) => Ok(config::load(&daemon.greeting.file.to_string_lossy())?),
            None => Ok(self.load_file()?),
        }
    }

    fn load_file(&self) -> Result<Config, ConfigError> {
        config::load(&self.name).or_else(|error| match units::unescape_instance(&self.name) {
            Some(name) if name != self.name => config::load(&name),
            _ => Err(error),
        })
    }

    /// The real path, if the argument is the mountpoint of a pool, live or dead.
    pub fn as_mountpoint(&self) -> daemon::Result<Option<PathBuf>> {
        if !self.name.contains('/') {
            return Ok(None);
        }
        Ok(mounts::pool_at(&mounts::real_path(self.name.as_ref()))?.map(|entry| entry.mountpoint))
    }

    fn daemon_at_mountpoint(&self) -> daemon::Result<Option<Connection>> {
        let Some(mountpoint) = self.as_mountpoint()? else { return Ok(None) };
        client::find_by_path(&mountpoint)?.map(Some).ok_or_else(|| {
            daemon::Error::Failed(format!(
                "the daemon of the pool at {} has died, or there is no permission to ask it; \
                 name the pool instead, as root or as the user who mounted it",
                crate::text::escape_path(&mountpoint)
            ))
        })
    }

    pub fn target(&self) -> Result<Target, Box<dyn Error>> {
        if let Some(daemon) = self.daemon_at_mountpoint()? {
            return Ok(Target::Daemon(daemon));
        }
        let error = match self.load_file() {
            Ok(config) => return Ok(Target::Configured(config.into())),
            Err(error) => error,
        };
        let file = mounts::real_path(error.file.as_deref().unwrap_or(self.name.as_ref()));
        let Some(daemon) = client::find_by_path(&file)? else { return Err(error.into()) };
        super::output::warning(error);
        Ok(Target::Daemon(daemon))
    }

    pub fn status(&self) -> Result<Status, Box<dyn Error>> {
        Ok(match self.target()? {
            Target::Configured(config) => access::status(&config)?,
            Target::Daemon(daemon) => daemon.ask(&Request::Status, &|_, _| ())?,
        })
    }

    /// A command line for this pool that can be pasted into a shell.
    pub fn command(&self, verb: &str) -> String {
        format!("stratusfs {verb} {}", shell_word(&self.name))
    }
}

/// Runs a job, mounted or not, under a progress bar.
pub fn run<T: DeserializeOwned>(config: &Config, label: &str, job: Job) -> daemon::Result<T> {
    run_under(config, &Bar::new(label), job)
}

/// Like [`run`], for a job that cannot know how much it has to do.
pub fn run_counting<T: DeserializeOwned>(config: &Config, label: &str, job: Job) -> daemon::Result<T> {
    run_under(config, &Bar::counting(label), job)
}

fn run_under<T: DeserializeOwned>(config: &Config, bar: &Bar, job: Job) -> daemon::Result<T> {
    access::run(config, job, &|done_bytes, total_bytes| bar.show(done_bytes, total_bytes))
}

/// The configured path that `written` stands for: from here, from the file's folder, or by its last
/// part. The disk itself is not touched, as it may be hung.
pub fn configured_disk(config: &Config, written: &Path) -> Option<PathBuf> {
    disk_among(&Vec::from_iter(config.disks().cloned()), config, written)
}

/// Like [`configured_disk`], for any list of disks.
pub fn disk_among(disks: &[PathBuf], config: &Config, written: &Path) -> Option<PathBuf> {
    let find = |path: PathBuf| disks.iter().find(|disk| **disk == path).cloned();
    let by_last_part = || {
        let mut named = disks.iter().filter(|disk| disk.ends_with(written));
        named.next().filter(|_| named.next().is_none()).cloned()
    };
    find(absolute(written))
        .or_else(|| find(absolute(&config.file.parent()?.join(written))))
        .or_else(by_last_part)
        .or_else(|| find(mounts::real_path(written)))
}

/// The path of the disk that the user means. One that the configuration does not list is passed on, not
/// refused, since a disk that has left the file may still be in the pool.
pub fn disk(config: &Config, written: &Path) -> PathBuf {
    configured_disk(config, written).unwrap_or_else(|| absolute(written))
}

/// Makes a path absolute and normal, so that it can be compared with the configuration's paths.
pub fn absolute(path: &Path) -> PathBuf {
    let whole = std::path::absolute(path).ok().filter(|_| !config::is_bucket(path));
    config::normalise(whole.as_deref().unwrap_or(path))
}
