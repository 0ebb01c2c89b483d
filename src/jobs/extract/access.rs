//! Giving the copies their owners, modes and attributes, without ever opening one to more people
//! than could read it in the pool.

use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{self as sys, AtFlags, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};

use crate::fs::{Filesystem, Node, acl};
use crate::meta::records::Time;
use crate::trust::is_trusted;

const GROUP_AND_OTHERS: u32 = 0o077;

/// How a copy's permissions compare with the original's. Later ones are worse.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kept {
    #[default]
    Same,
    /// The copy could not be given the original's group or ACL, so its mode lets fewer users in.
    Narrower,
    /// The destination did not take its mode.
    Wider,
}

/// Shuts everyone else out of the folder at `path`, and tells whether they are out.
pub fn make_private(folder: &OwnedFd, path: &Path) -> bool {
    let _ = sys::fchown(folder, Some(rustix::process::geteuid()), None);
    let _ = sys::fchmod(folder, Mode::RWXU);
    // The folder's ACLs are removed, since they may let others in, and the copies would inherit them.
    [acl::ACCESS, acl::DEFAULT].into_iter().for_each(|name| _ = sys::fremovexattr(folder, name));
    let is_barrier =
        |step: &Path| step.metadata().is_ok_and(|found| is_trusted(found.uid()) && found.mode() & 0o011 == 0);
    path.canonicalize().is_ok_and(|path| path.ancestors().any(is_barrier))
}

/// Whether everyone who can reach a file or folder in the pool can also read it.
pub fn is_public(fs: &Filesystem, node: &Node) -> bool {
    let needed = if node.inode.is_directory() { 0o055 } else { 0o044 };
    node.inode.mode & needed == needed && fs.get_xattr(node.ino, acl::ACCESS).is_err()
}

/// Gives a copy its original's owner, attributes, mode and times, as far as the user and the destination
/// allow. The mode keeps only the `allowed` bits.
pub fn restore(
    fs: &Filesystem,
    folder: &OwnedFd,
    name: &[u8],
    Node { ino, inode }: &Node,
    allowed: u32,
) -> Kept {
    let id = |raw: u32| Some(raw).filter(|raw| *raw != u32::MAX);
    let chown =
        |uid| sys::chownat(folder, name, uid, id(inode.gid).map(Gid::from_raw), AtFlags::SYMLINK_NOFOLLOW);
    let _ = chown(id(inode.uid).map(Uid::from_raw)).or_else(|_| chown(None));
    let look = || sys::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW);
    let (has_owner, has_group) =
        look().map_or((false, false), |copy| (copy.st_uid == inode.uid, copy.st_gid == inode.gid));

    // There is no `setxattrat` before Linux 6.13.
    let path = [format!("/proc/self/fd/{}/", folder.as_raw_fd()).as_bytes(), name].concat();
    let copy_attribute = |attribute: &[u8]| {
        let value = fs.get_xattr(*ino, attribute);
        value.is_ok_and(|value| sys::lsetxattr(&path, attribute, &value, XattrFlags::empty()).is_ok())
    };
    let listed = fs.list_xattrs(*ino);
    let mut has_lost_acl = listed.is_err();
    let (acls, others): (Vec<_>, Vec<_>) = listed.into_iter().flatten().partition(|name| name == acl::ACCESS);
    others.iter().for_each(|attribute| _ = copy_attribute(attribute));
    // The ACL goes last, as it sets the mode. On a copy with another group it would let that group in.
    has_lost_acl |= acls.iter().any(|acl| !(has_group && copy_attribute(acl)));

    let mut mode = inode.mode & 0o7777;
    if has_lost_acl {
        mode &= !GROUP_AND_OTHERS;
    } else if !has_group {
        let for_both = mode >> 3 & mode & 0o7;
        mode = mode & !GROUP_AND_OTHERS | for_both << 3 | for_both;
    }
    let mut kept = if mode == inode.mode & 0o7777 { Kept::Same } else { Kept::Narrower };
    // A setuid program must not pass to whoever extracts it.
    mode &= allowed & if has_owner && has_group { 0o7777 } else { 0o1777 };

    let time = |time: Time| Timespec { tv_sec: time.seconds, tv_nsec: time.nanos.min(999_999_999).into() };
    let times = Timestamps { last_access: time(inode.atime), last_modification: time(inode.mtime) };
    let _ = sys::utimensat(folder, name, &times, AtFlags::SYMLINK_NOFOLLOW);
    if inode.kind() != libc::S_IFLNK {
        let _ = sys::chmodat(folder, name, Mode::from_raw_mode(mode), AtFlags::empty());
        if look().is_ok_and(|copy| copy.st_mode & !mode & GROUP_AND_OTHERS != 0) {
            kept = Kept::Wider;
        }
    }
    kept
}
