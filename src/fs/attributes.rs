//! Modes, owners, times and sizes.

use super::error::Result;
use super::inode::{EXTENTS_PER_STEP, load, require_regular, save};
use super::xattr;
use crate::meta::Transaction;
use crate::meta::records::{Ino, Inode, Time};

/// What becomes of a file's setuid and setgid bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Privileges {
    #[default]
    Keep,
    /// Both bits go, except that setgid without group execute marks no program, and stays.
    Drop,
    /// Both bits go in any case, as for a caller outside the file's group.
    DropAll,
}

impl Privileges {
    /// The bits that go from this mode.
    pub fn taken_from(self, mode: u32) -> u32 {
        mode & match self {
            Self::Keep => 0,
            Self::Drop if mode & libc::S_IXGRP == 0 => libc::S_ISUID,
            Self::Drop | Self::DropAll => libc::S_ISUID | libc::S_ISGID,
        }
    }
}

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

/// Takes away the mode bits and capabilities that must not outlast a write, a truncation or a new owner.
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

/// Makes the change and returns the inode, or None if the file has yet to shrink further.
pub(super) fn apply(changes: &mut Transaction, ino: Ino, change: AttributeChange) -> Result<Option<Inode>> {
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
