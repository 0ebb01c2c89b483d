//! Damage to the journal costs what was damaged, and `repair` makes the pool writable again.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use crate::common::{Spec, TestPool, have, read_uncached, seeded_bytes, shell, stratusfs, temp_folder};

const PAGE: usize = 4096;

fn write_and_sync(pool: &TestPool, name: &str, bytes: &[u8]) {
    let mut file = File::create(pool.path(name)).unwrap();
    file.write_all(bytes).and_then(|()| file.sync_all()).unwrap();
}

/// Garbles the first sector of the first page of disk 0's journal that has these bytes.
fn spoil_page_with(pool: &TestPool, text: &[u8]) {
    for path in pool.journal_files(0) {
        let has_text = |page: &[u8]| page.windows(text.len()).any(|window| window == text);
        if let Some(page) = fs::read(&path).unwrap().chunks(PAGE).position(has_text) {
            let file = File::options().write(true).open(path).unwrap();
            return file.write_all_at(&[7; 512], (page * PAGE) as u64).unwrap();
        }
    }
    panic!("no page has it");
}

#[test]
fn a_bad_page_on_the_last_copy_costs_one_name_and_repair_makes_the_pool_writable() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::preset("mirror-2", &[2])).init().mounted();
    let (old, inner) = (seeded_bytes(1, 300_000), seeded_bytes(2, 100_000));
    write_and_sync(&pool, "old", &old);
    fs::create_dir(pool.path("nameless")).unwrap();
    File::open(&pool.mountpoint).unwrap().sync_all().unwrap();
    write_and_sync(&pool, "nameless/inner", &inner);
    pool.kill();
    fs::remove_dir_all(pool.labelled_folder(1)).unwrap();
    spoil_page_with(&pool, b"nameless");

    pool.mount().says("read-only").says("stratusfs repair");
    assert!(read_uncached(&pool.path("old")).unwrap() == old);
    assert_eq!(fs::write(pool.path("new"), "").unwrap_err().raw_os_error(), Some(libc::EROFS));
    pool.run("status", &[]).exits(4).says("stratusfs repair");
    pool.run("repair", &["--yes", "--force"]).exits(1).says("stratusfs umount");
    pool.umount();

    let plan = pool.run("repair", &["--dry-run", "--json"]).exits(4).json();
    assert_eq!((&plan["lost_commits"], &plan["files"][0]["problem"]), (&1.into(), &"name_lost".into()));
    let found = format!("{}/inner", &plan["files"][0]["path"].as_str().unwrap()[1..]);
    assert!(found.starts_with("lost+found/#"));
    let copy = temp_folder();
    stratusfs(&["extract", copy.path().to_str().unwrap(), pool.disk(0)]).exits(4).says("its name is lost");
    assert!(fs::read(copy.path().join(&found)).unwrap() == inner);

    pool.run("repair", &["--yes"]).exits(1).says(pool.disk(1)).says("--force");
    pool.run("repair", &["--force"]).exits(1).says("its name is lost").says("--yes");
    assert_eq!(pool.run("repair", &["--force", "--yes", "--json"]).ok().json()["repaired"], true);
    pool.run("repair", &[]).ok().says("nothing to repair");

    pool.mount();
    write_and_sync(&pool, "new", b"again");
    pool.run("replace", &[pool.disk(1), "--yes"]).ok();
    pool.wait_for_health("healthy");
    pool.kill();
    pool.take_away(0);
    pool.mount();
    assert!(read_uncached(&pool.path("old")).unwrap() == old);
    assert!(read_uncached(&pool.path(&found)).unwrap() == inner);
    assert_eq!(fs::read(pool.path("new")).unwrap(), b"again");
}

#[test]
fn disks_that_go_back_in_time_are_healed_with_no_command() {
    if !have(&["fuse"]) {
        return;
    }
    for part in ["", "shards", "journal"] {
        let pool = TestPool::new(&Spec::preset("mirror-3", &[3])).init().mounted();
        let (old, bytes) = (temp_folder(), seeded_bytes(1, 2 << 20));
        let copies =
            [0, 1].map(|disk| (pool.labelled_folder(disk).join(part), old.path().join(disk.to_string())));
        copies.iter().for_each(|(folder, copy)| drop(shell(r#"cp -a "$1" "$2""#, &[folder, copy]).ok()));
        write_and_sync(&pool, "file", &bytes);
        for (folder, copy) in &copies {
            let revert = r#"cd "$1" && find . -type f | while read -r f; do
                if [ -e "$2/$f" ]; then truncate -r "$2/$f" "$f"; else rm "$f"; fi; done"#;
            shell(revert, &[folder, copy]).ok();
        }
        write_and_sync(&pool, "empty", b"");
        pool.wait_for("both to be healed", |status| {
            let is_noticed = |disk: usize| status["disks"][disk]["checksum_errors"].as_u64() > Some(0);
            status["health"] == "healthy" && is_noticed(0) && is_noticed(1)
        });
        pool.kill();
        (1..3).for_each(|disk| pool.take_away(disk));
        pool.mount();
        assert!(read_uncached(&pool.path("file")).unwrap() == bytes, "after a revert of {part:?}");
    }
}
