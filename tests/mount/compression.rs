//! Compression as an operator meets it: `new`, `apply`, `status`, `df`, and the commands that read stored bytes.

use std::fs;
use std::path::Path;

use crate::common::{REPOSITORY, Spec, TestPool, have, run, shell, stratusfs};

fn space(pool: &TestPool, field: &str) -> u64 {
    pool.status()["space"][field].as_u64().unwrap()
}

fn assert_same(copy: &Path) {
    shell(r#"diff -r "$1/src" "$2/src""#, &[&REPOSITORY, &copy]).ok();
}

#[test]
fn compression_is_turned_on_and_off_under_a_mount() {
    if !have(&["fuse"]) {
        return;
    }
    let (off, on) = (Spec::reed_solomon(2, 1), Spec::reed_solomon(2, 1).set("compression", "'zstd'"));
    let mut pool = TestPool::new(&off).init().mounted();
    shell(r#"cp -r "$1/src" "$2" && sync "$2""#, &[&REPOSITORY, &pool.mountpoint]).ok();
    let raw = space(&pool, "stored");

    pool.rewrite(&on.toml());
    pool.run("apply", &["--dry-run"]).ok().says("Rewrite the stored data").says("--no-rewrite");
    pool.run("apply", &["--yes", "--no-rewrite"]).ok().says("Compress new data");
    assert_eq!((space(&pool, "stored"), space(&pool, "saved")), (raw, 0));
    pool.run("apply", &["--yes", "--rewrite"]).ok();
    let (live, saved) = (space(&pool, "live"), space(&pool, "saved"));
    assert!(space(&pool, "stored") * 10 < raw * 4 && saved * 10 > live * 6);
    pool.run("status", &[]).ok().says("by compression");
    let usage = rustix::fs::statvfs(&pool.mountpoint).unwrap();
    assert!(((usage.f_blocks - usage.f_bfree) * usage.f_frsize).abs_diff(live - saved) <= usage.f_frsize);
    pool.remount();
    assert_same(&pool.mountpoint);
    let explained = pool.run("explain", &["src/store/mod.rs", "--json"]).ok().json();
    assert!(!explained["segments"][0]["reads_from"].as_array().unwrap().is_empty());
    assert_eq!(pool.run("drill", &["--json"]).ok().json()[0]["unreadable_bytes"], 0);

    pool.umount();
    let [extracted, imported, state] =
        ["extracted", "imported.toml", "state2"].map(|name| pool.root().join(name));
    stratusfs(&["extract", extracted.to_str().unwrap(), pool.disk(1), pool.disk(2)]).ok();
    assert_same(&extracted);
    let mut import = std::process::Command::new(crate::common::PROGRAM);
    run(import.arg("import").args(&pool.disks).arg("--output").arg(&imported).arg("--state-dir").arg(state))
        .ok();
    assert!(fs::read_to_string(imported).unwrap().contains("\ncompression = \"zstd\"\n"));

    pool.rewrite(&off.toml());
    pool.mount();
    assert!(pool.status()["warnings"].to_string().contains("stratusfs apply"));
    pool.run("apply", &["--yes"]).ok().says("without compression");
    assert_eq!((space(&pool, "live"), space(&pool, "saved")), (live, 0));
    pool.remount();
    assert_same(&pool.mountpoint);
}

#[test]
fn a_new_pool_is_compressed_and_an_unknown_method_is_refused() {
    let pool = TestPool::new(&Spec::reed_solomon(2, 1).set("compression", "'lz4'"));
    pool.run("init", &[]).exits(1).says("unknown compression").says("zstd");
    let (disks, state) = (format!("a={},{}", pool.disk(0), pool.disk(1)), pool.state_dir.to_str().unwrap());
    stratusfs(&["new", "tank", "--cloud", &disks, "--state-dir", state, "--output", "-"])
        .ok()
        .says("\ncompression = \"zstd\"\n");
}
