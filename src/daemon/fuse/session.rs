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
use super::snapshot::SnapshotAdapter;
use crate::config::Config;
use crate::daemon::options::{Options, Restriction};
use crate::fs::Filesystem;
use crate::meta::records::Ino;

const KERNEL_READ_AHEAD_KIB: &str = "2048";

fn session_options(config: &Config, options: &Options) -> fuser::Config {
    let is_root = rustix::process::geteuid().is_root();
    let allows = |restriction| !options.restrictions.contains(&restriction);
    let mut session = fuser::Config::default();
    session.n_threads = Some(THREADS);
    session.acl = if is_root { SessionACL::All } else { SessionACL::Owner };
    let name = options.snapshot.as_ref().map_or_else(
        || config.name.clone(),
        |snapshot| {
            // These characters would end or garble the option.
            format!("{}@{}", config.name, snapshot.replace([',', '\\', '"'], "_"))
        },
    );
    session.mount_options = vec![
        MountOption::FSName(options.source.clone().unwrap_or(name)),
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

/// Mounts the filesystem, or only the snapshot whose root has this number, and serves it on new threads.
/// `ended` is called when the kernel has ended the session.
pub fn mount(
    fs: &Arc<Filesystem>,
    snapshot: Option<Ino>,
    config: &Config,
    options: &Options,
    ended: impl FnOnce(io::Result<()>) + Send + 'static,
) -> io::Result<Mount> {
    let kernel = Arc::new(Kernel::default());
    let mount = Mount { fs: fs.clone(), losses: Losses::new(fs.clone(), kernel.clone())?, kernel };
    if let Some(root) = snapshot {
        let adapter = SnapshotAdapter { fs: fs.clone(), root };
        return serve(
            adapter,
            config,
            options,
            |session, device| connect(&mount.kernel, session, device),
            ended,
        )
        .map(|()| mount);
    }
    let adapter = Adapter::new(&mount)?;
    let crew = adapter.crew.clone();
    let prepare = |session: &Session<Adapter>, device| {
        if std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1) {
            let _ = crew.device.set(session.as_fd().try_clone_to_owned()?);
        }
        connect(&mount.kernel, session, device)?;
        // The filesystem outlives the mount, and must not keep the session's descriptor open.
        let kernel = Arc::downgrade(&mount.kernel);
        fs.listen(move |changes| kernel.upgrade().map_or((), |kernel| kernel.expire_names(changes)));
        let kernel = Arc::downgrade(&mount.kernel);
        fs.transitions.expire_by(move |inodes, names| {
            kernel.upgrade().map_or((), |kernel| kernel.expire(inodes, names))
        });
        Ok(())
    };
    serve(adapter, config, options, prepare, ended).map(|()| mount)
}

/// Mounts a snapshot of a pool that is mounted already. Nothing is ever asked of the kernel for it.
pub fn mount_beside(fs: &Arc<Filesystem>, root: Ino, config: &Config, options: &Options) -> io::Result<()> {
    serve(SnapshotAdapter { fs: fs.clone(), root }, config, options, |_, _| Ok(()), drop)
}

fn connect(kernel: &Kernel, session: &Session<impl fuser::Filesystem>, device: (u32, u32)) -> io::Result<()> {
    // The notifier writes to the session's descriptor, and keeps it open.
    kernel.notifier.get_or_init(|| session.notifier());
    kernel.connection.get_or_init(|| Connection::open(session.as_fd().as_raw_fd(), device));
    Ok(())
}

/// `prepare` is given the session and the mount's device numbers, before the first request is answered.
fn serve<A: fuser::Filesystem>(
    adapter: A,
    config: &Config,
    options: &Options,
    prepare: impl FnOnce(&Session<A>, (u32, u32)) -> io::Result<()>,
    ended: impl FnOnce(io::Result<()>) + Send + 'static,
) -> io::Result<()> {
    let mountpoint = config.mountpoint.canonicalize()?;
    let session = Session::new(adapter, &mountpoint, &session_options(config, options))?;
    let mounts = crate::config::mount_table()?;
    let entry = mounts.iter().rfind(|entry| entry.mountpoint == mountpoint);
    let (major, minor) = entry.ok_or(io::ErrorKind::NotFound)?.device;
    prepare(&session, (major, minor))?;
    std::thread::Builder::new().name("fuse".into()).spawn(move || ended(session.run()))?;

    // Only root may raise the kernel's read-ahead. The default makes requests of 128 KiB, which cost eight
    // times the round trips.
    let _ = std::fs::write(format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"), KERNEL_READ_AHEAD_KIB);
    Ok(())
}
