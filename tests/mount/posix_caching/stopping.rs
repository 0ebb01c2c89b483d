//! Stopping, and being killed, while programs have stores that are not written back.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::thread;

use rustix::fs::SeekFrom;
use rustix::process::Signal;

use super::{MIB, dirty_file};
use crate::common::{
    Background, DROP_COPIED_MOUNTS, Mapping, TestPool, have, is_running, shell, signal, wait_until,
};
use crate::posix_data::{mounted, open};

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

#[test]
fn a_daemon_that_is_killed_while_it_waits_on_the_kernel_dies() {
    let Some(pool) = mounted() else { return };
    for name in ["seek", "time"] {
        let (pid, file) = (pool.pid(), open(&pool.path(name)));
        file.set_len(16 * MIB as u64).unwrap();
        let is_waiting = || {
            let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
            let mut states = threads.filter_map(|task| fs::read_to_string(task.path().join("stat")).ok());
            states.any(|state| state.contains("(kernel-call) D"))
        };
        let mut mapping = Mapping::of(&pool.path(name));
        let memory = &mut mapping[..];
        thread::scope(|scope| {
            loop {
                file.set_len(0).and_then(|()| file.set_len(memory.len() as u64)).unwrap();
                memory.fill(1);
                let caller = scope.spawn(|| match name {
                    "seek" => drop(rustix::fs::seek(&file, SeekFrom::Data(0))),
                    _ => drop(file.set_modified(std::time::UNIX_EPOCH)),
                });
                while !caller.is_finished() {
                    if is_waiting() {
                        return kill(pid);
                    }
                }
            }
        });
        pool.mount();
    }
}
