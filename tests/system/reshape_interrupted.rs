//! Crashes, unmounts and lost disks in the middle of each kind of reshape.

use std::collections::BTreeSet;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::common::observe::{shard_files, shard_hashes};
use crate::common::{
    Background, PATIENCE, Spec, TestPool, Tree, caught_in_time, have, shell, signal, wait_until,
    with_ever_slower_disks,
};
use crate::reshape::{hide, reveal, without_drives};

const FILE_BYTES: usize = 24 << 20;
/// Disks of this size have no room for a second copy, so encoding anew takes several rounds.
const TIGHT_MEBIBYTES: u64 = 11;

struct Change {
    pool: TestPool,
    tree: Tree,
    /// The weaker of the two layouts survives this many losses.
    losses: usize,
    apply: Background,
}

/// How far the reshape is, from 0 to 1.
fn progress(status: &Value) -> Option<f64> {
    let job = status["jobs"].as_array()?.iter().find(|job| job["name"] == "reshape")?;
    Some(job["done_bytes"].as_f64()? / job["total_bytes"].as_f64()?)
}

fn is_reshaping(status: &Value) -> bool {
    progress(status).is_some()
}

impl Change {
    /// From 3+2 to 4+2, on disks with no room for a second copy.
    fn widen(slowdown: u32) -> Self {
        let edit = Spec::reed_solomon(4, 2).toml();
        Self::start(&Spec::reed_solomon(3, 2), &edit, (5, 0.25), TIGHT_MEBIBYTES, slowdown)
    }

    /// Starts `apply`. Disk `slow`, as numbered after the edit, takes `slowdown` times three
    /// seconds over its `share` of the data, so that the reshape can be caught at it.
    fn start(
        before: &Spec,
        edit: &str,
        (slow, share): (usize, f64),
        disk_mebibytes: u64,
        slowdown: u32,
    ) -> Self {
        let mut pool = TestPool::new(before);
        pool.put_new_disks_in_memory(disk_mebibytes);
        pool = pool.init().mounted();
        let tree = Tree::write(&pool.path("tree"), 1, 1, FILE_BYTES);
        pool.umount();
        pool.rewrite(edit);
        pool.put_new_disks_in_memory(disk_mebibytes);
        let rate = format!("--write-rate={}", (FILE_BYTES as f64 * share / 3.0) as u32 / slowdown);
        shell(r#"bindfs "$2" "$1" "$1" -o nonempty"#, &[&pool.disks[slow], &rate]).ok();
        pool.mount();
        let plan = pool.run("apply", &["--dry-run", "--json"]).ok().json();
        let losses = ["before", "after"].map(|when| plan[when]["losses_survived"].as_u64().unwrap() as usize);
        let apply = Background::start(&mut pool.command("apply", &["--yes"]));
        Self { pool, tree, losses: losses[0].min(losses[1]), apply }
    }

    fn wait_until_past(&mut self, share: f64) {
        let (mut status, mut is_over) = (Value::Null, false);
        wait_until("the reshape moves on", || {
            // Until `apply` has made its change, the pool has no reshape either.
            let has_begun = self.apply.ends_within(Duration::ZERO);
            status = self.pool.status();
            is_over = has_begun && status["jobs"] == json!([]);
            is_over || progress(&status) > Some(share)
        });
        caught_in_time(
            !is_over,
            format!("the reshape was not seen past {share} after {}", self.apply.so_far()),
        );
        assert!(status["margin"].as_u64().unwrap() >= self.losses as u64, "{status:#}");
    }

    /// For an unmounted pool.
    fn assert_unfinished_but_protected(&self) {
        caught_in_time(is_reshaping(&self.pool.status()), "the reshape had ended");
        self.assert_protected();
    }

    fn assert_protected(&self) {
        let disks = self.pool.disks.len();
        for lost in [0..self.losses, disks - self.losses..disks] {
            without_drives(&self.pool, &lost.collect::<Vec<_>>(), || self.tree.verify());
        }
    }

    fn assert_finishes_by_itself(&self) {
        let pool = &self.pool;
        pool.wait_for("the reshape is done", |status| {
            status["jobs"] == json!([]) && status["health"] == "healthy"
        });
        pool.run("apply", &[]).ok().says("already matches");
        assert_eq!(pool.run("scrub", &["--json"]).ok().json()["damaged_shards"], 0);
        pool.umount();
        self.assert_protected();
    }

    /// Disk `lost` goes away towards the end, and comes back.
    fn suffer_everything(mut self, lost: usize) {
        self.wait_until_past(0.1);
        self.pool.kill();
        assert!(self.apply.ends_within(PATIENCE));
        self.assert_unfinished_but_protected();
        self.apply.so_far().exits(1);

        self.pool.mount();
        self.wait_until_past(0.3);
        self.pool.umount();
        self.assert_unfinished_but_protected();

        self.pool.mount();
        self.wait_until_past(0.5);
        hide(&self.pool.disks[lost]);
        self.pool.wait_for_disk(lost, "missing");
        let meanwhile = Tree::write(&self.pool.path("meanwhile"), 2, 5, 200_000);
        self.tree.evict().verify();
        reveal(&self.pool.disks[lost]);
        self.assert_finishes_by_itself();
        without_drives(&self.pool, &[0], || meanwhile.verify());
    }
}

fn is_possible() -> bool {
    have(&["root", "fuse", "bindfs"])
}

#[test]
fn encoding_anew_resumes() {
    if is_possible() {
        with_ever_slower_disks(|slowdown| Change::widen(slowdown).suffer_everything(2));
    }
}

#[test]
fn adding_a_cloud_resumes() {
    if is_possible() {
        let edit = Spec::cauchy(&[(2, 2, 1); 3]).toml();
        let before = Spec::cauchy(&[(2, 2, 1); 2]);
        with_ever_slower_disks(|slowdown| {
            Change::start(&before, &edit, (11, 0.25), 48, slowdown).suffer_everything(10)
        });
    }
}

#[test]
fn splitting_a_cloud_resumes() {
    if is_possible() {
        let edit = Spec::cauchy(&[(2, 2, 1); 2]).toml()
            + "[[cloud]]\nname = 'x'\ndisks = ['disks/b5', 'disks/b6', 'disks/b7', 'disks/b8']\n"
            + "data = 2\nparity = 2\nshared = 1\n";
        let before = Spec::cauchy(&[(2, 2, 1), (4, 4, 2)]);
        with_ever_slower_disks(|slowdown| {
            Change::start(&before, &edit, (11, 0.16), 32, slowdown).suffer_everything(4)
        });
    }
}

#[test]
fn draining_a_disk_resumes() {
    if is_possible() {
        let before = Spec::reed_solomon(4, 2);
        let edit = before.toml().replace("disks/a4", "disks/new");
        with_ever_slower_disks(|slowdown| {
            Change::start(&before, &edit, (3, 0.25), 48, slowdown).suffer_everything(3)
        });
    }
}

#[test]
fn old_and_new_layouts_are_read_side_by_side() {
    if !is_possible() {
        return;
    }
    let (before, edit) = (Spec::reed_solomon(3, 2), Spec::preset("msr-6", &[6]).toml());
    with_ever_slower_disks(|slowdown| {
        let mut change = Change::start(&before, &edit, (5, 0.25), TIGHT_MEBIBYTES, slowdown);
        change.wait_until_past(0.0);
        let codes_of_the_file = || -> BTreeSet<String> {
            let file = change.tree.largest();
            let explained = change.pool.run("explain", &[file.to_str().unwrap(), "--json"]).ok().json();
            explained["segments"]
                .as_array()
                .unwrap()
                .iter()
                .map(|segment| segment["code"].to_string())
                .collect()
        };
        wait_until("the file has both codes", || {
            caught_in_time(is_reshaping(&change.pool.status()), "the file was never seen with both codes");
            change.tree.evict().verify();
            codes_of_the_file().len() == 2
        });
        change.assert_finishes_by_itself();
        assert_eq!(codes_of_the_file().len(), 1);
    });
}

#[test]
fn the_daemon_goes_on_when_apply_is_interrupted() {
    if !is_possible() {
        return;
    }
    with_ever_slower_disks(|slowdown| {
        let mut change = Change::widen(slowdown);
        change.wait_until_past(0.1);
        signal(change.apply.pid(), Signal::INT);
        assert!(change.apply.ends_within(PATIENCE));
        caught_in_time(change.apply.so_far().code != Some(0), "apply succeeded");
        change.assert_finishes_by_itself();
    });
}

#[test]
fn a_change_that_is_taken_back_moves_only_what_had_moved() {
    if !is_possible() {
        return;
    }
    with_ever_slower_disks(|slowdown| {
        let mut change = Change::widen(slowdown);
        change.wait_until_past(0.1);
        change.pool.umount();
        let (added, shards) = (change.pool.disks[5].clone(), shard_hashes(&change.pool.disks));
        change.pool.rewrite(&Spec::reed_solomon(3, 2).toml());
        let plan = change.pool.run("apply", &["--yes", "--json"]).ok().json();
        caught_in_time(
            plan["bytes_to_read"].as_u64().unwrap() < FILE_BYTES as u64 * 3 / 4,
            format!("{plan:#}"),
        );
        assert!(shards.keys().any(|file| file.exists()) && shard_files(&added).is_empty());
        change.pool.mount();
        change.assert_finishes_by_itself();
    });
}

#[test]
fn a_new_disk_that_dies_for_good_is_replaced_and_the_reshape_goes_on() {
    if !is_possible() {
        return;
    }
    with_ever_slower_disks(|slowdown| {
        let mut change = Change::widen(slowdown);
        change.wait_until_past(0.1);
        hide(&change.pool.disks[5]);
        caught_in_time(is_reshaping(&change.pool.wait_for_disk(5, "missing")), "the reshape had ended");
        change.tree.evict().verify();
        shell(r#"mount -t tmpfs -o size=16m disk "$1""#, &[&change.pool.disks[5]]).ok();
        change.pool.run("replace", &[change.pool.disk(5), "--yes"]).ok();
        change.assert_finishes_by_itself();
    });
}

#[test]
fn a_disk_that_was_away_throughout_returns_without_harm() {
    if !have(&["root", "fuse"]) {
        return;
    }
    // Encoding anew would give up the absent disk's shards, so it waits. Adding a cloud keeps them.
    for (before, after, exit_code) in [
        (Spec::reed_solomon(2, 2), Spec::reed_solomon(4, 2), 1),
        (Spec::cauchy(&[(2, 2, 1); 2]), Spec::cauchy(&[(2, 2, 1); 3]), 0),
    ] {
        let mut pool = TestPool::new(&before);
        pool.put_new_disks_in_memory(64);
        pool = pool.init().mounted();
        let tree = Tree::write(&pool.path("tree"), 1, 20, 4 << 20);
        hide(&pool.disks[1]);
        pool.wait_for_disk(1, "missing");
        pool.rewrite(&after.toml());
        pool.put_new_disks_in_memory(64);
        pool.run("apply", &["--yes"]).exits(exit_code).says("is away");
        tree.evict().verify();

        reveal(&pool.disks[1]);
        pool.wait_for("it is done", |status| status["health"] == "healthy" && status["jobs"][0].is_null());
        assert_eq!(pool.run("scrub", &["--json"]).ok().json()["damaged_shards"], 0);
        pool.umount();
        let (shards, stored) = (shard_files(&pool.disks[1]), pool.disk_counters("stored"));
        let found: u64 = shards.iter().map(|file| file.metadata().unwrap().len()).sum();
        assert_eq!(found, stored[1], "its outdated shards are gone");
        without_drives(&pool, &[0, 2], || tree.verify());
    }
}
