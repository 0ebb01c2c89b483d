//! The package in a container with a real systemd, from installation through crashes and boots.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;

use crate::common::*;
use crate::package;

const DISKS: [&str; 3] = ["a1", "a2", "a3"];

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

/// A Debian system in a folder, with ext4 drives that its fstab mounts as `nofail`.
struct Machine {
    nspawn: Option<Background>,
    init: u32,
    devices: Vec<String>,
    folder: tempfile::TempDir,
}

/// Made once from this machine's own package sources, and kept between runs.
fn base_system() -> PathBuf {
    let base = Path::new(env!("CARGO_TARGET_TMPDIR")).join("debian.tar");
    let script = r#"
        test -e "$1" && exit
        sources=/etc/apt/sources.list.d/debian.sources
        test -e $sources || sources=/etc/apt/sources.list
        . /etc/os-release
        mmdebstrap --variant=apt --include=systemd,systemd-sysv,fuse3 "$VERSION_CODENAME" "$1.new.tar" $sources
        mv "$1.new.tar" "$1""#;
    shell(script, &[&base]).ok();
    base
}

impl Machine {
    fn new() -> Self {
        let mut machine = Self { nspawn: None, init: 0, devices: Vec::new(), folder: temp_folder() };
        let script =
            r#"mkdir -p "$1/var/log/journal"; tar -C "$1" -xf "$2"; cp "$3" "$1/root/stratusfs.deb""#;
        shell(script, &[&machine.path(""), &base_system(), &package::deb()]).ok();
        for disk in DISKS {
            let script = r#"truncate -s 200M "$1"; mkfs.ext4 -q "$1"; losetup --find --show "$1""#;
            let device = shell(script, &[&machine.folder.path().join(disk)]).ok().stdout;
            machine.devices.push(device.trim().to_owned());
        }
        // In a container systemd passes over fstab lines for devices in /dev.
        machine.write(
            "etc/fstab",
            &DISKS.map(|disk| format!("/drives/{disk} /mnt/{disk} ext4 nofail 0 0\n")).concat(),
        );
        machine
    }

    fn path(&self, inside: &str) -> PathBuf {
        self.folder.path().join("root").join(inside)
    }

    fn write(&self, inside: &str, text: &str) {
        fs::create_dir_all(self.path(inside).parent().unwrap()).unwrap();
        fs::write(self.path(inside), text).unwrap();
    }

    fn boot(&mut self) {
        let mut command = Command::new("systemd-nspawn");
        command.arg("-D").arg(self.path("")).args([
            "--boot",
            "--register=no",
            "--keep-unit",
            "--link-journal=no",
        ]);
        command.arg(format!("--machine=stratusfs-test-{}", std::process::id()));
        command.args(["--private-network", "--bind=/dev/fuse", "--console=passive"]);
        command.args(
            self.devices.iter().zip(DISKS).map(|(device, disk)| format!("--bind={device}:/drives/{disk}")),
        );
        let nspawn = self.nspawn.insert(Background::start(&mut command));
        let mut init = None;
        wait_until("the container's systemd runs", || {
            assert!(!nspawn.ends_within(Duration::ZERO), "{}", nspawn.so_far());
            let children = shell(r#"ps -o pid=,comm= --ppid "$1""#, &[&nspawn.pid().to_string()]).stdout;
            init = children.lines().find_map(|line| line.strip_suffix(" systemd")?.trim().parse().ok());
            init.is_some()
        });
        self.init = init.unwrap();
        self.until("systemctl is-active basic.target");
    }

    fn power_off(&mut self) {
        self.try_run("systemctl poweroff");
        self.nspawn.take().unwrap().finish().ok();
    }

    fn try_run(&self, script: &str) -> Ran {
        let mut command = Command::new("nsenter");
        command.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
        run(command.args([
            "--all",
            "--target",
            &self.init.to_string(),
            "bash",
            "-euxo",
            "pipefail",
            "-c",
            script,
        ]))
    }

    #[track_caller]
    fn run(&self, script: &str) -> Ran {
        self.try_run(script).ok()
    }

    #[track_caller]
    fn until(&self, script: &str) {
        wait_until(script, || self.try_run(script).code == Some(0));
    }

    fn service(&self, property: &str) -> String {
        self.run(&format!("systemctl show stratusfs@tank --value -p {property}")).stdout.trim().to_owned()
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if let Some(mut nspawn) = self.nspawn.take().filter(|_| self.init != 0) {
            if std::thread::panicking() {
                eprintln!("{}", self.try_run("journalctl -n 80; stratusfs status tank").stdout);
            }
            signal(self.init, Signal::KILL);
            nspawn.ends_within(PATIENCE);
        }
        for device in &self.devices {
            shell(r#"losetup -d "$1""#, &[device]);
        }
    }
}

#[test]
fn a_pool_lives_through_a_lost_drive_a_crash_a_shutdown_and_a_late_drive() {
    if !have(&["root", "fuse", "loop", "mmdebstrap", "systemd-nspawn", "nsenter", "ps"])
        || !have(&package::NEEDS)
    {
        return;
    }
    let mut machine = Machine::new();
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
        "[Service]\nWatchdogSec=5\nExecStop=sleep 1\n",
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
    machine.run("journalctl -b -u stratusfs@tank | grep 'waiting up to'; ls /srv/tank/unsynced");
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
