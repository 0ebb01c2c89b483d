//! The mount: FUSE requests in, filesystem calls out.
//!
//! Only we change the filesystem, so the kernel may cache names, attributes and pages for good.
//! Open, flush and release are left unimplemented, which spares each file three round trips: an
//! unlinked file lives until the kernel forgets it.

mod adapter;
mod caller;
mod connection;
mod convert;
mod crew;
mod kernel;
mod losses;
mod overflow;
mod overlay;
mod seek;

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use fuser::{MountOption, Session, SessionACL};

use self::adapter::Adapter;
use self::connection::Connection;
pub use self::connection::is_a_killed_daemon_waiting;
use self::kernel::{Kernel, WHOLE_FILE};
use self::losses::Losses;
use super::life::{Options, Restriction};
use crate::config::Config;
use crate::fs::Filesystem;
use crate::meta::records::Ino;
use crate::text::escape;

const THREADS: usize = 10;
const KERNEL_READ_AHEAD_KIB: &str = "2048";
/// A time limit covers this many files, so that it holds however many the kernel has.
const FILES_PER_STEP: usize = 256;

/// A session that is being served.
#[derive(Clone)]
pub struct Mount {
    fs: Arc<Filesystem>,
    kernel: Arc<Kernel>,
    pub losses: Arc<Losses>,
}

impl Mount {
    /// Collects what programs have stored through mappings. `sync -f` would not wait for that.
    /// `mountpoint` is given if it still leads to the mount.
    pub fn write_back(&self, mountpoint: Option<&Path>, patience: Duration) -> io::Result<()> {
        let (files, losses_before) = (self.fs.cached_files(), self.losses.count());
        match (self.kernel.connection(), mountpoint) {
            (Ok(connection), _) => {
                // This starts write-back in large requests. An eviction goes a page at a time.
                if let Some(mountpoint) = mountpoint {
                    let mut sync = Command::new("sync");
                    sync.arg("-f").arg(mountpoint);
                    let _ = self.while_writing_back(patience, move || sync.output());
                }
                for files in files.chunks(FILES_PER_STEP) {
                    let (kernel, ranges) =
                        (self.kernel.clone(), files.iter().map(|ino| (*ino, WHOLE_FILE)).collect());
                    self.while_writing_back(patience, move || kernel.evict(ranges))?;
                }
                // Older kernels do not wait for the pages that they had begun to write back by themselves.
                connection.let_settle();
            }
            (Err(_), Some(mountpoint)) => self.sync_by_name(files, mountpoint, patience)?,
            (Err(_), None) if files.is_empty() => {}
            (Err(error), None) => return Err(error),
        }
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

    /// Another process may wait on the mount with no guard, since it does not keep the connection open.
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

    /// After the session has ended: whether it was aborted under programs that still use the mount.
    pub fn was_cut(&self) -> bool {
        self.kernel.connection().is_ok_and(Connection::was_cut)
    }

    /// For a system call on the mount itself. See [`Connection::guarded`].
    pub fn guarded(&self, call: impl FnOnce() -> io::Result<()> + Send + 'static) -> io::Result<()> {
        self.kernel.connection()?.guarded(call)
    }
}

fn session_options(config: &Config, options: &Options) -> fuser::Config {
    let is_root = rustix::process::geteuid().is_root();
    let allows = |restriction| !options.restrictions.contains(&restriction);
    let mut session = fuser::Config::default();
    session.n_threads = Some(THREADS);
    session.acl = if is_root { SessionACL::All } else { SessionACL::Owner };
    session.mount_options = vec![
        MountOption::FSName(options.source.as_ref().unwrap_or(&config.name).clone()),
        // fuser leaves out its own `Subtype` option when it mounts as root.
        MountOption::CUSTOM("subtype=stratusfs".into()),
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
        if options.read_only { MountOption::RO } else { MountOption::RW },
        if allows(Restriction::Noexec) { MountOption::Exec } else { MountOption::NoExec },
        if is_root && allows(Restriction::Nodev) { MountOption::Dev } else { MountOption::NoDev },
        if is_root && allows(Restriction::Nosuid) { MountOption::Suid } else { MountOption::NoSuid },
    ];
    session
}

/// `ended` is called when the kernel has ended the session.
pub fn mount(
    fs: &Arc<Filesystem>,
    config: &Config,
    options: &Options,
    ended: impl FnOnce(io::Result<()>) + Send + 'static,
) -> io::Result<Mount> {
    let kernel = Arc::new(Kernel::default());
    let mount = Mount { fs: fs.clone(), losses: Losses::new(fs.clone(), kernel.clone())?, kernel };
    let adapter = Adapter::new(&mount)?;
    let crew = adapter.crew.clone();
    let mountpoint = config.mountpoint.canonicalize()?;
    let session = Session::new(adapter, &mountpoint, &session_options(config, options))?;
    if std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1) {
        let _ = crew.device.set(session.as_fd().try_clone_to_owned()?);
    }
    let mounts = crate::config::mount_table()?;
    let entry = mounts.iter().rfind(|entry| entry.mountpoint == mountpoint);
    let (major, minor) = entry.ok_or(io::ErrorKind::NotFound)?.device;
    // The notifier writes to the session's descriptor, and keeps it open.
    mount.kernel.notifier.get_or_init(|| session.notifier());
    mount.kernel.connection.get_or_init(|| Connection::open(session.as_fd().as_raw_fd(), (major, minor)));
    std::thread::Builder::new().name("fuse".into()).spawn(move || ended(session.run()))?;

    // Only root may. The default makes requests of 128 KiB, which cost eight times the round trips.
    let _ = std::fs::write(format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"), KERNEL_READ_AHEAD_KIB);
    Ok(mount)
}
