//! Drives of unequal sizes: what `new`, `plan`, `apply` and `df` promise, and what the pool then holds.

use std::fs;
use std::path::PathBuf;

use crate::common::{Spec, TestPool, have, shell, stratusfs};
use crate::space::{available, fill, percent, verify_filling};

const MB: u64 = 1_000_000;
const AUTO: &str = "family = 'reed-solomon'\ndata = 'auto'\nparity = 2";

fn mount_drives(disks: &[PathBuf], megabytes: &[u64]) {
    for (disk, size) in disks.iter().zip(megabytes) {
        shell(r#"mount -t tmpfs -o "size=$2" disk "$1""#, &[disk, &(size * MB).to_string()]).ok();
    }
}

fn planned_bytes(pool: &TestPool) -> u64 {
    pool.run("plan", &["--json"]).ok().json()["usable_bytes"].as_u64().unwrap()
}

#[track_caller]
fn assert_close(found: u64, promised: u64) {
    assert!((97.0..103.0).contains(&percent(found, promised)), "{found} bytes, not {promised}");
}

#[test]
fn seven_odd_drives_hold_what_was_promised_from_the_start() {
    if !have(&["root", "fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(5, 2));
    mount_drives(&pool.disks, &[100, 150, 250, 300, 400, 400, 500]);
    assert!((440 * MB..500 * MB).contains(&planned_bytes(&pool)));
    let rating = pool.run("plan", &[]).ok().stdout;
    assert!(
        !rating.contains(pool.disk(0)) && (1..7).all(|disk| rating.contains(pool.disk(disk))),
        "{rating}"
    );

    let paths = [&pool.file, &pool.mountpoint, &pool.state_dir].map(|path| path.to_str().unwrap());
    let mut arguments =
        vec!["new", "tank", "--force", "-o", paths[0], "-m", paths[1], "--state-dir", paths[2]];
    arguments.extend((0..7).map(|disk| pool.disk(disk)));
    let proposal = stratusfs(&arguments).ok().stdout;
    assert!(proposal.contains("auto+2") && proposal.contains("It holds 1.1 GiB"), "{proposal}");
    let unused = proposal.lines().find(|line| line.starts_with("Left unused")).unwrap();
    assert!(unused.contains(pool.disk(6)) && !unused.contains(pool.disk(5)), "{unused}");

    let planned = planned_bytes(&pool);
    let pool = pool.init().mounted();
    let promised = available(&pool.mountpoint);
    let held = fill(&pool.path("filling"), 1);
    println!("plan promised {planned} bytes and df {promised}; the pool holds {held}");
    assert!(promised.min(held) >= 1080 * MB, "promised {promised} bytes, and holds {held}");
    [planned, held, planned_bytes(&pool)].into_iter().for_each(|bytes| assert_close(bytes, promised));

    pool.remount();
    let status = pool.status();
    assert_eq!((status["health"].as_str(), status["margin"].as_u64()), (Some("healthy"), Some(2)));
    let explained = pool.run("explain", &["filling"]).ok().stdout;
    assert!(
        ["5+2", "4+2", "3+2", "2+2", "1+2"].iter().all(|code| explained.contains(code)),
        "{explained:.2000}"
    );
    let lose = ["--lose", pool.disk(5), pool.disk(6), "--json"];
    assert_eq!(pool.run("drill", &lose).ok().json()[0]["unreadable_bytes"], 0);
    fs::remove_file(pool.path("filling")).unwrap();
    pool.wait_for("the room is back", |status| {
        status["space"]["available"].as_u64() > Some(promised / 100 * 99)
    });
}

#[test]
fn apply_offers_to_widen_the_old_data_of_a_full_pool() {
    if !have(&["root", "fuse"]) {
        return;
    }
    let mut pool = TestPool::new(&Spec::new(AUTO, &[4]));
    mount_drives(&pool.disks, &[50, 60, 60, 70]);
    pool = pool.init().mounted();
    let old = fill(&pool.path("old"), 1);

    pool.rewrite(&Spec::new(AUTO, &[5]).toml());
    mount_drives(&pool.disks[4..], &[80]);
    let plan = pool.run("apply", &["--dry-run", "--json"]).ok().json();
    let [before, after] = ["before", "after"].map(|side| plan[side]["usable_bytes"].as_u64().unwrap());
    assert_close(old, before);
    assert!(after > before + 50 * MB && plan["bytes_to_write"].as_u64() > Some(old), "{plan}");
    pool.run("apply", &["--dry-run"]).ok().says("Widen the old data").says("--no-widen");

    pool.run("apply", &["--yes", "--no-widen"]).ok();
    assert!(available(&pool.mountpoint) < 2 * MB);
    pool.run("apply", &["--yes", "--widen"]).ok();
    let new = fill(&pool.path("new"), 2);
    println!("apply promised {after} bytes; the pool holds {}", old + new);
    assert!(percent(old + new, after) > 93.0, "{old} and {new} bytes, not {after}");
    pool.umount();
    pool.disks[3..].iter().for_each(|disk| _ = shell(r#"umount "$1""#, &[disk]).ok());
    pool.run("mount", &["--read-only"]).ok();
    verify_filling(&pool.path("old"), 1, old);
    verify_filling(&pool.path("new"), 2, new);
}

#[test]
fn folders_of_one_drive_share_its_size_and_an_absent_one_has_none() {
    if !have(&["root"]) {
        return;
    }
    let pool = TestPool::new(&Spec::new(AUTO, &[4]));
    mount_drives(&[pool.root().join("disks")], &[800]);
    assert!(pool.run("plan", &["--json"]).ok().json()["usable_bytes"].is_null());
    pool.disks.iter().for_each(|disk| fs::create_dir(disk).unwrap());
    assert!((340 * MB..400 * MB).contains(&planned_bytes(&pool)));

    fs::write(pool.disks[0].join("other"), vec![1; 200 * MB as usize]).unwrap();
    assert!((240 * MB..300 * MB).contains(&planned_bytes(&pool)));
    pool.run("plan", &[]).ok().says("once the drives have no other files");
}
