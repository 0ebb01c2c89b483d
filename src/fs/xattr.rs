//! Extended attributes.

use super::acl::{self, Acl};
use super::error::{Errno, Result};
use super::inode::{MAX_NAME_BYTES, load, save};
use crate::meta::key::{self, Key, Table};
use crate::meta::records::{Ino, Inode, Time};
use crate::meta::{self, Transaction, View};

/// Linux's own limit on a value, and on the list of names.
pub(super) const MAX_BYTES: usize = 64 << 10;
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
pub(super) const CAPABILITY: &[u8] = b"security.capability";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    Create,
    Replace,
    Either,
}

fn key_of(ino: Ino, name: &[u8]) -> Key {
    [&Table::Xattr.key(&[ino]), name].concat()
}

pub(super) fn get(view: &View, ino: Ino, inode: &Inode, name: &[u8]) -> Result<Option<Vec<u8>>> {
    Ok(if inode.xattr_name_bytes == 0 { None } else { view.file_record(&key_of(ino, name))? })
}

/// Sets or removes an attribute, and tells whether it was there. The caller saves the inode.
pub(super) fn put(
    changes: &mut Transaction,
    ino: Ino,
    inode: &mut Inode,
    name: &[u8],
    value: Option<&[u8]>,
) -> Result<bool> {
    let existed = put_beyond_limit(changes, ino, inode, name, value)?;
    if value.is_some() && inode.xattr_name_bytes as usize > MAX_BYTES {
        Err(Errno::NOSPC.into())
    } else {
        Ok(existed)
    }
}

/// Like [`put`], for a caller that may pass the limit on names before it removes others.
pub(super) fn put_beyond_limit(
    changes: &mut Transaction,
    ino: Ino,
    inode: &mut Inode,
    name: &[u8],
    value: Option<&[u8]>,
) -> Result<bool> {
    let existed = get(changes, ino, inode, name)?.is_some();
    let listed_bytes = name.len() as u32 + 1;
    if existed {
        inode.xattr_name_bytes = inode.xattr_name_bytes.saturating_sub(listed_bytes);
        changes.delete(key_of(ino, name));
    }
    if let Some(value) = value {
        inode.xattr_name_bytes = inode.xattr_name_bytes.saturating_add(listed_bytes);
        changes.put(key_of(ino, name), value);
    }
    Ok(existed)
}

pub(super) fn names(view: &View, ino: Ino) -> Result<Vec<Vec<u8>>> {
    let name = |entry: meta::Result<(Key, _)>| {
        Ok(key::parse::<1>(&entry?.0).ok_or(meta::Error::Malformed)?.1.to_vec())
    };
    view.file_records(Table::Xattr.key(&[ino]))?.map(name).collect()
}

/// Gives a new inode its permissions and ACLs, from its directory's default ACL or else the umask.
pub(super) fn inherit(
    changes: &mut Transaction,
    parent: (Ino, &Inode),
    ino: Ino,
    inode: &mut Inode,
    umask: u32,
) -> Result<()> {
    let default = get(changes, parent.0, parent.1, acl::DEFAULT)?;
    let Some(mut acl) = default.as_deref().and_then(Acl::parse) else {
        inode.mode &= !(umask & 0o777);
        return Ok(());
    };
    if inode.is_directory() {
        put(changes, ino, inode, acl::DEFAULT, default.as_deref())?;
    }
    inode.mode &= !0o777 | acl.permissions();
    acl.set_permissions(inode.mode);
    put(changes, ino, inode, acl::ACCESS, acl.is_extended().then(|| acl.to_bytes()).as_deref()).map(drop)
}

/// Brings the access ACL in line with a mode that has changed.
pub(super) fn follow_mode(changes: &mut Transaction, ino: Ino, inode: &mut Inode) -> Result<()> {
    if let Some(mut acl) = get(changes, ino, inode, acl::ACCESS)?.as_deref().and_then(Acl::parse) {
        acl.set_permissions(inode.mode);
        put(changes, ino, inode, acl::ACCESS, Some(&acl.to_bytes()))?;
    }
    Ok(())
}

fn is_acl(name: &[u8]) -> bool {
    name == acl::ACCESS || name == acl::DEFAULT
}

/// Refuses what no file can have, before any room is taken for it.
pub(super) fn check(name: &[u8], value: &[u8]) -> Result<()> {
    if !is_acl(name) && !NAMESPACES.iter().any(|namespace| name.starts_with(namespace)) {
        return Err(Errno::OPNOTSUPP.into());
    }
    if name.len() > MAX_NAME_BYTES || value.len() > MAX_BYTES {
        return Err(Errno::RANGE.into());
    }
    Ok(())
}

/// Sets an attribute at a program's request.
pub(super) fn set(
    changes: &mut Transaction,
    ino: Ino,
    (name, value): (&[u8], &[u8]),
    mode: XattrMode,
    may_keep_setgid: impl Fn(u32) -> bool,
) -> Result<()> {
    let mut inode = load(changes, ino)?;
    let mut value = Some(value);
    if is_acl(name) {
        let acl = value.and_then(Acl::parse).ok_or(Errno::INVAL)?;
        if name == acl::ACCESS {
            inode.mode = inode.mode & !0o777 | acl.permissions();
            if inode.mode & libc::S_ISGID != 0 && !may_keep_setgid(inode.gid) {
                inode.mode &= !libc::S_ISGID;
            }
            value = value.filter(|_| acl.is_extended());
        } else if !inode.is_directory() {
            return Err(Errno::ACCESS.into());
        }
    }
    match (put(changes, ino, &mut inode, name, value)?, mode) {
        (true, XattrMode::Create) => return Err(Errno::EXIST.into()),
        (false, XattrMode::Replace) => return Err(Errno::NODATA.into()),
        _ => inode.ctime = Time::now(),
    }
    save(changes, ino, &inode);
    Ok(())
}

pub(super) fn remove(changes: &mut Transaction, ino: Ino, name: &[u8]) -> Result<()> {
    let mut inode = load(changes, ino)?;
    if !put(changes, ino, &mut inode, name, None)? {
        return if is_acl(name) { Ok(()) } else { Err(Errno::NODATA.into()) };
    }
    inode.ctime = Time::now();
    save(changes, ino, &inode);
    Ok(())
}
