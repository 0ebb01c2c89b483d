//! Turning the live tree into another: a snapshot that is restored, or a stream that has been received.
//!
//! Such a *transition* takes many transactions, and programs are paused meanwhile. What always holds:
//! - All that can refuse a transition is checked before it begins.
//! - Once it has begun it is in the pool's records, and ends: now, or when the pool next takes writes.
//! - Until then no program changes the tree, and no snapshot is made of it.

mod apply;
mod check;
mod clearing;
mod expiry;
mod intake;
mod staged;
mod survey;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};

use self::apply::apply;
use self::check::{CHANGE_BYTES, Check};
use self::clearing::{clear_staged, empty_spool, forget_stream};
use self::expiry::Expiry;
pub use self::intake::{Intake, Origin};
pub use self::staged::Receipt;
use self::staged::{STAGED_PER_PAGE, Staged, after, staged_from};
use super::comparison::{Change, Comparison, Position, Tree};
use super::error::{Errno, Result};
use super::inode::{load, save};
use super::lifetime::Lifetimes;
use super::likeness::NameChange;
use super::pause::Pass;
use super::snapshots::Snapshots;
use super::tables::Tables;
use super::xattr;
use crate::meta::Transaction;
use crate::meta::eras::MAX_ERA;
use crate::meta::key::{Key, Table};
use crate::meta::records::{Era, Ino, ROOT, SPOOL, SnapshotRecord, Transition};
use crate::meta::snapshots::{self, Snapshot};
use crate::store::{Pacer, Store};

/// One transaction makes no more changes once it logs this much.
const STEP_BYTES: u64 = 16 << 10;

/// Why a transition did not begin.
#[derive(Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// The pool's files are not those of the stream's base, or for a full stream the pool has files.
    Changed,
    NameTaken,
    /// A deleted file that is still open has the number of one of the stream's.
    OpenOrphan,
}

/// A change that is yet to be made, with the staged key that goes once it has been.
type Pending = (Ino, Option<Change>, Option<Key>);

pub struct Transitions {
    tables: Tables,
    store: Arc<Store>,
    lifetimes: Arc<Lifetimes>,
    snapshots: Arc<Snapshots>,
    name_key: [u8; 32],
    /// Held by whoever changes the staged records outside a transition.
    staging: Mutex<()>,
    /// A commit has the record of the transition that is under way.
    has_durable_record: AtomicBool,
    expiry: Expiry,
}

impl Transitions {
    pub(super) fn load(
        tables: Tables,
        store: Arc<Store>,
        (lifetimes, snapshots): (Arc<Lifetimes>, Arc<Snapshots>),
        name_key: [u8; 32],
    ) -> Result<Self> {
        tables.pause.set_halfway(tables.read(|view| Ok(view.transition()?))?.is_some());
        Ok(Self {
            expiry: Expiry::new(tables.clone(), lifetimes.clone()),
            tables,
            store,
            lifetimes,
            snapshots,
            name_key,
            staging: Mutex::default(),
            has_durable_record: true.into(),
        })
    }

    /// For the one mount: `expirer` makes the kernel forget what it has cached of these inodes and names.
    pub fn expire_by(&self, expirer: impl Fn(Vec<Ino>, Vec<NameChange>) + Send + Sync + 'static) {
        self.expiry.expire_by(Box::new(expirer));
    }

    pub fn compare(&self, from: Tree, to: Tree, start: Position) -> Comparison {
        Comparison::new(self.tables.clone(), from, to, start)
    }

    /// Whether programs are being kept waiting.
    pub fn is_pausing(&self) -> bool {
        self.tables.pause.is_on()
    }

    pub fn is_unfinished(&self) -> bool {
        self.tables.pause.is_halfway()
    }

    /// For `status`, if a transition could not be finished.
    pub fn warning(&self) -> Option<String> {
        self.tables.pause.warning()
    }

    /// Whether the live tree is another than this one.
    pub fn has_changed_from(&self, base: &Tree) -> Result<bool> {
        match base {
            Tree::Empty => Ok(self.tables.node(ROOT)?.inode.size > 0),
            _ => self.compare(base.clone(), Tree::Live, Position::default()).finds_any(),
        }
    }

    /// Puts the live tree back as `target` has it. Returns a snapshot of the tree as it was, which is `undo` if
    /// there was none that the schedule spares, or None if the tree was as wanted. `pacer` can stop it only before
    /// it has begun. It fails with `UCLEAN` if a repair has left `target` with files that make no tree.
    pub fn restore(
        &self,
        target: &Snapshot,
        undo: &SnapshotRecord,
        pacer: &Pacer,
    ) -> Result<Option<Snapshot>> {
        self.finish()?;
        if target.record.repaired && !survey::is_whole(&self.tables, &Tree::Of(target.clone()), pacer)? {
            return Err(Errno::UCLEAN.into());
        }
        let mut comparison = self.compare(Tree::Live, Tree::Of(target.clone()), Position::default());
        let mut growth_bytes = 0;
        while let Some(page) = comparison.next_page()? {
            pacer(0)?;
            growth_bytes += page.iter().map(|(_, change)| logged_bytes(change)).sum::<u64>();
        }
        if growth_bytes == 0 {
            return Ok(None);
        }
        self.require_room(growth_bytes)?;
        self.run(self.tables.pause.begin(), |changes| {
            let all = snapshots::all(changes)?;
            let newest =
                all.last().filter(|_| all.iter().any(|each| each.era == target.era)).ok_or(Errno::STALE)?;
            let is_current = snapshots::changed_inodes(changes, newest, None, 0, 1)?.is_empty();
            let will_do = is_current && !newest.record.scheduled && !newest.record.repaired;
            let before = if will_do { newest.clone() } else { add_snapshot(changes, undo)? };
            let transition = Transition { before: Some(before.era), restored: Some((target.era, ROOT)) };
            changes.put(Table::Transition.key(&[]), &transition);
            Ok(Some(before))
        })
    }

    fn require_room(&self, growth_bytes: u64) -> Result<()> {
        self.store.writability.check()?;
        // The journal needs the room again for its checkpoint.
        Ok(self.store.admission.require_journal_room(growth_bytes.saturating_mul(2))?)
    }

    /// Ends a transition that was cut short, and clears away a stream that was being given up.
    pub fn finish(&self) -> Result<()> {
        if self.is_unfinished() {
            let pass = self.tables.pause.begin();
            let finished = self.carry_out()?;
            drop(pass);
            finished.into_iter().for_each(|(before, now)| self.announce(before, now));
        }
        let has_leftovers = self.tables.read(|view| {
            let has_any = |keys| view.scan_bytes(keys, false).next().is_some();
            let has_staged = || has_any(Table::Staged.under(&[])) || has_any(Table::Extent.under(&[SPOOL]));
            Ok(view.get::<()>(&Receipt::key())?.is_none() && has_staged())
        })?;
        match has_leftovers.then(|| self.staging.try_lock()).flatten() {
            Some(_alone) if self.receipt()?.is_none() => clear_staged(&self.tables),
            _ => Ok(()),
        }
    }

    /// Runs the transition that `begin` records. Its end is as of the next commit.
    fn run<T>(&self, pass: Pass, begin: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        self.tables.pause.require_whole()?;
        // Bytes that wait for room must not hold up a transition that has begun.
        self.store.writing.commit()?;
        let begun = self.tables.add(begin)?;
        self.has_durable_record.store(false, Relaxed);
        self.tables.pause.set_halfway(true);
        let finished = self.carry_out()?;
        drop(pass);
        finished.into_iter().for_each(|(before, now)| self.announce(before, now));
        Ok(begun)
    }

    /// Returns the trees before and after, if a transition was recorded.
    fn carry_out(&self) -> Result<Option<(Tree, Snapshot)>> {
        let Some(transition) = self.tables.read(|view| Ok(view.transition()?))? else { return Ok(None) };
        let now = match self.make_all(&transition) {
            Err(error) if error.errno() == Errno::NOSPC => {
                return self.make_removals(&transition).and(Err(error));
            }
            made => made?,
        };
        // Few deletions can be committed ahead of the end, so it must not wait behind bytes that programs write
        // next. If this fails, the changes stand and go into the next commit.
        let _ = self.store.writing.commit();
        self.tables.pause.set_halfway(false);
        let before = transition.before.map(|era| self.snapshot_of(era)).transpose()?.flatten();
        Ok(Some((before.map_or(Tree::Empty, Tree::Of), now)))
    }

    fn make_all(&self, transition: &Transition) -> Result<Snapshot> {
        // On full drives deletions are committed ahead of other changes, and must not pass the record.
        self.store.writing.commit()?;
        self.has_durable_record.store(true, Relaxed);
        match transition.restored {
            Some((era, next)) => self.put_back(transition, era, next),
            None => self.put_staged(),
        }
    }

    /// Makes, out of turn, the changes that only remove. No program may remove anything meanwhile, and deleting the
    /// snapshot from before frees nothing that the live files still have.
    fn make_removals(&self, transition: &Transition) -> Result<()> {
        if !self.has_durable_record.load(Relaxed) {
            return Ok(());
        }
        let removes = |change: &Change| matches!(change, Change::Gone | Change::Entry { now: None, .. });
        let Some((era, next)) = transition.restored else {
            return self.make_staged(|change| change.is_some_and(removes));
        };
        let target = Tree::Of(self.snapshot_of(era)?.ok_or(Errno::STALE)?);
        let mut comparison = self.compare(Tree::Live, target, Position { ino: next, offset: 0 });
        while let Some(page) = comparison.next_page()? {
            let removals = page.into_iter().filter(|(_, change)| removes(change));
            self.make(removals.map(|(ino, change)| (ino, Some(change), None)).collect(), |_, _| ())?;
        }
        Ok(())
    }

    fn snapshot_of(&self, era: Era) -> Result<Option<Snapshot>> {
        Ok(self.snapshots.all()?.into_iter().find(|snapshot| snapshot.era == era))
    }

    fn put_back(&self, transition: &Transition, era: Era, next: Ino) -> Result<Snapshot> {
        let target = self.snapshot_of(era)?.ok_or(Errno::STALE)?;
        let mut comparison =
            self.compare(Tree::Live, Tree::Of(target.clone()), Position { ino: next, offset: 0 });
        while let Some(page) = comparison.next_page()? {
            let changes = page.into_iter().filter(|(_, change)| !change.changes_nothing());
            self.make(changes.map(|(ino, change)| (ino, Some(change), None)).collect(), |changes, ino| {
                let restored = Some((era, ino));
                changes.put(Table::Transition.key(&[]), &Transition { restored, ..transition.clone() });
            })?;
        }
        self.tables.change(|changes| {
            changes.delete(Table::Transition.key(&[]));
            Ok(())
        })?;
        Ok(target)
    }

    fn make_staged(&self, is_wanted: impl Fn(Option<&Change>) -> bool) -> Result<()> {
        let mut from = Key::new();
        loop {
            let pending = |(key, ino, staged)| match staged {
                Staged::Change(change) => (ino, Some(change), Some(key)),
                Staged::Names(_) => (ino, None, Some(key)),
            };
            let mut page: VecDeque<Pending> = self.tables.read(|view| {
                staged_from(view, from.clone())
                    .take(STAGED_PER_PAGE)
                    .map(|staged| Ok(pending(staged?)))
                    .collect()
            })?;
            let Some((.., Some(last))) = page.back() else { return Ok(()) };
            from = after(last);
            page.retain(|(_, change, _)| is_wanted(change.as_ref()));
            self.make(page, |_, _| ())?;
        }
    }

    fn put_staged(&self) -> Result<Snapshot> {
        self.make_staged(|_| true)?;
        empty_spool(&self.tables)?;
        self.tables.change(|changes| {
            let receipt: Receipt = changes.get(&Receipt::key())?.ok_or(crate::meta::Error::Malformed)?;
            changes.delete(Receipt::key());
            changes.delete(Table::Transition.key(&[]));
            Ok(snapshots::add(changes, receipt.snapshot)?)
        })
    }

    /// Makes the changes. `note` is told, in each transaction, the inode that it has come to.
    fn make(&self, mut pending: VecDeque<Pending>, note: impl Fn(&mut Transaction, Ino)) -> Result<()> {
        while let Some(&(first, ..)) = pending.front() {
            let (done, left) = self.tables.change(|changes| {
                note(changes, first);
                for (done, (ino, change, key)) in pending.iter().enumerate() {
                    if changes.logged_bytes().1 >= STEP_BYTES {
                        return Ok((done, None));
                    }
                    if let Some(Change::Inode { now, .. }) = change
                        && self.lifetimes.is_held(*ino)
                        && load(changes, *ino).is_ok_and(|old| old.generation != now.generation)
                    {
                        self.lifetimes.supersede(*ino);
                    }
                    let left = change.as_ref().map(|change| apply(changes, &self.name_key, *ino, change));
                    if let Some(left) = left.transpose()?.flatten() {
                        return Ok((done, Some(left)));
                    }
                    key.iter().for_each(|key| changes.delete(key.clone()));
                }
                Ok((pending.len(), None))
            })?;
            for (ino, change, _) in pending.drain(..done) {
                match change {
                    Some(Change::Gone) => self.lifetimes.orphaned(ino),
                    Some(Change::Inode { .. }) => self.lifetimes.adopted(ino),
                    Some(Change::Entry { name, was: Some(was), now: None }) => {
                        self.expiry.note_removed(NameChange { directory: ino, name, ino: was });
                    }
                    _ => {}
                }
            }
            if let Some((_, change, _)) = pending.front_mut().filter(|_| left.is_some()) {
                *change = left;
            }
        }
        Ok(())
    }

    /// Tells the kernel of all that differs in the inodes that it knows. That waits for requests which the pause
    /// would hold up, so it comes afterwards.
    fn announce(&self, before: Tree, now: Snapshot) {
        // Of these two, one may be new.
        before.snapshot().into_iter().chain([&now]).for_each(|snapshot| self.snapshots.announce(snapshot));
        self.expiry.expire(before, now);
    }
}

/// Receiving.
impl Transitions {
    /// What has arrived of a stream that has not ended. It does not wait for a pause.
    pub fn receipt(&self) -> Result<Option<Receipt>> {
        self.tables.glance(|view| Ok(view.get(&Receipt::key())?))
    }

    pub fn is_receiving(&self) -> bool {
        self.staging.is_locked()
    }

    fn begin_staging(&self) -> Result<MutexGuard<'_, ()>> {
        self.finish()?;
        Ok(self.staging.try_lock().ok_or(Errno::BUSY)?)
    }

    /// Goes on with the stream of this snapshot, or gives up any other and begins it. Fails with `BUSY` while
    /// another is coming in.
    pub fn take_in(&self, snapshot: SnapshotRecord, base: Option<Snapshot>) -> Result<Intake<'_>> {
        let alone = self.begin_staging()?;
        self.snapshots.take_on_feature()?;
        let (position, identity) = (Position::default(), base.as_ref().map(|base| base.record.identity));
        let new = Receipt { base: identity, position, spool_bytes: 0, snapshot };
        let receipt = match self.receipt()? {
            Some(old) if (old.snapshot.identity, old.base) == (new.snapshot.identity, new.base) => old,
            _ => forget_stream(&self.tables).map(|()| new)?,
        };
        let base = base.map_or(Tree::Empty, Tree::Of);
        Ok(Intake::new((&self.tables, &self.store, &self.name_key), base, receipt, alone))
    }

    /// Frees what has arrived of a stream. It works in a full pool, and fails with `BUSY` while more is coming.
    pub fn give_up(&self) -> Result<()> {
        let _alone = self.begin_staging()?;
        forget_stream(&self.tables)
    }

    /// Makes the tree of a stream that has ended the live one, and makes its snapshot. `pacer` can stop that
    /// only before it has begun.
    pub fn conclude(&self, intake: Intake, pacer: &Pacer) -> Result<Option<Obstacle>> {
        let mut check = Check::new(intake.tables, &intake.base);
        while check.step()? {
            pacer(0)?;
        }
        self.require_room(check.growth_bytes)?;
        let pass = self.tables.pause.begin();
        self.lifetimes.reap_orphans()?;
        if let Some(obstacle) = self.obstacle_to(&intake)? {
            return Ok(Some(obstacle));
        }
        self.run(pass, |changes| {
            if changes.totals()?.era > MAX_ERA {
                return Err(Errno::OVERFLOW.into());
            }
            let before = intake.base.snapshot().map(|base| base.era);
            if before.is_none() {
                strip_root(changes)?;
            }
            changes.put(Receipt::key(), &intake.receipt);
            changes.put(Table::Transition.key(&[]), &Transition { before, restored: None });
            Ok(None)
        })
    }

    fn obstacle_to(&self, intake: &Intake) -> Result<Option<Obstacle>> {
        if self.has_changed_from(&intake.base)? {
            return Ok(Some(Obstacle::Changed));
        }
        self.tables.read(|view| {
            for orphan in view.scan(Table::Orphan.under(&[]), false) {
                let ([ino], ()) = orphan?;
                if view.get::<()>(&staged::Part::Inode.key(ino, &[]))?.is_some() {
                    return Ok(Some(Obstacle::OpenOrphan));
                }
            }
            Ok(snapshots::named(view, intake.receipt.snapshot.name.as_bytes())?.map(|_| Obstacle::NameTaken))
        })
    }
}

/// About what a change adds to the journal.
fn logged_bytes(change: &Change) -> u64 {
    match change {
        _ if change.changes_nothing() => 0,
        Change::Entry { name, .. } | Change::Inode { target: name, .. } => CHANGE_BYTES + name.len() as u64,
        Change::Xattr { name, value } => {
            CHANGE_BYTES + (name.len() + value.as_ref().map_or(0, Vec::len)) as u64
        }
        Change::Gone | Change::Bytes { .. } => CHANGE_BYTES,
    }
}

/// Makes a snapshot, with a number after its name if that is taken.
fn add_snapshot(changes: &mut Transaction, record: &SnapshotRecord) -> Result<Snapshot> {
    if changes.totals()?.era > MAX_ERA {
        return Err(Errno::OVERFLOW.into());
    }
    let (mut name, mut number) = (record.name.clone(), 1);
    while snapshots::named(changes, name.as_bytes())?.is_some() {
        number += 1;
        name = format!("{}-{number}", record.name);
    }
    Ok(snapshots::add(changes, SnapshotRecord { name, ..record.clone() })?)
}

/// A full stream starts from nothing, so it does not remove the attributes that an empty pool's root may have.
fn strip_root(changes: &mut Transaction) -> Result<()> {
    let mut root = load(changes, ROOT)?;
    for name in xattr::names(changes, ROOT)? {
        xattr::put(changes, ROOT, &mut root, &name, None)?;
    }
    save(changes, ROOT, &root);
    Ok(())
}
