//! The mountpoint: preparing it, finding our mount on it, and taking that away again.

use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use rustix::io::Errno;
use rustix::mount::{FsPickFlags, UnmountFlags};

use super::{Error, Result, cannot, client, fuse, within};
use crate::config::{self, MountEntry};
use crate::text::{escape, escape_path};

const FS_TYPE: &str = "fuse.stratusfs";
const ANSWER_LIMIT: Duration = Duration::from_secs(5);

/// The path as the mount table spells it. Its last folder is not looked into, since that may be a dead or
/// hung mount.
pub fn real_path(path: &Path) -> PathBuf {
    const MAX_LINKS: usize = 40;
    let mut path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    for _ in 0..MAX_LINKS {
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { break };
        let parent = parent.canonicalize().unwrap_or_else(|_| parent.to_owned());
        path = parent.join(name);
        let Ok(target) = fs::read_link(&path) else { break };
        path = parent.join(target);
    }
    path
}

fn table() -> Result<Vec<MountEntry>> {
    config::mount_table().map_err(cannot("read the mount table"))
}

/// Where pools are mounted, dead or alive.
pub(super) fn pool_mountpoints() -> Result<Vec<PathBuf>> {
    Ok(table()?.into_iter().filter(|entry| entry.fs_type == FS_TYPE).map(|entry| entry.mountpoint).collect())
}

/// The mount that is on top at this real path, if it is a pool's.
pub fn pool_at(mountpoint: &Path) -> Result<Option<MountEntry>> {
    Ok(table()?
        .into_iter()
        .rfind(|entry| entry.mountpoint == mountpoint)
        .filter(|top| top.fs_type == FS_TYPE))
}

/// Takes away mounts whose daemon has died, and tells whether there were any. Fails if a live pool is
/// mounted there.
pub fn clear_dead(mountpoint: &Path) -> Result<bool> {
    let mut cleared = false;
    while let Some(entry) = pool_at(mountpoint)? {
        let (path, shown) = (mountpoint.to_owned(), escape_path(mountpoint));
        match within(ANSWER_LIMIT, move || rustix::fs::statfs(&path).map(drop)) {
            Some(Err(Errno::NOTCONN | Errno::CONNABORTED)) => {}
            None if fuse::is_a_killed_daemon_waiting() && client::find_by_path(mountpoint)?.is_none() => {}
            // The pool was unmounted just now, and the answer came from the folder underneath.
            _ if pool_at(mountpoint)?.is_none() => break,
            Some(_) => {
                return Err(Error::Failed(format!(
                    "the pool {} is mounted at {shown}, from another configuration or by another user; \
                     as that user, run `stratusfs umount` with the mountpoint",
                    escape(entry.source.as_bytes())
                )));
            }
            None => {
                return Err(Error::Failed(format!(
                    "the mount at {shown} does not answer; end its daemon, or detach it with `umount -lf`"
                )));
            }
        }
        unmount(mountpoint, true).map_err(cannot(format!("clear the dead mount at {shown}")))?;
        cleared = true;
    }
    Ok(cleared)
}

/// Unmounts a snapshot that its pool's daemon serves at this real path, and tells whether there was one.
pub fn unmount_snapshot(mountpoint: &Path, force: bool) -> Result<bool> {
    // Such a mount has no daemon of its own to ask, and its source is `POOL@SNAPSHOT`.
    let Some(entry) = pool_at(mountpoint)?.filter(|entry| entry.source.contains('@')) else {
        return Ok(false);
    };
    let attachment = Attachment(entry);
    attachment.unmount().or_else(|error| if force { attachment.detach() } else { Err(error) }).map(|()| true)
}

/// Creates the mountpoint if need be. Returns a warning if the mount will hide something.
pub(super) fn prepare(mountpoint: &Path) -> Result<Option<String>> {
    let shown = escape_path(mountpoint);
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o755)
        .create(mountpoint)
        .map_err(cannot(format!("create the mountpoint {shown}")))?;
    let has_files = fs::read_dir(mountpoint).is_ok_and(|mut entries| entries.next().is_some());
    Ok(has_files.then(|| format!("{shown} is not empty; what is in it is hidden while the pool is mounted")))
}

/// Unmounts directly, or through `fusermount3` for a user. With `detach`, a mount that is in use goes too.
fn unmount(mountpoint: &Path, detach: bool) -> io::Result<()> {
    // FORCE fails the requests of remaining users, who would otherwise wait for a daemon that has gone.
    let flags = if detach { UnmountFlags::DETACH | UnmountFlags::FORCE } else { UnmountFlags::empty() };
    match rustix::mount::unmount(mountpoint, flags | UnmountFlags::NOFOLLOW) {
        Err(Errno::PERM) => {}
        result => return Ok(result?),
    }
    let output = Command::new("fusermount3")
        .args([if detach { "-uz" } else { "-u" }, "--"])
        .arg(mountpoint)
        .env("LC_ALL", "C")
        .output()
        .map_err(|error| io::Error::other(format!("fusermount3: {error}; install fuse3")))?;
    let complaint = escape(output.stderr.trim_ascii());
    match output.status.success() {
        true => Ok(()),
        false if complaint.ends_with("busy") => Err(Errno::BUSY.into()),
        false => Err(io::Error::other(complaint)),
    }
}

#[derive(Clone, Copy)]
pub(super) struct ReadOnlyFlags {
    pub mount: bool,
    pub superblock: bool,
}

/// This daemon's entry in the mount table.
#[derive(Clone)]
pub(super) struct Attachment(MountEntry);

impl Attachment {
    pub fn at(mountpoint: &Path) -> Result<Self> {
        let missing = || Error::Failed(format!("the mount at {} vanished at once", escape_path(mountpoint)));
        pool_at(mountpoint)?.map(Self).ok_or_else(missing)
    }

    pub fn mountpoint(&self) -> &Path {
        &self.0.mountpoint
    }

    pub fn is_in_place(&self) -> bool {
        table().map_or(true, |table| table.contains(&self.0))
    }

    /// Unmounts this mount and its bind mounts, unless a program uses one of them.
    pub fn unmount(&self) -> Result<()> {
        // The watchdog's probe, or a program that is just ending, holds the mount for a moment. The kernel
        // gives no event when a mount falls idle, so the unmount is tried again until this deadline.
        let deadline = Instant::now() + Duration::from_millis(500);
        loop {
            let table = table()?;
            // Device numbers are reused, so ours identifies bind mounts only while our own entry is there.
            if !table.contains(&self.0) {
                return Ok(());
            }
            let is_bind = |entry: &&MountEntry| entry.device == self.0.device && **entry != self.0;
            let next = table.iter().rfind(is_bind).unwrap_or(&self.0);
            let shown = escape_path(&next.mountpoint);
            if table.iter().rfind(|entry| entry.mountpoint == next.mountpoint) != Some(next) {
                return Err(Error::Failed(format!("something is mounted over {shown}; unmount that first")));
            }
            match unmount(&next.mountpoint, false) {
                Ok(()) => {}
                Err(_) if Instant::now() < deadline => thread::sleep(Duration::from_millis(50)),
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                    return Err(Error::Failed(format!(
                        "{shown} is busy, so the pool stays mounted; close the programs that use it \
                         (`fuser -vm` lists them), or cut them off with --force"
                    )));
                }
                Err(error) => return Err(cannot(format!("unmount {shown}"))(error)),
            }
        }
    }

    /// Whether the mountpoint still leads to this mount, with nothing mounted over it.
    pub fn is_on_top(&self) -> bool {
        pool_at(self.mountpoint()).is_ok_and(|top| top.as_ref() == Some(&self.0))
    }

    /// Takes the mount away although it is in use, which cuts off the programs that use it.
    pub fn detach(&self) -> Result<()> {
        if !self.is_on_top() {
            return Ok(());
        }
        unmount(self.mountpoint(), true).map_err(cannot(format!("detach {}", escape_path(self.mountpoint()))))
    }

    /// Returns None if this mount is no longer in the mount table.
    pub fn read_only_flags(&self) -> Option<ReadOnlyFlags> {
        let table = fs::read("/proc/self/mountinfo").ok()?;
        let is_ours = |line: &&[u8]| config::parse_mountinfo(line).contains(&self.0);
        let mut fields = table.split(|&byte| byte == b'\n').rfind(is_ours)?.split(|&byte| byte == b' ');
        let (mount, superblock) = (fields.nth(5)?, fields.next_back()?);
        Some(ReadOnlyFlags { mount: mount.starts_with(b"ro"), superblock: superblock.starts_with(b"ro") })
    }

    /// Sets the superblock's flag, which bind mounts share. The call may wait for FUSE requests to be
    /// answered.
    pub fn set_read_only(&self, read_only: bool) -> io::Result<()> {
        let flags = FsPickFlags::FSPICK_CLOEXEC | FsPickFlags::FSPICK_SYMLINK_NOFOLLOW;
        let superblock = rustix::mount::fspick(rustix::fs::CWD, self.mountpoint(), flags)?;
        rustix::mount::fsconfig_set_flag(&superblock, if read_only { "ro" } else { "rw" })?;
        Ok(rustix::mount::fsconfig_reconfigure(&superblock)?)
    }
}
