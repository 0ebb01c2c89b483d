//! Full pools and full drives, on small loop drives. `--nocapture` shows the figures.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::common::{Drive, Spec, TestPool, Tree, files_below, have, seeded_bytes, shell, wait_until};

const MIB: usize = 1 << 20;
const PIECE_BYTES: usize = 128 << 10;

fn small_pool(spec: &Spec, mebibytes: u64) -> TestPool {
    let pool = TestPool::new(spec).on_drives(mebibytes).init().mounted();
    // All of these codes store 1.5 times the data. Shares of what df promises mean little if that is little.
    let raw: u64 = pool.disks.iter().map(|disk| available(disk)).sum();
    assert!(percent(available(&pool.mountpoint), raw / 3 * 2) > 85.0);
    pool
}

/// The "Avail" of `df`.
pub fn available(path: &Path) -> u64 {
    let found = rustix::fs::statvfs(path).unwrap();
    found.f_bavail * found.f_frsize
}

fn shard_bytes(disk: &Path) -> u64 {
    let is_shard = |file: &&std::path::PathBuf| file.parent().unwrap().ends_with("shards");
    files_below(disk).iter().filter(is_shard).filter_map(|file| Some(file.metadata().ok()?.len())).sum()
}

fn stored(pool: &TestPool) -> u64 {
    pool.disks.iter().map(|disk| shard_bytes(disk)).sum()
}

pub fn percent(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole as f64
}

/// Writes until `write` says ENOSPC, and returns how much it took. All of that must then sync.
#[track_caller]
pub fn fill(path: &Path, seed: u64) -> u64 {
    let mut file = File::create(path).unwrap();
    let error = (seed << 32..).find_map(|piece| file.write_all(&seeded_bytes(piece, PIECE_BYTES)).err());
    assert_eq!(error.unwrap().kind(), ErrorKind::StorageFull);
    file.sync_all().unwrap();
    file.metadata().unwrap().len()
}

#[track_caller]
pub fn verify_filling(path: &Path, seed: u64, bytes: u64) {
    let found = fs::read(path).unwrap();
    assert_eq!(found.len() as u64, bytes);
    for (piece, found) in (seed << 32..).zip(found.chunks(PIECE_BYTES)) {
        assert!(seeded_bytes(piece, PIECE_BYTES).starts_with(found), "wrong bytes in {path:?}");
    }
}

/// As another program would, down to the last block.
pub fn fill_drive(drive: &Path) {
    let script = r#"for size in 1M 4k 4k; do
        dd if=/dev/zero of="$1/other" bs=$size oflag=append conv=notrunc || true; sync -f "$1"
    done"#;
    shell(script, &[&drive]).ok();
    assert!(available(drive) < 16 << 10);
}

#[test]
fn ten_fillings_lose_no_capacity() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let pool = small_pool(&Spec::reed_solomon(4, 2), 32);
    let (path, promised) = (pool.path("filling"), available(&pool.mountpoint));
    let (mut fillings, mut peak) = (Vec::new(), 0);
    for round in 0..10 {
        let bytes = fill(&path, round);
        assert!(available(&pool.mountpoint) < promised / 20, "df shows room in a full pool");
        peak = peak.max(stored(&pool));
        if round % 3 == 0 {
            pool.remount();
            verify_filling(&path, round, bytes);
            assert_eq!(pool.status()["health"], "healthy");
        }
        fs::remove_file(&path).unwrap();
        fillings.push(percent(bytes, promised));
    }
    pool.run("gc", &[]).ok();
    let left = percent(stored(&pool), peak);
    println!("df promised {promised} bytes; percent written: {fillings:.1?}; left after gc: {left:.2}%");
    assert!(fillings.iter().all(|&filling| filling >= 85.0 && filling >= fillings[0] - 2.0), "{fillings:?}");
    assert!(left < 2.0);
}

#[test]
fn random_overwrites_at_70_percent_never_run_out() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let pool = small_pool(&Spec::reed_solomon(2, 1), 32);
    let size = available(&pool.mountpoint) as usize;
    let (mut model, noise) = (seeded_bytes(1, size / 10 * 7), seeded_bytes(2, MIB));
    fs::write(pool.path("image"), &model).unwrap();
    let file = File::options().write(true).open(pool.path("image")).unwrap();
    let (mut random, mut written) = (fastrand::Rng::with_seed(3), 0);
    while written < 20 * size {
        let len = 4096 << random.usize(..=5);
        let (at, bytes) =
            (random.usize(..model.len() - len) & !4095, &noise[random.usize(..MIB - len)..][..len]);
        file.write_all_at(bytes, at as u64).unwrap_or_else(|error| panic!("after {written} bytes: {error}"));
        model[at..at + len].copy_from_slice(bytes);
        written += len;
    }
    drop(file);
    let amplification = pool.disk_counters("bytes_written").iter().sum::<u64>() as f64 / 1.5 / written as f64;
    println!("{written} bytes overwritten in a pool of {size}; each was stored {amplification:.1} times");
    pool.remount();
    assert!(fs::read(pool.path("image")).unwrap() == model);
    assert_eq!(pool.status()["health"], "healthy");
}

#[test]
fn a_pool_full_of_small_files_still_deletes_collects_and_mounts() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let pool = small_pool(&Spec::reed_solomon(2, 1), 24);
    let promised = available(&pool.mountpoint);
    let kept = Tree::write(&pool.path("kept"), 1, 20, MIB);
    let name = |number: u64| pool.path(format!("small-{number}"));
    let fill_with = |numbers: std::ops::RangeFrom<u64>, bytes: usize| {
        let attempt = |number| Some((number, fs::write(name(number), seeded_bytes(number, bytes)).err()?));
        let (end, error) = numbers.into_iter().find_map(attempt).unwrap();
        assert_eq!(error.kind(), ErrorKind::StorageFull);
        end
    };
    let count = fill_with(0.., 20_000);
    println!("small files took {:.1}% of what df promised", percent(count * 20_000 + kept.bytes(), promised));
    assert!(percent(count * 20_000 + kept.bytes(), promised) >= 85.0);
    let names = fill_with(count.., 0);

    pool.remount();
    assert_eq!(pool.status()["writable"], true);
    fs::rename(name(0), pool.path("renamed")).unwrap();
    // Every other file, so that no segment dies whole.
    (1..count).step_by(2).chain(count..names).for_each(|number| fs::remove_file(name(number)).unwrap());
    pool.run("gc", &[]).ok();
    assert!(percent(fill(&pool.path("filling"), 1), promised) > 35.0);
    pool.remount();
    kept.verify();
    for number in (2..count).step_by(2) {
        assert!(fs::read(name(number)).unwrap() == seeded_bytes(number, 20_000));
    }
}

#[test]
fn something_else_filling_a_disk_leaves_rm_gc_commits_and_mounting_working() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let pool = small_pool(&Spec::reed_solomon(2, 1), 48);
    let kept = Tree::write(&pool.path("kept"), 1, 50, 2 * MIB);
    Tree::write(&pool.path("doomed"), 2, 50, 16 * MIB);
    let mut late = File::create(pool.path("late")).unwrap();
    fill_drive(&pool.disks[1]);
    wait_until("df shows it", || available(&pool.mountpoint) < MIB as u64);
    assert_eq!(late.write_all(&seeded_bytes(3, 8 * MIB)).unwrap_err().kind(), ErrorKind::StorageFull);
    drop(late);

    // More commits than the reserve has room for, while the other program takes whatever is freed.
    for round in 0..3 {
        for _ in 0..80 {
            let root = File::open(&pool.mountpoint).unwrap();
            root.set_modified(std::time::SystemTime::now()).unwrap();
            root.sync_all().unwrap();
        }
        fill_drive(&pool.disks[1]);
        pool.remount();
        assert_eq!(pool.status()["writable"], true, "in round {round}");
    }
    let before = stored(&pool);
    fs::remove_dir_all(pool.path("doomed")).unwrap();
    pool.run("gc", &[]).ok();
    assert!(stored(&pool) < before - 16 * MIB as u64);

    fs::remove_file(pool.disks[1].join("other")).unwrap();
    wait_until("df shows it", || available(&pool.mountpoint) > 30 * MIB as u64);
    let fresh = Tree::write(&pool.path("fresh"), 4, 20, 8 * MIB);
    pool.wait_for_health("healthy");
    pool.umount();
    pool.drives[0].umount();
    pool.mount();
    kept.verify();
    fresh.verify();
}

#[test]
fn writes_accepted_just_before_a_disk_is_filled_are_kept() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let pool = small_pool(&Spec::reed_solomon(2, 1), 48);
    let mut bytes = 0;
    std::thread::scope(|scope| {
        scope.spawn(|| shell(r#"cat /dev/zero > "$1/other" || true"#, &[&pool.disks[0]]).ok());
        bytes = fill(&pool.path("filling"), 1);
    });
    pool.remount();
    verify_filling(&pool.path("filling"), 1, bytes);
    fs::remove_file(pool.disks[0].join("other")).unwrap();
    pool.run("heal", &[]).ok();
    pool.wait_for_health("healthy");
}

fn on_mixed_drives(spec: &Spec, mebibytes: &[u64]) -> TestPool {
    let mut pool = TestPool::new(spec);
    pool.drives = pool.disks.iter().zip(mebibytes).map(|(disk, &size)| Drive::new(disk, size)).collect();
    pool.init().mounted()
}

#[test]
fn disks_of_mixed_sizes_fill_in_proportion() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let spec = Spec::new("family = 'reed-solomon'\ndata = 2\nparity = 1", &[5]);
    let pool = on_mixed_drives(&spec, &[32, 32, 48, 64, 64]);
    let rooms: Vec<u64> = pool.disks.iter().map(|disk| available(disk)).collect();
    let promised = available(&pool.mountpoint);
    assert!(percent(promised, rooms.iter().sum::<u64>() / 3 * 2) > 85.0);

    let half = Tree::write(&pool.path("half"), 1, 1, promised as usize / 2);
    let shares: Vec<f64> =
        pool.disks.iter().zip(&rooms).map(|(disk, &room)| percent(shard_bytes(disk), room)).collect();
    assert!(shares.iter().all(|share| (share - shares[0]).abs() < 5.0), "{shares:?}");
    let written = percent(half.bytes() + fill(&pool.path("rest"), 2), promised);
    println!(
        "mixed disks, percent full halfway: {shares:.1?}; {written:.1}% of what df promised was written"
    );
    assert!((90.0..105.0).contains(&written));
}

#[test]
fn df_goes_by_the_fullest_cloud() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let pool = on_mixed_drives(&Spec::cauchy(&[(1, 2, 1); 2]), &[24, 24, 24, 64, 64, 64]);
    let promised = available(&pool.mountpoint);
    assert!(promised < 2 * available(&pool.disks[0]));
    assert!((90.0..105.0).contains(&percent(fill(&pool.path("filling"), 1), promised)));
}

#[test]
fn space_comes_back_unasked_beside_a_reader_and_a_crash() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let pool = small_pool(&Spec::reed_solomon(2, 1), 64);
    let mut tree = Tree { root: pool.path("tree"), files: Vec::new() };
    fs::create_dir(&tree.root).unwrap();
    for seed in 0..600 {
        fs::write(tree.root.join(seed.to_string()), seeded_bytes(seed, 60_000)).unwrap();
        tree.files.push((seed.to_string().into(), seed, 60_000));
    }
    let sync = || File::open(&pool.mountpoint).unwrap().sync_all().unwrap();
    sync();
    let full = stored(&pool);
    // The files are held open until all are unlinked, or gc would compact what is about to be deleted.
    let mut held = Vec::new();
    for (name, ..) in tree.files.extract_if(.., |(_, seed, _)| *seed % 4 != 0) {
        held.push(File::open(tree.root.join(&name)).unwrap());
        fs::remove_file(tree.root.join(name)).unwrap();
    }
    drop(held);
    sync();
    let written = || pool.disk_counters("bytes_written").iter().sum::<u64>();
    let before = written();
    wait_until("compaction begins", || written() > before || stored(&pool) != full);
    pool.kill();
    pool.mount();
    wait_until("sparse segments are compacted", || {
        tree.evict().verify();
        percent(stored(&pool), full) < 30.0
    });
    pool.remount();
    tree.verify();
    fs::remove_dir_all(&tree.root).unwrap();
    wait_until("dead segments are deleted", || stored(&pool) == 0);
}
