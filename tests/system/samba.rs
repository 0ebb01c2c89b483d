//! Windows' Previous Versions, with the manual's lines, a real `smbd` on loopback, and `smbclient`.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use crate::common::{Background, Spec, TestPool, examples, have, run, shell, stratusfs, wait_until};

#[test]
fn snapshots_are_previous_versions() {
    if !have(&["root", "fuse", "smbd", "smbclient", "unshare"]) {
        return;
    }
    let pool = TestPool::new(&Spec::preset("mirror-2", &[2]).set("snapshots", "{ monthly = 9 }")).init();
    let take = |name: &[&str]| {
        stratusfs(&[&["snapshot", "create", pool.file.to_str().unwrap()], name].concat()).ok()
    };
    pool.mount();
    let (text, folder) = (pool.path("shared/letter.txt"), pool.root().join("samba"));
    fs::create_dir(pool.path("shared")).unwrap();
    fs::write(&text, "first").unwrap();
    let snapshots =
        || fs::read_dir(pool.path(".snapshots")).into_iter().flatten().flatten().map(|entry| entry.path());
    wait_until("the schedule has taken a snapshot", || snapshots().count() > 0);
    let first = fs::read_to_string(snapshots().next().unwrap().join("shared/letter.txt")).unwrap();
    fs::write(&text, "second").unwrap();
    take(&["2099-01-02T030405Z"]);
    take(&["not a time"]);
    fs::remove_file(&text).unwrap();

    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let share = examples("docs/snapshots.md", "ini")
        .remove(0)
        .replace("/srv/tank", pool.mountpoint.to_str().unwrap());
    let folders = [
        "private dir",
        "lock directory",
        "state directory",
        "cache directory",
        "pid directory",
        "ncalrpc dir",
    ];
    let folders: String = folders.iter().map(|key| format!("{key} = {}\n", folder.display())).collect();
    let settings = format!(
        "[global]\ninterfaces = 127.0.0.1\nbind interfaces only = yes\nsmb ports = {port}\nmap to guest = bad user\n\
         load printers = no\ndisable spoolss = yes\nlog file = {}/log\n{folders}{share}guest ok = yes\n",
        folder.display()
    );
    let file = folder.join("smb.conf");
    fs::create_dir(&folder).and_then(|()| fs::write(&file, settings)).unwrap();
    // In a namespace of its own, every process that smbd starts ends with it.
    let mut smbd = Command::new("unshare");
    smbd.args([
        "--pid",
        "--kill-child",
        "smbd",
        "--foreground",
        "--no-process-group",
        "--debug-stdout",
        "-s",
    ]);
    let mut server = Background::start(smbd.arg(&file));
    wait_until("smbd listens", || {
        assert!(server.so_far().code.is_none(), "{}", server.so_far());
        TcpStream::connect(("127.0.0.1", port)).is_ok()
    });
    let ask = |commands: &str| {
        let mut client = Command::new("smbclient");
        client.args([
            "//127.0.0.1/tank",
            "-N",
            "-U",
            "visitor",
            "-p",
            &port.to_string(),
            "-c",
            commands,
            "-s",
        ]);
        run(client.arg(&file))
    };

    fs::write(&text, "third").unwrap();
    let listed = ask("allinfo letter.txt").ok().stdout;
    let mut versions: Vec<_> = listed.lines().filter(|line| line.starts_with("@GMT-")).collect();
    versions.sort_unstable();
    assert_eq!(versions.len(), snapshots().count() - 1, "{listed}");
    assert_eq!(versions.last(), Some(&"@GMT-2099.01.02-03.04.05"));
    ask("get letter.txt -").ok().says("third");
    shell(r#"rm "$1""#, &[&text]).ok();
    for (version, expected) in [(versions[0], &*first), (versions[versions.len() - 1], "second")] {
        assert_eq!(ask(&format!("get {version}/letter.txt -")).ok().stdout.lines().next(), Some(expected));
    }
}
