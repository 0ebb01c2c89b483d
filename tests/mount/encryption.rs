//! Encrypted pools, as their owner uses them.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use crate::common::{Ran, Spec, TestPool, files_below, fingerprint, have, run, shell, stratusfs};

const SECRET: &str = "SECRET";
const WITH_FILE: &str = "\n[encryption]\nkey_file = 'key'\n";

fn spec() -> Spec {
    Spec::reed_solomon(2, 1)
}

fn new_key(pool: &TestPool, name: &str) -> String {
    let file = pool.root().join(name).to_str().unwrap().to_owned();
    stratusfs(&["key", "generate", &file]).ok().says("a lost key is a lost pool");
    file
}

/// Not yet initialised. Its key is in the file `key`, whatever `table` says.
fn configured(spec: &Spec, table: &str) -> (TestPool, String) {
    let pool = TestPool::from_toml(&(spec.toml() + table));
    let key = new_key(&pool, "key");
    (pool, key)
}

fn key_command(pool: &TestPool, verb: &str, arguments: &[&str]) -> Ran {
    stratusfs(&[&["key", verb, pool.file.to_str().unwrap()], arguments].concat())
}

/// Puts the word in contents, names, an attribute, a link's target, and bytes that the journal carries.
fn fill(pool: &TestPool) {
    fs::create_dir(pool.path("SECRET-folder")).unwrap();
    fs::write(pool.path("SECRET-folder/SECRET"), SECRET.repeat(20_000)).unwrap();
    symlink("SECRET-target", pool.path("link")).unwrap();
    rustix::fs::setxattr(
        pool.path("SECRET-folder"),
        "user.SECRET",
        b"SECRET",
        rustix::fs::XattrFlags::empty(),
    )
    .unwrap();
    shell(r#"for _ in {1..12}; do printf SECRET >> "$1"; sync "$1"; done"#, &[&pool.path("log")]).ok();
}

fn verify(root: &Path) {
    assert!(fs::read_to_string(root.join("SECRET-folder/SECRET")).unwrap() == SECRET.repeat(20_000));
    assert_eq!(fs::read_to_string(root.join("log")).unwrap(), SECRET.repeat(12));
    assert_eq!(fs::read_link(root.join("link")).unwrap(), Path::new("SECRET-target"));
}

/// The files of the disks and of the state directory that have this text.
fn showing(pool: &TestPool, text: &str) -> Vec<PathBuf> {
    let search = r#"grep -rlaF -D skip -e "$1" "$2" "$3" || [ $? = 1 ]"#;
    let found = shell(search, &[&text, &pool.root().join("disks"), &pool.state_dir]).ok();
    found.stdout.lines().map(PathBuf::from).collect()
}

#[track_caller]
fn assert_hidden(pool: &TestPool) {
    assert_eq!(showing(pool, SECRET), [] as [PathBuf; 0]);
}

#[test]
fn no_stored_byte_shows_a_file_or_the_key_even_after_a_kill() {
    if !have(&["fuse"]) {
        return;
    }
    for spec in [spec(), spec().with_tier("")] {
        let (pool, key) = configured(&spec, WITH_FILE);
        pool.run("init", &[]).ok().says("a lost key is a lost pool");
        pool.mount();
        fill(&pool);
        assert_eq!(pool.status()["encrypted"], true);
        pool.kill();
        assert_hidden(&pool);
        pool.mount();
        verify(&pool.mountpoint);
        pool.run("scrub", &[]).ok();
        pool.umount();
        assert_hidden(&pool);
        assert!(showing(&pool, fs::read_to_string(key).unwrap().trim()).is_empty());
        pool.take_away(0);
        pool.mount();
        verify(&pool.mountpoint);
    }
}

#[test]
fn the_log_does_not_name_a_file_that_cannot_be_read() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = configured(&spec(), WITH_FILE).0.init().mounted();
    fill(&pool);
    pool.umount();
    (0..2).flat_map(|disk| pool.shards(disk)).for_each(|shard| fs::remove_file(shard).unwrap());
    pool.mount();
    fs::read(pool.path("SECRET-folder/SECRET")).unwrap_err();
    pool.run("damaged", &[]).exits(4).says(SECRET);
    pool.umount();
    assert!(pool.log().contains("a request failed"), "{}", pool.log());
    assert_hidden(&pool);
}

#[test]
fn a_wrong_or_missing_key_is_named_and_touches_nothing() {
    let (pool, key) = configured(&spec(), WITH_FILE);
    let (pool, other) = (pool.init(), key.clone() + "2");
    new_key(&pool, "key2");
    let before = fingerprint(&pool.root().join("disks"));
    for verb in ["mount", "scrub", "heal", "gc", "repair", "apply"] {
        pool.run(verb, &["--key-file", &other]).exits(1).says("wrong key");
    }
    fs::remove_file(&key).unwrap();
    pool.run("mount", &[]).exits(1).says(&key);
    assert!(fingerprint(&pool.root().join("disks")) == before);

    pool.take_away(1);
    let status = pool.status();
    assert_eq!((&status["locked"], &status["encrypted"]), (&true.into(), &true.into()));
    assert_eq!(
        [0, 1, 2].map(|disk| status["disks"][disk]["state"].as_str().unwrap()),
        ["online", "missing", "online"]
    );
    pool.bring_back(1);
    pool.run("destroy", &["--yes"]).ok();
    assert!(files_below(&pool.root().join("disks")).is_empty());
}

#[test]
fn keys_are_added_removed_and_rotated_without_rewriting_data() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, first) = configured(&spec(), WITH_FILE);
    let pool = pool.init().mounted();
    fill(&pool);
    pool.remount();
    let (second, third, shards) = (new_key(&pool, "key2"), new_key(&pool, "key3"), pool.shards(0));
    key_command(&pool, "remove", &["1", "--yes"]).exits(1).says("the last key cannot be removed");
    key_command(&pool, "add", &[&second]).ok().says("Added key 2");
    fs::set_permissions(&third, fs::Permissions::from_mode(0o644)).unwrap();
    key_command(&pool, "add", &[&third]).ok().says("other users can read");
    key_command(&pool, "remove", &[&third, "--yes"]).ok();
    key_command(&pool, "rotate", &["--keep", &second]).ok();
    assert_eq!(key_command(&pool, "list", &["--json"]).ok().json().as_array().unwrap().len(), 2);
    verify(&pool.mountpoint);
    pool.umount();

    pool.run("mount", &["--key-file", &third]).exits(1).says("wrong key");
    key_command(&pool, "rotate", &["--key-file", &second, "--yes"]).ok();
    for key in [first, second] {
        pool.run("mount", &["--key-file", &key]).ok();
        verify(&pool.mountpoint);
        pool.umount();
    }
    assert_eq!(pool.shards(0), shards);
    assert_hidden(&pool);
}

#[test]
fn apply_encrypts_a_mounted_pool_and_decrypts_it_again() {
    if !have(&["fuse"]) {
        return;
    }
    let mut pool = configured(&spec(), "").0.init().mounted();
    fill(&pool);
    pool.remount();
    assert!(showing(&pool, SECRET).iter().any(|file| file.starts_with(&pool.state_dir)));
    pool.rewrite(&(spec().toml() + WITH_FILE));
    pool.run("apply", &["--yes"]).ok().says("linger");
    assert_eq!(pool.status()["encrypted"], true);
    assert_hidden(&pool);
    pool.remount();
    verify(&pool.mountpoint);

    pool.rewrite(&spec().toml());
    pool.run("apply", &["--yes"]).ok().says("Decrypt the pool");
    pool.remount();
    assert_eq!(pool.status()["encrypted"], false);
    verify(&pool.mountpoint);
}

#[test]
fn extract_import_and_replace_work_with_a_key() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, key) = configured(&spec(), WITH_FILE);
    let pool = pool.init().mounted();
    fill(&pool);
    pool.umount();
    fs::remove_dir_all(pool.labelled_folder(0)).unwrap();
    pool.run("replace", &[pool.disk(0), "--yes"]).ok();
    assert_hidden(&pool);

    let [by_file, by_pool, imported] =
        ["a", "b", "imported.toml"].map(|name| format!("{}/{name}", pool.root().display()));
    stratusfs(&["extract", &by_file, pool.disk(0), pool.disk(1)]).exits(1).says("--key-file");
    stratusfs(&["extract", &by_file, pool.disk(0), pool.disk(1), "--key-file", &key]).ok();
    stratusfs(&["extract", &by_pool, "--pool", pool.file.to_str().unwrap()]).ok();
    [by_file, by_pool].iter().for_each(|folder| verify(Path::new(folder)));

    let places =
        ["--mountpoint", pool.mountpoint.to_str().unwrap(), "--state-dir", pool.state_dir.to_str().unwrap()];
    let disks = [pool.disk(0), pool.disk(1), pool.disk(2)];
    stratusfs(&[&["import", "--key-file", &key, "--output", &imported][..], &places, &disks].concat()).ok();
    fs::rename(imported, &pool.file).unwrap();
    pool.mount();
    verify(&pool.mountpoint);
}

#[test]
fn systemd_gives_the_key_as_a_credential_or_asks_for_it() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, key) = configured(&spec(), "\n[encryption]\n");
    pool.run("init", &["--key-file", &key]).ok();
    pool.run("mount", &[]).exits(1).says("its key is missing");

    fs::copy(&key, pool.root().join("stratusfs.key")).unwrap();
    run(pool.command("mount", &[]).env("CREDENTIALS_DIRECTORY", pool.root())).ok();
    pool.umount();

    let asker = pool.root().join("systemd-ask-password");
    shell(r#"printf '#!/bin/sh\ncat %s\n' "$1" > "$2"; chmod +x "$2""#, &[&key, &asker]).ok();
    let path = format!("{}:{}", pool.root().display(), std::env::var("PATH").unwrap());
    run(pool.command("mount", &[]).env("PATH", path).env("INVOCATION_ID", "1")).ok();
    let arguments = fs::read_to_string(format!("/proc/{}/cmdline", pool.pid())).unwrap();
    assert!(!arguments.contains(fs::read_to_string(key).unwrap().trim()));
}

#[test]
fn a_passphrase_is_asked_for_on_the_terminal() {
    if !have(&["fuse", "script"]) {
        return;
    }
    let pool = TestPool::from_toml(&(spec().toml() + "\n[encryption]\n"));
    // Each line is typed once its question has appeared, since input from before that is thrown away.
    let typing = r#"
        out=$(mktemp -p "$1"); command="stratusfs $2 $1/pool.toml"; shift 2; asked=0
        for line; do
            asked=$((asked + 1))
            until [ "$(grep -c -e assphrase -e again "$out")" -ge $asked ]; do sleep 0.05; done
            sleep 0.2; echo "$line"
        done | script -qefc "$command" /dev/null > "$out" || { cat "$out"; exit 1; }"#;
    let (root, right) = (pool.root(), "seven swans a-swimming at noon");
    shell(typing, &[&root, &"init", &right, &"a slip"]).exits(1).says("differ");
    shell(typing, &[&root, &"init", &right, &right]).ok();
    shell(typing, &[&root, &"mount", &right]).ok();
    assert_eq!(key_command(&pool, "list", &["--json"]).ok().json()[0]["kind"], "passphrase");
    assert!(showing(&pool, right).is_empty());
}

#[test]
fn a_snapshot_is_sent_between_pools_with_different_keys() {
    if !have(&["fuse"]) {
        return;
    }
    let source = configured(&spec(), WITH_FILE).0.init().mounted();
    let (target, key) = configured(&spec().set("compression", "'zstd'"), "\n[encryption]\n");
    target.run("init", &["--key-file", &key]).ok();
    fill(&source);
    let transfer = r#"stratusfs snapshot create "$1" SECRET-day; stratusfs umount "$1"
        stratusfs send "$1" SECRET-day | stratusfs receive "$2" --key-file "$3""#;
    shell(transfer, &[&source.file, &target.file, &key]).ok();
    target.run("mount", &["--key-file", &key]).ok();
    verify(&target.mountpoint);
    verify(&target.path(".snapshots/SECRET-day"));
    [source, target].iter().for_each(assert_hidden);
}
