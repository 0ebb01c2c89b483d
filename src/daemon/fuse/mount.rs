//! What the rest of the daemon can ask of a mount while it is being served.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::connection::Connection;
use super::kernel::{Kernel, WHOLE_FILE};
use super::losses::Losses;
use crate::fs::Filesystem;
use crate::meta::records::Ino;
use crate::text::escape;

/// Write-back goes in steps of this many files, each with its own time limit, so that the limit suits any
/// number of cached files.
const FILES_PER_STEP: usize = 256;

/// A session that is being served.
#[derive(Clone)]
pub struct Mount {
    pub(super) fs: Arc<Filesystem>,
    pub(super) kernel: Arc<Kernel>,
    pub losses: Arc<Losses>,
}

impl Mount {
    /// Collects what programs have stored through mappings. `sync -f` would not wait for that.
    /// `mountpoint` is given if it still leads to the mount.
    pub fn write_back(&self, mountpoint: Option<&Path>, patience: Duration) -> io::Result<()> {
        let (files, losses_before) = (self.fs.cached_files(), self.losses.count());
        match (self.kernel.connection(), mountpoint) {
            (Ok(connection), _) => {
                // `sync -f` starts write-back in large requests, whereas an eviction goes a page at a time.
                if let Some(mountpoint) = mountpoint {
                    let mut sync = Command::new("sync");
                    sync.arg("-f").arg(mountpoint);
                    let _ = self.while_writing_back(patience, move || sync.output());
                }
                self.evict(&files, patience)?;
                // Older kernels do not wait for the pages that they had begun to write back by themselves.
                connection.let_settle();
            }
            (Err(_), Some(mountpoint)) => self.sync_by_name(files, mountpoint, patience)?,
            (Err(_), None) if files.is_empty() => {}
            (Err(error), None) => return Err(error),
        }
        self.check_none_lost_since(losses_before)
    }

    /// Like [`Mount::write_back`], for a mount that goes on. It leaves the kernel its cache as far as it can,
    /// and its cost follows the changed pages, not the cached files.
    pub fn collect_stores(&self, mountpoint: Option<&Path>, patience: Duration) -> io::Result<()> {
        let (Ok(connection), Some(path)) = (self.kernel.connection(), mountpoint.map(Path::to_owned)) else {
            return self.write_back(mountpoint, patience);
        };
        let (losses_before, mount) = (self.losses.count(), self.clone());
        self.kernel.watch_write_backs(|written_back| {
            // This queues a request for every changed page, but may not wait for the answers.
            let sync = move || Ok(rustix::fs::syncfs(std::fs::File::open(path)?)?);
            self.while_writing_back(patience, move || mount.guarded(sync))?;
            // A busy mount is never without requests. Write-backs come in their order, so once those of the
            // files seen so far are done and no other file's have followed, none from before is left.
            let mut done = BTreeSet::new();
            while !connection.let_settle() {
                let files = Vec::from_iter(written_back().difference(&done).copied());
                if files.is_empty() {
                    break;
                }
                self.evict(&files, patience)?;
                done.extend(files);
            }
            self.check_none_lost_since(losses_before)
        })
    }

    fn evict(&self, files: &[Ino], patience: Duration) -> io::Result<()> {
        files.chunks(FILES_PER_STEP).try_for_each(|files| {
            let (kernel, ranges) =
                (self.kernel.clone(), files.iter().map(|ino| (*ino, WHOLE_FILE)).collect());
            self.while_writing_back(patience, move || kernel.evict(ranges))
        })
    }

    fn check_none_lost_since(&self, losses_before: u64) -> io::Result<()> {
        if self.losses.count() > losses_before {
            return Err(io::Error::other("the pool would not take it all, and the log names the files"));
        }
        Ok(())
    }

    /// Gives up on `work` once no page has been written back for as long as `patience`.
    fn while_writing_back<T: Send + 'static>(
        &self,
        patience: Duration,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let (done, outcome) = mpsc::channel();
        std::thread::Builder::new().spawn(move || done.send(work()).is_ok())?;
        loop {
            let before = self.kernel.write_backs.load(Relaxed);
            match outcome.recv_timeout(patience) {
                Ok(outcome) => return outcome,
                Err(_) if self.kernel.write_backs.load(Relaxed) > before => {}
                Err(_) => return Err(io::ErrorKind::TimedOut.into()),
            }
        }
    }

    /// Writes files back where there is no guard. A separate process makes the calls, which is safe because
    /// that process does not keep the connection open.
    fn sync_by_name(&self, files: Vec<Ino>, mountpoint: &Path, patience: Duration) -> io::Result<()> {
        let paths = self.fs.paths_of(&files.into_iter().collect()).map_err(io::Error::other)?;
        for paths in paths.chunks(FILES_PER_STEP) {
            let mut sync = Command::new("sync");
            sync.args(paths.iter().map(|(path, _)| mountpoint.join(OsStr::from_bytes(&path[1..]))));
            let ran = self.while_writing_back(patience, move || sync.output())?;
            if !ran.status.success() {
                return Err(io::Error::other(escape(ran.stderr.trim_ascii())));
            }
        }
        Ok(())
    }

    /// Tells, after the session has ended, whether it was aborted while programs still use the mount.
    pub fn was_cut(&self) -> bool {
        self.kernel.connection().is_ok_and(Connection::was_cut)
    }

    /// Makes a system call on the mount itself. See [`Connection::guarded`].
    pub fn guarded(&self, call: impl FnOnce() -> io::Result<()> + Send + 'static) -> io::Result<()> {
        self.kernel.connection()?.guarded(call)
    }
}
