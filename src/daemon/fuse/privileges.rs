//! Clearing the setuid and setgid bits of a file that is changed, as a local filesystem would.

use std::sync::Arc;

use fuser::{INodeNo, Request};

use super::caller;
use super::kernel::Kernel;
use crate::fs::{self, AttributeChange, Filesystem, Node, Privileges};

pub struct SetidBits {
    fs: Arc<Filesystem>,
    kernel: Arc<Kernel>,
    /// False where the kernel clears the bits itself, by a `setattr` before the change.
    pub are_ours_to_clear: bool,
}

impl SetidBits {
    pub fn new(fs: Arc<Filesystem>, kernel: Arc<Kernel>) -> Self {
        Self { fs, kernel, are_ours_to_clear: false }
    }

    /// Which bits a change by this caller clears. `drop` says whether the change is of a kind that clears
    /// any.
    pub fn privileges(&self, request: &Request, ino: INodeNo, drop: bool) -> Privileges {
        let Some(Ok(Node { inode, .. })) = drop.then(|| self.fs.node(ino.0)) else { return Privileges::Keep };
        if inode.mode & libc::S_ISGID != 0 && !caller::may_keep_setgid(request, inode.gid) {
            Privileges::DropAll
        } else if inode.mode & (libc::S_ISUID | libc::S_ISGID) != 0 {
            Privileges::Drop
        } else {
            Privileges::Keep
        }
    }

    /// A `setattr` that sets nothing comes before a change of contents, and from `chown(-1, -1)`.
    /// The kernel has checked no permission for it, so only one who could `chmod` takes bits away.
    pub fn privileges_of_empty_change(&self, request: &Request, ino: INodeNo) -> fs::Result<Privileges> {
        let Node { inode, .. } = self.fs.node(ino.0)?;
        let privileges = self.privileges(request, ino, self.are_ours_to_clear && !inode.is_directory());
        if privileges.taken_from(inode.mode) == 0 {
            return Ok(Privileges::Keep);
        }
        match (caller::is_in_chown(request), caller::may_change_mode(request, inode.uid)) {
            (Some(true), false) => Err(fs::Errno::PERM.into()),
            (Some(true) | None, true) => Ok(privileges),
            _ => Ok(Privileges::Keep),
        }
    }

    /// Clears the bits before `fallocate` or `copy_file_range`, whose requests do not say whether the bits
    /// are to go.
    pub fn drop_privileges(&self, request: &Request, ino: INodeNo) -> fs::Result<()> {
        let privileges = self.privileges(request, ino, self.are_ours_to_clear);
        if privileges != Privileges::Keep && !caller::may_keep_setuid(request) {
            self.fs.change_attributes(ino.0, AttributeChange { privileges, ..AttributeChange::default() })?;
            self.kernel.expire_attributes(ino.0);
        }
        Ok(())
    }
}
