//! What the daemon and the kernel agree on when a session begins.

use std::io;

use fuser::{InitFlags, KernelConfig};

const MAX_REQUEST_BYTES: u32 = 1 << 20;
const MAX_BACKGROUND_REQUESTS: u16 = 32;

/// The filesystem would behave wrongly without these capabilities.
const REQUIRED: InitFlags = InitFlags::FUSE_DO_READDIRPLUS
    .union(InitFlags::FUSE_POSIX_ACL)
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_NO_OPEN_SUPPORT)
    .union(InitFlags::FUSE_NO_OPENDIR_SUPPORT)
    .union(InitFlags::FUSE_EXPORT_SUPPORT);
/// These capabilities are used where the kernel has them. `FUSE_ASYNC_DIO` is left out on purpose: with it
/// the kernel completes an asynchronous direct write without the `fsync` that `O_DSYNC` asks for, and
/// without dropping the pages that a reader has cached meanwhile.
const WELCOME: InitFlags = InitFlags::FUSE_HANDLE_KILLPRIV_V2
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_CACHE_SYMLINKS);

pub struct Terms {
    /// The kernel leaves it to the daemon to clear a file's setuid and setgid bits when the file changes.
    pub daemon_clears_setid_bits: bool,
}

pub fn negotiate(config: &mut KernelConfig) -> io::Result<Terms> {
    let lacking =
        |lacking| io::Error::other(format!("the kernel's FUSE lacks {lacking:?}; use Linux 5.11 or later"));
    config.add_capabilities(REQUIRED | WELCOME & config.capabilities()).map_err(lacking)?;
    let _ = config.set_max_write(MAX_REQUEST_BYTES);
    let _ = config.set_max_background(MAX_BACKGROUND_REQUESTS);
    Ok(Terms { daemon_clears_setid_bits: config.capabilities().contains(InitFlags::FUSE_HANDLE_KILLPRIV_V2) })
}
