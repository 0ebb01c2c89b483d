//! The mount: FUSE requests in, filesystem calls out.
//!
//! Only we change the filesystem, so the kernel may cache names, attributes and pages for good.
//! Open, flush and release are left unimplemented, which spares each file three round trips: an
//! unlinked file lives until the kernel forgets it.

mod adapter;
mod convert;
mod crew;
mod overflow;
mod seek;

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread::JoinHandle;

use fuser::{MountOption, Session, SessionACL};

use self::adapter::Adapter;
use crate::config::Config;
use crate::jobs::Pool;

const THREADS: usize = 10;
const KERNEL_READ_AHEAD_KIB: &str = "2048";

pub struct Mount(JoinHandle<io::Result<()>>);

impl Mount {
    /// Returns when the kernel has ended the session.
    pub fn wait(self) -> io::Result<()> {
        self.0.join().unwrap_or_else(|_| Err(io::Error::other("a FUSE thread panicked")))
    }
}

pub fn mount(pool: &Arc<Pool>, config: &Config, read_only: bool) -> io::Result<Mount> {
    let is_root = rustix::process::geteuid().is_root();
    let mut options = fuser::Config::default();
    options.n_threads = Some(THREADS);
    options.acl = if is_root { SessionACL::All } else { SessionACL::Owner };
    options.mount_options = vec![
        MountOption::FSName(config.name.clone()),
        // fuser leaves out its own `Subtype` option when it mounts as root.
        MountOption::CUSTOM("subtype=stratusfs".into()),
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
        if read_only { MountOption::RO } else { MountOption::RW },
    ];
    if is_root {
        options.mount_options.extend([MountOption::Dev, MountOption::Suid]);
    }
    let adapter = Adapter::new(pool.fs.clone())?;
    let (kernel, crew) = (adapter.seeker.kernel.clone(), adapter.crew.clone());
    let mountpoint = config.mountpoint.canonicalize()?;
    let session = Session::new(adapter, &mountpoint, &options)?;
    kernel.get_or_init(|| session.notifier());
    if std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1) {
        let _ = crew.device.set(session.as_fd().try_clone_to_owned()?);
    }
    let serving = std::thread::Builder::new().name("fuse".into()).spawn(move || session.run())?;

    // Only root may. The default makes requests of 128 KiB, which cost eight times the round trips.
    let mounts = crate::config::mount_table().unwrap_or_default();
    if let Some((major, minor)) =
        mounts.iter().rfind(|mount| mount.mountpoint == mountpoint).map(|mount| mount.device)
    {
        let _ =
            std::fs::write(format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"), KERNEL_READ_AHEAD_KIB);
    }
    Ok(Mount(serving))
}
