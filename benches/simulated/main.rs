//! What availability codes and flexible codes gain, through the real store on delayed disks.
//!
//! `cargo bench --bench simulated`. The exit code is 1 if a target is missed.

mod disks;

use std::process::ExitCode;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use stratusfs::code::{Quorum, fixed_latency, flexible_latency};

use self::disks::{DelayedPool, Spindle};

const READ_TIME: Duration = Duration::from_millis(10);
const READERS: usize = 24;
const HOT_TIME: Duration = Duration::from_secs(4);
const HOT_TARGET: f64 = 0.8;

const NODES: usize = 16;
const LAYERS: [Quorum; 2] = [Quorum { nodes: 15, rows: 4 }, Quorum { nodes: 12, rows: 5 }];
const ROW_TIMES: [f64; 8] = [0.0, 0.05, 0.1, 0.15, 3.0 / 17.0, 0.2, 0.3, 0.5];
const STRIPE_BYTES: usize = 60 << 10;
/// The model's time of 1.
const UNIT: Duration = Duration::from_millis(300);
const WARM_UP_TRIALS: usize = 3;
const TRIALS: usize = 30;
const LATENCY_TARGET: f64 = 1.05;

/// Reads a second, when all readers want the same block.
fn hot_reads(availability: usize) -> f64 {
    let code = match availability {
        0 => "family = 'reed-solomon', data = 4, parity = 1".to_owned(),
        t => format!("family = 'availability', data = 4, locality = 2, availability = {t}, global = 1"),
    };
    let pool = DelayedPool::new(&code, 5 + 2 * availability, 64 << 10);
    pool.spindles.iter().for_each(|spindle| spindle.lock().read_time = READ_TIME);
    // As in a pool that is in use, the other data disks have been read too.
    (0..20).for_each(|_| pool.read(64 << 10));
    let (reads, began) = (AtomicU32::new(0), Instant::now());
    let read = || {
        while began.elapsed() < HOT_TIME {
            pool.read(4096);
            reads.fetch_add(1, Relaxed);
        }
    };
    thread::scope(|scope| (0..READERS).for_each(|_| _ = scope.spawn(read)));
    f64::from(reads.into_inner()) / began.elapsed().as_secs_f64()
}

fn hot_block() -> bool {
    println!("{READERS} readers of one block; a disk serves one read at a time, in {READ_TIME:?}\n");
    println!("| t | reads/s | times one disk | target |\n|---|---|---|---|");
    let misses = (0..=2).filter(|&availability| {
        let (reads, target) = (hot_reads(availability), HOT_TARGET * (availability + 1) as f64);
        let ratio = reads * READ_TIME.as_secs_f64();
        println!("| {availability} | {reads:.0} | {ratio:.2} | {target:.1} |");
        ratio < target
    });
    misses.count() == 0
}

/// The mean time to read a stripe, and the time until a whole layer had arrived.
fn stripe_latency(layers: &[Quorum], row_time: f64) -> (f64, f64) {
    let listed: Vec<_> =
        layers.iter().map(|layer| format!("{{data = {}, rows = {}}}", layer.nodes, layer.rows)).collect();
    let code = format!("family = 'flexible-mds', nodes = {NODES}, layers = [{}]", listed.join(", "));
    let (pool, mut rng) = (DelayedPool::new(&code, NODES, STRIPE_BYTES), Rng::with_seed(1));
    let trial = |_| {
        pool.wait_until_idle();
        let (mut delays, began) = ([(); NODES].map(|()| rng.f64()), Instant::now());
        for (spindle, delay) in pool.spindles.iter().zip(delays) {
            *spindle.lock() =
                Spindle { busy_until: began + UNIT.mul_f64(delay), read_time: UNIT.mul_f64(row_time) };
        }
        pool.read(STRIPE_BYTES);
        let taken = began.elapsed().div_duration_f64(UNIT);
        delays.sort_by(f64::total_cmp);
        let satisfied = layers.iter().map(|layer| delays[layer.nodes - 1] + layer.rows as f64 * row_time);
        (taken, satisfied.fold(f64::MAX, f64::min))
    };
    let trials: Vec<_> = (0..WARM_UP_TRIALS + TRIALS).map(trial).collect();
    let sums = trials[WARM_UP_TRIALS..].iter().fold((0.0, 0.0), |sums, one| (sums.0 + one.0, sums.1 + one.1));
    (sums.0 / TRIALS as f64, sums.1 / TRIALS as f64)
}

fn flexible_against_fixed() -> bool {
    println!(
        "\nA stripe from {NODES} disks, each of which delivers its rows after X + rows × t, with X uniform on [0, 1]"
    );
    println!("Means of {TRIALS} reads, in units of {UNIT:?}; every code meets the same delays\n");
    let row = |name: &str, values: [f64; ROW_TIMES.len()]| {
        println!("| {name} | {} |", values.map(|value| format!("{value:.3}")).join(" | "));
    };
    // Side by side, since they mostly sleep.
    let measure = |layers: &[Quorum]| {
        thread::scope(|scope| {
            ROW_TIMES
                .map(|time| scope.spawn(move || stripe_latency(layers, time)))
                .map(|run| run.join().unwrap())
        })
    };
    row("t", ROW_TIMES);
    println!("|{}", "---|".repeat(1 + ROW_TIMES.len()));
    for layer in LAYERS {
        let name = format!("Fixed, {} rows of {}", layer.rows, layer.nodes);
        row(&format!("{name}: model"), ROW_TIMES.map(|time| fixed_latency(NODES, layer, time)));
        let measured = measure(&[layer]);
        row(&format!("{name}: model on these delays"), measured.map(|(_, modelled)| modelled));
        row(&format!("{name}: measured"), measured.map(|(taken, _)| taken));
    }
    row("Flexible: model", ROW_TIMES.map(|time| flexible_latency(NODES, &LAYERS, time)));
    let measured = measure(&LAYERS);
    let ratios = measured.map(|(taken, modelled)| taken / modelled);
    row("Flexible: model on these delays", measured.map(|(_, modelled)| modelled));
    row("Flexible: measured", measured.map(|(taken, _)| taken));
    row(&format!("Flexible: measured over model (target {LATENCY_TARGET})"), ratios);
    println!(
        "\nThe model lets a fixed code take the first disks to answer. The store reads its data disks only."
    );
    ratios.iter().all(|ratio| *ratio <= LATENCY_TARGET)
}

fn main() -> ExitCode {
    if hot_block() & flexible_against_fixed() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
