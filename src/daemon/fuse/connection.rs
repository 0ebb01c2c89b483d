//! The kernel's end of the mount, as `fusectl` shows it, and waiting on the kernel safely.
//!
//! Some calls on a FUSE mount sleep, beyond the reach of any signal, until requests are answered.
//! If the daemon were killed in one, the sleeping thread would keep the connection open, and nobody
//! would be left to answer. So such a call is made only while a guard stands by: a second process,
//! which aborts the connection once the daemon has died. That fails the requests and ends the call.

use std::fs::{self, File};
use std::os::fd::{AsFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{io, thread};

use parking_lot::Mutex;
use rustix::fs::{CWD, Mode, OFlags};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};

pub const FUSECTL: &str = "/sys/fs/fuse/connections";
/// The guard's input ends when the daemon does, and its output is the file that aborts the connection.
const GUARD: &str = "trap '' HUP INT QUIT TERM; read -r line; echo 1";
/// Several threads make calls, so that one user's slow call does not hold up the others'.
const CALLING_THREADS: usize = 4;
const THREAD_NAME: &str = "kernel-call";
const SETTLING_LIMIT: Duration = Duration::from_secs(1);

/// A call to make under guard. Its argument is an error if its thread could not shed the daemon's
/// descriptors.
type Call = Box<dyn FnOnce(rustix::io::Result<()>) + Send>;

pub struct Connection {
    abort: OwnedFd,
    /// The connection's folder in `fusectl`. The kernel empties that folder once it has let go of the
    /// mount.
    folder: OwnedFd,
    guard: Mutex<Option<Child>>,
    calls: mpsc::Sender<Call>,
}

/// A mount of `fusectl` that only we can see, since a container may have none. Only root can make one.
fn private_fusectl() -> rustix::io::Result<OwnedFd> {
    let context = fsopen("fusectl", FsOpenFlags::FSOPEN_CLOEXEC)?;
    fsconfig_create(&context)?;
    fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())
}

fn open_in(folder: impl AsFd, path: &str, access: OFlags) -> rustix::io::Result<OwnedFd> {
    rustix::fs::openat(folder, path, access | OFlags::CLOEXEC, Mode::empty())
}

/// Gives this thread a table of descriptors of its own, with only `kept` in it.
fn close_all_but(kept: RawFd) -> rustix::io::Result<()> {
    for (first, last) in [(kept + 1, RawFd::MAX), (0, kept - 1)] {
        // SAFETY: other threads keep their descriptors, and this one uses none of those but `kept`.
        if unsafe { libc::syscall(libc::SYS_close_range, first, last, libc::CLOSE_RANGE_UNSHARE) } != 0 {
            return Err(rustix::io::Errno::from_raw_os_error(nix::errno::Errno::last_raw()));
        }
    }
    Ok(())
}

fn make_calls(device: RawFd, calls: &Mutex<mpsc::Receiver<Call>>) {
    // With the daemon's descriptors, a sleeping call would keep the guard's input open and the pool locked
    // after the daemon had died.
    let isolated = close_all_but(device);
    let next = || calls.lock().recv().ok();
    std::iter::from_fn(next).for_each(|call| call(isolated));
}

/// Whether some daemon was killed in a call together with its guard. Its mount then hangs until aborted.
pub fn is_a_killed_daemon_waiting() -> bool {
    let entries =
        |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let shows =
        |task: &Path, text: &str| fs::read_to_string(task.join("stat")).is_ok_and(|stat| stat.contains(text));
    let zombies = entries("/proc".as_ref()).filter(|process| shows(process, ") Z "));
    zombies
        .flat_map(|zombie| entries(&zombie.join("task")))
        .any(|task| shows(&task, &format!("({THREAD_NAME}) D ")))
}

impl Connection {
    /// `device` is our end of the connection, and the numbers are those of the mount.
    pub fn open(device: RawFd, (major, minor): (u32, u32)) -> io::Result<Self> {
        let fusectl = private_fusectl().or_else(|_| open_in(CWD, FUSECTL, OFlags::PATH))?;
        let folder = open_in(fusectl, &(major << 20 | minor).to_string(), OFlags::PATH)?;
        let abort = open_in(&folder, "abort", OFlags::WRONLY)?;
        let (calls, queue) = mpsc::channel();
        let queue = Arc::new(Mutex::new(queue));
        for _ in 0..CALLING_THREADS {
            let queue = queue.clone();
            thread::Builder::new().name(THREAD_NAME.into()).spawn(move || make_calls(device, &queue))?;
        }
        let connection = Self { abort, folder, guard: Mutex::default(), calls };
        connection.post_guard()?;
        Ok(connection)
    }

    fn post_guard(&self) -> io::Result<()> {
        let mut guard = self.guard.lock();
        if !guard.as_mut().is_some_and(|guard| matches!(guard.try_wait(), Ok(None))) {
            let mut shell = Command::new("/bin/sh");
            shell.args(["-c", GUARD]).env_clear().process_group(0);
            shell.stdin(Stdio::piped()).stdout(self.abort.try_clone()?).stderr(Stdio::null());
            *guard = Some(shell.spawn()?);
        }
        Ok(())
    }

    /// Runs `call`, which may wait for requests to be answered. It must use no descriptor but the
    /// device and those that it opens itself.
    pub fn guarded(&self, call: impl FnOnce() -> io::Result<()> + Send + 'static) -> io::Result<()> {
        self.post_guard()?;
        let (done, outcome) = mpsc::channel();
        let _ = self.calls.send(Box::new(move |isolated| {
            let _ = done.send(isolated.map_err(io::Error::from).and_then(|()| call()));
        }));
        outcome.recv().map_err(io::Error::other)?
    }

    /// Waits a moment for `is_wanted` to accept the number of unanswered requests, which is None once the
    /// connection has gone. Files in `fusectl` cannot be polled, so the number is read again and again.
    fn soon_has(&self, is_wanted: impl Fn(Option<&str>) -> bool) -> bool {
        let start = Instant::now();
        loop {
            let file = open_in(&self.folder, "waiting", OFlags::RDONLY).map(File::from).ok();
            if is_wanted(file.and_then(|file| io::read_to_string(file).ok()).as_deref().map(str::trim)) {
                return true;
            }
            if start.elapsed() > SETTLING_LIMIT {
                return false;
            }
            thread::sleep(Duration::from_millis(2));
        }
    }

    /// Gives the requests that are on their way a moment to be answered, and tells whether all were.
    pub fn let_settle(&self) -> bool {
        self.soon_has(|waiting| waiting.is_none_or(|count| count == "0"))
    }

    /// Tells, after the session has ended, whether it was aborted while programs still use the mount.
    pub fn was_cut(&self) -> bool {
        !self.soon_has(|waiting| waiting.is_none())
    }
}
