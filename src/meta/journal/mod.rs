//! The metadata's log, mirrored on every online disk.
//!
//! The disks that it is being written to are its *members*. Whenever they change, an epoch begins,
//! in a new file. A record that failed on any member is never built on: it is written again in the
//! next epoch. See [`history`] for what follows from that.

mod admission;
mod fence;
pub mod history;
mod mirror;
pub mod record;
mod rewrite;
mod scrub;
pub mod survey;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub use self::admission::copy_ahead;
use self::fence::Fence;
use self::history::{History, MAX_EPOCHS};
pub use self::record::CommitId;
use self::record::{Header, JournalFile, Opening};
use super::home::{Home, Witness};
use super::{Error, Result, encode};
use crate::disk::{
    DiskId, Disks, JOURNAL_FOLDER, Lane, Link, is_confined_to_file, is_file_damage, is_out_of_room,
};
use crate::text::escape_path;

const MEASUREMENT_WAIT: Duration = Duration::from_millis(100);

/// Decides whether these disks are enough to commit on.
pub trait Quorum {
    /// The reason, if they are not.
    fn check(&self, members: &[DiskId]) -> std::result::Result<(), String>;
    fn is_majority(&self, members: &[DiskId]) -> bool;
}

pub struct Journal {
    disks: Arc<Disks>,
    home: Arc<dyn Home>,
    pub history: History,
    members: Vec<(DiskId, Arc<Link>)>,
    /// Who they were when the present epoch began; nobody before our first.
    epoch_members: Vec<DiskId>,
    epoch_due: bool,
    /// The state directory has not recorded the present epoch yet.
    witness_due: bool,
    highest_epoch: u64,
    fence: Fence,
    superseded: bool,
    /// Some file is on no disk, so only a checkpoint can make the journal whole again.
    pub has_gaps: bool,
    /// This disk has deleted its copy to make room for a new one, and no record has been written since.
    gave_up_its_copy: Option<DiskId>,
    /// The size of the live keys that the last opening gave.
    live_bytes_recorded: u64,
}

impl Journal {
    pub fn new(disks: Arc<Disks>, home: Arc<dyn Home>, history: History) -> Self {
        let witnessed = home.witness().filter(|witness| witness.pool == disks.pool);
        let highest_epoch = history.head.epoch.max(witnessed.map_or(0, |witness| witness.acknowledged.epoch));
        Self {
            disks,
            home,
            fence: Fence::new(history.settled.epoch),
            live_bytes_recorded: history.live_bytes,
            gave_up_its_copy: None,
            history,
            members: Vec::new(),
            epoch_members: Vec::new(),
            epoch_due: true,
            witness_due: false,
            highest_epoch,
            superseded: false,
            has_gaps: false,
        }
    }

    pub fn member_ids(&self) -> Vec<DiskId> {
        self.members.iter().filter(|(_, link)| link.is_sound()).map(|(id, _)| *id).collect()
    }

    fn member_links(&self) -> Vec<Arc<Link>> {
        self.members.iter().map(|(_, link)| link.clone()).filter(|link| link.is_sound()).collect()
    }

    pub fn is_epoch_due(&self) -> bool {
        self.epoch_due || self.members.iter().any(|(_, link)| !link.is_sound())
    }

    pub fn dismiss(&mut self, id: DiskId) {
        self.epoch_due |= self.members.extract_if(.., |(member, _)| *member == id).count() > 0;
    }

    /// Repeats `write`, each time in a new epoch without the disks that failed, until it succeeds.
    fn persist(
        &mut self,
        quorum: &dyn Quorum,
        mut write: impl FnMut(&mut Self) -> Result<bool>,
    ) -> Result<()> {
        let mut may_readmit = true;
        loop {
            self.epoch_due = self.is_epoch_due();
            self.members.retain(|(_, link)| link.is_sound());
            if self.superseded {
                return Err(Error::Superseded);
            }
            if let Err(reason) = quorum.check(&self.member_ids()) {
                if !std::mem::take(&mut may_readmit) {
                    return Err(Error::NoQuorum(reason));
                }
                self.readmit(quorum);
            } else if self.epoch_due {
                let first = self.begin_epoch();
                self.epoch_due = false;
                if self.open_file(first, self.history.files.clone(), self.history.live_bytes) {
                    self.epoch_members = self.members.iter().map(|(id, _)| *id).collect();
                    self.witness_due = true;
                }
            } else {
                self.witness_epoch(quorum)?;
                if write(self)? {
                    return Ok(());
                }
            }
        }
    }

    /// A majority overlaps every half, so only an epoch of exactly half depends on the witness.
    fn witness_epoch(&mut self, quorum: &dyn Quorum) -> Result<()> {
        if self.witness_due {
            match self.save_witness() {
                Err(error) if !quorum.is_majority(&self.member_ids()) => return Err(error),
                _ => self.witness_due = false,
            }
        }
        Ok(())
    }

    pub fn save_witness(&self) -> Result<()> {
        if self.epoch_members.is_empty() {
            return Ok(());
        }
        let members = self.epoch_members.clone();
        let witness = Witness { pool: self.disks.pool, acknowledged: self.history.settled, members };
        self.home.save_witness(&witness).map_err(Error::Index)
    }

    /// Returns once the batch is durable on every member.
    pub fn append(&mut self, batch: &[u8], file_limit_bytes: u64, quorum: &dyn Quorum) -> Result<()> {
        self.persist(quorum, |journal| {
            if journal.history.files.last().is_none_or(|file| file.len >= file_limit_bytes)
                && !journal.open_file(
                    journal.next_id(),
                    journal.history.files.clone(),
                    journal.history.live_bytes,
                )
            {
                return Ok(false);
            }
            let file = *journal.history.files.last().ok_or(Error::Malformed)?;
            let len = journal.write(file, journal.next_id(), batch);
            if let (Some(len), Some(file)) = (len, journal.history.files.last_mut()) {
                file.len = len;
            }
            Ok(len.is_some())
        })
    }

    /// Begins a new file, and returns its name.
    pub fn roll(&mut self, quorum: &dyn Quorum) -> Result<CommitId> {
        self.persist(quorum, |journal| {
            Ok(journal.open_file(
                journal.next_id(),
                journal.history.files.clone(),
                journal.history.live_bytes,
            ))
        })?;
        Ok(self.history.head)
    }

    /// Deletes the files before `first`. Every live key must have been logged since.
    pub fn drop_before(&mut self, first: CommitId, live_bytes: u64, quorum: &dyn Quorum) -> Result<()> {
        self.persist(quorum, |journal| {
            let kept = journal.history.files.iter().filter(|file| file.first >= first).copied().collect();
            Ok(journal.open_file(journal.next_id(), kept, live_bytes))
        })?;
        let prune = |link: &Arc<Link>| {
            let kept = self.history.files.clone();
            let own = link.clone();
            link.run(Lane::Sync, move |backend| {
                mirror::prune(backend, &kept).map(|()| own.gauge.replenish(backend))
            })
        };
        for pruning in self.member_links().iter().map(prune).collect::<Vec<_>>() {
            let _ = pruning.wait();
        }
        self.disks.measure(MEASUREMENT_WAIT);
        Ok(())
    }

    fn next_id(&self) -> CommitId {
        CommitId { sequence: self.history.head.sequence.saturating_add(1), ..self.history.head }
    }

    /// Takes a new epoch's number, and returns its first commit.
    fn begin_epoch(&mut self) -> CommitId {
        self.highest_epoch = self.highest_epoch.saturating_add(1);
        CommitId { epoch: self.highest_epoch, nonce: fastrand::u64(..), ..self.next_id() }
    }

    /// The list of epochs for the opening of the file `first`.
    fn epochs_with(&self, first: CommitId) -> Vec<CommitId> {
        let mut epochs = self.history.epochs.clone();
        if first.epoch != self.history.head.epoch {
            epochs.push(first);
            epochs.drain(..epochs.len().saturating_sub(MAX_EPOCHS));
        }
        epochs
    }

    /// By how much the live keys have shrunk since an opening last gave their size.
    pub fn live_bytes_dropped(&self) -> u64 {
        self.live_bytes_recorded.saturating_sub(self.history.live_bytes)
    }

    fn open_file(&mut self, first: CommitId, files: Vec<JournalFile>, live_bytes: u64) -> bool {
        let opening = Opening { epochs: self.epochs_with(first), files, live_bytes };
        let Some(len) = self.write(JournalFile { first, len: 0 }, first, &encode(&opening)) else {
            return false;
        };
        let history = &mut self.history;
        Opening { epochs: history.epochs, files: history.files, live_bytes: history.live_bytes } = opening;
        history.files.push(JournalFile { first, len });
        self.live_bytes_recorded = live_bytes;
        true
    }

    /// Appends one record on every member, and returns the file's new length if all have it.
    fn write(&mut self, file: JournalFile, id: CommitId, payload: &[u8]) -> Option<u64> {
        let header = Header { id, previous: self.history.head_checksum, settled: self.history.settled };
        let (bytes, checksum) = record::encode(self.disks.pool, file.first, file.len, &header, payload);
        let (bytes, fence) = (Arc::new(bytes), self.fence);
        let start = |(_, link): &(DiskId, Arc<Link>)| {
            let (bytes, path, own) = (bytes.clone(), file.first.file_path(), link.clone());
            link.run(Lane::Sync, move |backend| {
                let written = own
                    .gauge
                    .write(backend, || {
                        if file.len == 0 {
                            backend.create(&path)?;
                        }
                        backend.append(&path, file.len, &bytes)
                    })
                    .and_then(|()| backend.sync(&path))
                    .and_then(|()| if file.len == 0 { backend.sync_folder(JOURNAL_FOLDER) } else { Ok(()) });
                // A file whose inode has gone bad says nothing against the drive. The next epoch leaves it behind.
                let written = written.map_err(|error| match backend.size(&path) {
                    Err(unreadable) if file.len > 0 && is_confined_to_file(backend, &unreadable) => {
                        std::io::Error::new(std::io::ErrorKind::InvalidData, error)
                    }
                    _ => error,
                });
                // A newer writer may have deleted our file, which is no damage.
                match fence.is_held(backend) {
                    Ok(false) => Ok(false),
                    held => written.and(held),
                }
            })
        };
        let writes: Vec<_> = self.members.iter().map(start).collect();
        let mut everywhere = true;
        for ((id, link), write) in self.members.clone().into_iter().zip(writes) {
            match write.wait() {
                Ok(true) => {
                    link.gauge.note_logged(bytes.len() as u64);
                    continue;
                }
                Ok(false) => self.superseded = true,
                Err(error) if is_out_of_room(&error) => {
                    log::warn!("{} has no room for the journal", escape_path(&link.path));
                }
                Err(error) if link.is_sound() => {
                    log::warn!("the journal on {} needs repair: {error}", escape_path(&link.path));
                    link.counters.checksum_errors.fetch_add(is_file_damage(&error).into(), Relaxed);
                }
                Err(_) => {}
            }
            everywhere = false;
            self.dismiss(id);
        }
        if everywhere {
            (self.history.head, self.history.settled, self.history.head_checksum) = (id, id, checksum);
            (self.history.unsettled_record, self.gave_up_its_copy) = (None, None);
            self.fence.settled_epoch = header.settled.epoch;
        }
        everywhere.then_some(file.len + bytes.len() as u64)
    }
}

/// The disks to read the journal from, the quickest first.
pub fn sources(disks: &Disks) -> Vec<Arc<Link>> {
    let mut links = disks.sound_links();
    links.sort_by_cached_key(|link| (!link.is_online(), disks.pace(link)));
    links
}
