//! Modes, owners, times and sizes.

use super::data::Privileges;
use super::{EXTENTS_PER_STEP, Errno, Filesystem, MAX_FILE_BYTES, Node, Result, load, save, xattr};
use crate::meta::Transaction;
use crate::meta::records::{Ino, Inode, Time};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AttributeChange {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    pub privileges: Privileges,
}

/// What a write, a truncation or a new owner takes away.
pub(super) fn drop_privileges(
    changes: &mut Transaction,
    ino: Ino,
    inode: &mut Inode,
    privileges: Privileges,
) -> Result<()> {
    if inode.is_directory() {
        return Ok(());
    }
    inode.mode &= !privileges.taken_from(inode.mode);
    xattr::put(changes, ino, inode, xattr::CAPABILITY, None).map(drop)
}

/// Cuts a file down towards `size` by one step.
pub(super) fn shrink(changes: &mut Transaction, ino: Ino, inode: &mut Inode, size: u64) -> Result<()> {
    let (unmapped, reached) = changes.unmap(ino, size..inode.size, EXTENTS_PER_STEP)?;
    (inode.size, inode.allocated) = (reached, inode.allocated.saturating_sub(unmapped));
    Ok(())
}

pub(super) fn require_regular(inode: &Inode) -> Result<()> {
    match inode.kind() {
        libc::S_IFREG => Ok(()),
        libc::S_IFDIR => Err(Errno::ISDIR.into()),
        _ => Err(Errno::INVAL.into()),
    }
}

impl Filesystem {
    pub fn node(&self, ino: Ino) -> Result<Node> {
        self.store.meta.read(|view| Ok(Node { ino, inode: load(view, ino)? }))
    }

    pub fn change_attributes(&self, ino: Ino, change: AttributeChange) -> Result<Node> {
        if change.size.is_some_and(|size| size > MAX_FILE_BYTES) {
            return Err(Errno::FBIG.into());
        }
        // Room that was set aside beyond the end stays if the file grows.
        let cut_at = change.size.filter(|size| self.node(ino).is_ok_and(|node| *size <= node.inode.size));
        loop {
            if let Some(inode) = self.change(|changes| apply(changes, ino, change))? {
                cut_at.inspect(|size| self.release_room(ino, &(*size..MAX_FILE_BYTES)));
                return Ok(Node { ino, inode });
            }
        }
    }
}

/// None if the file has yet to shrink further.
fn apply(changes: &mut Transaction, ino: Ino, change: AttributeChange) -> Result<Option<Inode>> {
    let (mut inode, now) = (load(changes, ino)?, Time::now());
    inode.ctime = now;
    let changes_owner = change.uid.is_some() || change.gid.is_some();
    if changes_owner || change.size.is_some() || change.privileges != Privileges::Keep {
        drop_privileges(
            changes,
            ino,
            &mut inode,
            change.privileges.max(if changes_owner { Privileges::Drop } else { Privileges::Keep }),
        )?;
    }
    if let Some(size) = change.size {
        require_regular(&inode)?;
        inode.mtime = now;
        if size < inode.size {
            shrink(changes, ino, &mut inode, size)?;
        }
        if size < inode.size {
            save(changes, ino, &inode);
            return Ok(None);
        }
        inode.size = size;
    }
    if let Some(mode) = change.mode {
        inode.mode = inode.kind() | mode & 0o7777;
        xattr::follow_mode(changes, ino, &mut inode)?;
    }
    (inode.uid, inode.gid) = (change.uid.unwrap_or(inode.uid), change.gid.unwrap_or(inode.gid));
    (inode.atime, inode.mtime) = (change.atime.unwrap_or(inode.atime), change.mtime.unwrap_or(inode.mtime));
    save(changes, ino, &inode);
    Ok(Some(inode))
}
