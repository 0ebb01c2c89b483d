//! The disks that the journal is being written to, and the writing of one record to all of them.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::fence::Fence;
use super::filler::{self, Written};
use super::record::JournalFile;
use crate::disk::{
    Backend, DiskId, JOURNAL_FOLDER, Lane, Link, is_confined_to_file, is_file_damage, is_out_of_room,
};
use crate::text::escape_path;

pub(super) struct Members {
    links: Vec<(DiskId, Arc<Link>)>,
    /// A disk has joined or left since the present epoch began, or this writer has begun no epoch yet.
    have_changed: bool,
    /// A newer writer's marker was found in place of this one's.
    is_superseded: bool,
    /// The last record of each member whose copy of the present file may end in filler.
    to_read_back: BTreeMap<DiskId, Written>,
    /// The file of the last record, with its length, for each member that was written that record.
    last_files: BTreeMap<DiskId, JournalFile>,
}

impl Members {
    pub fn new() -> Self {
        Self {
            links: Vec::new(),
            have_changed: true,
            is_superseded: false,
            to_read_back: BTreeMap::new(),
            last_files: BTreeMap::new(),
        }
    }

    /// The members whose disks have not failed.
    pub fn ids(&self) -> Vec<DiskId> {
        self.links.iter().filter(|(_, link)| link.is_sound()).map(|(id, _)| *id).collect()
    }

    /// The members, also those whose disks have failed since the last write.
    pub fn all_ids(&self) -> impl Iterator<Item = DiskId> {
        self.links.iter().map(|(id, _)| *id)
    }

    pub fn all(&self) -> Vec<(DiskId, Arc<Link>)> {
        self.links.clone()
    }

    pub fn sound_links(&self) -> Vec<Arc<Link>> {
        self.links.iter().map(|(_, link)| link.clone()).filter(|link| link.is_sound()).collect()
    }

    /// The members other than `disk` that answer, and that still have this writer's marker.
    pub fn others_marked(&self, disk: DiskId, fence: Fence) -> Vec<DiskId> {
        let others = self.links.iter().filter(|(id, link)| *id != disk && link.is_sound());
        let ask = |link: &Arc<Link>| link.run(Lane::Read, move |backend| fence.is_held(backend));
        let asked: Vec<_> = others.map(|(id, link)| (*id, ask(link))).collect();
        asked.into_iter().filter_map(|(id, is_held)| is_held.wait().ok()?.then_some(id)).collect()
    }

    /// Whether a newer writer's marker has taken the place of this one's on a member.
    pub fn has_lost_marker(&self, disk: DiskId, fence: Fence) -> bool {
        let link = self.links.iter().find(|(id, link)| *id == disk && link.is_sound());
        link.is_some_and(|(_, link)| {
            matches!(link.run(Lane::Read, move |backend| fence.is_held(backend)).wait(), Ok(false))
        })
    }

    pub fn is_superseded(&self) -> bool {
        self.is_superseded
    }

    pub fn note_superseded(&mut self) {
        self.is_superseded = true;
    }

    pub fn is_epoch_due(&self) -> bool {
        self.have_changed || self.links.iter().any(|(_, link)| !link.is_sound())
    }

    /// Dismisses the members whose disks have failed, and tells whether an epoch must begin.
    pub fn dismiss_failed(&mut self) -> bool {
        self.have_changed |= self.links.extract_if(.., |(_, link)| !link.is_sound()).count() > 0;
        self.have_changed
    }

    /// Notes that an epoch begins with the present members, and returns them.
    pub fn begin_epoch(&mut self) -> Vec<DiskId> {
        self.have_changed = false;
        self.all_ids().collect()
    }

    /// Makes the next record begin an epoch, although the members are the same.
    pub fn end_epoch(&mut self) {
        self.have_changed = true;
    }

    pub fn add(&mut self, id: DiskId, link: Arc<Link>) {
        self.dismiss(id);
        self.to_read_back.remove(&id);
        self.last_files.remove(&id);
        self.links.push((id, link));
        self.have_changed = true;
    }

    /// Notes the last file of a delivery to these members, which they must still have when the next one begins.
    pub fn note_delivered(&mut self, ids: impl Iterator<Item = DiskId>, file: JournalFile) {
        self.last_files.extend(ids.map(|id| (id, file)));
    }

    pub fn dismiss(&mut self, id: DiskId) {
        self.have_changed |= self.links.extract_if(.., |(member, _)| *member == id).count() > 0;
    }

    pub fn dismiss_all(&mut self) {
        self.links.clear();
        self.have_changed = true;
    }

    /// Appends a record to `file` on the `chosen` members, and dismisses those that fail. Tells whether all have it.
    /// Where that helps, a file that has run out of filler gets `filler_bytes` more.
    pub fn write(
        &mut self,
        chosen: &[DiskId],
        file: JournalFile,
        record: Vec<u8>,
        filler_bytes: u64,
        fence: Fence,
    ) -> bool {
        let links = Vec::from_iter(self.links.iter().filter(|(id, _)| chosen.contains(id)).cloned());
        let next = Written { file: file.first, offset: file.len, record: Arc::new(record) };
        let start = |(id, link): &(DiskId, Arc<Link>)| {
            let (last, next, own) = (self.to_read_back.get(id).cloned(), next.clone(), link.clone());
            let left = self.last_files.get(id).copied().filter(|left| left.first != file.first);
            link.run(Lane::Sync, move |backend| {
                let written = (left.map_or(Ok(()), |left| require_length(backend, left)))
                    .and_then(|()| append_durably(backend, &own, last.as_ref(), &next, filler_bytes));
                // A newer writer may have deleted our file, so the fence is asked before a failure is blamed on the disk.
                match fence.is_held(backend) {
                    Ok(false) => Ok(None),
                    held => written.and_then(|has_filler| held.map(|_| Some(has_filler))),
                }
            })
        };
        let writes: Vec<_> = links.iter().map(start).collect();
        let (mut everywhere, mut to_read_back) = (true, BTreeMap::new());
        for ((id, link), write) in links.into_iter().zip(writes) {
            match write.wait() {
                Ok(Some(has_filler)) => {
                    link.gauge.note_logged(next.record.len() as u64);
                    to_read_back.extend(has_filler.then(|| (id, next.clone())));
                    continue;
                }
                Ok(None) => self.is_superseded = true,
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
        // A record that failed anywhere is no part of the journal, so the one before it stays the last.
        if everywhere {
            self.to_read_back = to_read_back;
            let file = JournalFile { len: file.len + next.record.len() as u64, ..file };
            self.last_files = chosen.iter().map(|id| (*id, file)).collect();
        }
        everywhere
    }
}

/// Fails if the drive has gone back in time. An append notices that by itself, but a new file would follow a gap.
fn require_length(backend: &dyn Backend, file: JournalFile) -> io::Result<()> {
    match backend.size(&file.first.file_path()) {
        Ok(size) if size < file.len => Err(io::Error::new(io::ErrorKind::InvalidData, "it has lost records")),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Err(error),
        _ => Ok(()),
    }
}

/// Writes the `next` record. `last` is the one before it, if that one's file may end in filler.
/// Tells whether this one's does.
fn append_durably(
    backend: &dyn Backend,
    link: &Link,
    last: Option<&Written>,
    next: &Written,
    filler_bytes: u64,
) -> io::Result<bool> {
    let (path, is_new) = (next.file.file_path(), next.offset == 0);
    let write = || {
        last.map_or(Ok(()), |last| last.read_back(backend))?;
        let size = if last.is_some() && !is_new { backend.size(&path)? } else { next.offset };
        let rest = filler::replace(backend, next.file, (next.offset, size), &next.record)?;
        let append = || {
            if is_new {
                backend.create(&path)?;
            }
            backend.append(&path, size, rest)
        };
        if !rest.is_empty() {
            link.gauge.write(backend, append).inspect_err(|error| {
                // Every commit that a full drive refuses would otherwise leave it one more file with no record.
                if is_new && is_out_of_room(error) {
                    let _ = backend.remove(&path);
                }
            })?;
        }
        let end = next.offset + next.record.len() as u64;
        let is_extended = size <= end && filler_bytes > 0 && backend.overwrites_in_place();
        if is_extended {
            filler::extend(backend, next.file, end, filler_bytes)?;
        }
        backend.sync(&path)?;
        if is_new {
            backend.sync_folder(JOURNAL_FOLDER)?;
        }
        Ok(is_extended || size > next.offset)
    };
    // A file whose inode has gone bad says nothing against the drive. The next epoch leaves the file behind.
    write().map_err(|error| match backend.size(&path) {
        Err(unreadable) if !is_new && is_confined_to_file(backend, &unreadable) => {
            io::Error::new(io::ErrorKind::InvalidData, error)
        }
        _ => error,
    })
}
