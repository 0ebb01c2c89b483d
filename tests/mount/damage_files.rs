//! Shards, journal files and labels that are flipped, zeroed, truncated, deleted or exchanged.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use stratusfs::disk::label::Label;

use crate::common::{
    Contents, Spec, TestPool, files_below, have, read_uncached, seeded_bytes, shell, stratusfs, temp_folder,
};

#[derive(Clone, Copy, Debug)]
enum Harm {
    Flip,
    Zero,
    Truncate,
    Delete,
    Exchange,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Part {
    Shards,
    Journal,
    Label,
    Everything,
}

const PARTS: [Part; 4] = [Part::Shards, Part::Journal, Part::Label, Part::Everything];

fn files(pool: &TestPool, disk: usize, part: Part) -> Vec<PathBuf> {
    match part {
        Part::Shards => pool.shards(disk),
        Part::Journal => pool.journal_files(disk),
        Part::Label => vec![pool.labelled_folder(disk).join("label")],
        Part::Everything => files_below(&pool.disks[disk]),
    }
}

/// In place, as a drive would. A running pool may have deleted the file meanwhile.
fn rewrite(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let (Ok(mut bytes), Ok(file)) = (fs::read(path), File::options().write(true).open(path)) else { return };
    let length = bytes.len();
    change(&mut bytes);
    file.write_all_at(&bytes, 0).unwrap();
    if bytes.len() < length {
        file.set_len(bytes.len() as u64).unwrap();
    }
}

/// Harms disk 0. An exchange is with disk 1, whose journal is the same, so there files trade places.
fn inflict(pool: &TestPool, harm: Harm, part: Part) {
    let own = files(pool, 0, part);
    let mut others = files(pool, 1, part);
    if part == Part::Journal {
        others.rotate_left(1);
    }
    assert!(!own.is_empty());
    for (index, path) in own.iter().enumerate() {
        match harm {
            Harm::Flip => {
                rewrite(path, |bytes| bytes.iter_mut().skip(20).step_by(3001).for_each(|byte| *byte ^= 4))
            }
            Harm::Zero => rewrite(path, |bytes| bytes.fill(0)),
            Harm::Truncate => rewrite(path, |bytes| bytes.truncate(bytes.len() / 2)),
            Harm::Delete => drop(fs::remove_file(path)),
            Harm::Exchange => {
                let Some(other) = others.get(index) else { continue };
                let (Ok(ours), Ok(theirs)) = (fs::read(path), fs::read(other)) else { continue };
                rewrite(path, |bytes| *bytes = theirs);
                rewrite(other, |bytes| *bytes = ours);
            }
        }
    }
}

fn filled_pool() -> (TestPool, Contents) {
    let pool = TestPool::new(&Spec::reed_solomon(2, 2)).init().mounted();
    let contents = Contents::write(&pool, 600_000);
    (pool, contents)
}

/// Disks 0 and 1 have their labels and journals back, and hold all the data by themselves.
fn verify_repaired(pool: &TestPool, contents: &mut Contents, label: &[u8]) {
    let again = pool.run("scrub", &["--json"]).ok().json();
    assert_eq!((&again["damaged_shards"], &again["damaged_journal_files"]), (&0.into(), &0.into()));
    pool.umount();
    // The load may have made the pool take on a feature, which a disk that was never harmed shows.
    let label_of = |disk| fs::read(&files(pool, disk, Part::Label)[0]).unwrap();
    let mut expected = Label::decode(label).unwrap();
    expected.features = Label::decode(&label_of(3)).unwrap().features;
    assert_eq!(label_of(0), expected.encode());
    contents.verify_on(pool, &[0, 1]);
    // One disk has too little of the data, but must have every name and size.
    let listing = |disk: usize| {
        let copy = temp_folder();
        let report = stratusfs(&["extract", "--json", copy.path().to_str().unwrap(), pool.disk(disk)]).json();
        assert_eq!(report["warnings"], serde_json::json!([]));
        shell(r#"find "$1" -type f -printf '%P %s %T@\n' | sort"#, &[&copy.path()]).ok().stdout
    };
    assert_eq!([listing(0), listing(1)], [listing(3), listing(3)]);
}

fn survives(harm: Harm, is_mounted: bool) {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, mut contents) = filled_pool();
    let label = fs::read(&files(&pool, 0, Part::Label)[0]).unwrap();
    for part in PARTS {
        println!("{harm:?} of {part:?}");
        if !is_mounted {
            pool.umount();
            inflict(&pool, harm, part);
            pool.mount();
        }
        let load = contents.under_load();
        if is_mounted {
            inflict(&pool, harm, part);
            load.advance();
        }
        pool.run("scrub", &[]).ok();
        pool.wait_for_health("healthy");
        contents = load.finish();
        let errors = pool.disk_counters("checksum_errors");
        assert!(errors[0] > 0 && errors[2..] == [0, 0], "errors were counted as {errors:?}");
        verify_repaired(&pool, &mut contents, &label);
        pool.mount();
    }
}

#[test]
fn flipped_while_mounted() {
    survives(Harm::Flip, true);
}

#[test]
fn flipped_while_unmounted() {
    survives(Harm::Flip, false);
}

#[test]
fn zeroed_while_mounted() {
    survives(Harm::Zero, true);
}

#[test]
fn zeroed_while_unmounted() {
    survives(Harm::Zero, false);
}

#[test]
fn truncated_while_mounted() {
    survives(Harm::Truncate, true);
}

#[test]
fn truncated_while_unmounted() {
    survives(Harm::Truncate, false);
}

#[test]
fn deleted_while_mounted() {
    survives(Harm::Delete, true);
}

#[test]
fn deleted_while_unmounted() {
    survives(Harm::Delete, false);
}

#[test]
fn exchanged_while_mounted() {
    survives(Harm::Exchange, true);
}

#[test]
fn exchanged_while_unmounted() {
    survives(Harm::Exchange, false);
}

#[test]
fn a_deleted_folder_of_shards_or_of_the_journal_is_made_again() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, mut contents) = filled_pool();
    let label = fs::read(&files(&pool, 0, Part::Label)[0]).unwrap();
    for folder in ["shards", "journal"] {
        fs::remove_dir_all(pool.labelled_folder(0).join(folder)).unwrap();
        pool.run("scrub", &[]).ok();
        assert_eq!(pool.status()["health"], "healthy", "without {folder}");
        verify_repaired(&pool, &mut contents, &label);
        pool.mount();
    }
}

#[test]
fn a_folder_in_a_shards_place_does_not_fault_its_disk() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, mut contents) = filled_pool();
    pool.umount();
    let shard = &pool.shards(0)[0];
    fs::remove_file(shard).and_then(|()| fs::create_dir(shard)).unwrap();
    for _ in 0..2 {
        pool.run("scrub", &[]).ok();
    }
    pool.mount();
    assert_eq!(pool.status()["health"], "healthy");
    pool.umount();
    contents.verify_on(&pool, &[0, 1]);
}

#[test]
fn damage_that_a_read_finds_is_repaired_with_no_command() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, mut contents) = filled_pool();
    inflict(&pool, Harm::Flip, Part::Shards);
    contents.verify();
    assert!(pool.disk_counters("checksum_errors")[0] > 0);
    pool.wait_for_health("healthy");
    pool.umount();
    contents.verify_on(&pool, &[0, 1]);
}

#[test]
fn an_unmounted_scrub_repairs_without_the_state_directory() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, mut contents) = filled_pool();
    let label = fs::read(&files(&pool, 0, Part::Label)[0]).unwrap();
    pool.umount();
    inflict(&pool, Harm::Flip, Part::Everything);
    fs::remove_dir_all(&pool.state_dir).unwrap();
    let report = pool.run("scrub", &["--json"]).ok().json();
    assert!(report["damaged_shards"].as_u64() > Some(0));
    assert_eq!(report["repaired_shards"], report["damaged_shards"]);
    pool.run("status", &[]).ok();
    verify_repaired(&pool, &mut contents, &label);
}

#[test]
fn bad_blocks_on_every_disk_are_survived_if_they_are_in_different_stripes() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init().mounted();
    let bytes = seeded_bytes(1, 900_000);
    fs::write(pool.path("file"), &bytes).unwrap();
    pool.umount();
    for disk in 0..3 {
        rewrite(&pool.shards(disk)[0], |shard| shard[50_000 + disk * 100_000] ^= 1);
    }
    pool.mount();
    assert!(read_uncached(&pool.path("file")).unwrap() == bytes);
    pool.run("scrub", &[]).ok();
    pool.wait_for_health("healthy");
    pool.take_away(0);
    pool.remount();
    assert!(read_uncached(&pool.path("file")).unwrap() == bytes);
}

#[test]
fn rot_beyond_the_code_costs_only_the_named_range_and_heal_goes_on_past_it() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init().mounted();
    let bytes = seeded_bytes(1, 900_000);
    fs::write(pool.path("rotten"), &bytes).unwrap();
    pool.remount();
    let mut contents = Contents::write(&pool, 300_000);
    pool.umount();
    for disk in [0, 2] {
        rewrite(&pool.shards(disk)[0], |shard| shard[50_000] ^= 1);
    }
    fs::remove_file(&pool.shards(1)[1]).unwrap();

    pool.run("scrub", &[]).exits(4).says("stratusfs damaged");
    pool.run("heal", &[]).exits(4);
    pool.run("status", &[]).exits(4);
    let ranges = pool.run("damaged", &["--json"]).exits(4).json();
    let [range] = &ranges.as_array().unwrap()[..] else { panic!("expected one range in {ranges}") };
    let [offset, length] = ["offset", "length"].map(|key| range[key].as_u64().unwrap() as usize);
    assert!(range["path"] == "/rotten" && length <= 16 << 10, "{range}");

    pool.mount();
    let file = File::open(pool.path("rotten")).unwrap();
    for start in (0..bytes.len()).step_by(4096) {
        let mut page = vec![0; 4096.min(bytes.len() - start)];
        let is_lost = start < offset + length && offset < start + page.len();
        match file.read_exact_at(&mut page, start as u64) {
            Ok(()) => assert!(!is_lost && page == bytes[start..][..page.len()], "the page at {start}"),
            Err(error) => assert!(is_lost && error.raw_os_error() == Some(libc::EIO), "{error} at {start}"),
        }
    }
    drop(file);
    // Restoring the file from a backup ends the trouble.
    fs::write(pool.path("rotten"), &bytes).unwrap();
    pool.run("damaged", &[]).ok();
    pool.wait_for_health("healthy");
    pool.umount();
    contents.verify_on(&pool, &[1, 2]);
}
