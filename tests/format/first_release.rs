//! The real first release, built from its source.
//!
//! The source is kept as an archive, since a copy or a shallow clone of the repository lacks the commit:
//! `git archive 4b62332 Cargo.toml Cargo.lock src | gzip -9n`. To use a program that is built already, set
//! `STRATUSFS_FIRST_RELEASE` to its path.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use crate::archive;
use crate::common::{REPOSITORY, have, shell, temp_folder};
use crate::turns::take_turn;

const COMMIT: &str = "4b62332";
const SOURCE: &str = "first-release-source.tar.gz";
/// Under its own name, the package would take the place of today's in the target folder.
const PACKAGE: &str = "stratusfs-first-release";

/// The program, or None if the machine lacks what building it takes.
pub fn program() -> Option<&'static Path> {
    static PROGRAM: OnceLock<PathBuf> = OnceLock::new();
    let given = std::env::var_os("STRATUSFS_FIRST_RELEASE");
    (given.is_some() || have(&["cargo", "tar", "gzip"]))
        .then(|| PROGRAM.get_or_init(|| given.map_or_else(build_once, PathBuf::from)).as_path())
}

fn build_once() -> PathBuf {
    let scratch = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let hash = blake3::hash(&fs::read(archive::path(SOURCE)).unwrap());
    let folder = scratch.join(format!("first-release-{:.16}", hash.to_hex().as_str()));
    fs::create_dir_all(&folder).unwrap();
    // Another run of the tests may be building it too.
    let lock = File::create(folder.join("lock")).unwrap();
    lock.lock().unwrap();
    // The tests know a daemon that they must clean up by this name.
    let program = folder.join("stratusfs");
    if !program.exists() {
        archive::unpack_into(SOURCE, &folder);
        adapt_manifest(&folder);
        // With today's target folder, the dependencies are compiled already.
        let target = scratch.parent().unwrap();
        let built = Command::new("cargo")
            .args(["build", "--locked", "--config"])
            .arg(format!("profile.dev.package.{PACKAGE}.opt-level=0"))
            .arg("--target-dir")
            .arg(target)
            .env("CARGO_INCREMENTAL", "0")
            .current_dir(&folder)
            .output()
            .unwrap();
        assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
        fs::copy(target.join("debug").join(PACKAGE), folder.join("stratusfs.new")).unwrap();
        fs::rename(folder.join("stratusfs.new"), &program).unwrap();
    }
    program
}

/// Changes only how the source is built: its package's name, and no tests or benchmarks.
fn adapt_manifest(folder: &Path) {
    let mut manifest: toml::Table = fs::read_to_string(folder.join("Cargo.toml")).unwrap().parse().unwrap();
    manifest.retain(|key, _| !["test", "example", "bench"].contains(&key));
    manifest["package"]["name"] = PACKAGE.into();
    manifest["package"].as_table_mut().unwrap().remove("readme");
    manifest["lib"].as_table_mut().unwrap().insert("name".into(), "stratusfs".into());
    manifest.insert("workspace".into(), toml::Table::new().into());
    // Today's build has this feature too. Without it, all that depends on rustix would be compiled again.
    manifest["dependencies"]["rustix"]["features"].as_array_mut().unwrap().push("net".into());
    fs::write(folder.join("Cargo.toml"), manifest.to_string()).unwrap();
    let lock = fs::read_to_string(folder.join("Cargo.lock")).unwrap();
    fs::write(
        folder.join("Cargo.lock"),
        lock.replace("name = \"stratusfs\"", &format!("name = \"{PACKAGE}\"")),
    )
    .unwrap();
}

#[test]
fn the_archived_source_is_the_first_releases_commit() {
    let _turn = take_turn();
    if shell(r#"git -C "$1" cat-file -e "$2^{commit}""#, &[&REPOSITORY, &COMMIT]).code != Some(0) {
        // This is no failure even in CI, since the archive exists for just such copies of the repository.
        let _ =
            writeln!(std::io::stderr(), "SKIPPED: comparing the archived source needs the commit {COMMIT}");
        return;
    }
    let (archived, committed) = (archive::unpack(SOURCE), temp_folder());
    let compare = r#"git -C "$1" archive "$2" Cargo.toml Cargo.lock src | tar -x -C "$3"; diff -r "$3" "$4""#;
    shell(compare, &[&REPOSITORY, &COMMIT, &committed.path(), &archived.path()]).ok();
}
