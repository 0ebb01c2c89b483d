//! The daemon's life: starting, stopping in every way, and what it tells the world meanwhile.

mod mounting;

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::time::Duration;

use rustix::process::Signal;

use crate::common::*;

fn small() -> Spec {
    Spec::reed_solomon(2, 1)
}

fn mounted(spec: &Spec) -> TestPool {
    TestPool::new(spec).init().mounted()
}

#[test]
fn mount_lets_go_of_its_callers_pipes_and_umount_outlasts_the_daemon() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&small().set("state_dir", &format!("'{}'", "long/".repeat(40)))).init();
    shell(r#"ulimit -Sn 256; output=$(stratusfs mount "$1" 2>&1 7>&1)"#, &[&pool.file]).ok();
    let pid = pool.pid();
    let socket = pool.state_dir.join("control.sock");
    assert_eq!(fs::metadata(&socket).unwrap().permissions().mode() & 0o777, 0o600);
    let limits = fs::read_to_string(format!("/proc/{pid}/limits")).unwrap();
    let open_files: Vec<&str> = limits.split("Max open files").nth(1).unwrap().split_whitespace().collect();
    assert_eq!(open_files[0], open_files[1]);
    pool.run("mount", &[]).exits(1).says("already mounted");

    stratusfs(&["umount", pool.mountpoint.to_str().unwrap()]).ok();
    assert!(!is_running(pid) && !is_mountpoint(&pool.mountpoint) && !socket.exists());
    pool.run("umount", &[]).ok().says("not mounted");
    assert_eq!(pool.log().lines().count(), 2, "{}", pool.log());
}

#[test]
fn a_failed_mount_reports_the_daemons_error() {
    let pool = TestPool::new(&small());
    pool.run("mount", &[]).exits(1).says("stratusfs init");
    let pool = pool.init();
    fs::write(&pool.mountpoint, "").unwrap();
    pool.run("mount", &[]).exits(1).says("mountpoint");
    pool.run("mount", &["--mountpoint", &format!("{}/inside", pool.disk(0))]).exits(1).says(pool.disk(0));
    assert_eq!(pool.status()["health"], "healthy");
}

#[test]
fn a_busy_mount_stays_until_it_is_forced_and_keeps_what_was_written() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&small()).init();
    for way in ["--force", "SIGTERM", "SIGINT"] {
        pool.mount();
        let (pid, mut file) = (pool.pid(), File::create(pool.path(way)).unwrap());
        file.write_all(b"before ").unwrap();
        pool.run("umount", &[]).exits(1).says("busy");
        file.write_all(b"and after").unwrap();
        match way {
            "--force" => drop(pool.run("umount", &[way]).ok()),
            "SIGTERM" => signal(pid, Signal::TERM),
            _ => signal(pid, Signal::INT),
        }
        wait_until("the daemon has gone", || !is_running(pid));
        assert!(!is_mountpoint(&pool.mountpoint));
        pool.mount();
        assert_eq!(fs::read(pool.path(way)).unwrap(), b"before and after");
        pool.umount();
    }
}

#[test]
fn a_plain_unmount_is_durable_and_can_be_followed_by_a_mount_at_once() {
    if !have(&["fuse", "fusermount3"]) {
        return;
    }
    let pool = mounted(&small());
    for round in 0..3 {
        let bytes = seeded_bytes(round, 3 << 20);
        fs::write(pool.path("unsynced"), &bytes).unwrap();
        // Where the tests must share their descriptors, another's child can hold ours for a moment.
        let script = r#"until fusermount3 -u "$1"; do sleep 0.1; done; stratusfs mount "$2""#;
        shell(script, &[&pool.mountpoint, &pool.file]).ok();
        assert!(fs::read(pool.path("unsynced")).unwrap() == bytes);
    }
    assert!(!pool.log().contains("aborted"), "{}", pool.log());
}

#[test]
fn mount_and_umount_clear_a_dead_mount() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&small().set("mountpoint", "'link/my pool'"));
    fs::create_dir(pool.root().join("real")).unwrap();
    std::os::unix::fs::symlink("real", pool.root().join("link")).unwrap();
    let (pool, real) = (pool.init().mounted(), "real/my pool");
    let tree = Tree::write(&pool.path("tree"), 1, 5, 100_000);
    pool.kill();
    assert!(fs::read_dir(&pool.mountpoint).is_err());
    assert_eq!(pool.status()["mounted"], false);
    pool.mount();
    tree.verify();
    pool.kill();
    pool.run("umount", &[]).ok().says("had died");
    assert!(!is_mountpoint(&pool.root().join(real)));
}

#[test]
fn status_and_umount_answer_without_the_state_directory_or_a_valid_file() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = mounted(&small());
    let (pid, tree) = (pool.pid(), Tree::write(&pool.path("tree"), 2, 5, 100_000));
    fs::remove_dir_all(&pool.state_dir).unwrap();
    assert_eq!(pool.pid(), pid);
    fs::write(&pool.file, "name = ").unwrap();
    assert_eq!(pool.pid(), pid);
    pool.run("umount", &[]).ok().says("line 1");
    assert!(!is_running(pid));
    fs::write(&pool.file, small().toml()).unwrap();
    pool.mount();
    tree.verify();
}

#[test]
fn status_and_umount_answer_with_a_full_state_directory() {
    if !have(&["root", "fuse"]) {
        return;
    }
    let pool = TestPool::new(&small());
    shell(r#"mkdir "$1"; mount -t tmpfs -o size=100M,mode=700 tmpfs "$1""#, &[&pool.state_dir]).ok();
    let pool = pool.init().mounted();
    let (pid, tree) = (pool.pid(), Tree::write(&pool.path("tree"), 3, 5, 100_000));
    shell(r#"cat /dev/zero >"$1/filler""#, &[&pool.state_dir]).exits(1);
    assert_eq!(pool.pid(), pid);
    pool.umount();
    assert_eq!(pool.status()["health"], "healthy");
    fs::remove_file(pool.state_dir.join("filler")).unwrap();
    pool.mount();
    tree.verify();
}

#[test]
fn status_and_umount_answer_while_a_job_waits_on_a_hung_drive() {
    if !have(&["fuse", "loop", "fsfreeze"]) {
        return;
    }
    let mut pool = TestPool::new(&small().set("disk_timeout", "'2s'"));
    pool.drives.push(Drive::new(&pool.disks[0], 100));
    pool.put_new_disks_in_memory(100);
    let pool = pool.init().mounted();
    let pid = pool.pid();
    pool.drives[0].freeze();
    let bytes = seeded_bytes(4, 3 << 20);
    fs::write(pool.path("unsynced"), &bytes).unwrap();
    let scrub = Background::start(&mut pool.command("scrub", &[]));
    assert_eq!(pool.pid(), pid);
    pool.umount();
    assert!(!is_running(pid) && !is_mountpoint(&pool.mountpoint));
    assert!(matches!(scrub.finish().code, Some(0 | 1)));
    // The old daemon's thread is still stuck, and must keep nothing from the next one.
    pool.mount();
    assert!(fs::read(pool.path("unsynced")).unwrap() == bytes);
    pool.umount();
}

#[test]
fn a_pool_that_borrows_anothers_state_directory_cannot_unmount_it() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = mounted(&small());
    let other =
        TestPool::new(&small().set("name", "'vault'").set("state_dir", &format!("{:?}", pool.state_dir)));
    other.run("umount", &[]).exits(1).says("its own `state_dir`");
    assert_eq!(pool.status()["mounted"], true);
}

#[test]
fn the_control_socket_survives_bad_requests() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = mounted(&small());
    let connect = || UnixStream::connect(pool.state_dir.join("control.sock")).unwrap();
    let _silent = connect();
    for request in [b"nonsense\n".to_vec(), b"{\"Job\":\"Unknown\"}\n".to_vec(), vec![b' '; 5 << 20]] {
        let mut stream = connect();
        // The daemon stops reading at its limit.
        let _ = stream.write_all(&request);
        let reply = BufReader::new(stream).lines().nth(1).unwrap().unwrap();
        assert!(reply.starts_with(r#"{"Failed":"#), "{reply}");
    }
    pool.umount();
}

#[test]
fn an_ordinary_user_can_mount_and_others_cannot_command_the_daemon() {
    if !have(&["root", "fuse", "fusermount3", "setpriv", "unshare", "python3"]) {
        return;
    }
    let pool = TestPool::new(&small());
    // In a namespace of its own, as this machine's /dev/fuse may be closed to users.
    let script = r#"
        cd "$1"
        cp "$(command -v stratusfs)" .
        mkdir dev && mount -t tmpfs tmpfs dev && mknod -m 666 dev/fuse c 10 229 && mount --bind dev/fuse /dev/fuse
        chown -R nobody .
        as() { setpriv --reuid "$1" --regid nogroup --clear-groups "${@:2}"; }
        as nobody ./stratusfs init pool.toml
        as nobody ./stratusfs mount pool.toml
        echo kept | as nobody tee mnt/file
        as daemon ./stratusfs umount pool.toml && exit 1
        as nobody sh -c './stratusfs umount pool.toml <mnt/file' 2>busy && exit 1
        grep busy busy
        as nobody ./stratusfs umount pool.toml
        as nobody ./stratusfs mount pool.toml
        as nobody grep kept mnt/file
        store='import mmap, sys, time; m = mmap.mmap(0, 0); m[:4] = sys.argv[1].encode(); print(flush=True); time.sleep(900)'
        for control in tmpfs fusectl; do
            as nobody ./stratusfs umount pool.toml
            mount -t $control none /sys/fs/fuse/connections
            as nobody ./stratusfs mount pool.toml
            exec 3< <(exec setpriv --reuid nobody --regid nogroup --clear-groups --reset-env \
                sh -c 'exec python3 -c "$0" "$1" <>mnt/file' "$store" ${control::4})
            read -ru 3
            as nobody ./stratusfs umount pool.toml --force
            kill $!
            as nobody ./stratusfs mount pool.toml
            as nobody grep ${control::4} mnt/file
        done
        kill -9 "$(./stratusfs status pool.toml --json | grep -Po '"pid":\K\d+')"
        as nobody ./stratusfs umount pool.toml
        ! grep "$1/mnt" /proc/self/mountinfo"#;
    shell(
        r#"unshare -m bash -euxc "$2" bash "$1""#,
        &[&pool.root(), &format!("{DROP_COPIED_MOUNTS}\n{script}")],
    )
    .ok();
}

#[test]
fn waiting_ends_when_the_late_disk_comes_or_the_time_is_up() {
    if !have(&["fuse"]) {
        return;
    }
    let mut pool = TestPool::new(&small().set("wait_for_disks", "'10m'")).init();
    pool.take_away(2);
    let mut daemon = Background::start(&mut pool.command("mount", &["--wait", "--foreground"]));
    wait_until("it waits", || daemon.so_far().stderr.contains(pool.disk(2)));
    assert!(!is_mountpoint(&pool.mountpoint));
    pool.bring_back(2);
    assert_eq!(pool.wait_for("it is mounted", |status| status["mounted"] == true)["health"], "healthy");
    pool.umount();
    daemon.finish().ok();

    pool.rewrite(&small().set("wait_for_disks", "'200ms'").toml());
    pool.take_away(2);
    pool.run("mount", &["--wait"]).ok().says("degraded");
    assert_eq!(pool.status()["health"], "degraded");
}

#[test]
fn systemd_hears_ready_once_mounted_and_the_watchdog_only_while_requests_are_served() {
    if !have(&["root", "fuse"]) {
        return;
    }
    let pool = TestPool::new(&small()).init();
    let path = pool.root().join("notify");
    let socket = UnixDatagram::bind(&path).unwrap();
    let hears_within = |limit: Duration, word: &str| {
        socket.set_read_timeout(Some(limit)).unwrap();
        let mut message = [0; 1000];
        std::iter::from_fn(|| socket.recv(&mut message).ok().map(|length| message[..length].to_vec()))
            .any(|message| String::from_utf8_lossy(&message).contains(word))
    };
    let mut command = pool.command("mount", &["--foreground"]);
    let daemon = Background::start(command.env("NOTIFY_SOCKET", &path).env("WATCHDOG_USEC", "200000"));
    assert!(hears_within(PATIENCE, "READY=1\nSTATUS=healthy"));
    assert!(is_mountpoint(&pool.mountpoint));
    assert!(hears_within(PATIENCE, "WATCHDOG=1"));

    // Stop the threads that serve the kernel, and only those. They go on when their tracer ends.
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let threads = fs::read_dir(format!("/proc/{}/task", daemon.pid())).unwrap().flatten();
            let serving = threads
                .filter(|task| fs::read(task.path().join("comm")).is_ok_and(|n| n.starts_with(b"fuse")));
            for task in serving {
                let id: libc::pid_t = task.file_name().to_str().unwrap().parse().unwrap();
                for request in [libc::PTRACE_SEIZE, libc::PTRACE_INTERRUPT] {
                    // SAFETY: neither request reads or writes our memory.
                    assert_eq!(unsafe { libc::ptrace(request, id, 0usize, 0usize) }, 0);
                }
            }
            wait_until("the watchdog starves", || !hears_within(Duration::from_millis(700), "WATCHDOG=1"));
            assert_eq!(pool.status()["mounted"], true);
        });
    });
    assert!(hears_within(PATIENCE, "WATCHDOG=1"));
    signal(daemon.pid(), Signal::TERM);
    assert!(hears_within(PATIENCE, "STOPPING=1"));
    daemon.finish().ok();
}

#[test]
fn the_hook_gets_each_change_as_text_in_its_environment() {
    if !have(&["fuse"]) {
        return;
    }
    let record = "echo \"$STRATUSFS_POOL|$STRATUSFS_EVENT|$STRATUSFS_HEALTH|$STRATUSFS_DISK|$STRATUSFS_STATE\" >>events";
    let spec = small().set("name", "'$(touch x) `y`'").set("on_change", &format!("['sh', '-c', '{record}']"));
    let pool = mounted(&spec);
    let events = || fs::read_to_string(pool.root().join("events")).unwrap_or_default();
    pool.run("offline", &["a1"]).ok();
    wait_until("the loss is reported", || events().lines().count() == 2);
    pool.run("online", &["a1"]).ok();
    wait_until("the return is reported", || events().contains("|health|healthy|"));
    let (name, disk, events) = ("$(touch x) `y`", pool.disk(0), events());
    assert!(
        events.starts_with(&format!("{name}|disk|degraded|{disk}|offline\n{name}|health|degraded||\n")),
        "{events}"
    );
    assert!(events.lines().count() == 4 && events.contains(&format!("{disk}|online")), "{events}");
    assert_eq!(pool.log().matches(&format!("{disk} is offline")).count(), 1, "{}", pool.log());
}

#[test]
fn metrics_and_alert_rules_pass_promtool() {
    if !have(&["fuse", "promtool"]) {
        return;
    }
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let pool =
        TestPool::new(&small().set("name", r#"'a "b" {c}'"#).set("metrics", &format!("'{address}'"))).init();
    pool.mount().says("no metrics");
    pool.umount();
    drop(taken);
    pool.take_away(1);
    pool.mount();

    let _silent = TcpStream::connect(address).unwrap();
    let get = |path: &str| {
        let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
        write!(stream, "GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        stream.read_to_string(&mut response).unwrap();
        response
    };
    assert!(get("/other").starts_with("HTTP/1.1 404"));
    let response = get("/metrics");
    let page = response.split_once("\r\n\r\n").unwrap().1;
    shell(r#"printf %s "$1" | promtool check metrics"#, &[&page]).ok();
    assert!(page.contains(r#"stratusfs_health{pool="a \"b\" {c}",health="degraded"} 1"#), "{page}");
    assert!(page.contains(&format!(r#"disk="{}",state="missing"}} 1"#, pool.disk(1))), "{page}");

    let script = r#"cd "$1"; promtool check rules config/alerts.yml; promtool test rules tests/alerts.yml"#;
    shell(script, &[&REPOSITORY]).ok();
    for file in ["config/alerts.yml", "docs/operations.md"] {
        let text = fs::read_to_string(format!("{REPOSITORY}/{file}")).unwrap();
        let words = text.split(|c: char| !c.is_ascii_lowercase() && c != '_');
        for metric in words.filter(|word| word.starts_with("stratusfs_")) {
            assert!(
                page.contains(&format!("# TYPE {metric} ")),
                "{file} names {metric}, which is not served"
            );
        }
    }
}
