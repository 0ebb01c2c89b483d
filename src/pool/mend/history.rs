//! Mending what the snapshots see, once the live files are whole.
//!
//! A snapshot is never given up for a lost record. Each of its files is checked against its inode as a live one
//! is: lost bytes fail to read, and whatever else is amiss is reported under the snapshot's name.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::contents::MOST_MARKED_BYTES;
use super::mender::Mender;
use super::problem::Problem;
use super::segments::{Segments, VOID_BYTES};
use super::tables::{Row, Tables};
use crate::disk::PoolId;
use crate::meta::eras::{self, FILE_TABLES};
use crate::meta::extents::{Mapping, Version};
use crate::meta::key::{self, Key, Table};
use crate::meta::records::{Entry, Era, Extent, Ino, Inode, ROOT, SnapshotRecord, Time, Totals};
use crate::meta::{Error, Result, decode, encode};

/// A record of a file, live or in the history.
struct Record {
    table: Table,
    key: Key,
    value: Vec<u8>,
    birth: Era,
    last: Option<Era>,
}

impl Record {
    fn new(table: Table, key: Key, value: Vec<u8>) -> Result<Self> {
        let last = key::parse(&key).filter(|_| Table::History.has(&key)).map(|([_, _, last], _)| last);
        Ok(Self { table, birth: eras::birth_of(table, &value)?, last, key, value })
    }

    /// What tells the record from its file's others in the same table.
    fn rest(&self) -> &[u8] {
        let rest = match self.last {
            None => key::parse::<1>(&self.key).map(|(_, rest)| rest),
            Some(_) => key::parse::<3>(&self.key).map(|(_, rest)| rest),
        };
        rest.unwrap_or_default()
    }

    /// The positions, among these snapshots, of those that see the record.
    fn seen_by(&self, snapshots: &[Era]) -> Range<usize> {
        let end = self.last.map_or(snapshots.len(), |last| snapshots.partition_point(|era| *era <= last));
        snapshots.partition_point(|era| *era < self.birth)..end
    }
}

/// The live ones come first in each table, and then those of the history by their `last`.
fn records_of(tables: Tables, table: Table, ino: Ino) -> Result<Vec<Record>> {
    let ranges = [table.under(&[ino]), Table::History.under(&[table as u64, ino])];
    let entries = ranges.into_iter().flat_map(|keys| tables.0.range(keys, false));
    entries
        .map(|entry| entry.map_err(Error::Index).and_then(|(key, value)| Record::new(table, key, value)))
        .collect()
}

/// Makes the table of snapshots agree with the history, and returns an era after all that have been used.
///
/// A snapshot whose own record was lost gets a new one. Every snapshot gets a new identity, since its copy in
/// another pool may differ from it now, and must not serve as the base of a stream. That copy may be repaired
/// too, so the identity also follows from the pool and the time.
pub fn mend_snapshots(tables: Tables, PoolId(pool): PoolId, last_ino: Ino) -> Result<Era> {
    let time = Time::now();
    let identity_of = |era: Era| blake3::hash(&encode(&(pool, time, era))).as_bytes().as_chunks().0[0];
    let mut era = tables.get::<Totals>(&Table::Totals.key(&[]))?.map_or(0, |totals| totals.era);
    let mut lasts = BTreeSet::new();
    for row in tables.all::<3, ()>(Table::History) {
        let [_, ino, last] = row?.numbers;
        tables.put(&Table::Changed.key(&[last, ino]), &())?;
    }
    for row in tables.all::<1, ()>(Table::Reference) {
        lasts.extend(key::parse(&row?.key).map(|([_, _, _, last], _)| last));
    }
    for row in tables.all::<1, ()>(Table::Changed) {
        lasts.insert(row?.numbers[0]);
    }
    for row in tables.all::<1, SnapshotRecord>(Table::Snapshot) {
        let Row { key, numbers: [known], value: record } = row?;
        tables.put(&key, &SnapshotRecord { identity: identity_of(known), repaired: true, ..record })?;
        lasts.remove(&known);
        era = era.max(known.saturating_add(1));
    }
    for lost in lasts {
        let (name, identity) = (format!("recovered-{lost}"), identity_of(lost));
        let next = tables
            .edge::<1, SnapshotRecord>(Table::Snapshot.key(&[lost])..Table::Snapshot.under(&[]).end, false)?;
        let last_ino = next.map_or(last_ino, |next| next.value.last_ino);
        let record = SnapshotRecord {
            name,
            identity,
            time,
            last_ino,
            holds: Vec::new(),
            deleting: false,
            scheduled: false,
            repaired: true,
        };
        tables.put(&Table::Snapshot.key(&[lost]), &record)?;
        era = era.max(lost.saturating_add(1));
    }
    // A later snapshot would not see a record that was born after its era.
    for table in FILE_TABLES {
        for entry in tables.0.range(table.under(&[]), false) {
            era = era.max(eras::birth_of(table, &entry.map_err(Error::Index)?.1).unwrap_or(0));
        }
    }
    Ok(era)
}

/// Puts back the extents of the history that only their back-references show. Each was there for as long as
/// its inode was as it is under that `last`.
pub fn restore_history(mender: &Mender) -> Result<()> {
    let tables = mender.tables;
    for row in tables.all::<1, (u64, u64)>(Table::Reference).take_while(|_| mender.era > 0) {
        let Row { key, value: (offset, len), .. } = row?;
        let Some(([segment, ino, start, last], _)) = key::parse(&key) else { continue };
        let key = Version::key_at(ino, Some(last), start);
        if tables.get::<()>(&key)?.is_none() {
            let inodes = records_of(tables, Table::Inode, ino)?;
            let inode = inodes.iter().find(|inode| !inode.seen_by(&[last]).is_empty());
            put_history(
                tables,
                key,
                &Extent::new(segment, offset, len),
                inode.map_or(last, |inode| inode.birth),
            )?;
        }
    }
    Ok(())
}

fn put_history(tables: Tables, key: Key, value: &impl serde::Serialize, birth: Era) -> Result<()> {
    let ([_, ino, last], _) = key::parse(&key).ok_or(Error::Malformed)?;
    tables.put(&Table::Changed.key(&[last, ino]), &())?;
    tables.put_born(&key, value, birth)
}

pub fn mend_history(mender: &mut Mender, segments: &mut Segments) -> Result<()> {
    let (tables, mut snapshots) = (mender.tables, Vec::new());
    for row in tables.all::<1, SnapshotRecord>(Table::Snapshot) {
        let Row { numbers: [era], value: record, .. } = row?;
        snapshots.extend((!record.deleting).then_some((era, record.last_ino)));
    }
    let mut next = Some(ROOT).filter(|_| mender.era > 0);
    while let Some(ino) = next {
        let knowing: Vec<_> =
            snapshots.iter().filter(|(_, last_ino)| ino <= *last_ino).map(|(era, _)| *era).collect();
        let mut file = File { ino, snapshots: &knowing, records: Vec::new() };
        file.mark_absent_bytes(mender, segments)?;
        file.mend(mender, segments)?;
        next = inode_after(tables, ino)?;
    }
    Ok(())
}

/// The next inode that is live, or has any history.
fn inode_after(tables: Tables, ino: Ino) -> Result<Option<Ino>> {
    let Some(from) = ino.checked_add(1) else { return Ok(None) };
    let live = tables.edge::<1, ()>(Table::Inode.key(&[from])..Table::Inode.under(&[]).end, false)?;
    let mut found = Vec::from_iter(live.map(|row| row.numbers[0]));
    for table in FILE_TABLES.map(|table| table as u64) {
        let keys = Table::History.key(&[table, from])..Table::History.under(&[table]).end;
        found.extend(tables.edge::<2, ()>(keys, false)?.map(|row| row.numbers[1]));
    }
    Ok(found.into_iter().min())
}

/// One inode's records through all snapshots.
struct File<'a> {
    ino: Ino,
    /// The eras of the snapshots that know the inode.
    snapshots: &'a [Era],
    records: Vec<Record>,
}

impl File<'_> {
    /// Each finding names the newest of the snapshots that share it.
    fn report(&self, mender: &mut Mender, among: &Range<usize>, problem: Problem) {
        let newest = among.clone().next_back().map(|position| self.snapshots[position]);
        mender.problems.extend(newest.map(|era| (eras::in_snapshot(era, self.ino), problem)));
    }

    fn load(&mut self, tables: Tables) -> Result<()> {
        self.records.clear();
        for table in FILE_TABLES.into_iter().filter(|_| !self.snapshots.is_empty()) {
            self.records.extend(records_of(tables, table, self.ino)?);
        }
        Ok(())
    }

    /// Points into the void segment the extents of the history whose bytes no segment has.
    fn mark_absent_bytes(&self, mender: &mut Mender, segments: &mut Segments) -> Result<()> {
        for record in records_of(mender.tables, Table::Extent, self.ino)? {
            let Some(last) = record.last else { continue };
            let Mapping { start, extent } = Version::parse(&record.key, &record.value)?.mapping;
            let held = segments.held_ranges(extent.segment);
            let is_held = held.iter().any(|held| held.start <= extent.offset && extent.end() <= held.end);
            if !is_held {
                self.put_void(mender, segments, start..start + extent.len, (record.birth, last))?;
            }
            if !is_held || segments.gone.contains(&extent.segment) {
                self.report(mender, &record.seen_by(self.snapshots), Problem::BytesLost);
            }
        }
        Ok(())
    }

    fn put_void(
        &self,
        mender: &Mender,
        segments: &mut Segments,
        range: Range<u64>,
        (birth, last): (Era, Era),
    ) -> Result<()> {
        let void = segments.void().ok_or(Error::Malformed)?;
        range.clone().step_by(VOID_BYTES as usize).try_for_each(|start| {
            let extent = Extent::new(void, 0, VOID_BYTES.min(range.end - start));
            put_history(mender.tables, Version::key_at(self.ino, Some(last), start), &extent, birth)
        })
    }

    /// The runs of snapshots that all see the same records of the file.
    fn stretches(&self) -> Vec<Range<usize>> {
        let edges = self
            .records
            .iter()
            .map(|record| record.seen_by(self.snapshots))
            .flat_map(|seen| [seen.start, seen.end]);
        let edges = Vec::from_iter(edges.chain([0, self.snapshots.len()]).collect::<BTreeSet<_>>());
        edges.array_windows().map(|[start, end]| *start..*end).collect()
    }

    fn seen(&self, stretch: &Range<usize>, table: Table) -> impl Iterator<Item = &Record> {
        let era = [self.snapshots[stretch.start]];
        self.records.iter().filter(move |record| record.table == table && !record.seen_by(&era).is_empty())
    }

    fn extents(&self, stretch: &Range<usize>) -> Result<Vec<Version>> {
        let extents =
            self.seen(stretch, Table::Extent).map(|record| Version::parse(&record.key, &record.value));
        let mut extents = extents.collect::<Result<Vec<_>>>()?;
        extents.sort_by_key(|version| version.mapping.start);
        Ok(extents)
    }

    fn mend(&mut self, mender: &mut Mender, segments: &mut Segments) -> Result<()> {
        self.load(mender.tables)?;
        self.mark_changes(mender.tables)?;
        for stretch in self.stretches() {
            if self.drop_rivals(mender, &stretch)? {
                self.load(mender.tables)?;
            }
        }
        for stretch in self.stretches() {
            if let Some(inode) = self.inode(mender, &stretch)?.filter(|inode| inode.links > 0) {
                self.check(mender, segments, &stretch, &inode)?;
            }
        }
        self.check_entries(mender)
    }

    /// Each record shows that the file changed after the last snapshot before its birth. The mark of that may
    /// have been lost, and a comparison visits only marked files.
    fn mark_changes(&self, tables: Tables) -> Result<()> {
        let before = |record: &Record| record.seen_by(self.snapshots).start.checked_sub(1);
        let positions = BTreeSet::from_iter(self.records.iter().filter_map(before));
        positions
            .into_iter()
            .try_for_each(|at| tables.put(&Table::Changed.key(&[self.snapshots[at], self.ino]), &()))
    }

    /// A record whose deletion was lost may stand where another does. Tells whether any was dropped.
    fn drop_rivals(&self, mender: &mut Mender, stretch: &Range<usize>) -> Result<bool> {
        let mut dropped = Vec::new();
        for table in [Table::Entry, Table::Inode, Table::Symlink, Table::Xattr] {
            let mut taken = BTreeSet::new();
            dropped.extend(
                self.seen(stretch, table)
                    .filter(|record| !taken.insert(record.rest()))
                    .map(|record| record.key.clone()),
            );
        }
        let mut before = None::<Version>;
        for next in self.extents(stretch)? {
            match before.filter(|before| before.mapping.end() > next.mapping.start) {
                // Live extents are apart, so at least one of the two is in the history.
                Some(_) if next.last.is_some() => dropped.push(next.key()),
                rival => {
                    dropped.extend(rival.map(|rival| rival.key()));
                    before = Some(next);
                }
            }
        }
        if !dropped.is_empty() {
            self.report(mender, stretch, Problem::BytesUncertain);
        }
        dropped.iter().try_for_each(|key| mender.tables.delete(key)).map(|()| !dropped.is_empty())
    }

    /// The inode as these snapshots see it. A lost one is rebuilt if entries or extents show what it was.
    fn inode(&self, mender: &mut Mender, stretch: &Range<usize>) -> Result<Option<Inode>> {
        if let Some(record) = self.seen(stretch, Table::Inode).next() {
            return decode(&record.value).map(Some);
        }
        let (entries, extents) = (self.seen(stretch, Table::Entry).count() as u64, self.extents(stretch)?);
        let inode = match extents.last() {
            _ if entries > 0 || self.ino == ROOT => {
                Inode { size: entries, links: 2, parent: ROOT, ..mender.blank_inode(libc::S_IFDIR)? }
            }
            Some(last) => {
                // The file may have been longer than the extents that are left.
                self.report(mender, stretch, Problem::BytesUncertain);
                let allocated = extents.iter().map(|version| version.mapping.extent.len).sum();
                Inode { size: last.mapping.end(), allocated, ..mender.blank_inode(libc::S_IFREG)? }
            }
            None => return Ok(None),
        };
        let (birth, last) = self.eras_of(stretch);
        put_history(mender.tables, eras::file_key(Table::Inode, self.ino, Some(last), &[]), &inode, birth)?;
        self.report(mender, stretch, Problem::AttributesLost);
        Ok(Some(inode))
    }

    fn eras_of(&self, stretch: &Range<usize>) -> (Era, Era) {
        (self.snapshots[stretch.start], self.snapshots[stretch.end - 1])
    }

    fn check(
        &self,
        mender: &mut Mender,
        segments: &mut Segments,
        stretch: &Range<usize>,
        inode: &Inode,
    ) -> Result<()> {
        let name_bytes: usize = self.seen(stretch, Table::Xattr).map(|record| record.rest().len() + 1).sum();
        if name_bytes != inode.xattr_name_bytes as usize {
            self.report(mender, stretch, Problem::AttributesLost);
        }
        let is_whole = match inode.kind() {
            libc::S_IFDIR => self.seen(stretch, Table::Entry).count() as u64 == inode.size,
            libc::S_IFLNK => self.seen(stretch, Table::Symlink).next().is_some(),
            libc::S_IFREG => return self.check_extents(mender, segments, stretch, inode),
            _ => true,
        };
        if !is_whole {
            self.report(mender, stretch, Problem::BytesUncertain);
        }
        Ok(())
    }

    fn check_extents(
        &self,
        mender: &mut Mender,
        segments: &mut Segments,
        stretch: &Range<usize>,
        inode: &Inode,
    ) -> Result<()> {
        let mappings: Vec<_> = self.extents(stretch)?.iter().map(|version| version.mapping).collect();
        let mapped_bytes: u64 = mappings.iter().map(|mapping| mapping.extent.len).sum();
        if mapped_bytes == inode.allocated && mappings.last().is_none_or(|last| last.end() <= inode.size) {
            return Ok(());
        }
        let starts = [0].into_iter().chain(mappings.iter().map(Mapping::end));
        let ends = mappings.iter().map(|mapping| mapping.start.min(inode.size)).chain([inode.size]);
        let mut holes: Vec<_> = starts.zip(ends).map(|(start, end)| start..end).collect();
        // In a file that had no holes, every hole is lost bytes. In any other they cannot be told apart.
        holes.retain(|hole| !hole.is_empty() && inode.allocated == inode.size);
        self.report(
            mender,
            stretch,
            if holes.is_empty() { Problem::BytesUncertain } else { Problem::BytesLost },
        );
        holes.retain(|hole| hole.end - hole.start <= MOST_MARKED_BYTES);
        holes.into_iter().try_for_each(|hole| self.put_void(mender, segments, hole, self.eras_of(stretch)))
    }

    /// Reports the names whose inodes are lost to some snapshot. A listing leaves those out.
    fn check_entries(&self, mender: &mut Mender) -> Result<()> {
        let mut lacking = BTreeMap::new();
        for record in self.records.iter().filter(|record| record.table == Table::Entry) {
            let Entry { ino, name } = decode(&record.value)?;
            let (eras, mut unseen) =
                (self.snapshots.get(record.seen_by(self.snapshots)).unwrap_or_default(), None);
            let inodes =
                if eras.is_empty() { Vec::new() } else { records_of(mender.tables, Table::Inode, ino)? };
            let mut seen: Vec<_> =
                inodes.iter().map(|inode| inode.seen_by(eras)).filter(|seen| !seen.is_empty()).collect();
            seen.sort_by_key(|seen| seen.start);
            let mut reached = 0;
            for seen in seen.into_iter().chain(std::iter::once(eras.len()..eras.len())) {
                unseen = if reached < seen.start { Some(eras[seen.start - 1]) } else { unseen };
                reached = reached.max(seen.end);
            }
            lacking.extend(unseen.map(|era| ((era, name), ino)));
        }
        for ((era, name), ino) in lacking {
            // An inode that has entries or extents left is rebuilt in its own turn.
            if [Table::Entry, Table::Extent].into_iter().try_fold(true, |has_none, table| {
                let records = records_of(mender.tables, table, ino)?;
                Result::Ok(has_none && records.iter().all(|record| record.seen_by(&[era]).is_empty()))
            })? {
                mender.removed.entry(eras::in_snapshot(era, self.ino)).or_default().push(name);
            }
        }
        Ok(())
    }
}
