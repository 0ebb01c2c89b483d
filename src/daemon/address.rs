//! Where the process that has a pool open can be reached.
//!
//! The socket in the state directory is the usual way. That directory may be full or deleted, and the
//! configuration may have been edited, so there are abstract sockets too. Those have no permissions:
//! each side checks the other's user instead.

use std::fs::{self, Permissions};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use rustix::fs::{Mode, OFlags};

use crate::trust::{self, is_trusted, sockets};

const SOCKET_FILE: &str = "control.sock";

#[derive(Clone, Debug)]
pub enum Address {
    InStateDir(PathBuf),
    /// An abstract socket that is named after one of the pool's paths: its configuration file, state
    /// directory or mountpoint.
    Abstract(PathBuf),
}

impl Address {
    /// The caller holds the pool's lock, so a socket file that is already there is stale.
    pub fn listen(&self) -> io::Result<UnixListener> {
        let listener = match self {
            Self::InStateDir(state_dir) => {
                let (_folder, path) = short_path(state_dir)?;
                let _ = fs::remove_file(&path);
                let listener = UnixListener::bind(&path)?;
                fs::set_permissions(&path, Permissions::from_mode(0o600))?;
                listener
            }
            Self::Abstract(path) => sockets::bind_variant(&abstract_name(path)?, UnixListener::bind_addr)?,
        };
        listener.set_nonblocking(true)?;
        Ok(listener)
    }

    /// This call may wait without end, on a hung state directory or a full backlog.
    pub fn connect(&self) -> io::Result<UnixStream> {
        match self {
            Self::InStateDir(state_dir) => {
                let (_folder, path) = short_path(state_dir)?;
                let stream = UnixStream::connect(path)?;
                // The state directory's owner is trusted too, so that root can command a user's pool.
                let owner = fs::metadata(state_dir)?.uid();
                check_peer(stream, Some(owner).filter(|_| !trust::is_in_shared_folder(state_dir)))
            }
            Self::Abstract(path) => {
                let name = abstract_name(path)?;
                let holder = match sockets::holders(&name) {
                    Ok(holders) => {
                        holders.into_iter().find(|held| is_trusted(held.uid)).map(|held| held.name)
                    }
                    Err(_) => Some(name.into_bytes()),
                };
                let address =
                    SocketAddr::from_abstract_name(holder.ok_or(io::ErrorKind::ConnectionRefused)?)?;
                check_peer(UnixStream::connect_addr(&address)?, None)
            }
        }
    }

    pub fn remove(&self) {
        if let Self::InStateDir(state_dir) = self {
            let _ = fs::remove_file(state_dir.join(SOCKET_FILE));
        }
    }
}

fn check_peer(stream: UnixStream, also_trusted: Option<u32>) -> io::Result<UnixStream> {
    let peer = getsockopt(&stream, PeerCredentials)?.uid();
    if is_trusted(peer) || also_trusted == Some(peer) {
        Ok(stream)
    } else {
        Err(io::ErrorKind::ConnectionRefused.into())
    }
}

/// A path to the socket that fits the limit of 107 bytes. It is valid while the returned descriptor is
/// open.
fn short_path(state_dir: &Path) -> io::Result<(OwnedFd, String)> {
    let folder =
        rustix::fs::open(state_dir, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
    let path = format!("/proc/self/fd/{}/{SOCKET_FILE}", folder.as_raw_fd());
    Ok((folder, path))
}

fn abstract_name(path: &Path) -> io::Result<String> {
    // Containers can share abstract names while meaning different folders by the same path, so the root
    // folder's identity is part of the name.
    let root = fs::metadata("/")?;
    let mut hasher = blake3::Hasher::new();
    hasher.update(&root.dev().to_le_bytes()).update(&root.ino().to_le_bytes());
    hasher.update(path.as_os_str().as_bytes());
    Ok(format!("stratusfs/{}", hasher.finalize().to_hex()))
}
