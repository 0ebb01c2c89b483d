//! Streaks of small commits, whose bytes the journal carries, and whose records overwrite filler.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use stratusfs::config::Config;
use stratusfs::fs::{NewNode, Privileges};
use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::meta::home::MemoryHome;
use stratusfs::meta::journal::survey::Survey;
use stratusfs::meta::records::{Ino, ROOT};
use stratusfs::pool::repair::Repair;
use stratusfs::pool::report::Health;
use stratusfs::pool::{Host, OpenOptions, Pool};

use crate::clock;
use crate::contents::Bytes;
use crate::drive::PAGE;
use crate::gaps::{ends_within, machine_with};
use crate::machine::SimulatedMachine;
use crate::operation::{Operation, Place, chance, pick, up_to_bits};
use crate::simulation::Simulation;
use crate::stories::{open, pool_of, write};

/// This many small commits come before the first that is carried.
const LEAD_IN: usize = 8;
const LINE: usize = 1000;

impl Simulation {
    /// Appends to a log and syncs, with other things in between once the bytes are being carried.
    pub fn streak(&mut self) {
        let new = NewNode { mode: libc::S_IFREG, ..NewNode::default() };
        let create = Operation::Create { place: Place(ROOT, b"log"), new, keep_open: false };
        self.attempt(&create, self.may_be_full());
        let Some(&ino) = self.model.nodes[&ROOT].entries.get(&b"log"[..]) else { return };
        (0..LEAD_IN).for_each(|_| self.log_a_line(ino));
        if chance(&mut self.rng, 30) {
            self.machine.lock().halt_after = Some(up_to_bits(&mut self.rng, 8));
        }
        let overwrites = self.machine.lock().overwrites;
        for _ in 0..self.rng.u8(2..14) {
            self.log_a_line(ino);
            if self.machine.lock().overwrites > overwrites {
                self.note("a record overwrites filler");
            }
            if chance(&mut self.rng, 10) {
                self.operate();
            }
        }
        if carried_bytes(&self.pool()) > 0 {
            let sequels: [(_, fn(&mut Self)); 7] = [
                ("a crash", Self::crash),
                ("a fault", Self::disturb),
                ("a job", Self::run_job),
                ("drives away", Self::pack_with_drives_away),
                ("a squeeze", Self::squeeze),
                ("a cashed margin", Self::cash_margin),
                ("packing", Self::pack),
            ];
            let (name, sequel) = pick(&mut self.rng, &sequels);
            self.note(&format!("carried bytes meet {name}"));
            sequel(self);
        }
    }

    fn log_a_line(&mut self, ino: Ino) {
        let Some(node) = self.model.nodes.get(&ino) else { return };
        let (end, len) = (node.attributes.size, 1 + up_to_bits(&mut self.rng, 13) as usize);
        let offset = if chance(&mut self.rng, 80) { end } else { self.rng.u64(..=end) };
        let write = Operation::Write(ino, offset, Bytes::random(&mut self.rng, len), Privileges::Keep);
        self.attempt(&write, self.may_be_full());
        self.sync();
    }

    fn pack_with_drives_away(&mut self) {
        self.send_drives_away();
        self.pack();
    }

    fn pack(&mut self) {
        let packed = self.keeping_protection(|this| this.pool().store.moving.pack());
        assert!(packed.is_ok() || !self.must_be_writable(), "packing failed: {packed:?}");
    }
}

fn carried_bytes(pool: &Pool) -> u64 {
    pool.meta.read(|view| view.carried_segments()).unwrap().values().sum()
}

/// Each line is made of its number.
fn lines(count: usize) -> Vec<u8> {
    (0..count).flat_map(|number| [number as u8; LINE]).collect()
}

fn log(pool: &Pool) -> Vec<u8> {
    pool.fs.read(pool.fs.resolve(b"log").unwrap().ino, 0, 1 << 20).unwrap().to_vec()
}

fn append_line(pool: &Pool) {
    let node = pool.fs.resolve(b"log").unwrap();
    let line = [(node.inode.size as usize / LINE) as u8; LINE];
    pool.fs.write(node.ino, node.inode.size, &line, Privileges::Keep).unwrap();
    pool.fs.sync().unwrap();
}

/// A mounted pool with a log of so many lines, each of which was synced.
fn logging(count: usize) -> (SimulatedMachine, Config, Arc<Pool>) {
    clock::restart();
    let (machine, config) = pool_of("rs-4-2", 6, 256 << 20);
    // The fourth drive cannot overwrite, so both kinds are met.
    let pool = open(&machine, &config);
    write(&pool, "log", &lines(1));
    (1..count).for_each(|_| append_line(&pool));
    (machine, config, pool)
}

fn keep_only(machine: &SimulatedMachine, bays: &[usize]) {
    machine
        .lock()
        .bays
        .iter_mut()
        .enumerate()
        .for_each(|(number, bay)| bay.is_mounted = bays.contains(&number));
}

#[test]
fn a_short_streak_leaves_the_pool_as_the_first_release_would() {
    let (_, _, pool) = logging(LEAD_IN);
    clock::advance(Duration::from_secs(11));
    (0..LEAD_IN).for_each(|_| append_line(&pool));
    assert!(pool.meta.features().is_empty());
    append_line(&pool);
    assert!(!pool.meta.features().is_empty() && carried_bytes(&pool) == LINE as u64);
}

#[test]
fn a_commit_in_a_streak_is_one_write_and_one_sync_on_each_drive() {
    let (machine, _, pool) = logging(LEAD_IN + 4);
    let before = machine.lock().clone();
    append_line(&pool);
    let after = machine.lock().clone();
    assert!(before.bays.iter().zip(&after.bays).all(|(before, after)| after.writes == before.writes + 2));
    assert_eq!(after.overwrites, before.overwrites + 5);
}

#[test]
fn a_power_cut_in_a_streak_or_in_packing_loses_no_synced_line() {
    for writes in (0..).step_by(5) {
        let ((machine, config, pool), mut synced) = (logging(LEAD_IN), LEAD_IN);
        let has_ended = ends_within(&machine, writes, || {
            for _ in 0..4 {
                append_line(&pool);
                synced += 1;
            }
            assert_eq!(pool.store.moving.pack().unwrap(), 4 * LINE as u64);
        });
        let mut rng = Rng::with_seed(writes.into());
        machine.lock().bays.iter_mut().for_each(|bay| bay.drive.lose_power(&mut rng));
        let pool = open(&machine, &config);
        assert!([lines(synced), lines(synced + 1)].contains(&log(&pool)), "after {writes} writes");
        assert!(
            pool.status().disks.iter().all(|disk| disk.checksum_errors == 0),
            "a torn record is no damage"
        );
        pool.close().unwrap();
        assert_eq!(carried_bytes(&open(&machine, &config)), 0, "an unmount packs");
        if has_ended {
            return assert!(writes > 100);
        }
    }
}

#[test]
fn bytes_stay_in_the_journal_while_a_disk_is_away() {
    let (machine, config, pool) = logging(LEAD_IN + 4);
    keep_only(&machine, &[0, 1, 2, 3]);
    // The pool learns that the disks have gone only while it writes the copies.
    assert_eq!(pool.store.moving.pack().unwrap(), 0);
    jobs::gc(&Runner::new(&pool), &Progress::default()).unwrap();
    pool.close().unwrap();

    keep_only(&machine, &[5]);
    let alone = open(&machine, &config);
    let carried = alone.fs.read(alone.fs.resolve(b"log").unwrap().ino, (LEAD_IN * LINE) as u64, 1 << 20);
    assert!(carried.unwrap()[..] == lines(LEAD_IN + 4)[LEAD_IN * LINE..]);

    keep_only(&machine, &[0, 1, 2, 3, 4, 5]);
    let pool = open(&machine, &config);
    assert_eq!(pool.explain("log".as_ref()).unwrap().segments[1].code, "journal");
    assert_eq!(pool.store.moving.pack().unwrap(), 4 * LINE as u64);
    assert!(carried_bytes(&pool) == 0 && log(&pool) == lines(LEAD_IN + 4));
}

#[test]
fn what_is_carried_is_bounded_and_goes_with_its_file() {
    let (_, _, pool) = logging(LEAD_IN);
    let (ino, most) = (pool.fs.resolve(b"log").unwrap().ino, pool.meta.most_carried_bytes());
    for _ in 0..most / 60_000 + 3 {
        pool.fs.write(ino, 0, &[7; 60_000], Privileges::Keep).unwrap();
        pool.fs.write(ino, pool.fs.node(ino).unwrap().inode.size, b"end", Privileges::Keep).unwrap();
        pool.fs.sync().unwrap();
    }
    assert!((most - 60_000..=most).contains(&carried_bytes(&pool)));
    pool.fs.release(ino, 1);
    pool.fs.remove(ROOT, b"log", false).unwrap();
    pool.fs.finish_leftovers().unwrap();
    pool.fs.sync().unwrap();
    assert_eq!(carried_bytes(&pool), 0);
}

#[test]
fn a_drive_that_goes_back_in_time_within_its_filler_is_noticed_and_caught_up() {
    let notices: [fn(&Pool); 3] = [append_line, Pool::look_for_reverts, |pool| {
        pool.meta.with_journal(|journal| journal.roll(&*pool.store.segments.shape())).unwrap();
    }];
    for notice in notices {
        let (machine, config, pool) = logging(LEAD_IN + 4);
        let old = machine.lock().bays[0].drive.clone();
        append_line(&pool);
        assert_eq!(machine.lock().bays[0].drive.used_bytes(), old.used_bytes(), "no length shows it");
        machine.lock().bays[0].drive = old;
        notice(&pool);
        assert_eq!(pool.meta.summary().members.len(), 5);
        pool.adopt_disks();
        pool.inspect_disks();
        pool.fs.sync().unwrap();
        assert_eq!(pool.status().health, Health::Healthy);
        keep_only(&machine, &[0, 1, 2, 3]);
        let copy = machine_with(&machine.lock());
        assert!(log(&open(&copy, &config)) == log(&pool));
    }
}

#[test]
fn a_takeover_notices_a_record_that_went_into_filler_after_its_survey() {
    let (machine, config, pool) = logging(LEAD_IN + 4);
    // A stray file hides the one that is being written to from a look at the newest name.
    let newest = machine.lock().bays[0].drive.newest_journal_file();
    let stray = format!("{}/ffffffff-000000000001-0000000000000001", newest.rsplit_once('/').unwrap().0);
    machine.lock().bays[0].drive.create(&stray).unwrap();
    let host = Host { machine: Arc::new(machine.clone()), home: Arc::<MemoryHome>::default() };
    let rival = Pool::open_on(&host, &config, OpenOptions { read_only: true, force: false }).unwrap();
    let id = rival.store.segments.shape().record.disks[0].id;
    let link = rival.disks.online_link(id).unwrap();
    let survey = Survey::start(rival.disks.pool, &link).wait().unwrap();
    append_line(&pool);
    assert!(rival.meta.with_journal(|journal| journal.take_over(&[(id, link, &survey)])).is_err());
}

#[test]
fn a_lost_record_costs_only_the_line_that_it_carried() {
    let (machine, config, pool) = logging(LEAD_IN + 3);
    let file = pool.meta.with_journal(|journal| *journal.history.files.last().unwrap());
    (0..3).for_each(|_| append_line(&pool));
    for bay in &mut machine.lock().bays {
        let newest = bay.drive.newest_journal_file();
        bay.drive.tamper(&newest, |bytes| bytes[file.len as usize..][..PAGE].fill(0));
    }
    let host = || Host { machine: Arc::new(machine.clone()), home: Arc::<MemoryHome>::default() };
    let report = Repair::plan(&|options| Pool::open_on(&host(), &config, options)).unwrap().carry_out(false);
    assert_eq!(report.unwrap().lost_commits, 1);

    let pool = open(&machine, &config);
    let ino = pool.fs.resolve(b"log").unwrap().ino;
    for number in 0..LEAD_IN + 6 {
        let line = pool.fs.read(ino, (number * LINE) as u64, LINE).ok().map(|line| line.to_vec());
        assert_eq!(line, (number != LEAD_IN + 3).then(|| vec![number as u8; LINE]), "line {number}");
    }
    assert_eq!(pool.fs.usage().unwrap().live_bytes, ((LEAD_IN + 6) * LINE) as u64);
}

#[test]
fn a_sync_takes_only_a_short_step_of_a_checkpoint() {
    clock::restart();
    let (machine, config) = pool_of("mirror-2", 2, 4 << 30);
    let pool = open(&machine, &config);
    let ino = write(&pool, "log", &lines(1));
    for number in 0..100 {
        let new = NewNode { mode: libc::S_IFLNK, target: &[b'x'; 4000], ..NewNode::default() };
        pool.fs.create(ROOT, Some(format!("{number}").as_bytes()), new).unwrap();
    }
    pool.fs.sync().unwrap();
    let journal_bytes = || pool.meta.with_journal(|journal| journal.history.bytes());
    let before = journal_bytes();
    pool.meta.request_checkpoint();
    pool.fs.write(ino, 0, b"new", Privileges::Keep).unwrap();
    pool.fs.sync().unwrap();
    assert!((64 << 10..100 << 10).contains(&(journal_bytes() - before)));

    // gc finishes that checkpoint, and another would gain nothing.
    let oldest_after_gc = || {
        jobs::gc(&Runner::new(&pool), &Progress::default()).unwrap();
        pool.meta.with_journal(|journal| journal.history.files[0].first)
    };
    assert_eq!(oldest_after_gc(), oldest_after_gc());
    assert!(!pool.meta.summary().checkpoint_due);
}
