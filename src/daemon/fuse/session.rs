//! Mounting: the options that the kernel is given, and the start of the threads that serve it.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;

use fuser::{MountOption, Session, SessionACL};

use super::adapter::Adapter;
use super::connection::Connection;
use super::crew::THREADS;
use super::kernel::Kernel;
use super::losses::Losses;
use super::mount::Mount;
use crate::config::Config;
use crate::daemon::options::{Options, Restriction};
use crate::fs::Filesystem;

const KERNEL_READ_AHEAD_KIB: &str = "2048";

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

/// Mounts the filesystem, and serves it on new threads. `ended` is called when the kernel has ended the
/// session.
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
    // The filesystem outlives the mount, and must not keep the session's descriptor open.
    let kernel = Arc::downgrade(&mount.kernel);
    fs.listen(move |changes| kernel.upgrade().map_or((), |kernel| kernel.expire_names(changes)));
    let kernel = Arc::downgrade(&mount.kernel);
    fs.transitions
        .expire_by(move |inodes, names| kernel.upgrade().map_or((), |kernel| kernel.expire(inodes, names)));
    std::thread::Builder::new().name("fuse".into()).spawn(move || ended(session.run()))?;

    // Only root may raise the kernel's read-ahead. The default makes requests of 128 KiB, which cost eight
    // times the round trips.
    let _ = std::fs::write(format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"), KERNEL_READ_AHEAD_KIB);
    Ok(mount)
}
