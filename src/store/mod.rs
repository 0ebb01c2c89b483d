//! File bytes: packed into stripes, encoded, and appended to one shard on each disk.
//!
//! Locks are taken in this order: `making_room`, `maintenance`, `committing`, the budget, `streams`,
//! a segment's writer, `table`, and then the small ones.

mod block;
mod commit;
mod defragment;
mod fetch;
mod gather;
mod geometry;
mod health;
pub mod inventory;
mod layout;
mod prefetch;
mod read;
mod rebuild;
mod reclaim;
mod relocate;
mod room;
mod safety;
mod segment;
mod shape;
pub mod shard;
mod space;
mod streams;
mod stripes;
mod verify;
mod writer;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Instant;

use parking_lot::{Mutex, RwLock};

use self::health::Assessment;
pub use self::layout::Layout;
pub use self::read::Reader;
pub use self::rebuild::Fate;
pub use self::reclaim::Thrift;
pub use self::room::{Claim, DiskRoom, Room};
pub use self::segment::Segment;
pub use self::shape::{NamedCode, Shape};
pub use self::streams::{LARGE_FILE_BYTES, Stream};
use crate::code::CodeError;
use crate::disk::{DiskId, Disks};
use crate::event::Event;
use crate::meta::journal::Quorum;
use crate::meta::key::Table;
use crate::meta::records::{CodeRecord, PoolRecord, SegmentRecord};
use crate::meta::{self, Meta};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("too many shards are missing or damaged; `stratusfs damaged` names the files")]
    Unreadable {
        /// Bad blocks had a part in it, so neighbouring bytes may be readable.
        bad_blocks: bool,
    },
    #[error("the pool is read-only: {0}")]
    ReadOnly(String),
    #[error("the pool is full; delete files or add disks")]
    NoSpace,
    #[error("too many disks failed to store the data; `stratusfs status` shows which")]
    NotDurable,
    #[error("a copy made now would survive fewer lost disks than its original")]
    LessSafe,
    #[error("it was stopped before the end; run it again to go on")]
    Cancelled,
    #[error("a disk could not be used: {0}")]
    Disk(std::io::Error),
    #[error(transparent)]
    Meta(#[from] meta::Error),
    #[error(transparent)]
    Code(#[from] CodeError),
}

pub type Result<T> = std::result::Result<T, Error>;

impl meta::Failure for Error {
    fn is_index_failure(&self) -> bool {
        matches!(self, Error::Meta(error) if error.is_index_failure())
    }
}

/// Told the bytes of each step of long work. It may rest, or end the work with an error.
pub type Pacer<'a> = dyn Fn(u64) -> Result<()> + 'a;

pub fn unpaced(_: u64) -> Result<()> {
    Ok(())
}

pub struct Store {
    pub disks: Arc<Disks>,
    pub meta: Arc<Meta>,
    /// Held to move, rebuild or delete segments.
    pub maintenance: Mutex<()>,
    commit_wanted: Event,
    is_mounted: AtomicBool,
    last_use: Mutex<Option<Instant>>,
    shape: RwLock<Arc<Shape>>,
    committed_shape: Mutex<Arc<Shape>>,
    codes: Mutex<shape::Codes>,
    table: RwLock<segment::Table>,
    streams: Mutex<streams::Streams>,
    unsaved: Mutex<commit::Unsaved>,
    space: space::Space,
    making_room: Mutex<()>,
    /// The number of the last commit that succeeded.
    committing: Mutex<u64>,
    commits_begun: AtomicU64,
    has_no_room_to_commit: AtomicBool,
    /// File bytes that only memory is sure to have.
    pending_bytes: AtomicU64,
    /// Grows before bytes vanish from where a reader may have found them.
    moves: AtomicU64,
    last_id: Mutex<u64>,
    has_epoch: AtomicBool,
    /// The disks that lack some of the journal, until this mount has an epoch.
    behind: Mutex<BTreeSet<DiskId>>,
    /// Why changes are refused, whatever the disks do.
    closed: Mutex<Option<String>>,
    /// Both as of a count of changes.
    writable: Mutex<Option<(u64, std::result::Result<(), String>)>>,
    assessment: Mutex<Option<((u64, u64), Assessment)>>,
}

impl Store {
    /// For a pool that has no records yet.
    pub fn create(disks: Arc<Disks>, meta: Meta, record: PoolRecord, code: CodeRecord) -> Result<Self> {
        let code = NamedCode::build(record.code, code)?;
        let store = Self::new(disks, meta, record, [(code.number, code.clone())].into(), Default::default())?;
        *store.unsaved.lock() = commit::Unsaved { shape: true, codes: vec![code], ..Default::default() };
        Ok(store)
    }

    pub fn open(disks: Arc<Disks>, meta: Meta) -> Result<Self> {
        let (record, codes, table) = meta.read(|view| {
            let record = view.get(&Table::Pool.key(&[]))?.ok_or(meta::Error::Malformed)?;
            let mut codes = shape::Codes::new();
            for entry in view.scan(Table::Code.under(&[]), false) {
                let ([number], record) = entry?;
                let code = NamedCode::build(number as u32, record)?;
                // A build that made another matrix of the same parameters would write wrong parities.
                if view.get(&Table::Matrix.key(&[number]))? != Some(code.matrix()) {
                    return Err(meta::Error::Malformed.into());
                }
                codes.insert(code.number, code);
            }
            let mut table = segment::Table::default();
            for entry in view.scan(Table::Segment.under(&[]), false) {
                let ([id], record): (_, SegmentRecord) = entry?;
                let code = codes.get(&record.code).filter(|code| Layout::is_plausible(&record, code));
                table.insert(
                    Layout::new(disks.pool, id, record, code.ok_or(meta::Error::Malformed)?.clone()),
                    None,
                );
            }
            Result::Ok((record, codes, table))
        })?;
        Self::new(disks, meta, record, codes, table)
    }

    fn new(
        disks: Arc<Disks>,
        meta: Meta,
        record: PoolRecord,
        codes: shape::Codes,
        table: segment::Table,
    ) -> Result<Self> {
        let code = codes.get(&record.code).ok_or(meta::Error::Malformed)?.clone();
        let shape = Arc::new(Shape::new(record, code, None)?);
        let store = Self {
            disks,
            meta: Arc::new(meta),
            maintenance: Mutex::default(),
            commit_wanted: Event::default(),
            is_mounted: false.into(),
            last_use: Mutex::default(),
            shape: RwLock::new(shape.clone()),
            committed_shape: Mutex::new(shape),
            codes: codes.into(),
            table: table.into(),
            streams: Mutex::default(),
            unsaved: Mutex::default(),
            space: Default::default(),
            making_room: Mutex::default(),
            committing: Mutex::default(),
            commits_begun: 0.into(),
            has_no_room_to_commit: false.into(),
            pending_bytes: 0.into(),
            moves: 0.into(),
            last_id: Mutex::default(),
            has_epoch: false.into(),
            behind: Mutex::default(),
            closed: Mutex::new(Some("it is being opened".into())),
            writable: Mutex::default(),
            assessment: Mutex::default(),
        };
        store.adopt_shape();
        Ok(store)
    }

    /// Begins this mount's first epoch. Segment numbers rest on it, so nothing is written before.
    pub fn open_for_writing(&self) -> Result<()> {
        let alone = self.committing.lock();
        self.renew_limits(0);
        self.meta.commit(Vec::new(), &*self.shape())?;
        self.has_epoch.store(true, SeqCst);
        *self.closed.lock() = None;
        drop(alone);
        self.tend_reserves();
        self.disks.note_change();
        Ok(())
    }

    pub fn close_for_writing(&self, reason: String) {
        *self.closed.lock() = Some(reason);
        self.disks.note_change();
    }

    /// Signalled when the buffers are full, or the store has records of its own to commit.
    pub fn commit_wanted(&self) -> &Event {
        &self.commit_wanted
    }

    pub fn has_epoch(&self) -> bool {
        self.has_epoch.load(SeqCst)
    }

    /// The disks that the journal is being written to.
    pub fn members(&self) -> Vec<DiskId> {
        let mut members = self.meta.summary().members;
        members.retain(|id| self.disks.get(*id).is_some_and(|disk| disk.sound_link().is_some()));
        members
    }

    fn check_online(&self) -> std::result::Result<(), String> {
        self.shape().check(&Vec::from_iter(self.online_disks()))
    }

    fn check_quorum(&self) -> Result<()> {
        self.check_online().map_err(Error::ReadOnly)
    }

    /// Whether a change made now could be committed.
    pub fn check_writable(&self) -> Result<()> {
        let changes = self.disks.changes();
        let cached = self.writable.lock().clone().filter(|(seen, _)| *seen == changes);
        let verdict = cached.map(|(_, verdict)| verdict).unwrap_or_else(|| {
            let verdict = match self.closed.lock().clone().or_else(|| self.meta.failure()) {
                Some(reason) => Err(reason),
                None if self.meta.summary().is_out_of_room => self.check_online(),
                None => self.shape().check(&self.members()),
            };
            *self.writable.lock() = Some((changes, verdict.clone()));
            verdict
        });
        verdict.map_err(Error::ReadOnly)
    }
}
