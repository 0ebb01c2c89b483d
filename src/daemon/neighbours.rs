//! Finding a mounted pool by its disks, whichever configuration and state directory it was mounted with.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::request::{Greeting, Request};
use super::{Result, client, mounts};
use crate::pool::report::{DiskState, Status};

/// The daemon that has the pool `id` mounted from any of `disks`. A copy of the pool has the same `id` and
/// other disks. Only daemons that this user may ask are found.
pub fn find_user_of(id: &str, disks: &[PathBuf]) -> Result<Option<Greeting>> {
    let inode = |path: &Path| path.metadata().ok().map(|found| (found.dev(), found.ino()));
    let wanted: Vec<_> = disks.iter().filter_map(|disk| inode(disk)).collect();
    for mountpoint in mounts::pool_mountpoints()? {
        // Another pool's daemon that is stuck or ending must not stand in the way.
        let Ok(Some(daemon)) = client::find_by_path(&mountpoint) else { continue };
        let greeting = daemon.greeting.clone();
        let Ok(status) = daemon.ask::<Status>(&Request::Status, &|_, _| ()) else { continue };
        let is_wanted = |path: &Path| inode(path).is_some_and(|inode| wanted.contains(&inode));
        let mut online = status.disks.iter().filter(|disk| disk.state == DiskState::Online);
        if status.id == id && online.any(|disk| is_wanted(disk.path.as_ref())) {
            return Ok(Some(greeting));
        }
    }
    Ok(None)
}
