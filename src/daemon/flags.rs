//! Keeps the mount's `ro` flag and the pool in step.
//!
//! FUSE does not tell the daemon of a remount, so the mount table is watched. A remount is the owner's
//! wish, and the pool follows it. When the pool stops or starts taking writes by itself, the flag follows
//! the pool. The daemon then sets only the superblock's flag, while a remount also sets the mount's own,
//! which is how the daemon tells its own change from the owner's.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::fuse::Mount;
use super::mounts::{Attachment, ReadOnlyFlags};
use super::request::Request;
use super::{Error, Result, cannot, client};
use crate::pool::Pool;
use crate::pool::report::Status;
use crate::text::escape_path;

/// The flags are polled, because the kernel gives no event when only the superblock's flag changes, as it does
/// at a remount in another mount namespace. The mount helper and `status` ask for a look at once.
const INTERVAL: Duration = Duration::from_millis(500);
/// The kernel refuses to make a mount read-only while a file is open for writing. Each try empties its
/// cache of names, so tries are this far apart.
const RETRY_AFTER: Duration = Duration::from_secs(10);
/// `status` must answer even if a disk hangs.
const ANSWER_LIMIT: Duration = Duration::from_secs(1);
const BEING_REMOUNTED: &str = "it is being remounted";

#[derive(Default)]
struct Shared {
    is_read_only: AtomicBool,
    is_remounting: AtomicBool,
}

/// A handle on the thread that keeps the flag and the pool in step. Dropping the handle ends that thread.
pub(super) struct Flags {
    shared: Arc<Shared>,
    looks: mpsc::Sender<oneshot::Sender<()>>,
}

struct Keeper {
    pool: Weak<Pool>,
    attachment: Attachment,
    mount: Mount,
    shared: Arc<Shared>,
    is_read_only_by_wish: bool,
    is_read_only_by_us: bool,
    refused: Option<Instant>,
}

impl Keeper {
    fn look(&mut self) {
        let (Some(pool), Some(flags)) = (self.pool.upgrade(), self.attachment.read_only_flags()) else {
            return;
        };
        self.follow_remount(&pool, flags);
        self.shared.is_read_only.store(flags.superblock, SeqCst);
        let wanted = pool.store.writability.check().is_err();
        if wanted == flags.superblock {
            self.refused = None;
        } else if !self.is_read_only_by_wish && self.refused.is_none_or(|at| at.elapsed() > RETRY_AFTER) {
            let attachment = self.attachment.clone();
            let is_set = attachment.is_on_top()
                && self.mount.guarded(move || attachment.set_read_only(wanted)).is_ok();
            self.refused = (!is_set).then(Instant::now);
            if is_set {
                self.is_read_only_by_us = wanted;
                self.shared.is_read_only.store(wanted, SeqCst);
            }
        }
    }

    fn follow_remount(&mut self, pool: &Pool, flags: ReadOnlyFlags) {
        self.is_read_only_by_us &= flags.superblock;
        let wish = flags.superblock && (flags.mount || !self.is_read_only_by_us);
        if std::mem::replace(&mut self.is_read_only_by_wish, wish) != wish {
            self.refused = None;
            self.shared.is_remounting.store(true, SeqCst);
            if let Err(error) = if wish { pool.forbid_writing() } else { pool.allow_writing() } {
                log::error!("the pool cannot follow the remount: {error}");
            }
            self.shared.is_read_only.store(flags.superblock, SeqCst);
            self.shared.is_remounting.store(false, SeqCst);
        }
    }
}

impl Flags {
    /// Starts the thread. The flag is already right when this returns, unless the daemon may not set it.
    pub fn start(pool: &Arc<Pool>, attachment: &Attachment, mount: &Mount, read_only: bool) -> Result<Self> {
        let (shared, (looks, asked)) = (Arc::<Shared>::default(), mpsc::channel::<oneshot::Sender<()>>());
        let mut keeper = Keeper {
            pool: Arc::downgrade(pool),
            attachment: attachment.clone(),
            mount: mount.clone(),
            shared: shared.clone(),
            is_read_only_by_wish: read_only,
            is_read_only_by_us: false,
            refused: None,
        };
        keeper.look();
        let keep = move || {
            loop {
                let first = asked.recv_timeout(INTERVAL);
                if matches!(first, Err(mpsc::RecvTimeoutError::Disconnected)) {
                    return;
                }
                let _answered_on_drop: Vec<_> = first.into_iter().chain(asked.try_iter()).collect();
                keeper.look();
            }
        };
        thread::Builder::new().name("flags".into()).spawn(keep).map_err(cannot("start a thread"))?;
        Ok(Self { shared, looks })
    }

    /// Brings the flag and the pool in step now, so that whoever is told that the pool is writable can
    /// write.
    pub fn catch_up(&self) -> impl Future<Output = ()> + use<> {
        let (look, looked) = oneshot::channel();
        let _ = self.looks.send(look);
        async { drop(tokio::time::timeout(ANSWER_LIMIT, looked).await) }
    }

    pub fn correct(&self, status: &mut Status) {
        if self.shared.is_remounting.load(SeqCst) {
            (status.writable, status.read_only_reason) = (false, Some(BEING_REMOUNTED.into()));
        } else if status.writable && self.shared.is_read_only.load(SeqCst) {
            let reason = "its mount is still marked so; run `mount -o remount,rw` on the mountpoint";
            (status.writable, status.read_only_reason) = (false, Some(reason.into()));
        }
    }
}

/// Waits for the pool to follow a remount. The mount helper calls this after it has changed the flags.
pub fn await_remount(mountpoint: &Path, read_only: bool) -> Result<()> {
    let shown = escape_path(mountpoint);
    loop {
        let daemon = client::find_by_path(mountpoint)?.ok_or_else(|| {
            Error::Failed(format!("no pool's daemon serves {shown}; remount the pool's own mountpoint"))
        })?;
        let status: Status = daemon.ask(&Request::Status, &|_, _| ())?;
        match status.read_only_reason {
            // The daemon holds each answer back until the remount is done or `ANSWER_LIMIT` has passed.
            Some(reason) if reason == BEING_REMOUNTED => {}
            Some(reason) if !read_only => {
                return Err(Error::Failed(format!("{shown} stays read-only: {reason}")));
            }
            _ => return Ok(()),
        }
    }
}
