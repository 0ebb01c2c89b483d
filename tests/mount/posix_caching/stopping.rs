//! Stopping, and being killed, while programs have stores that are not written back.

use std::fs;
use std::path::Path;
use std::process::Command;

use rustix::mount::UnmountFlags;
use rustix::process::Signal;

use super::{MIB, dirty_file};
use crate::common::{
    Background, DROP_COPIED_MOUNTS, TestPool, have, is_mountpoint, is_running, shell, signal, wait_until,
};
use crate::posix_data::mounted;

/// Returns once every thread has ended.
pub fn kill(pid: u32) {
    signal(pid, Signal::KILL);
    let threads = || fs::read_dir(format!("/proc/{pid}/task")).map_or(0, Iterator::count);
    wait_until("the daemon has died", || !is_running(pid) && threads() <= 1);
}

#[track_caller]
fn assert_stored(pool: &TestPool, name: &str) {
    let last_line = pool.log().lines().last().unwrap().to_owned();
    assert!(last_line.contains("everything is durable that its users stored"), "{last_line}");
    pool.mount();
    assert!(fs::read(pool.path(name)).unwrap() == vec![b'N'; 4 * MIB], "{name}");
}

#[test]
fn every_way_of_stopping_collects_the_stores() {
    let Some(pool) = mounted() else { return };
    for way in ["--force", "SIGTERM", "SIGINT", "lazily"] {
        let (pid, mapping) = (pool.pid(), dirty_file(&pool.path(way), 4 * MIB));
        match way {
            "--force" => drop(pool.run("umount", &[way]).ok()),
            "SIGTERM" => signal(pid, Signal::TERM),
            "SIGINT" => signal(pid, Signal::INT),
            _ => {
                shell(r#"umount -il "$1" || fusermount3 -uz "$1""#, &[&pool.mountpoint]).ok();
                pool.run("umount", &[]).ok();
            }
        }
        wait_until("the daemon has gone", || !is_running(pid));
        drop(mapping);
        assert_stored(&pool, way);
    }
}

/// A container's copy of the mount does not make ours busy.
#[test]
fn stopping_collects_the_stores_of_another_mount_namespace() {
    let Some(pool) = have(&["root", "unshare"]).then(mounted).flatten() else { return };
    let script = format!(
        r#"kept=$1/inside; mkdir "$kept"; mount --bind "$1/mnt" "$kept"; {DROP_COPIED_MOUNTS}
           echo ready; exec sleep infinity"#
    );
    let mut container = Background::start(
        Command::new("unshare").args(["-m", "bash", "-c", &script, "bash"]).arg(pool.root()),
    );
    wait_until("the namespace is ready", || container.so_far().stdout.contains("ready"));
    let inside = format!("/proc/{}/root{}/inside/file", container.pid(), pool.root().display());
    let mapping = dirty_file(Path::new(&inside), 4 * MIB);
    pool.umount();
    drop((mapping, container));
    assert_stored(&pool, "file");
}

#[test]
fn an_abort_is_not_called_durable() {
    let Some(pool) = have(&["root"]).then(mounted).flatten() else { return };
    let (pid, _mapping) = (pool.pid(), dirty_file(&pool.path("file"), MIB));
    shell(r#"umount -ilf "$1""#, &[&pool.mountpoint]).ok();
    wait_until("the daemon has gone", || !is_running(pid));
    assert!(pool.log().contains("was aborted while in use") && !pool.log().contains("everything"));
}

/// Makes the daemon wait for write-back again and again. It is a program of its own, since one that has
/// a file open on a hung mount cannot start another.
const STORE_AND_ASK: &str = "
import mmap, os, sys
file = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT)
while True:
    os.ftruncate(file, 0); os.ftruncate(file, 8 << 20)
    with mmap.mmap(file, 0) as memory:
        memory[:] = b'N' * len(memory)
        os.utime(file, (0, 0)) if sys.argv[2] == 'time' else os.lseek(file, 0, os.SEEK_DATA)";

/// If the test fails, its mount must not be left hanging.
struct AbortOnDrop<'a>(&'a Path);

impl Drop for AbortOnDrop<'_> {
    fn drop(&mut self) {
        if is_mountpoint(self.0) {
            let _ = rustix::mount::unmount(self.0, UnmountFlags::FORCE | UnmountFlags::DETACH);
        }
    }
}

#[test]
fn a_daemon_that_is_killed_while_it_waits_on_the_kernel_dies() {
    let Some(pool) = have(&["root", "ps", "python3"]).then(mounted).flatten() else { return };
    for way in ["seek", "time", "with its guard"] {
        let (pid, mut python) = (pool.pid(), Command::new("python3"));
        let _program = Background::start(python.args(["-c", STORE_AND_ASK]).arg(pool.path(way)).arg(way));
        let abort = AbortOnDrop(&pool.mountpoint);
        let guard =
            shell(r#"ps -o pid= --ppid "$1""#, &[&pid.to_string()]).ok().stdout.trim().parse().unwrap();
        wait_until("the daemon waits on the kernel", || {
            let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
            let mut states = threads.filter_map(|task| fs::read_to_string(task.path().join("stat")).ok());
            states.any(|state| state.contains("(kernel-call) D"))
        });
        if way == "with its guard" {
            [guard, pid].into_iter().for_each(|pid| signal(pid, Signal::KILL));
            pool.run("umount", &[]).ok().says("had died");
        }
        kill(pid);
        drop(abort);
        pool.mount();
    }
}
