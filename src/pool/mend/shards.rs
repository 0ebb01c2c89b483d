//! The shard files that the disks have, whatever the records say.

use std::collections::BTreeMap;
use std::io;

use super::site::Site;
use crate::disk::{Backend, DiskId, Lane, PAGE, PoolId, SHARD_FOLDER, is_confined_to_file, is_file_damage};
use crate::meta::records::SegmentId;
use crate::meta::{Error, Result};
use crate::pool::surveys::Surveys;
use crate::store::shard::{ShardHeader, ShardName};

pub type ShardFile = (DiskId, ShardName);

pub struct ShardFiles<'a> {
    pub pool: PoolId,
    disks: &'a Surveys,
    pub by_segment: BTreeMap<SegmentId, Vec<ShardFile>>,
}

impl<'a> ShardFiles<'a> {
    pub fn list(site: &Site<'a>) -> Result<Self> {
        let mut by_segment: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (id, (link, _)) in site.surveys {
            let names = link.run(Lane::Read, |backend| match backend.list(SHARD_FOLDER) {
                Err(error) if is_file_damage(&error) => backend.check_present().map(|()| Vec::new()),
                listed => listed,
            });
            for name in names.wait().map_err(Error::Disk)?.iter().filter_map(|name| ShardName::parse(name)) {
                // A segment of epoch 0 stands for lost bytes, and no file may pass for its shard.
                if name.segment >> 32 == 0 {
                    continue;
                }
                by_segment.entry(name.segment).or_default().push((*id, name));
            }
        }
        Ok(Self { pool: site.pool, disks: site.surveys, by_segment })
    }

    pub fn of(&self, segment: SegmentId) -> &[ShardFile] {
        self.by_segment.get(&segment).map_or(&[], Vec::as_slice)
    }

    /// Whether no journal file is of the segment's epoch or a later one, so that its number may be given
    /// out again.
    pub fn is_beyond_the_journal(&self, segment: SegmentId) -> bool {
        self.disks.values().flat_map(|(_, survey)| survey.sizes.keys()).all(|file| file.epoch < segment >> 32)
    }

    pub fn is_here(&self, disk: DiskId) -> bool {
        self.disks.contains_key(&disk)
    }

    /// Runs `call` on a shard's file. Returns None if the disk is away, or the file is absent or damaged.
    fn ask<T: Send + 'static>(
        &self,
        (disk, name): ShardFile,
        call: impl FnOnce(&dyn Backend, &str) -> io::Result<T> + Send + 'static,
    ) -> Result<Option<T>> {
        let Some((link, _)) = self.disks.get(&disk) else { return Ok(None) };
        let answer = link.run(Lane::Read, move |backend| match call(backend, &name.path()) {
            Err(error) if is_confined_to_file(backend, &error) => backend.check_present().map(|()| None),
            answer => answer.map(Some),
        });
        answer.wait().map_err(Error::Disk)
    }

    pub fn size(&self, file: ShardFile) -> Result<u64> {
        Ok(self.ask(file, |backend, path| backend.size(path))?.unwrap_or(0))
    }

    pub fn read(&self, file: ShardFile, offset: u64, len: usize) -> Result<Option<Vec<u8>>> {
        self.ask(file, move |backend, path| {
            let mut bytes = vec![0; len];
            backend.read(path, offset, &mut bytes).map(|()| bytes)
        })
    }

    pub fn header(&self, file: ShardFile) -> Result<Option<ShardHeader>> {
        let header = self.read(file, 0, PAGE as usize)?.and_then(|page| ShardHeader::decode(&page));
        Ok(header.filter(|header| header.pool == self.pool && header.name == file.1))
    }
}
