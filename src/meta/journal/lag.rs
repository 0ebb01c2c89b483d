//! The slow disks' copies of the journal, which fall behind while the fast disks alone take the commits.
//!
//! What always holds:
//! - An epoch's first two records are on all of its members. So the slow disks know of every epoch that has
//!   acknowledged anything, and they know its *deciders*, without which its end cannot be told.
//! - A slow disk gets a single record by an append, and more by a whole file that is renamed into place. So
//!   wherever that is cut short, its copy ends at some commit and has no hole. A bucket gets any number by an
//!   append, which there happens whole or not at all.
//! - Another program may fill the slow drives while they rest. Shards are deleted only once they have the journal,
//!   so the live keys never grow by more than their reserves can hold.
//! - A [`Delivery`] runs beside the commits. It never outlasts a change of the members, and whatever it fails
//!   at is done again inside a commit, which alone dismisses disks.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Instant;

use parking_lot::Mutex;

use super::fence::Fence;
use super::history::History;
use super::mirror;
use super::record::JournalFile;
use super::survey;
use crate::disk::{Backend, DiskId, Disks, Lane, Link, PoolId, Ticket};
use crate::meta::commit_id::CommitId;

/// How far the slow disks are behind.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lag {
    /// The last record that they all have.
    pub held: CommitId,
    /// The file of that record, as far as they have it.
    pub file: JournalFile,
    /// None of them has a record with a higher sequence number.
    pub offered: u64,
    /// Since when they have lacked some change to a file, if they lack any.
    pub changed_at: Option<Instant>,
    /// An estimate of how much larger the live keys are than in their journal.
    pub growth_bytes: u64,
    /// The sequence number of the last change to a file.
    last_change: u64,
    /// When a checkpoint made some of the files that they keep needless, and the sequence number then.
    outdated: Option<(Instant, u64)>,
    /// The oldest of the files that they keep.
    oldest_file: Option<CommitId>,
}

impl Lag {
    /// Since when there has been a reason to wake the slow disks: a change to a file, or room to give back.
    pub fn worth_delivering_since(&self) -> Option<Instant> {
        self.changed_at.into_iter().chain(self.outdated.map(|(since, _)| since)).min()
    }

    /// For disks that have all of this history.
    fn behind(history: &History) -> Option<Self> {
        Some(Self {
            held: history.head,
            file: *history.files.last()?,
            offered: history.head.sequence,
            changed_at: None,
            growth_bytes: 0,
            last_change: 0,
            outdated: None,
            oldest_file: history.files.first().map(|file| file.first),
        })
    }

    /// The room that a delivery of this history takes on each of them.
    pub fn lacking_bytes(&self, history: &History) -> u64 {
        let held = |file: &JournalFile| if file.first == self.file.first { self.file.len } else { 0 };
        let lacking = history.files.iter().filter(|file| file.first >= self.file.first);
        lacking.map(|file| file.len.saturating_sub(held(file))).sum()
    }
}

/// Lets the journal stop a delivery that is under way, and void those that have not begun.
#[derive(Default)]
struct Interruptions {
    count: AtomicU64,
    delivering: Mutex<()>,
}

#[derive(Default)]
pub(super) struct Followers {
    lag: Option<Lag>,
    /// The members that lag. One that has been admitted since has the whole history.
    lagging: Vec<DiskId>,
    interruptions: Arc<Interruptions>,
}

impl Followers {
    pub fn lag(&self) -> Option<Lag> {
        self.lag
    }

    /// Notes that the `slow` members will not get the record after the history's head.
    pub fn leave_behind(&mut self, history: &History, slow: impl Iterator<Item = DiskId>) {
        if self.lag.is_none() {
            (self.lag, self.lagging) = (Lag::behind(history), slow.collect());
        }
    }

    /// Notes that the record `head` changed some file, and by how much that made the live keys grow.
    pub fn note_change(&mut self, head: CommitId, growth_bytes: i64) {
        if let Some(lag) = &mut self.lag {
            lag.growth_bytes = lag.growth_bytes.saturating_add_signed(growth_bytes);
            lag.changed_at.get_or_insert_with(Instant::now);
            lag.last_change = head.sequence;
        }
    }

    /// Notes that the record `head` ended a checkpoint.
    pub fn note_checkpoint(&mut self, head: CommitId) {
        if let Some(lag) = &mut self.lag {
            lag.outdated.get_or_insert((Instant::now(), 0)).1 = head.sequence;
        }
    }

    /// Notes that a record has reached every member.
    pub fn note_all_current(&mut self) {
        self.interrupt();
        (self.lag, self.lagging) = (None, Vec::new());
    }

    /// Must come before anything else writes a slow disk's journal.
    pub fn interrupt(&self) {
        self.interruptions.count.fetch_add(1, SeqCst);
        drop(self.interruptions.delivering.lock());
    }

    /// Notes that a disk is about to be given all of the history in another way.
    pub fn release(&mut self, disk: DiskId, head: CommitId) {
        self.interrupt();
        self.lagging.retain(|other| *other != disk);
        self.lag.iter_mut().for_each(|lag| lag.offered = head.sequence);
    }

    /// What those of the `members` lack that lag. None if there is no lag.
    pub fn begin_delivery(
        &mut self,
        disks: &Disks,
        history: &History,
        mut members: Vec<(DiskId, Arc<Link>)>,
        fence: Fence,
    ) -> Option<Delivery> {
        let lag = self.lag.as_mut()?;
        lag.offered = history.head.sequence;
        members.retain(|(id, _)| self.lagging.contains(id));
        Some(Delivery {
            pool: disks.pool,
            history: history.clone(),
            lag: *lag,
            sources: disks.committing_links(),
            targets: members,
            fence,
            began: Instant::now(),
            interruptions: self.interruptions.clone(),
            interruptions_before: self.interruptions.count.load(SeqCst),
        })
    }

    /// Takes note of a delivery that reached all of its disks. Tells whether it still counts.
    pub fn end_delivery(&mut self, delivery: &Delivery, head: CommitId) -> bool {
        let Some(lag) = self.lag.filter(|_| !delivery.is_interrupted()) else { return false };
        let delivered = delivery.head();
        self.lag = Lag::behind(&delivery.history).filter(|_| delivered != head).map(|now| Lag {
            changed_at: (lag.last_change > delivered.sequence).then_some(delivery.began),
            growth_bytes: lag.growth_bytes.saturating_sub(delivery.lag.growth_bytes),
            last_change: lag.last_change,
            outdated: lag.outdated.filter(|(_, sequence)| *sequence > delivered.sequence),
            ..now
        });
        true
    }
}

/// The records that the slow disks lacked at one moment.
pub struct Delivery {
    pool: PoolId,
    history: History,
    lag: Lag,
    sources: Vec<Arc<Link>>,
    targets: Vec<(DiskId, Arc<Link>)>,
    fence: Fence,
    began: Instant,
    interruptions: Arc<Interruptions>,
    interruptions_before: u64,
}

impl Delivery {
    pub(super) fn head(&self) -> CommitId {
        self.history.head
    }

    pub(super) fn last_file(&self) -> Option<JournalFile> {
        self.history.files.last().copied()
    }

    pub(super) fn disks(&self) -> impl Iterator<Item = DiskId> {
        self.targets.iter().map(|(id, _)| *id)
    }

    fn is_interrupted(&self) -> bool {
        self.interruptions.count.load(SeqCst) != self.interruptions_before
    }

    /// Writes to all the disks at once, and returns those that may not have everything.
    pub fn run(&self) -> Vec<DiskId> {
        let (_alone, mut left) = (self.interruptions.delivering.lock(), self.targets.clone());
        let Self { history, lag, fence, .. } = self;
        let is_lacking = |file: &&JournalFile| file.first >= lag.file.first && **file != lag.file;
        for (number, &file) in history.files.iter().filter(is_lacking).enumerate() {
            if self.is_interrupted() || left.is_empty() {
                return self.disks().collect();
            }
            let assembled = survey::assemble(self.pool, history, &self.sources, file);
            if !assembled.is_whole {
                return self.disks().collect();
            }
            let parcel = Parcel {
                file: file.first,
                contents: Arc::new(assembled.contents),
                expected: (number == 0).then_some(lag.file),
                is_expected_listed: history.file(lag.file.first).is_some(),
                is_one_record: history.head.sequence == lag.held.sequence + 1,
            };
            keep_those_that_do(&mut left, |link| {
                let (parcel, own, fence) = (parcel.clone(), link.clone(), *fence);
                link.run(Lane::Sync, move |backend| {
                    Ok(fence.is_held(backend)? && parcel.write(backend, &own)? && fence.is_held(backend)?)
                })
            });
        }
        if history.files.first().map(|file| file.first) != lag.oldest_file && !self.is_interrupted() {
            keep_those_that_do(&mut left, |link| {
                let (kept, own, fence) = (history.files.clone(), link.clone(), *fence);
                link.run(Lane::Sync, move |backend| {
                    let is_held = fence.is_held(backend)?;
                    if is_held {
                        mirror::prune(backend, &kept)?;
                        own.gauge.replenish(backend);
                    }
                    Ok(is_held)
                })
            });
        }
        self.disks().filter(|id| left.iter().all(|(other, _)| other != id)).collect()
    }
}

fn keep_those_that_do(disks: &mut Vec<(DiskId, Arc<Link>)>, start: impl Fn(&Arc<Link>) -> Ticket<bool>) {
    let started: Vec<_> = disks.drain(..).map(|disk| (start(&disk.1), disk)).collect();
    disks.extend(started.into_iter().filter_map(|(call, disk)| call.wait().ok()?.then_some(disk)));
}

/// One file of a delivery.
#[derive(Clone)]
struct Parcel {
    file: CommitId,
    contents: Arc<Vec<u8>>,
    /// For the first file, what the disk must have already. If it does not, it has gone back in time.
    expected: Option<JournalFile>,
    /// If not, an earlier try may have deleted that file.
    is_expected_listed: bool,
    is_one_record: bool,
}

impl Parcel {
    /// Tells whether the disk has the file now.
    fn write(&self, backend: &dyn Backend, link: &Link) -> io::Result<bool> {
        if let Some(expected) = self.expected {
            let path = expected.first.file_path();
            match backend.size(&path) {
                Ok(size) if size < expected.len => return Ok(false),
                Ok(size)
                    if size == expected.len
                        && expected.first == self.file
                        && (self.is_one_record || link.profile.is_bucket) =>
                {
                    let record = self.contents.get(size as usize..).ok_or(ErrorKind::InvalidData)?;
                    link.gauge.write(backend, || backend.append(&path, size, record))?;
                    link.gauge.note_logged(record.len() as u64);
                    return backend.sync(&path).map(|()| true);
                }
                // A file whose inode has gone bad says nothing against the drive, and admission deals with it.
                Err(error) if self.is_expected_listed || error.kind() != ErrorKind::NotFound => {
                    return Ok(false);
                }
                _ => {}
            }
        }
        mirror::put(backend, self.file, &self.contents)
            .inspect(|_| link.gauge.note_logged(self.contents.len() as u64))
    }
}
