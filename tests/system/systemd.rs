//! The package in a container with a real systemd, from installation through crashes and boots.

use crate::common::*;
use crate::container::Machine;

const CONFIGURATION: &str = r#"
name = "tank"
mountpoint = "/srv/tank"
wait_for_disks = "3s"
[code]
family = "reed-solomon"
data = 2
parity = 1
[[cloud]]
name = "box"
disks = ["/mnt/a1", "/mnt/a2", "/mnt/a3"]
"#;

#[test]
fn the_readme_leads_from_drives_to_a_pool_at_boot() {
    let Some(mut machine) = Machine::new(&["d1", "d2", "d3", "d4", "d5", "d6"]) else { return };
    let steps = examples("README.md", "sh").into_iter().find(|steps| steps.contains("apt install")).unwrap();
    // The first line builds the package, which is done.
    let (build, steps) = steps.split_once('\n').unwrap();
    assert!(build.ends_with("packaging/build-deb"));
    machine.boot();
    machine.until("for drive in /mnt/d{1..6}; do mountpoint $drive; done");
    machine.run("cd /root; mkdir -p target/debian; mv stratusfs.deb target/debian/stratusfs_1.deb");
    machine.run(&format!("cd /root\n{steps}")).says("healthy");
    machine.run("cp -a /usr/share/doc /srv/tank/");
    machine.power_off();

    machine.boot();
    machine.until("systemctl is-active stratusfs@tank");
    machine.run("stratusfs status tank; diff -r --no-dereference /usr/share/doc /srv/tank/doc");
    machine.power_off();
}

#[test]
fn a_pool_lives_through_a_lost_drive_a_crash_a_shutdown_and_a_late_drive() {
    let Some(mut machine) = Machine::new(&["a1", "a2", "a3"]) else { return };
    machine.boot();
    install_as_the_manual_says(&machine);
    machine.run("cp -a /usr/share/doc /srv/tank/first; sync /srv/tank/first");
    lose_a_drive_and_the_daemon(&machine);
    shut_down_and_boot_with_a_drive_late(&mut machine);
    machine.run("for copy in first degraded unsynced; do diff -r --no-dereference /usr/share/doc /srv/tank/$copy; done");
    mount_from_fstab(&machine);

    machine.run("systemctl start stratusfs@tank; dpkg --purge stratusfs; ! findmnt /srv/tank");
    machine.run("test -e /etc/stratusfs/tank.toml; test -z \"$(find /etc/systemd -name '*@tank*' -type l)\"");
    machine.power_off();
}

fn install_as_the_manual_says(machine: &Machine) {
    machine.run("dpkg -i /root/stratusfs.deb");
    machine.run("cd /; stratusfs demo").says("every file matched");
    let settings = examples("docs/operations.md", "toml").concat();
    machine.write("etc/stratusfs/tank.toml", &(settings + CONFIGURATION));
    // A slow stop gives the drives every chance to be unmounted too early.
    machine.write(
        "etc/systemd/system/stratusfs@.service.d/test.conf",
        "[Service]\nWatchdogSec=15\nExecStop=sleep 1\n",
    );
    machine.until("mountpoint /mnt/a1 && mountpoint /mnt/a2 && mountpoint /mnt/a3");
    machine.run("stratusfs init tank");
    let script = examples("docs/operations.md", "sh").concat();
    machine.run(&script).says("Status: \"healthy, 3 of 3 disks online");
    machine.run("findmnt -t fuse.stratusfs /srv/tank; systemctl is-active stratusfs-scrub@tank.timer");
    machine.until("journalctl -u stratusfs-scrub@tank | grep Verified");

    machine.run(
        r"exec 3<>/dev/tcp/127.0.0.1/9477; printf 'GET /metrics HTTP/1.0\r\n\r\n' >&3; grep _margin <&3",
    );

    let units = "stratusfs@tank.service stratusfs-drives@tank.service stratusfs-scrub@tank.{service,timer}";
    assert_eq!(machine.run(&format!("systemd-analyze verify --man=no {units} 2>&1")).stdout, "");
}

fn lose_a_drive_and_the_daemon(machine: &Machine) {
    let pid = machine.service("MainPID");
    machine.until("umount /mnt/a2");
    machine.until("systemctl show stratusfs@tank -p StatusText | grep degraded");
    machine.run(
        "cp -a /usr/share/doc /srv/tank/degraded; sync /srv/tank/degraded; test -z \"$(ls -A /mnt/a2)\"",
    );
    machine.until("journalctl -u stratusfs@tank -p warning | grep '/mnt/a2 is missing'");
    let warnings = machine.run("journalctl -u stratusfs@tank -p warning -o cat").stdout;
    assert_eq!(warnings.matches("/mnt/a2 is missing").count(), 1, "{warnings}");
    machine.until("journalctl -t pool-news | grep '/mnt/a2 is missing'");
    machine.run("mount /mnt/a2");
    machine.until("stratusfs status tank");
    assert_eq!(machine.service("MainPID"), pid);

    // A stopped daemon is ended by the watchdog.
    for signal in ["KILL", "STOP"] {
        let pid = machine.service("MainPID");
        machine.run(&format!("kill -{signal} {pid}"));
        wait_until("the service has restarted", || {
            machine.service("MainPID") != pid && machine.service("SubState") == "running"
        });
        machine.run("ls /srv/tank/first; test $(grep -c /srv/tank /proc/self/mountinfo) = 1");
    }
    assert_eq!(machine.service("NRestarts"), "2");
}

fn shut_down_and_boot_with_a_drive_late(machine: &mut Machine) {
    let late = "[Unit]\nDefaultDependencies=no\n[Service]\nType=oneshot\n\
                ExecStart=sh -c 'until test -e /run/plugged; do sleep 0.1; done'\n";
    machine.run("cp -a /usr/share/doc /srv/tank/unsynced");
    machine.power_off();
    machine.write("etc/systemd/system/late.service", late);
    // The pool waits only briefly, so on a slow machine the other drives could be late too.
    machine.write(
        "etc/systemd/system/stratusfs@.service.d/order.conf",
        "[Unit]\nAfter=mnt-a1.mount mnt-a2.mount\n",
    );
    machine.write(
        "etc/systemd/system/mnt-a3.mount.d/late.conf",
        "[Unit]\nWants=late.service\nAfter=late.service\n",
    );
    machine.boot();

    let last_boot = machine.run("journalctl -b -1 -o cat").stdout;
    let shutdown = last_boot.rsplit_once("Stopping stratusfs@tank").unwrap().1;
    let (before, after) = shutdown.split_once("everything is durable").unwrap();
    assert!(!before.contains("Unmounting mnt-") && after.contains("Unmounting mnt-"), "{shutdown}");

    machine.until("systemctl is-active stratusfs@tank");
    machine.until("journalctl -b -u stratusfs@tank | grep 'waiting up to'");
    machine.run("ls /srv/tank/unsynced");
    machine.try_run("stratusfs status tank").exits(3);
    machine.run("touch /run/plugged");
    machine.until("stratusfs status tank");
}

fn mount_from_fstab(machine: &Machine) {
    machine.run("systemctl stop stratusfs@tank; ! findmnt /srv/tank");
    assert_eq!(machine.service("Result"), "success");
    machine.run("systemctl start stratusfs-scrub@tank; test $(journalctl -b -u stratusfs-scrub@tank | grep -c Verified) = 0");

    let line = examples("docs/operations.md", "fstab").concat();
    machine
        .run(&format!("echo '{line}' >>/etc/fstab; systemctl daemon-reload; systemctl start srv-tank.mount"));
    machine.run("echo kept >/srv/tank/note; mount -a; systemctl stop srv-tank.mount");
    machine.until("journalctl -b -u srv-tank.mount | grep 'everything is durable'");

    machine.run("mkdir /other /bound; mount -t stratusfs -o ro,noexec tank /other; grep kept /other/note");
    machine.run("findmnt -no OPTIONS /other | grep '^ro,.*noexec'");
    machine.run("mount --bind /other /bound; umount /bound; grep kept /other/note");
    machine.run("umount /other; ! test -e /var/lib/stratusfs/tank/control.sock");
    machine.try_run("mount -t stratusfs -o nosuchoption tank /other").exits(1).says("nosuchoption");
}
