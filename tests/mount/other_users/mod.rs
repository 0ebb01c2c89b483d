//! One user cannot harm another: not by a request, and not by getting to a name first.

mod extracting;

use std::fs;
use std::io::Write;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{MetadataExt, lchown, symlink};
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixListener};
use std::path::Path;
use std::thread;

use crate::common::{Ran, Spec, TestPool, have, is_mountpoint, shell, stratusfs};
use crate::posix_data::{mounted, open};

const NOBODY: u32 = 65534;

/// Runs `work` on a thread that is not root's.
fn as_nobody<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let work = || {
        for call in [libc::SYS_setresgid, libc::SYS_setresuid] {
            // SAFETY: these take no pointers. Unlike libc's wrappers, they change only this thread.
            assert_eq!(unsafe { libc::syscall(call, NOBODY, NOBODY, NOBODY) }, 0);
        }
        work()
    };
    thread::scope(|scope| scope.spawn(work).join().unwrap())
}

#[track_caller]
fn script(pool: &TestPool, script: &str) -> Ran {
    shell(&format!("cd \"$1\"\n{script}"), &[&pool.root()]).ok()
}

fn mode(path: &Path) -> u32 {
    path.metadata().unwrap().mode() & 0o7777
}

#[test]
fn only_a_change_of_contents_takes_the_setuid_bit_from_anothers_file() {
    let Some(pool) = have(&["root"]).then(mounted).flatten() else { return };
    script(&pool, "echo text > mnt/program; chmod 6755 mnt/program");
    let (path, mut file) = (pool.path("program"), open(&pool.path("program")));
    let refusal = as_nobody(|| lchown(&path, None, None)).unwrap_err();
    assert_eq!((refusal.raw_os_error(), mode(&path)), (Some(libc::EPERM), 0o6755));

    // A descriptor can be handed to somebody who could not have opened the file.
    let source = fs::File::open(&path).unwrap();
    for change in ["write", "fallocate", "copy"] {
        script(&pool, "chmod 6755 mnt/program");
        as_nobody(|| match change {
            "write" => file.write_all(b"x").unwrap(),
            "fallocate" => rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, 99).unwrap(),
            _ => drop(rustix::fs::copy_file_range(&source, None, &file, Some(&mut 200), 2).unwrap()),
        });
        // Only the mode is asked for, since a new size would make the kernel look again anyway.
        assert_eq!(script(&pool, "stat -c %a mnt/program").stdout, "755\n", "{change}");
    }
}

/// With whether each is a listener's.
fn abstract_names_of(pid: u32) -> Vec<(String, bool)> {
    let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten();
    let held: Vec<_> = descriptors.filter_map(|descriptor| fs::read_link(descriptor.path()).ok()).collect();
    let table = String::from_utf8_lossy(&fs::read("/proc/net/unix").unwrap()).into_owned();
    let name = |line: &str| {
        let fields: Vec<&str> = line.split_whitespace().collect();
        let name = fields.get(7)?.strip_prefix('@')?;
        held.contains(&format!("socket:[{}]", fields[6]).into())
            .then(|| (name.to_owned(), fields[4] == "0001"))
    };
    table.lines().filter_map(name).collect()
}

#[test]
fn a_user_who_holds_our_socket_names_hinders_nothing() {
    let Some(pool) = have(&["root"]).then(mounted).flatten() else { return };
    let (listeners, locks): (Vec<_>, Vec<_>) =
        abstract_names_of(pool.pid()).into_iter().partition(|(_, is_listener)| *is_listener);
    assert_eq!((listeners.len(), locks.len()), (3, 3));
    pool.umount();
    let address = |(name, _): &(String, bool)| SocketAddr::from_abstract_name(name).unwrap();
    let taken = as_nobody(|| {
        let listen = |name| UnixListener::bind_addr(&address(name)).unwrap();
        let lock = |name| UnixDatagram::bind_addr(&address(name)).unwrap();
        (Vec::from_iter(listeners.iter().map(listen)), Vec::from_iter(locks.iter().map(lock)))
    });
    pool.mount();
    let mountpoint = pool.mountpoint.to_str().unwrap();
    assert_eq!(stratusfs(&["status", mountpoint, "--json"]).ok().json()["mounted"], true);

    // The lock holds although its plain name is free again.
    drop(taken);
    let second = pool.root().join("second.toml");
    fs::write(
        &second,
        Spec::reed_solomon(2, 1).set("state_dir", "'state2'").set("mountpoint", "'mnt2'").toml(),
    )
    .unwrap();
    stratusfs(&["mount", second.to_str().unwrap()]).exits(1).says("in use");
    stratusfs(&["umount", mountpoint]).ok();
    assert!(!is_mountpoint(&pool.mountpoint));
}

#[test]
fn paths_that_a_user_has_prepared_in_a_shared_folder_are_not_followed() {
    if !have(&["root", "fuse"]) {
        return;
    }
    let spec = Spec::reed_solomon(2, 1).set("state_dir", "'shared/state'").set("mountpoint", "'shared/mnt'");
    let pool = TestPool::new(&spec);
    script(&pool, "mkdir -m 1777 shared; mkdir precious; touch precious/file");
    let pool = pool.init();
    as_nobody(|| symlink("../precious", &pool.mountpoint)).unwrap();
    pool.run("mount", &[]).exits(1).says("anyone could have put it");
    fs::remove_file(&pool.mountpoint).unwrap();

    script(&pool, "rm -rf shared/state");
    as_nobody(|| fs::create_dir(&pool.state_dir)).unwrap();
    pool.run("mount", &[]).exits(1).says("anyone could have put it");
    pool.run("scrub", &[]).exits(1).says("anyone could have put it");
    assert_eq!(fs::read_dir(&pool.state_dir).unwrap().count(), 0);

    script(&pool, "chown root shared/state; chmod 777 shared/state");
    as_nobody(|| symlink("../../precious/file", pool.state_dir.join("daemon.log"))).unwrap();
    pool.mount().says("give it mode 700");
    pool.umount();
    assert_eq!(fs::read(pool.root().join("precious/file")).unwrap(), b"");
}
