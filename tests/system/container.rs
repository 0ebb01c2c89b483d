//! A container with a real systemd and loop drives.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use rustix::process::Signal;

use crate::common::*;
use crate::package;

/// Containers that keep this process's unit would share one control group.
static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

/// A Debian system in a folder, with ext4 drives that its fstab mounts as `nofail`.
pub struct Machine {
    nspawn: Option<Background>,
    init: u32,
    /// The name of each drive, and its loop device.
    drives: Vec<(&'static str, String)>,
    folder: tempfile::TempDir,
    _alone: MutexGuard<'static, ()>,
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
    /// With the package in `/root`, and the drives at `/mnt/NAME`. None if it cannot run here.
    pub fn new(disks: &[&'static str]) -> Option<Self> {
        if !have(&["root", "fuse", "loop", "mmdebstrap", "systemd-nspawn", "nsenter", "ps"])
            || !have(&package::NEEDS)
        {
            return None;
        }
        let mut machine = Self {
            nspawn: None,
            init: 0,
            drives: Vec::new(),
            folder: temp_folder(),
            _alone: ONE_AT_A_TIME.lock(),
        };
        let script =
            r#"mkdir -p "$1/var/log/journal"; tar -C "$1" -xf "$2"; cp "$3" "$1/root/stratusfs.deb""#;
        shell(script, &[&machine.path(""), &base_system(), &package::deb()]).ok();
        for &disk in disks {
            let script = r#"truncate -s 200M "$1"; mkfs.ext4 -q "$1"; losetup --find --show "$1""#;
            let device = shell(script, &[&machine.folder.path().join(disk)]).ok().stdout;
            machine.drives.push((disk, device.trim().to_owned()));
        }
        // In a container systemd passes over fstab lines for devices in /dev.
        machine.write(
            "etc/fstab",
            &disks
                .iter()
                .map(|disk| format!("/drives/{disk} /mnt/{disk} ext4 nofail 0 0\n"))
                .collect::<String>(),
        );
        Some(machine)
    }

    pub fn path(&self, inside: &str) -> PathBuf {
        self.folder.path().join("root").join(inside)
    }

    pub fn write(&self, inside: &str, text: &str) {
        fs::create_dir_all(self.path(inside).parent().unwrap()).unwrap();
        fs::write(self.path(inside), text).unwrap();
    }

    pub fn boot(&mut self) {
        let mut command = Command::new("systemd-nspawn");
        command.arg("-D").arg(self.path("")).args([
            "--boot",
            "--register=no",
            "--keep-unit",
            "--link-journal=no",
        ]);
        command.arg(format!("--machine=stratusfs-test-{}", std::process::id()));
        command.args(["--private-network", "--bind=/dev/fuse", "--console=passive"]);
        command.args(self.drives.iter().map(|(disk, device)| format!("--bind={device}:/drives/{disk}")));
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

    pub fn power_off(&mut self) {
        self.try_run("systemctl poweroff");
        self.nspawn.take().unwrap().finish().ok();
    }

    pub fn try_run(&self, script: &str) -> Ran {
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
    pub fn run(&self, script: &str) -> Ran {
        self.try_run(script).ok()
    }

    #[track_caller]
    pub fn until(&self, script: &str) {
        wait_until(script, || self.try_run(script).code == Some(0));
    }

    pub fn service(&self, property: &str) -> String {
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
        for (_, device) in &self.drives {
            shell(r#"losetup -d "$1""#, &[device]);
        }
    }
}
