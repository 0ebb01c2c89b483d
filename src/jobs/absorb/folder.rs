//! The folders that the owner has named: which are refused, and how anything below them is reached.
//!
//! Paths below a folder are names joined by `/`, and the folder itself has the empty path.

use std::ffi::OsString;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{io, thread};

use rustix::fs::{self as sys, CWD, FlockOperation, Mode, OFlags, StatVfsMountFlags};
use serde::{Deserialize, Serialize};

use super::facts::{Facts, Identity};
use super::place::open_below;
use super::spared::{Spared, is_a_state_directory};
use crate::config::{MountEntry, mount_table};
use crate::fs::Errno;
use crate::pool::{Error, Result};
use crate::text::{escape, escape_path};

/// Deleting a name in these can delete a different file of that name on another drive too.
const UNION_TYPES: [&str; 5] =
    ["fuse.mergerfs", "fuse.mhddfs", "fuse.shfs", "fuse.unionfs", "fuse.unionfs-fuse"];
/// These refuse a lease unless their server has granted one, whether or not anybody is writing.
const REMOTE_TYPES: [&str; 4] = ["nfs", "nfs4", "cifs", "smb3"];
/// The longest path that Linux takes in one call.
const MAX_PATH_BYTES: usize = 4095;
/// A daemon needs a moment to notice that the command of an earlier run was killed.
const TURN_LIMIT: Duration = Duration::from_secs(60);

/// A folder as the command found it. The daemon may see other mounts, so it checks that it finds the same.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NamedFolder {
    real_path: OsString,
    identity: Identity,
}

fn refusal(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::Refused(format!("cannot absorb {}: {cause}", escape_path(path)))
}

/// The mount that a real path is on.
pub fn mount_of(path: &Path) -> io::Result<Option<MountEntry>> {
    let above = mount_table()?.into_iter().filter(|mount| path.starts_with(&mount.mountpoint));
    // Of several on one mountpoint the last is on top, and `max_by_key` takes the last.
    Ok(above.max_by_key(|mount| mount.mountpoint.as_os_str().len()))
}

impl NamedFolder {
    pub fn find(path: &Path) -> Result<Self> {
        let failed = |error| refusal(path, error);
        let real_path = path.canonicalize().map_err(failed)?;
        let facts = Facts::at(CWD, &real_path).map_err(failed)?;
        let fs_type = mount_of(&real_path).map_err(failed)?.map(|mount| mount.fs_type).unwrap_or_default();
        let cause = if !facts.inode.is_directory() {
            "it is not a folder; name the folder that holds it"
        } else if fs_type == "fuse.stratusfs" {
            "it is inside a pool; use `mv` there"
        } else if UNION_TYPES.contains(&fs_type.as_str()) {
            "it is a union of drives, where deleting one file can delete another; name the drives themselves"
        } else {
            return Ok(Self { real_path: real_path.into(), identity: facts.identity });
        };
        Err(refusal(path, cause))
    }
}

pub struct Folder {
    path: PathBuf,
    root: OwnedFd,
    pub identity: Identity,
    /// The device in the mount table, which the subvolumes of one btrfs share.
    pub drive: Option<(u32, u32)>,
    pub is_remote: bool,
}

pub fn join(directory: &[u8], name: &[u8]) -> Vec<u8> {
    if directory.is_empty() { name.to_vec() } else { [directory, b"/", name].concat() }
}

/// The path of the directory, and the name in it.
pub fn split(path: &[u8]) -> (&[u8], &[u8]) {
    path.iter()
        .rposition(|byte| *byte == b'/')
        .map_or((&[], path), |slash| (&path[..slash], &path[slash + 1..]))
}

impl Folder {
    /// Keeps the order, and takes a folder that is named twice only the first time. `go_on` is asked while
    /// another run has one of the folders.
    pub fn open_all(
        named: &[NamedFolder],
        spared: &Spared,
        go_on: impl Fn() -> Result<()>,
    ) -> Result<Vec<Self>> {
        let mut folders: Vec<Self> = Vec::new();
        for folder in named {
            if folders.iter().all(|earlier| earlier.identity != folder.identity) {
                let path = Path::new(&folder.real_path);
                check_ancestors(path, named, spared)?;
                let folder = Self::open(path, folder.identity).map_err(|error| refusal(path, error))?;
                take_turn(&folder.root, path, &go_on)?;
                folders.push(folder);
            }
        }
        Ok(folders)
    }

    fn open(path: &Path, identity: Identity) -> io::Result<Self> {
        let root = sys::open(path, OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?;
        if Facts::of(&root)?.identity != identity {
            let cause = "the pool's daemon finds another folder there; unmount the pool, and run this again";
            return Err(io::Error::other(cause));
        }
        if sys::fstatvfs(&root)?.f_flag.contains(StatVfsMountFlags::RDONLY) {
            let cause = "it is mounted read-only; mount it writable, or copy from it with `rsync -aHAXS`";
            return Err(io::Error::other(cause));
        }
        let mount = mount_of(path)?;
        let is_remote = mount.as_ref().is_some_and(|mount| REMOTE_TYPES.contains(&mount.fs_type.as_str()));
        Ok(Self { path: path.to_owned(), root, identity, drive: mount.map(|mount| mount.device), is_remote })
    }

    /// Opens a directory as a place, however long its path is.
    pub fn directory(&self, mut path: &[u8]) -> io::Result<OwnedFd> {
        let mut directory = self.root.try_clone()?;
        while !path.is_empty() {
            let part = if path.len() > MAX_PATH_BYTES { split(&path[..MAX_PATH_BYTES]).0 } else { path };
            directory = open_below(&directory, part, OFlags::DIRECTORY)?;
            path = path.get(part.len() + 1..).unwrap_or_default();
        }
        Ok(directory)
    }

    /// Some filesystems, such as btrfs, show the room of deleted files only once they are synced as a whole.
    pub fn release_room(&self) {
        let _ = sys::syncfs(&self.root);
    }

    /// Ends a run in which deleting a name here has deleted it from the pool too.
    pub fn refuse_as_a_view(&self) -> Error {
        let folder = self.show(&[]);
        Error::Refused(format!("{folder} shows the pool's own files; name the drives that are behind it"))
    }

    /// The whole path, for a report.
    pub fn show(&self, path: &[u8]) -> String {
        let folder = self.path.as_os_str().as_bytes();
        match path {
            [] => escape(folder),
            _ => escape(&[folder.strip_suffix(b"/").unwrap_or(folder), b"/", path].concat()),
        }
    }
}

/// Keeps other runs from a directory until it is closed. A wait inside `flock` could be neither limited nor
/// cancelled, so the lock is tried again and again.
pub fn take_turn(directory: impl AsFd, path: &Path, go_on: impl Fn() -> Result<()>) -> Result<()> {
    let start = Instant::now();
    while sys::flock(&directory, FlockOperation::NonBlockingLockExclusive) == Err(Errno::WOULDBLOCK) {
        if start.elapsed() > TURN_LIMIT {
            let path = escape_path(path);
            return Err(Error::Refused(format!("another `absorb` is using {path}; wait for it to end")));
        }
        go_on()?;
        thread::sleep(Duration::from_millis(25));
    }
    Ok(())
}

fn check_ancestors(path: &Path, named: &[NamedFolder], spared: &Spared) -> Result<()> {
    for step in path.ancestors() {
        let place = sys::open(step, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
        let place = place.map_err(|error| refusal(path, io::Error::from(error)))?;
        let identity = Facts::of(&place).map_err(|error| refusal(path, error))?.identity;
        let (name, shown) = (step.file_name().unwrap_or_default().as_bytes(), escape_path(step));
        if spared.includes(name, identity) || is_a_state_directory(&place) {
            return Err(refusal(
                path,
                format!("{shown} belongs to a pool; name a folder with your own files"),
            ));
        }
        if step != path && named.iter().any(|other| other.identity == identity) {
            return Err(refusal(path, format!("it is inside {shown}, which is named too; name only one")));
        }
    }
    Ok(())
}
