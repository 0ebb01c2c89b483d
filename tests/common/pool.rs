//! A pool in a temporary folder, which holds `pool.toml`, `mnt`, `state` and `disks/`.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;

use super::{
    Drive, PATIENCE, PROGRAM, Ran, holds_within, is_mountpoint, is_running, run, shell, signal, wait_until,
};

/// A configuration. The disks of cloud `a` are `disks/a1`, `disks/a2` and so on.
#[derive(Clone)]
pub struct Spec {
    /// Top-level keys and their values in TOML.
    pub settings: Vec<(String, String)>,
    /// The lines of `[code]`, and any `[[group]]` tables.
    pub code: String,
    /// Name, number of disks, further lines.
    pub clouds: Vec<(String, usize, String)>,
    /// The number of fast disks, which are `disks/fast1` and so on, and further lines of `[fast]`.
    pub fast: Option<(usize, String)>,
}

impl Spec {
    /// Clouds `a`, `b`, … with so many disks each.
    pub fn new(code: &str, disks_per_cloud: &[usize]) -> Self {
        let settings = [("name", "'tank'"), ("mountpoint", "'mnt'"), ("state_dir", "'state'")];
        let clouds =
            ('a'..='z').zip(disks_per_cloud).map(|(name, &disks)| (name.into(), disks, String::new()));
        Self {
            settings: settings.map(|(key, value)| (key.into(), value.into())).into(),
            code: code.into(),
            clouds: clouds.collect(),
            fast: None,
        }
    }

    pub fn preset(name: &str, disks_per_cloud: &[usize]) -> Self {
        Self::new(&format!("preset = '{name}'"), disks_per_cloud)
    }

    pub fn reed_solomon(data: usize, parity: usize) -> Self {
        Self::new(&format!("family = 'reed-solomon'\ndata = {data}\nparity = {parity}"), &[data + parity])
    }

    /// Clouds of (data, parity, shared).
    pub fn cauchy(shapes: &[(usize, usize, usize)]) -> Self {
        let disks: Vec<usize> = shapes.iter().map(|(data, parity, _)| data + parity).collect();
        let mut spec = Self::new("family = 'cauchy'", &disks);
        for ((.., lines), (data, parity, shared)) in spec.clouds.iter_mut().zip(shapes) {
            *lines = format!("data = {data}\nparity = {parity}\nshared = {shared}");
        }
        spec
    }

    /// `value` is TOML, as in `set("disk_timeout", "'2s'")`.
    pub fn set(mut self, key: &str, value: &str) -> Self {
        self.settings.retain(|(other, _)| other != key);
        self.settings.push((key.into(), value.into()));
        self
    }

    /// Adds a tier of two fast disks, which come last among a pool's disks.
    pub fn with_tier(self, lines: &str) -> Self {
        Self { fast: Some((2, lines.into())), ..self }
    }

    pub fn toml(&self) -> String {
        let mut text: String =
            self.settings.iter().map(|(key, value)| format!("{key} = {value}\n")).collect();
        text += &format!("\n[code]\n{}\n", self.code);
        for (name, disks, lines) in &self.clouds {
            let disks: Vec<String> = (1..=*disks).map(|number| format!("disks/{name}{number}")).collect();
            text += &format!("\n[[cloud]]\nname = {name:?}\ndisks = {disks:?}\n{lines}\n");
        }
        if let Some((disks, lines)) = &self.fast {
            let disks: Vec<String> = (1..=*disks).map(|number| format!("disks/fast{number}")).collect();
            text += &format!("\n[fast]\ndisks = {disks:?}\n{lines}\n");
        }
        text
    }
}

pub struct TestPool {
    pub file: PathBuf,
    pub mountpoint: PathBuf,
    pub state_dir: PathBuf,
    /// In the order of the configuration.
    pub disks: Vec<PathBuf>,
    /// One per disk after [`TestPool::on_drives`]. Any that a test adds are cleaned up too.
    pub drives: Vec<Drive>,
    folder: tempfile::TempDir,
}

impl TestPool {
    /// Writes the configuration and makes the disks' folders. Runs nothing.
    pub fn new(spec: &Spec) -> Self {
        Self::from_toml(&spec.toml())
    }

    /// Twelve disks: three clouds of (2, 2, 1), which survive any three disks or a cloud.
    pub fn three_clouds() -> Self {
        Self::new(&Spec::cauchy(&[(2, 2, 1); 3]))
    }

    /// The paths in `text` should be relative, and it must have a `state_dir`.
    pub fn from_toml(text: &str) -> Self {
        let folder = super::temp_folder();
        let file = folder.path().join("pool.toml");
        let (mountpoint, state_dir, disks, drives) = Default::default();
        let mut pool = Self { file, mountpoint, state_dir, disks, drives, folder };
        let table = pool.rewrite(text);
        [pool.mountpoint, pool.state_dir] =
            ["mountpoint", "state_dir"].map(|key| pool.root().join(table[key].as_str().unwrap()));
        pool
    }

    /// Edits the configuration, and makes the folders of new disks.
    pub fn rewrite(&mut self, text: &str) -> toml::Table {
        fs::write(&self.file, text).unwrap();
        let table: toml::Table = text.parse().unwrap();
        let written = table["cloud"]
            .as_array()
            .unwrap()
            .iter()
            .chain(table.get("fast"))
            .flat_map(|list| list["disks"].as_array().unwrap());
        let place = |disk: &str| if disk.starts_with("s3://") { disk.into() } else { self.root().join(disk) };
        let disks: Vec<PathBuf> = written.map(|disk| place(disk.as_str().unwrap())).collect();
        disks
            .iter()
            .filter(|disk| disk.is_absolute() && !self.disks.contains(disk))
            .for_each(|disk| fs::create_dir_all(disk).unwrap());
        self.disks = disks;
        table
    }

    /// Puts each disk on a drive of its own. Comes before [`TestPool::init`].
    pub fn on_drives(mut self, mebibytes: u64) -> Self {
        self.drives = self.disks.iter().map(|disk| Drive::new(disk, mebibytes)).collect();
        self
    }

    /// Gives each disk that has none a filesystem of its own, in memory. No other test's writes can stall
    /// such a disk past a short timeout. Small disks have small segments, and so many.
    #[track_caller]
    pub fn put_new_disks_in_memory(&self, mebibytes: u64) {
        for disk in self.disks.iter().filter(|disk| !is_mountpoint(disk)) {
            shell(r#"mount -t tmpfs -o "size=$2m" disk "$1""#, &[disk, &mebibytes.to_string()]).ok();
        }
    }

    #[track_caller]
    pub fn init(self) -> Self {
        self.run("init", &[]).ok();
        self
    }

    #[track_caller]
    pub fn mounted(self) -> Self {
        self.mount();
        self
    }

    /// The temporary folder.
    pub fn root(&self) -> &Path {
        self.folder.path()
    }

    /// A path below the mountpoint.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.mountpoint.join(name)
    }

    /// A disk's path, as an argument.
    pub fn disk(&self, index: usize) -> &str {
        self.disks[index].to_str().unwrap()
    }

    /// `stratusfs VERB POOL ARGUMENTS…`
    pub fn command(&self, verb: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(PROGRAM);
        command.arg(verb).arg(&self.file).args(arguments);
        command
    }

    #[track_caller]
    pub fn run(&self, verb: &str, arguments: &[&str]) -> Ran {
        run(&mut self.command(verb, arguments))
    }

    #[track_caller]
    pub fn mount(&self) -> Ran {
        self.run("mount", &[]).ok()
    }

    #[track_caller]
    pub fn umount(&self) {
        // A program that this test is just starting has copies of our descriptors until it runs.
        let mut ran = self.run("umount", &[]);
        holds_within(PATIENCE / 4, || {
            if ran.stderr.contains("is busy") {
                ran = self.run("umount", &[]);
            }
            !ran.stderr.contains("is busy")
        });
        ran.ok();
    }

    /// Also empties the kernel's cache, and zeroes the counters.
    #[track_caller]
    pub fn remount(&self) {
        self.umount();
        self.mount();
    }

    /// `kill -9`, which leaves a dead mount.
    #[track_caller]
    pub fn kill(&self) {
        let pid = self.pid();
        signal(pid, Signal::KILL);
        wait_until("the daemon has died", || !is_running(pid));
    }

    /// `status --json`, whose exit code must agree with its health.
    #[track_caller]
    pub fn status(&self) -> Value {
        let ran = self.run("status", &["--json"]);
        let status = ran.json();
        ran.exits(match status["health"].as_str() {
            Some("healthy") => 0,
            Some("degraded") => 3,
            _ => 4,
        });
        status
    }

    #[track_caller]
    pub fn pid(&self) -> u32 {
        self.status()["pid"].as_u64().expect("the pool is not mounted") as u32
    }

    /// A field of every disk's status, such as `bytes_read`.
    #[track_caller]
    pub fn disk_counters(&self, field: &str) -> Vec<u64> {
        self.status()["disks"].as_array().unwrap().iter().map(|disk| disk[field].as_u64().unwrap()).collect()
    }

    /// Returns the first status that satisfies `condition`.
    #[track_caller]
    pub fn wait_for(&self, what: &str, condition: impl Fn(&Value) -> bool) -> Value {
        let mut status = Value::Null;
        let held = holds_within(PATIENCE, || {
            status = self.status();
            condition(&status)
        });
        assert!(held, "gave up waiting until {what}: {status:#}");
        status
    }

    #[track_caller]
    pub fn wait_for_health(&self, health: &str) -> Value {
        self.wait_for(&format!("the pool is {health}"), |status| status["health"] == health)
    }

    #[track_caller]
    pub fn wait_for_disk(&self, index: usize, state: &str) -> Value {
        self.wait_for(&format!("disk {index} is {state}"), |status| {
            let disks = status["disks"].as_array().unwrap();
            disks.iter().any(|disk| disk["path"] == self.disk(index) && disk["state"] == state)
        })
    }

    /// Waits until the daemon, whose process is `pid`, has closed all of its files on the disks.
    #[track_caller]
    pub fn wait_until_idle(&self, pid: u32) {
        wait_until("the disks are idle", || {
            let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).unwrap();
            let mut files = descriptors.flat_map(|descriptor| fs::read_link(descriptor?.path()));
            !files.any(|file| self.disks.iter().any(|disk| file.starts_with(disk)))
        });
    }

    /// Renames a disk's folder.
    #[track_caller]
    pub fn take_away(&self, index: usize) {
        fs::rename(&self.disks[index], self.disks[index].with_added_extension("away")).unwrap();
    }

    #[track_caller]
    pub fn bring_back(&self, index: usize) {
        fs::rename(self.disks[index].with_added_extension("away"), &self.disks[index]).unwrap();
    }

    /// The log of the daemons that ran in the background.
    pub fn log(&self) -> String {
        fs::read_to_string(self.state_dir.join("daemon.log")).unwrap_or_default()
    }

    /// Found by their command lines, as a daemon that is in trouble may not answer.
    fn daemons(&self) -> Vec<u32> {
        let pids =
            fs::read_dir("/proc").unwrap().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        let serves_this_pool = |pid: &u32| {
            let line = fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
            let words: Vec<&[u8]> = line.split(|&byte| byte == 0).collect();
            let names_our_file =
                |word: &&[u8]| Path::new(std::ffi::OsStr::from_bytes(word)).starts_with(self.root());
            words[0].ends_with(b"/stratusfs")
                && words.get(1) == Some(&&b"mount"[..])
                && words.iter().any(names_our_file)
        };
        pids.filter(serves_this_pool).collect()
    }
}

impl Drop for TestPool {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the daemon's log:\n{}", self.log());
        }
        self.drives.iter().for_each(Drive::thaw_if_frozen);
        let daemons = self.daemons();
        daemons.iter().for_each(|&pid| signal(pid, Signal::KILL));
        holds_within(PATIENCE, || !daemons.iter().any(|&pid| is_running(pid)));
        self.drives.clear();
        // Whatever else the test mounted in here goes too, innermost first.
        let table = String::from_utf8_lossy(&fs::read("/proc/self/mountinfo").unwrap()).into_owned();
        for written in table.lines().rev().filter_map(|line| line.split(' ').nth(4)) {
            let mountpoint = PathBuf::from(written.replace("\\040", " ").replace("\\134", "\\"));
            if mountpoint.starts_with(self.root()) && is_mountpoint(&mountpoint) {
                shell(r#"umount -ilc "$1" || fusermount3 -uz "$1""#, &[&mountpoint]);
            }
        }
    }
}
