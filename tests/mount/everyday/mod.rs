//! The commands that change a pool and its file together, write the file anew, or delete the pool.

mod destroying;
mod importing;
mod resizing;

use std::fs;
use std::path::{Path, PathBuf};

use stratusfs::meta::records::PoolRecord;

use crate::common::{Spec, TestPool, Tree, shell};

/// An unmounted pool with some files.
fn filled(spec: &Spec) -> (TestPool, Tree) {
    let pool = TestPool::new(spec).init().mounted();
    let tree = Tree::write(&pool.path("tree"), 1, 5, 200_000);
    pool.umount();
    (pool, tree)
}

fn text_of(pool: &TestPool) -> String {
    fs::read_to_string(&pool.file).unwrap()
}

/// Makes a folder beside the pool's disks, and returns its path.
fn blank(pool: &TestPool, name: &str) -> String {
    let folder = pool.root().join("disks").join(name);
    fs::create_dir(&folder).unwrap();
    folder.to_str().unwrap().to_owned()
}

fn is_empty(folder: impl AsRef<Path>) -> bool {
    fs::read_dir(folder).unwrap().next().is_none()
}

fn copy_disks(from: &[PathBuf], to: &[PathBuf]) {
    from.iter().zip(to).for_each(|(from, to)| _ = shell(r#"cp -a "$1/." "$2""#, &[from, to]).ok());
}

/// Records a change and moves no data, as if the command had been killed just then.
fn record(pool: &TestPool, change: impl FnOnce(&mut PoolRecord)) {
    let (opened, _) = pool.open();
    opened.store.writing.change_shape(change).unwrap();
    opened.close().unwrap();
}

#[track_caller]
fn assert_settled(pool: &TestPool, disks: usize) {
    let status = pool.status();
    let is_settled =
        status["health"] == "healthy" && status["warnings"].to_string().matches("differ").count() == 0;
    assert!(is_settled && status["disks"].as_array().unwrap().len() == disks, "{status:#}");
    assert_eq!(pool.run("apply", &["--json", "--dry-run"]).ok().json()["steps"], serde_json::json!([]));
}
