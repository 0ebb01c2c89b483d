//! Unreadable files and sectors on real drives.

use std::fs;

use crate::common::{Contents, Spec, TestPool, have, shell};

#[test]
fn a_journal_file_with_a_corrupt_inode_leaves_its_disk_in_use() {
    if !have(&["fuse", "loop", "debugfs"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).on_drives(64).init().mounted();
    let mut contents = Contents::write(&pool, 300_000);
    pool.umount();
    let file = pool.journal_files(0).remove(0);
    let on_drive = file.strip_prefix(&pool.disks[0]).unwrap();
    pool.drives[0].umount();
    shell(r#"debugfs -w -R "clri $1" "$2""#, &[&on_drive, &pool.drives[0].image]).ok();
    pool.drives[0].mount();
    assert!(fs::read(&file).is_err() && fs::remove_file(&file).is_err());

    pool.drives[2].umount();
    pool.mount();
    contents.verify();
    assert_eq!(pool.status()["writable"], true);
    pool.drives[2].mount();
    pool.wait_for_health("healthy");
    assert_eq!(pool.run("scrub", &["--json"]).ok().json()["damaged_journal_files"], 0);
}
