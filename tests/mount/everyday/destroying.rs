//! `destroy` deletes what is the pool's, and nothing else.

use std::fs;
use std::os::unix::fs::symlink;

use serde_json::json;

use super::{copy_disks, filled, is_empty, text_of};
use crate::common::{Spec, TestPool, files_below, fingerprint, have, stratusfs};

fn mirror() -> TestPool {
    TestPool::new(&Spec::reed_solomon(1, 1)).init()
}

#[test]
fn it_asks_deletes_all_of_the_pool_and_can_be_run_again() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, _) = filled(&Spec::reed_solomon(2, 1));
    let (before, kept) = (fingerprint(&pool.root().join("disks")), pool.disks[0].join("stratusfs-notes"));
    pool.run("destroy", &[]).exits(1).says("--yes").says(pool.labelled_folder(2).to_str().unwrap());
    assert_eq!(pool.run("destroy", &["--dry-run", "--yes", "--json"]).ok().json()["destroyed"], false);
    assert_eq!(fingerprint(&pool.root().join("disks")), before);

    fs::write(&kept, "mine").unwrap();
    pool.take_away(2);
    let report = pool.run("destroy", &["--yes", "--json"]).ok().says("are absent").json();
    assert_eq!([&report["absent_disks"], &report["destroyed"]], [&json!([pool.disk(2)]), &json!(true)]);
    assert!(!pool.state_dir.exists(), "{:?}", files_below(&pool.state_dir));
    pool.bring_back(2);
    pool.run("destroy", &["--yes"]).ok().says("from 1 disk");
    pool.run("destroy", &[]).ok().says("nothing to delete");
    assert_eq!(files_below(pool.root()), [kept, pool.file.clone()]);
    assert!(is_empty(&pool.disks[1]) && is_empty(&pool.disks[2]) && !pool.state_dir.exists());
    pool.run("init", &[]).ok();
}

#[test]
fn a_mounted_pool_is_refused_whichever_file_it_was_mounted_with() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = mirror();
    let other = pool.root().join("other.toml");
    fs::write(&other, text_of(&pool).replace("'state'", "'other-state'").replace("'mnt'", "'other'"))
        .unwrap();
    for flags in [&[][..], &["--force"], &["--read-only"]] {
        pool.run("mount", flags).ok();
        pool.run("destroy", &["--yes"]).exits(1).says("stratusfs umount");
        stratusfs(&["destroy", other.to_str().unwrap(), "--yes"]).exits(1).says("stratusfs umount");
        pool.umount();
    }
    assert_eq!(pool.status()["health"], "healthy");
}

#[test]
fn a_copy_goes_and_its_mounted_original_stays() {
    if !have(&["fuse"]) {
        return;
    }
    let (original, tree) = filled(&Spec::reed_solomon(2, 1));
    let copy = TestPool::new(&Spec::reed_solomon(1, 1));
    copy_disks(&original.disks[..2], &copy.disks);
    original.mount();
    copy.run("destroy", &["--yes"]).ok().says("from 2 disks");
    assert_eq!(files_below(copy.root()), std::slice::from_ref(&copy.file));
    original.umount();

    // A file that was copied too may still name the original's state directory.
    copy_disks(&original.disks[..2], &copy.disks);
    fs::write(&copy.file, text_of(&copy).replace("'state'", &format!("{:?}", original.state_dir))).unwrap();
    let state = fingerprint(&original.state_dir);
    copy.run("destroy", &["--yes"]).ok().says("is left alone");
    assert_eq!(fingerprint(&original.state_dir), state);
    original.mount();
    assert_eq!(original.status()["health"], "healthy");
    tree.verify();
}

#[test]
fn another_pool_in_the_same_folders_stays_even_if_it_has_the_same_name() {
    for name in ["'tank'", "'vault'"] {
        let (pool, other) = (mirror(), TestPool::new(&Spec::reed_solomon(1, 1).set("name", name)).init());
        copy_disks(&other.disks, &pool.disks);
        pool.run("destroy", &["--yes"]).ok().says("from 2 disks");
        pool.run("destroy", &["--yes"]).exits(1).says("another pool");
        assert_eq!(fingerprint(&pool.root().join("disks")), fingerprint(&other.root().join("disks")));
    }
}

#[test]
fn a_file_with_no_state_does_not_destroy_a_pool_of_another_name() {
    let pool = mirror();
    fs::remove_dir_all(&pool.state_dir).unwrap();
    fs::write(&pool.file, text_of(&pool).replace("'tank'", "'vault'")).unwrap();
    pool.run("destroy", &["--yes"]).exits(1).says("another pool, tank");
    let status = pool.status();
    assert_eq!(status["health"], "healthy");

    // A copy of an imported file has the `id` too.
    let _ = fs::remove_dir_all(&pool.state_dir);
    fs::write(&pool.file, format!("id = {}\n{}", status["id"], text_of(&pool))).unwrap();
    pool.run("destroy", &["--yes"]).exits(1).says("another pool, tank");
    fs::write(&pool.file, text_of(&pool).replace("'vault'", "'tank'")).unwrap();
    pool.run("destroy", &["--yes"]).ok().says("from 2 disks");
}

#[test]
fn the_owners_own_index_in_the_state_directory_is_not_taken_for_the_pools() {
    for name in ["index/notes", "index.old/notes", "index"] {
        let pool = mirror();
        fs::remove_dir_all(&pool.state_dir).unwrap();
        let mine = pool.state_dir.join(name);
        fs::create_dir_all(mine.parent().unwrap()).unwrap();
        fs::write(&mine, "mine").unwrap();
        for (verb, arguments) in [("heal", &[][..]), ("destroy", &["--yes"]), ("init", &[])] {
            pool.run(verb, arguments).exits(1);
        }
        pool.run("heal", &[]).says("set `state_dir`");
        assert_eq!(files_below(&pool.state_dir), [mine]);
    }
}

#[test]
fn no_link_is_followed_and_other_files_in_the_state_directory_stay() {
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init();
    let outside = pool.root().join("outside");
    fs::create_dir(&outside).unwrap();
    fs::write(outside.join("precious"), "mine").unwrap();
    let (linked, shards) = (pool.labelled_folder(0), pool.labelled_folder(1).join("shards"));
    fs::rename(&linked, outside.join("disk")).unwrap();
    symlink(outside.join("disk"), &linked).unwrap();
    fs::remove_dir_all(&shards).unwrap();
    for link in [shards, pool.labelled_folder(2).join("journal/link"), pool.state_dir.join("index.old")] {
        symlink(&outside, link).unwrap();
    }
    fs::write(pool.state_dir.join("notes"), "mine").unwrap();
    let before = fingerprint(&outside);
    pool.run("destroy", &["--yes"]).ok().says("is a symbolic link").says("not the pool's");
    assert_eq!(fingerprint(&outside), before);
    assert!(is_empty(&pool.disks[1]) && is_empty(&pool.disks[2]));
    assert_eq!(
        Vec::from_iter(fs::read_dir(&pool.state_dir).unwrap().map(|entry| entry.unwrap().file_name())),
        ["notes"]
    );
}

#[test]
fn a_run_that_stopped_half_way_is_finished_even_if_it_began_with_no_state() {
    if !have(&["root"]) {
        return;
    }
    let pool = mirror();
    fs::remove_dir_all(&pool.state_dir).unwrap();
    // A mountpoint cannot be deleted, so all goes but the label: nothing is left to read the record from.
    let label = pool.labelled_folder(0).join("label");
    crate::common::shell(r#"mount --bind "$1" "$1""#, &[&label]).ok();
    pool.run("destroy", &["--yes"]).exits(1).says("again");
    assert_eq!(files_below(&pool.root().join("disks")), std::slice::from_ref(&label));
    crate::common::shell(r#"umount "$1""#, &[&label]).ok();
    pool.run("destroy", &["--yes"]).ok();
    assert!(is_empty(&pool.disks[0]) && !pool.state_dir.exists());
}
