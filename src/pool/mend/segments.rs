//! The segments' records, brought into line with the shards that the disks have.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::frames;
use super::runs::Prober;
use super::shape::Codes;
use super::shards::{ShardFile, ShardFiles};
use super::tables::{Row, Tables};
use crate::crypt::SegmentSecret;
use crate::disk::{DiskId, PAGE};
use crate::meta::journal::sealing::Sealing;
use crate::meta::key::Table;
use crate::meta::records::{Extent, SegmentId, SegmentRecord, Shard};
use crate::meta::{Error, Result, carried};
use crate::store::shard::{ShardHeader, ShardName};
use crate::store::{Layout, Shape};

/// The size of the segment that stands for lost bytes. Longer ranges point into it several times.
pub const VOID_BYTES: u64 = 16 << 20;
const VOID_CELL_BYTES: u32 = 64 << 10;

pub struct Segments<'a> {
    files: ShardFiles<'a>,
    shape: Shape,
    codes: Codes,
    sealing: Option<Arc<Sealing>>,
    pub layouts: BTreeMap<SegmentId, Arc<Layout>>,
    /// What is left of the segments that the journal carries.
    pub carried: BTreeMap<SegmentId, Vec<Range<u64>>>,
    /// The logical ranges of each compressed segment whose frames are known.
    framed: BTreeMap<SegmentId, Vec<Range<u64>>>,
    /// The segments with too few shards left to be decoded.
    pub gone: BTreeSet<SegmentId>,
    void: Option<SegmentId>,
}

fn file_of(layout: &Layout, shard: &Shard) -> ShardFile {
    (shard.disk, ShardName::new(layout.id, shard))
}

impl<'a> Segments<'a> {
    pub fn load(
        tables: Tables,
        files: ShardFiles<'a>,
        (shape, codes): (Shape, Codes),
        sealing: Option<Arc<Sealing>>,
    ) -> Result<Self> {
        let writes = tables.0.range(Table::Carried.under(&[]), false);
        let carried = carried::ranges(writes.map(|write| write.map_err(Error::Index)))?;
        let mut segments = Self {
            files,
            shape,
            codes,
            sealing,
            layouts: BTreeMap::new(),
            carried,
            framed: BTreeMap::new(),
            gone: BTreeSet::new(),
            void: None,
        };
        for row in tables.all(Table::Segment) {
            let Row { key, numbers: [id], value } = row?;
            match segments.lay_out(id, value) {
                Some(layout) => drop(segments.layouts.insert(id, layout)),
                None => tables.delete(&key)?,
            }
        }
        Ok(segments)
    }

    fn lay_out(&self, id: SegmentId, record: SegmentRecord) -> Option<Arc<Layout>> {
        let code = self.codes.get(&record.code).filter(|code| Layout::is_plausible(&record, code))?;
        Some(Layout::new(self.files.pool, id, record, code.clone()))
    }

    /// Whether any shard of the segment, or any write that the journal carries for it, was found.
    pub fn has_bytes(&self, id: SegmentId) -> bool {
        !self.files.of(id).is_empty() || self.carried.contains_key(&id)
    }

    /// The ranges of a segment that extents may point into, in order.
    pub fn held_ranges(&self, id: SegmentId) -> Vec<Range<u64>> {
        let in_shards = || Vec::from_iter(self.layouts.get(&id).map(|layout| 0..layout.logical_bytes()));
        self.carried.get(&id).or(self.framed.get(&id)).cloned().unwrap_or_else(in_shards)
    }

    /// Takes up the shards, runs and frames that only lost records named.
    pub fn recover(&mut self, tables: Tables, may_be_compressed: bool) -> Result<()> {
        let mut needed_bytes: BTreeMap<SegmentId, u64> = BTreeMap::new();
        let history = tables.rows(Table::History.under(&[Table::Extent as u64]));
        for row in tables.all::<2, Extent>(Table::Extent).chain(history) {
            let extent = row?.value;
            let needed = needed_bytes.entry(extent.segment).or_default();
            *needed = extent.end().max(*needed);
        }
        let ids: BTreeSet<_> = self.layouts.keys().chain(self.files.by_segment.keys()).copied().collect();
        for id in ids {
            let known = self.layouts.remove(&id);
            let Some(layout) = known.map_or_else(|| self.laid_out_by_headers(id), |known| Ok(Some(known)))?
            else {
                continue;
            };
            let mut layout = self.with_rebuilt_shards(layout)?;
            if layout.is_compressed() {
                self.framed.insert(id, frames::restore_tables((tables, &self.files), &layout)?);
            }
            if layout.logical_bytes() < needed_bytes.get(&id).copied().unwrap_or(1) {
                let longer = self.with_further_runs(layout.clone())?;
                layout = if may_be_compressed { self.with_frames(tables, layout, &longer)? } else { longer };
            }
            // Shards on absent disks count, since they may come back.
            let is_lost = |shard: &Shard| {
                !layout.is_complete(shard)
                    || self.files.is_here(shard.disk) && !self.files.of(id).contains(&file_of(&layout, shard))
            };
            if !layout.code.decodable(layout.nodes_where(is_lost)) {
                self.gone.insert(id);
            }
            if layout.data_bytes() > 0 {
                self.layouts.insert(id, layout);
            }
        }
        Ok(())
    }

    /// Only the stored bytes tell how many file bytes the runs hold that `longer` has beyond the `known` ones.
    fn with_frames(&mut self, tables: Tables, known: Arc<Layout>, longer: &Layout) -> Result<Arc<Layout>> {
        let record = frames::frame_further_runs((tables, &self.files), &known, longer)?;
        let layout = self.lay_out(known.id, record).unwrap_or(known);
        if layout.is_compressed() {
            self.framed.insert(layout.id, frames::restore_tables((tables, &self.files), &layout)?);
        }
        Ok(layout)
    }

    /// A record with no runs, whose shards are yet to be found.
    fn blank(
        &self,
        id: SegmentId,
        (salt, secret): (u64, SegmentSecret),
        code: u32,
        cell_bytes: u32,
    ) -> Option<Arc<Layout>> {
        let shard =
            |node| Some(Shard { disk: DiskId(0), node, generation: 0, held_bytes: 0, damaged: false });
        let shards = (0..self.codes.get(&code)?.nodes() as u32).map(shard).collect();
        self.lay_out(
            id,
            SegmentRecord {
                salt,
                code,
                cell_bytes,
                runs: Vec::new(),
                shards,
                unreadable: false,
                logical_runs: Vec::new(),
                secret,
            },
        )
    }

    /// None if the header is not to be believed. In an encrypted pool anybody could have made one without a secret.
    fn secret_in(&self, header: &ShardHeader) -> Option<SegmentSecret> {
        let Some(sealing) = &self.sealing else {
            return header.envelope.is_empty().then(SegmentSecret::default);
        };
        let rows = self.codes.get(&header.code)?.data_chunks() as u64;
        sealing.recover_segment_secret(
            [header.name.segment, header.salt, header.cell_bytes.into(), rows],
            &header.envelope,
        )
    }

    fn laid_out_by_headers(&self, id: SegmentId) -> Result<Option<Arc<Layout>>> {
        if self.files.is_beyond_the_journal(id) {
            return Ok(None);
        }
        for file in self.files.of(id) {
            if let Some(header) = self.files.header(*file)?
                && let Some(secret) = self.secret_in(&header)
            {
                return Ok(self.blank(id, (header.salt, secret), header.code, header.cell_bytes));
            }
        }
        Ok(None)
    }

    /// Puts files that the record does not name in the place of shards that are not there.
    fn with_rebuilt_shards(&self, layout: Arc<Layout>) -> Result<Arc<Layout>> {
        let (mut record, files) = (layout.record.clone(), self.files.of(layout.id));
        let mut unnamed = files.to_vec();
        unnamed.retain(|file| layout.shards().all(|(_, shard)| file_of(&layout, shard) != *file));
        unnamed.sort_by_key(|(_, name)| std::cmp::Reverse(name.generation));
        for (disk, name) in unnamed {
            let is_there = |shard: &Shard| files.contains(&file_of(&layout, shard));
            let header = self.files.header((disk, name))?;
            let belongs =
                header.is_some_and(|header| (header.salt, header.code) == (record.salt, record.code));
            let is_taken = record.shards.iter().flatten().any(|shard| shard.disk == disk && is_there(shard));
            if let Some(Some(shard)) = record.shards.get_mut(name.node as usize)
                && (belongs && !is_taken && !is_there(shard) && name.generation >= shard.generation)
            {
                let held_bytes = self.files.size((disk, name))?.min(layout.shard_bytes());
                // An unfinished copy must not displace a shard that is merely away.
                if held_bytes == layout.shard_bytes() || self.files.is_here(shard.disk) {
                    *shard = Shard {
                        disk,
                        node: name.node,
                        generation: name.generation,
                        held_bytes,
                        damaged: false,
                    };
                }
            }
        }
        Ok(self.lay_out(layout.id, self.on_disks_of_the_pool(layout.id, record)).unwrap_or(layout))
    }

    /// Gives a disk of its own to each shard that is on none of the pool's, or that has lost its place.
    fn on_disks_of_the_pool(&self, id: SegmentId, mut record: SegmentRecord) -> SegmentRecord {
        let is_there = |shard: &Shard| self.files.of(id).contains(&(shard.disk, ShardName::new(id, shard)));
        let all = record.shards.clone();
        let mut free: Vec<_> = self.shape.record.disks.iter().map(|disk| disk.id).collect();
        free.retain(|disk| all.iter().flatten().all(|shard| shard.disk != *disk));
        // A shard that was not found is most likely on a disk that is away.
        free.sort_by_key(|disk| self.files.is_here(*disk));
        let mut free = free.into_iter();
        for shard in record.shards.iter_mut().flatten().filter(|shard| !is_there(shard)) {
            let is_displaced = all.iter().flatten().any(|other| other.disk == shard.disk && is_there(other));
            if is_displaced || self.shape.record.disk(shard.disk).is_none() {
                (shard.disk, shard.held_bytes) = (free.next().unwrap_or(DiskId(0)), 0);
            }
        }
        record
    }

    fn with_further_runs(&self, layout: Arc<Layout>) -> Result<Arc<Layout>> {
        let (code, mut sizes, mut runs) = (&layout.code, BTreeMap::new(), Vec::<u64>::new());
        for (node, shard) in layout.shards().filter(|(_, shard)| layout.is_complete(shard)) {
            let file = file_of(&layout, shard);
            let size = *sizes.entry(node).or_insert(self.files.size(file)? / PAGE * PAGE);
            let column = code.column(node * code.sub_chunks());
            let is_plain = |row: &usize| {
                column.iter().enumerate().all(|(other, weight)| *weight == u8::from(other == *row))
            };
            // Every shard that holds plain data is tried, since a bad sector ends the search in any one of
            // them.
            if let Some(row) = (0..column.len()).find(is_plain) {
                let found = Prober { files: &self.files, layout: &layout, file, size, row }.further_runs()?;
                runs = std::cmp::max_by_key(runs, found, |runs| runs.iter().sum::<u64>());
            }
        }
        // The last runs may be those of a commit that a crash cut short, and be on too few disks.
        for count in (1..=runs.len()).rev() {
            let mut record = layout.record.clone();
            runs[..count].iter().for_each(|run| record.add_run(*run, *run));
            let Some(longer) = self.lay_out(layout.id, record.clone()) else { continue };
            for (node, size) in &sizes {
                if let Some(shard) = &mut record.shards[*node] {
                    shard.held_bytes = shard.held_bytes.max(longer.shard_bytes().min(*size));
                }
            }
            let found = self.lay_out(layout.id, record);
            if let Some(found) =
                found.filter(|found| code.decodable(found.nodes_where(|shard| !found.is_complete(shard))))
            {
                return Ok(found);
            }
        }
        Ok(layout)
    }

    /// A segment with no shards. Extents point into it for bytes that are lost, so that reading them
    /// fails, and `damaged` names them until their file is deleted or written again.
    pub fn void(&mut self) -> Option<SegmentId> {
        if self.void.is_none() {
            // No epoch has the number 0, so no other segment has a number this low.
            let id = self.layouts.range(..1 << 32).next_back().map_or(1, |(id, _)| id + 1);
            let blank = self.blank(id, Default::default(), self.shape.code.number, VOID_CELL_BYTES)?;
            let record = SegmentRecord { runs: vec![VOID_BYTES], ..blank.record.clone() };
            self.layouts.insert(id, self.lay_out(id, self.on_disks_of_the_pool(id, record))?);
            self.gone.insert(id);
            self.void = Some(id);
        }
        self.void
    }

    /// Returns the files that no record names, and that are not mere leftovers of a whole segment.
    pub fn save(self, tables: Tables) -> Result<BTreeSet<ShardFile>> {
        for (id, layout) in &self.layouts {
            tables.put(&Table::Segment.key(&[*id]), &layout.record)?;
        }
        frames::drop_strays(tables, &self.layouts)?;
        let is_accounted_for = |file: &ShardFile| {
            self.layouts.get(&file.1.segment).is_some_and(|layout| {
                !self.gone.contains(&layout.id)
                    || layout.shards().any(|(_, shard)| file_of(layout, shard) == *file)
            })
        };
        Ok(self.files.by_segment.values().flatten().filter(|file| !is_accounted_for(file)).copied().collect())
    }
}
