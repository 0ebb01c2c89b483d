//! Reshaping a pool that is in use, on disks of limited size.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use crate::common::observe::{shard_files, without};
use crate::common::{Spec, TestPool, Tree, have, seeded_bytes, shell};

/// As [`without`], for disks that are mountpoints and so cannot be renamed.
pub fn without_drives(pool: &TestPool, lost: &[usize], look: impl FnOnce()) {
    lost.iter().for_each(|&disk| hide(&pool.disks[disk]));
    without(pool, &[], || {
        let status = pool.status();
        let missing = status["disks"].as_array().unwrap().iter().filter(|disk| disk["state"] == "missing");
        assert_eq!(missing.count(), lost.len());
        look();
    });
    lost.iter().for_each(|&disk| reveal(&pool.disks[disk]));
}

/// Covers a disk with an empty filesystem, which looks as its bare mountpoint would.
pub fn hide(disk: &Path) {
    shell(r#"mount -t tmpfs -o ro cover "$1""#, &[&disk]).ok();
}

pub fn reveal(disk: &Path) {
    shell(r#"umount -l "$1""#, &[&disk]).ok();
}

/// A file that is overwritten here and there and grows, with a copy in memory.
struct Scribbled {
    path: PathBuf,
    expected: Vec<u8>,
    random: fastrand::Rng,
}

impl Scribbled {
    fn new(path: PathBuf) -> Self {
        let expected = seeded_bytes(9, 4 << 20);
        fs::write(&path, &expected).unwrap();
        Self { path, expected, random: fastrand::Rng::with_seed(9) }
    }

    /// Writes, syncs and reads past the kernel's cache, for as long as `work` takes.
    fn during<T: Send>(&mut self, work: impl FnOnce() -> T + Send) -> T {
        let file = File::options().read(true).write(true).open(&self.path).unwrap();
        let is_done = AtomicBool::new(false);
        thread::scope(|scope| {
            let worker = scope.spawn(work);
            while !is_done.swap(worker.is_finished(), SeqCst) {
                let at = self.random.usize(..=self.expected.len());
                let bytes = seeded_bytes(self.random.u64(..), self.random.usize(1..30_000));
                file.write_all_at(&bytes, at as u64).unwrap();
                self.expected.resize(self.expected.len().max(at + bytes.len()), 0);
                self.expected[at..][..bytes.len()].copy_from_slice(&bytes);
                if self.random.u8(..8) == 0 {
                    file.sync_all().unwrap();
                    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
                    self.verify();
                }
                thread::sleep(Duration::from_millis(5));
            }
            worker.join().unwrap()
        })
    }

    fn verify(&self) {
        assert!(fs::read(&self.path).unwrap() == self.expected, "wrong bytes in the file being written");
    }
}

#[test]
fn a_mirror_grows_into_a_tree_code_under_a_writer() {
    if !have(&["root", "fuse"]) {
        return;
    }
    let mut pool = TestPool::new(&Spec::preset("mirror-2", &[2]));
    pool.put_new_disks_in_memory(256);
    pool = pool.init().mounted();
    let mut trees = vec![Tree::write(&pool.path("tree"), 1, 60, 8 << 20)];
    let mut scribbled = Scribbled::new(pool.path("scribbled"));

    let split = Spec::cauchy(&[(2, 2, 1); 3]).toml()
        + "[[cloud]]\nname = 'x'\ndisks = ['disks/a5', 'disks/a6', 'disks/a7', 'disks/a8']\n"
        + "data = 2\nparity = 2\nshared = 1\n";
    let steps = [
        (Spec::reed_solomon(4, 2).toml(), "Encode all data anew", 2),
        (Spec::cauchy(&[(4, 4, 2), (2, 2, 1)]).toml(), "Encode all data anew", 3),
        (Spec::cauchy(&[(4, 4, 2), (2, 2, 1), (2, 2, 1)]).toml(), "Add cloud c", 3),
        (split, "Split cloud a into a and x", 3),
        (Spec::preset("tree-24", &[12, 12]).toml(), "Encode all data anew", 5),
    ];
    for (seed, (edit, step, promised)) in (2..).zip(steps) {
        pool.rewrite(&edit);
        pool.put_new_disks_in_memory(256);
        let plan = scribbled.during(|| pool.run("apply", &["--yes", "--json"]).ok().says(step)).json();
        trees.push(Tree::write(&pool.path(format!("tree-{seed}")), seed, 10, 1 << 20));
        let losses = plan["after"]["losses_survived"].as_u64().unwrap() as usize;
        let status = pool.status();
        assert!(status["health"] == "healthy" && status["margin"] == losses, "{step}: {status:#}");
        assert!(losses >= promised, "{plan:#}");
        pool.umount();
        let by_lot = fastrand::Rng::with_seed(seed).choose_multiple(0..pool.disks.len(), losses);
        for lost in [Vec::new(), (0..losses).collect(), by_lot] {
            without_drives(&pool, &lost, || {
                trees.iter().for_each(Tree::verify);
                scribbled.verify();
            });
        }
        pool.mount();
    }
}

fn stored(pool: &TestPool) -> Vec<u64> {
    let on = |disk| shard_files(disk).iter().map(|file| file.metadata().unwrap().len()).sum();
    pool.disks.iter().map(|disk| on(disk)).collect()
}

#[test]
fn added_disks_take_their_share_of_old_and_new_data() {
    if !have(&["root", "fuse"]) {
        return;
    }
    let mut spec = Spec::cauchy(&[(2, 2, 1); 2]);
    let mut pool = TestPool::new(&spec);
    pool.put_new_disks_in_memory(64);
    pool = pool.init().mounted();
    let tree = Tree::write(&pool.path("tree"), 1, 1, 40 << 20);
    pool.remount();
    (spec.clouds[0].1, spec.clouds[1].1) = (5, 6);
    pool.rewrite(&spec.toml());
    pool.put_new_disks_in_memory(64);
    let announced = pool.run("apply", &["--yes", "--json"]).ok().json()["bytes_to_write"].as_u64().unwrap();
    let written: u64 = pool.disk_counters("bytes_written").iter().sum();
    assert!(written.abs_diff(announced) < announced / 5, "it announced {announced} and wrote {written}");

    let assert_even = |pool: &TestPool| {
        pool.remount();
        let stored = stored(pool);
        for cloud in [&stored[..5], &stored[5..]] {
            assert!(cloud.iter().max().unwrap() - cloud.iter().min().unwrap() < 2 << 20, "{stored:?}");
        }
        stored
    };
    let before = assert_even(&pool);
    let later =
        [2, 3, 4, 5, 6, 7].map(|seed| Tree::write(&pool.path(format!("later-{seed}")), seed, 1, 3 << 20));
    assert!(assert_even(&pool).iter().zip(before).all(|(after, before)| *after > before));

    // And back again.
    let leaving = [4, 9, 10].map(|disk| pool.disks[disk].clone());
    pool.rewrite(&Spec::cauchy(&[(2, 2, 1); 2]).toml());
    pool.run("apply", &["--yes"]).ok().says("Drain and release disks");
    leaving.iter().for_each(|disk| _ = shell(r#"test -z "$(ls -A "$1")"; umount "$1""#, &[disk]).ok());
    pool.umount();
    without_drives(&pool, &[0, 1, 7], || later.iter().chain([&tree]).for_each(Tree::verify));
}

#[test]
fn a_pool_with_no_room_for_a_second_copy_is_encoded_anew_bit_by_bit() {
    if !have(&["root", "fuse"]) {
        return;
    }
    let mut pool = TestPool::new(&Spec::reed_solomon(4, 2));
    pool.put_new_disks_in_memory(32);
    pool = pool.init().mounted();
    let available = pool.status()["space"]["available"].as_u64().unwrap();
    assert!(available > 100 << 20, "a new pool offers most of its disks, not {available} bytes");
    let tree = Tree::write(&pool.path("tree"), 1, 1, available as usize / 100 * 95);
    pool.rewrite(&Spec::preset("flex-mds-6", &[6]).toml());
    pool.run("apply", &["--yes"]).ok();
    pool.umount();
    without_drives(&pool, &[0, 1], || tree.verify());
}
