//! Making a file look like one outside the pool, in one step, for a job that moves files in.

use std::collections::BTreeMap;

use super::error::Result;
use super::inode::{Node, load, save};
use super::xattr;
use crate::meta::key::Table;
use crate::meta::records::{Ino, Inode, Time};
use crate::meta::{Transaction, View};

/// All that a file is, but for its names and contents.
pub struct Likeness {
    pub inode: Inode,
    /// Where a symbolic link points.
    pub target: Vec<u8>,
    /// The extended attributes, with the ACLs among them.
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

/// A name that was made or removed by a job, so that the kernel knows nothing of it.
pub struct NameChange {
    pub directory: Ino,
    pub name: Vec<u8>,
    pub ino: Ino,
}

pub(super) fn of(view: &View, ino: Ino) -> Result<Likeness> {
    let (inode, mut xattrs) = (load(view, ino)?, BTreeMap::new());
    for name in xattr::names(view, ino)? {
        xattrs.extend(xattr::get(view, ino, &inode, &name)?.map(|value| (name, value)));
    }
    Ok(Likeness { inode, target: view.file_record(&Table::Symlink.key(&[ino]))?.unwrap_or_default(), xattrs })
}

/// Gives a new node of the right kind exactly this likeness. Whatever it inherited from its directory goes.
pub(super) fn impose(changes: &mut Transaction, ino: Ino, likeness: &Likeness) -> Result<Node> {
    let mut inode = load(changes, ino)?;
    if inode.xattr_name_bytes > 0 {
        for name in xattr::names(changes, ino)? {
            xattr::put(changes, ino, &mut inode, &name, None)?;
        }
    }
    for (name, value) in &likeness.xattrs {
        xattr::check(name, value)?;
        xattr::put(changes, ino, &mut inode, name, Some(value))?;
    }
    let Inode { mode, uid, gid, size, atime, mtime, .. } = likeness.inode;
    let (mode, ctime) = (inode.kind() | mode & 0o7777, Time::now());
    let size = if inode.kind() == libc::S_IFREG { size.max(inode.size) } else { inode.size };
    let inode = Inode { mode, uid, gid, size, atime, mtime, ctime, ..inode };
    save(changes, ino, &inode);
    Ok(Node { ino, inode })
}
