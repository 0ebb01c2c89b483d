//! What `absorb` must refuse, or leave where it is.

use std::fs::{self, File};
use std::io::Write;

use serde_json::Value;

use super::gate::Gate;
use super::{absorb, assert_left, manifest, script, small_pool, start};
use crate::common::{Spec, TestPool, Tree, have};

#[test]
fn what_belongs_to_any_pool_is_neither_moved_nor_taken_as_a_folder() {
    if !have(&["root", "fuse"]) {
        return;
    }
    let (pool, other) = (small_pool().mounted(), small_pool());
    let others =
        format!("cp -a {} other-disk; cp -a {} other-state", other.disk(0), other.state_dir.display());
    script(
        &pool,
        &format!("{others}; mkdir mnt/inside disks/a1/mine; echo 1 > disks/a1/mine/file; echo 2 > top"),
    );
    let labelled = pool.labelled_folder(0).join("shards");
    for (folders, words) in [
        (&["mnt"][..], "inside a pool"),
        (&["mnt/inside"], "inside a pool"),
        (&["state"], "belongs to a pool"),
        (&["other-state"], "belongs to a pool"),
        (&[labelled.to_str().unwrap()], "belongs to a pool"),
        (&["disks/a1/mine", "disks"], "named too"),
        (&["top"], "not a folder"),
        (&["absent"], "No such file"),
    ] {
        absorb(&pool, folders).exits(1).says(words);
    }
    let kept = manifest(&pool, &["other-state"]);
    assert_eq!(absorb(&pool, &["."]).ok().json()["files_moved"], 2);
    let found = script(&pool, "cd mnt; find . -mindepth 1 -printf '%P\n' | sort").stdout;
    assert_eq!(found, "disks\ndisks/a1\ndisks/a1/mine\ndisks/a1/mine/file\ninside\ntop\n");
    pool.umount();
    absorb(&pool, &["mnt"]).exits(1).says("belongs to a pool");
    assert_eq!(absorb(&pool, &["."]).ok().json()["files_moved"], 0);
    script(&pool, "test -d mnt -a -f pool.toml -a -f other-disk/stratusfs-*/label");
    manifest(&pool, &["other-state"]).assert_is(&kept);
    pool.run("scrub", &[]).ok().says("No damage found");
}

#[test]
fn mounts_locked_files_and_files_being_written_stay() {
    if !have(&["root", "fuse", "chattr"]) {
        return;
    }
    let pool = small_pool().mounted();
    script(
        &pool,
        "mkdir old elsewhere; mount -t tmpfs old old; echo 1 > elsewhere/file; cd old; mkdir bound lost+found
        touch moves open locked bound-file lost+found/#12; chattr +i locked
        mount --bind ../elsewhere bound; mount --bind ../elsewhere/file bound-file; mount -o remount,ro .",
    );
    absorb(&pool, &["old"]).exits(1).says("mounted read-only");
    script(&pool, "mount -o remount,rw old");
    let _writer = File::options().append(true).open(pool.root().join("old/open")).unwrap();
    let _reader = File::open(pool.root().join("old/moves")).unwrap();
    let left = [
        ("old/open", "open for writing"),
        ("old/locked", "immutable"),
        ("old/bound", "another filesystem"),
        ("old/bound-file", "another filesystem"),
        ("old/lost+found", "fsck"),
    ];
    assert_left(&pool, &absorb(&pool, &["old"]).exits(1).json(), &left);
    assert_eq!(script(&pool, "ls mnt elsewhere").stdout, "elsewhere:\nfile\n\nmnt:\nmoves\n");
}

#[test]
fn a_folder_that_shows_the_pools_own_files_deletes_none() {
    if !have(&["root", "fuse", "bindfs"]) {
        return;
    }
    let pool = small_pool().mounted();
    script(&pool, "mkdir view; mkdir -m 751 mnt/empty; echo only > mnt/file; touch -d @9 mnt/file");
    for (option, words) in
        [("", "seen through another mount"), ("--ctime-from-mtime", "shows the pool's own files")]
    {
        script(&pool, &format!("bindfs {option} mnt view"));
        absorb(&pool, &["view"]).exits(1).says(words);
        assert_eq!(script(&pool, "umount view; cat mnt/file; stat -c %a mnt/empty").stdout, "only\n751\n");
    }
}

/// A moment in the move of the files in `old`.
#[derive(Clone, Copy)]
enum Moment {
    /// All have been copied, and none has been committed.
    Copied,
    /// All have their names in the pool, and none has been deleted.
    Named,
}

/// Adds the file `old/0` or `old/zz`, which is first or last, and at which the run waits for `meddle`.
fn absorb_with_meddling(pool: &TestPool, moment: Moment, meddle: impl FnOnce()) -> Option<Value> {
    // A file is opened to be copied, to be named, and to be deleted.
    let (name, passing) = match moment {
        Moment::Copied => ("zz", 0),
        Moment::Named => ("0", 2),
    };
    let file = pool.root().join("old").join(name);
    fs::write(&file, "").unwrap();
    let Some(mut gate) = Gate::at(&file) else {
        assert!(!have(&["a kernel with fanotify's permission events"]));
        return None;
    };
    let run = start(pool, &["old"]);
    gate.hold_after(passing);
    meddle();
    drop(gate);
    Some(run.finish().exits(1).json())
}

#[test]
fn what_changes_meanwhile_is_left_alone() {
    if !have(&["root", "fuse"]) {
        return;
    }
    for moment in [Moment::Copied, Moment::Named] {
        let pool = small_pool().mounted();
        script(
            &pool,
            "mkdir old; for name in edited replaced opened linked calm; do echo old > old/$name; done",
        );
        let mut writer = None;
        let meddle = || {
            let shown = script(&pool, "ls mnt").stdout.lines().count();
            assert_eq!(shown, if matches!(moment, Moment::Named) { 6 } else { 0 });
            script(
                &pool,
                "cd old; cp -a edited ../time; echo new > edited; touch -r ../time edited; echo new > late
                cp -a replaced ../new; mv ../new replaced; mv linked ../target; ln -s ../target linked",
            );
            writer = File::options().append(true).open(pool.root().join("old/opened")).ok();
        };
        let Some(report) = absorb_with_meddling(&pool, moment, meddle) else { return };
        let changed = ["old/edited", "old/replaced", "old/linked"].map(|path| (path, "changed meanwhile"));
        let others = [("old/opened", "open for writing"), ("old/late", "appeared")];
        assert_left(&pool, &report, &[&changed[..], &others].concat());
        assert_eq!(script(&pool, "ls mnt | grep -vx -e 0 -e zz").stdout, "calm\n");
        writer.take().unwrap().write_all(b"more\n").unwrap();
        absorb(&pool, &["old"]).ok();
        assert_eq!(script(&pool, "cat mnt/{edited,opened} target").stdout, "new\nold\nmore\nold\n");
    }
}

#[test]
fn an_attribute_that_is_set_during_the_last_reading_is_not_lost() {
    if !have(&["root", "fuse", "setfattr"]) {
        return;
    }
    let pool = small_pool().mounted();
    script(&pool, "mkdir old; echo 1 > old/file");
    let file = pool.root().join("old/file");
    let (Some(mut opening), Some(mut reading)) = (Gate::at(&file), Gate::at_readings_of(&file)) else {
        assert!(!have(&["a kernel with fanotify's permission events"]));
        return;
    };
    let run = start(&pool, &["old"]);
    // A file that has only just changed is read again before it is named, and before it is deleted.
    opening.hold_after(0);
    script(&pool, "chmod 640 old/file");
    drop(opening);
    reading.hold_after(2);
    script(&pool, "test -f mnt/file; setfattr -n user.note -v late old/file");
    drop(reading);
    assert_left(&pool, &run.finish().exits(1).json(), &[("old/file", "changed meanwhile")]);
    absorb(&pool, &["old"]).ok();
    assert_eq!(script(&pool, "getfattr --only-values -n user.note mnt/file").stdout, "late");
}

#[test]
fn an_original_stays_if_its_copy_is_changed_or_its_directory_becomes_a_link() {
    if !have(&["root", "fuse"]) {
        return;
    }
    let pool = small_pool().mounted();
    script(&pool, "mkdir -p old/folder/empty; echo 1 | tee old/{folder/file,edited,deleted}");
    let meddling = "mv old/folder outside; ln -s ../outside old/folder; echo 2 > mnt/edited; rm mnt/deleted";
    if absorb_with_meddling(&pool, Moment::Named, || drop(script(&pool, meddling))).is_some() {
        let kept = script(&pool, "test -d outside/empty; cat outside/file old/{edited,deleted} mnt/edited");
        assert_eq!(kept.stdout, "1\n1\n1\n2\n");
    }
}

#[test]
fn nothing_is_deleted_while_a_disk_is_away_or_a_copy_is_damaged() {
    if !have(&["root", "fuse"]) {
        return;
    }
    let pool = small_pool().mounted();
    script(&pool, "mkdir old; seq 100000 > old/file");
    let Some(report) = absorb_with_meddling(&pool, Moment::Copied, || pool.take_away(2)) else { return };
    assert!(report["stopped"].is_string() && report["files_moved"] == 0, "{report}");
    absorb(&pool, &["old"]).exits(1).says("less protected");
    pool.bring_back(2);
    pool.wait_for_health("healthy");

    // No ordinary read looks at the parity, so only reading every shard back finds this.
    script(&pool, "rm old/zz; cp -a old/file mnt");
    pool.umount();
    for shard in pool.shards(2) {
        let mut bytes = fs::read(&shard).unwrap();
        bytes.iter_mut().skip(4096).step_by(4096).for_each(|byte| *byte ^= 1);
        fs::write(shard, bytes).unwrap();
    }
    assert_left(&pool, &absorb(&pool, &["old"]).exits(1).json(), &[("old/file", "stratusfs heal")]);
    pool.run("heal", &[]).ok();
    assert_eq!(absorb(&pool, &["old"]).ok().json()["files_moved"], 1);
}

#[test]
fn a_pool_that_is_too_small_says_so_and_stops_cleanly() {
    if !have(&["root", "fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1));
    pool.put_new_disks_in_memory(8);
    let pool = pool.init().mounted();
    (0..20).for_each(|seed| drop(Tree::write(&pool.root().join(format!("old/{seed}")), seed, 1, 1 << 20)));
    let expected = manifest(&pool, &["old"]);
    let plan = absorb(&pool, &["old"]).exits(1).says("--partial").json();
    manifest(&pool, &["old"]).assert_is(&expected);
    let report = absorb(&pool, &["old", "--partial"]).exits(1).json();
    assert!(["no room", "is full"].iter().any(|words| report.to_string().contains(words)), "{report}");
    let left = expected.assert_is_split_between(&manifest(&pool, &["mnt"]), &manifest(&pool, &["old"]));
    assert_eq!(report["left_count"], left);
    assert!(
        (plan["bytes_without_room"].as_u64().unwrap() >> 20).abs_diff(left as u64) <= 1,
        "{plan} {report}"
    );
    assert_eq!(pool.status()["space"]["live"], (20 - left) << 20);
}
