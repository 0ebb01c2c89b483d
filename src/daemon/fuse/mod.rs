//! The mount: FUSE requests in, filesystem calls out.
//!
//! This folder owns the FUSE session, its threads, and what the kernel caches of the pool. No other
//! folder sees a FUSE type. What always holds:
//!
//! - Only the daemon changes the filesystem, so the kernel may cache names, attributes and pages for good.
//! - Open, flush and release are left unimplemented, which spares each file three round trips. An
//!   unlinked file therefore lives until the kernel forgets its inode.
//! - Requests that can wait for a hung disk occupy only some of the threads ([`overflow`]).
//! - A call that waits for the kernel to have its own requests answered runs under a guard ([`connection`]).

mod adapter;
mod caller;
mod connection;
mod convert;
mod crew;
mod handshake;
mod kernel;
mod losses;
mod mount;
mod overflow;
mod overlay;
mod privileges;
mod reply;
mod seek;
mod session;
mod snapshot;

pub use self::connection::is_a_killed_daemon_waiting;
pub use self::mount::Mount;
pub use self::session::{mount, mount_beside};
