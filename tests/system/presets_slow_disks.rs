//! The codes that route reads round slow and busy disks, on disks that bindfs holds to a rate.

use std::thread;

use crate::common::observe::{STORED_CELL, Stripe};
use crate::common::{Spec, TestPool, check_route, have, shell, wait_until};

/// With no page cache in the way, so that every read takes its time.
fn slow_down(pool: &TestPool, disk: usize, cells_per_second: u64) {
    let rate = format!("--read-rate={}", cells_per_second * STORED_CELL);
    shell(r#"bindfs -o direct_io "$2" "$1" "$1" -o nonempty"#, &[&pool.disks[disk], &rate]).ok();
}

/// Several readers at once read the first cell again and again. Returns how many reads that made.
fn read_hot_cell(stripe: &Stripe, readers: u64, times: u64) -> u64 {
    thread::scope(|scope| {
        for _ in 0..readers {
            scope.spawn(|| (0..times).for_each(|_| stripe.read(0..1).unwrap()));
        }
    });
    readers * times
}

/// The reads of the first cell that its own disk served, and each of its two repair groups.
fn reads_by_route(pool: &TestPool, stripe: &Stripe) -> [u64; 3] {
    let read = stripe.cells_read(pool);
    assert_eq!([read[3], read[4], read[6], read[8]], [0; 4], "these are in neither group: {read:?}");
    [read[0], read[5], read[7]]
}

#[test]
fn reads_for_a_busy_disk_spread_over_its_repair_groups() {
    if !have(&["root", "fuse", "bindfs"]) {
        return;
    }
    let pool = TestPool::new(&Spec::preset("avail-9", &[9])).init();
    let stripe = Stripe::write(&pool);
    (0..9).for_each(|disk| slow_down(&pool, disk, 60));
    pool.mount();
    let check = |alone| {
        assert_eq!(reads_by_route(&pool, &stripe), [alone, 0, 0], "one reader does not make a disk busy")
    };
    check_route(|| read_hot_cell(&stripe, 1, 10), check, || pool.remount());
    pool.remount();
    let check = |(alone, reads): (u64, u64)| {
        let routes = reads_by_route(&pool, &stripe);
        println!("{reads} reads by route: {routes:?}");
        assert!(routes.iter().all(|&served| served >= reads / 5), "{routes:?}");
        assert!(
            routes.iter().sum::<u64>() <= (alone + reads) * 11 / 10,
            "each read takes one route: {routes:?}"
        );
    };
    check_route(|| (read_hot_cell(&stripe, 1, 10), read_hot_cell(&stripe, 9, 30)), check, || pool.remount());
}

#[test]
fn reads_for_a_slow_disk_spread_over_its_repair_groups() {
    if !have(&["root", "fuse", "bindfs"]) {
        return;
    }
    let pool = TestPool::new(&Spec::preset("avail-9", &[9])).init();
    let stripe = Stripe::write(&pool);
    slow_down(&pool, stripe.disks[0], 10);
    pool.mount();
    let check = |reads: u64| {
        let [own, first, second] = reads_by_route(&pool, &stripe);
        println!("{reads} reads by route: {:?}", [own, first, second]);
        assert!(own < reads / 10 && first.min(second) > reads / 4);
    };
    check_route(|| read_hot_cell(&stripe, 4, 200), check, || pool.remount());
}

#[test]
fn a_flexible_read_ends_with_the_layer_that_the_quick_disks_satisfy() {
    if !have(&["root", "fuse", "bindfs"]) {
        return;
    }
    let pool = TestPool::new(&Spec::preset("flex-mds-4", &[4])).init();
    let stripe = Stripe::write(&pool);
    (0..2).for_each(|node| slow_down(&pool, stripe.disks[node], 3));
    // A row takes a third of a second there. That is too short for the disks to count as stuck, so
    // only the race between the layers can end the read before they deliver their second rows.
    let rows_read = || {
        pool.remount();
        stripe.read(0..stripe.cells).unwrap();
        let mut rows = Vec::new();
        wait_until("the slow disks have delivered a row", || {
            rows = stripe.cells_read(&pool);
            rows[0] > 0 && rows[1] > 0
        });
        println!("rows read from each disk: {rows:?}");
        rows
    };
    // A busy machine may look too late, but no delay can make the slow disks deliver too few rows.
    wait_until("a read ends after the slow disks' first rows", || rows_read() == [1, 1, 3, 3]);
}
