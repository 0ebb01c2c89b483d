//! Keeping two processes on one machine from opening one pool.

use std::fs::{DirBuilder, File, TryLockError};
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::os::unix::net::UnixDatagram;
use std::path::Path;

use super::{Error, Result};
use crate::config::Config;
use crate::disk::PoolId;
use crate::meta::home::StateDirectory;
use crate::text::{escape, escape_path};
use crate::trust;
use crate::trust::sockets::{self, Holder};

/// The locks on the state directory and on the disks. They hold until this is dropped or the process ends.
#[derive(Default)]
pub struct Locks {
    state: Option<File>,
    disks: Vec<UnixDatagram>,
}

fn in_use(config: &Config) -> Error {
    let name = escape(config.name.as_bytes());
    Error::InUse(format!(
        "the pool {name} is already mounted or in use; run `stratusfs umount` or wait for the other command"
    ))
}

impl Locks {
    /// Creates and locks the state directory. The outer error means that the pool must not be opened. The
    /// inner error says why the directory cannot be used, and the pool can then still be read.
    pub fn lock_state(&mut self, config: &Config) -> Result<std::result::Result<(), String>> {
        trust::check_path(&config.state_dir, &config.file).map_err(Error::Refused)?;
        if let Some(foreign) = StateDirectory(config.state_dir.clone()).foreign_index() {
            return Err(Error::Refused(format!(
                "{} is no pool's, and the pool needs that name; set `state_dir` to a folder of the pool's own",
                escape_path(&foreign)
            )));
        }
        let open = || -> io::Result<File> {
            if let Some(parent) = config.state_dir.parent() {
                DirBuilder::new().recursive(true).mode(0o755).create(parent)?;
            }
            DirBuilder::new().recursive(true).mode(0o700).create(&config.state_dir)?;
            File::options()
                .write(true)
                .create(true)
                .truncate(false)
                .mode(0o600)
                .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
                .open(config.state_dir.join("lock"))
        };
        let locked = open().map_err(TryLockError::Error).and_then(|file| file.try_lock().map(|()| file));
        match locked {
            Ok(file) => self.state = Some(file),
            Err(TryLockError::WouldBlock) => return Err(in_use(config)),
            Err(TryLockError::Error(error)) => {
                let folder = escape_path(&config.state_dir);
                return Ok(Err(format!(
                    "the state directory {folder} failed: {error}; free or repair it, then mount again"
                )));
            }
        }
        Ok(Ok(()))
    }

    /// Locks one disk, which catches a second configuration that has a state directory of its own. The lock
    /// is a socket name, since a descriptor on the disk would keep its drive from being unmounted.
    pub fn lock_disk(&mut self, config: &Config, pool: PoolId, folder: &Path) -> Result<()> {
        let Ok(found) = folder.metadata() else { return Ok(()) };
        let name =
            format!("stratusfs-disk-{}", blake3::Hash::from(pool.key("lock", &[found.dev(), found.ino()])));
        let ours = |socket: &UnixDatagram| Some(socket.local_addr().ok()?.as_abstract_name()?.to_vec());
        if self.disks.iter().filter_map(ours).any(|held| held.starts_with(name.as_bytes())) {
            return Ok(());
        }
        // Without a lock, the journal's fence still keeps two writers apart.
        let Ok(socket) = sockets::bind_variant(&name, UnixDatagram::bind_addr) else { return Ok(()) };
        let bound = ours(&socket).unwrap_or_default();
        // Anyone can bind such a name, so only a user who could use the disk counts as its holder.
        let is_rival =
            |held: &Holder| held.name != bound && (trust::is_trusted(held.uid) || held.uid == found.uid());
        if sockets::holders(&name).map_or(bound != name.as_bytes(), |holders| holders.iter().any(is_rival)) {
            return Err(in_use(config));
        }
        self.disks.push(socket);
        Ok(())
    }
}
