//! Drives the real program as an operator would. Everything here cleans up when it is dropped.
//!
//! ```text
//! let pool = TestPool::three_clouds().init().mounted();
//! let tree = Tree::write(&pool.path("tree"), 1, 50, 100_000);
//! pool.umount();
//! pool.take_away(0);
//! pool.mount();
//! tree.verify();
//! ```
//!
//! No test may count on the machine being quick. It waits for an event with [`wait_until`], times a promise
//! with a [`Clock`], and uses [`check_route`] or [`with_ever_slower_disks`] where a stall changes what it sees.
//!
//! A test crate declares this as `pub mod common`, so that the parts it leaves unused are no warning.

mod attempts;
mod clock;
mod drive;
mod ledger;
mod load;
mod manifest;
mod mapping;
pub mod observe;
mod pages;
mod pool;
mod run;
mod stored;
mod surroundings;
mod tree;

use std::cell::Cell;
use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

pub use attempts::{caught_in_time, check_route, with_ever_slower_disks};
pub use clock::Clock;
pub use drive::Drive;
pub use ledger::{Ledger, read_uncached};
pub use load::{Contents, Load};
pub use manifest::Manifest;
pub use mapping::Mapping;
pub use pages::Pages;
pub use pool::{Spec, TestPool};
pub use run::{Background, Ran, run, shell, stratusfs};
pub use stored::fingerprint;
pub use tree::{Tree, seeded_bytes};

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_stratusfs");
pub const REPOSITORY: &str = env!("CARGO_MANIFEST_DIR");

/// Generous, as it only matters when a test is failing.
pub const PATIENCE: Duration = Duration::from_secs(180);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// Panics if `condition` does not hold within [`PATIENCE`].
#[track_caller]
pub fn wait_until(what: &str, condition: impl FnMut() -> bool) {
    assert!(holds_within(PATIENCE, condition), "gave up waiting until {what}");
}

/// Polls, since what the tests wait for is in other processes. The last look begins after `limit` has passed.
pub fn holds_within(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    loop {
        let waited = start.elapsed();
        if condition() {
            return true;
        } else if waited > limit {
            return false;
        }
        thread::sleep((waited / 20).clamp(Duration::from_millis(10), LONGEST_PAUSE));
    }
}

/// Gives this test, with the threads that it starts, a table of descriptors of its own.
///
/// A program that is being started holds a copy of its parent's table. If the tests shared one, then each
/// would now and then keep another's closed file open: a mount would be busy, a port taken, a mapping
/// written back. Every test calls [`have`] or [`temp_folder`] before it opens anything that matters.
fn keep_descriptors_apart() {
    thread_local!(static IS_APART: Cell<bool> = const { Cell::new(false) });
    // The test runner names its threads, and the tests do not name theirs.
    if thread::current().name().is_some() && !IS_APART.replace(true) {
        // SAFETY: this thread keeps a copy of every descriptor, and tests hand none to each other.
        unsafe { libc::unshare(libc::CLONE_FILES) };
    }
}

/// Whether the machine has all of `needs`: `root`, `fuse`, `loop`, or the name of a program.
/// If not, the test is to return; that is said loudly, and with `CI=true` it is a failure.
#[must_use]
#[track_caller]
pub fn have(needs: &[&str]) -> bool {
    keep_descriptors_apart();
    let is_root = rustix::process::geteuid().is_root();
    let is_installed = |program: &str| {
        env::split_paths(&env::var_os("PATH").unwrap_or_default())
            .any(|folder| folder.join(program).is_file())
    };
    let Some(lacking) = needs.iter().find(|need| match **need {
        "root" => !is_root,
        "fuse" => fs::File::open("/dev/fuse").is_err() || !(is_root || is_installed("fusermount3")),
        "loop" => !(is_root && Path::new("/dev/loop-control").exists() && is_installed("mkfs.ext4")),
        program => !is_installed(program),
    }) else {
        return true;
    };
    let test = thread::current().name().unwrap_or("a test").to_owned();
    assert!(env::var_os("CI").is_none_or(|ci| ci != "true"), "{test} needs {lacking}");
    // Not `eprintln!`, which the test runner hides when a test passes.
    let _ = writeln!(std::io::stderr(), "SKIPPED: {test} needs {lacking}");
    false
}

/// A folder that is removed on drop. Other users may pass through it, and its path is a real one.
pub fn temp_folder() -> tempfile::TempDir {
    keep_descriptors_apart();
    let parent = env::temp_dir().canonicalize().unwrap();
    let folder = tempfile::Builder::new().prefix("stratusfs-test-").tempdir_in(parent).unwrap();
    fs::set_permissions(&folder, std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    folder
}

/// Whether something is mounted right here, dead or alive. Does not touch it.
pub fn is_mountpoint(path: &Path) -> bool {
    let path = path.to_string_lossy().replace('\\', "\\134").replace(' ', "\\040");
    let table = fs::read("/proc/self/mountinfo").unwrap();
    String::from_utf8_lossy(&table).lines().any(|line| line.split(' ').nth(4) == Some(&path))
}

/// Shell for the start of a new mount namespace. Its copies of the tests' mounts would keep those from
/// ending, so they go, but for the one that `$kept` names.
pub const DROP_COPIED_MOUNTS: &str = r#"findmnt -rno TARGET | grep -F /stratusfs-test- | grep -Fvx "${kept:-}" |
    sort -r | while read -r mount; do umount -ilc "$(printf %b "$mount")" || true; done"#;

/// A zombie does not count, nor does a process that is just being reaped.
pub fn is_running(pid: u32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/status"))
        .is_ok_and(|status| !status.contains("\nState:\tZ") && !status.contains("\nState:\tX"))
}

pub fn signal(pid: u32, signal: rustix::process::Signal) {
    let _ = rustix::process::kill_process(rustix::process::Pid::from_raw(pid as i32).unwrap(), signal);
}

/// Every regular file below `folder`, sorted.
pub fn files_below(folder: &Path) -> Vec<std::path::PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        match entry.file_type() {
            Ok(kind) if kind.is_dir() => files.extend(files_below(&entry.path())),
            Ok(kind) if kind.is_file() => files.push(entry.path()),
            _ => {}
        }
    }
    files.sort();
    files
}

/// The fenced blocks of one language in a page of the repository.
pub fn examples(page: &str, language: &str) -> Vec<String> {
    let text = fs::read_to_string(Path::new(REPOSITORY).join(page)).unwrap();
    let blocks = text.split("```").skip(1).step_by(2);
    blocks.filter_map(|block| Some(block.strip_prefix(language)?.strip_prefix('\n')?.to_owned())).collect()
}
