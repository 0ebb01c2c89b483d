//! The disks that the journal is being written to, and the writing of one record to all of them.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::fence::Fence;
use super::record::JournalFile;
use crate::disk::{
    Backend, DiskId, JOURNAL_FOLDER, Lane, Link, is_confined_to_file, is_file_damage, is_out_of_room,
};
use crate::text::escape_path;

pub(super) struct Members {
    links: Vec<(DiskId, Arc<Link>)>,
    /// A disk has joined or left since the present epoch began, or this writer has begun no epoch yet.
    have_changed: bool,
    /// A write found the marker of a newer writer on some member.
    is_superseded: bool,
}

impl Members {
    pub fn new() -> Self {
        Self { links: Vec::new(), have_changed: true, is_superseded: false }
    }

    /// The members whose disks have not failed.
    pub fn ids(&self) -> Vec<DiskId> {
        self.links.iter().filter(|(_, link)| link.is_sound()).map(|(id, _)| *id).collect()
    }

    /// The members, also those whose disks have failed since the last write.
    pub fn all_ids(&self) -> impl Iterator<Item = DiskId> {
        self.links.iter().map(|(id, _)| *id)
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

    pub fn is_superseded(&self) -> bool {
        self.is_superseded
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

    pub fn add(&mut self, id: DiskId, link: Arc<Link>) {
        self.dismiss(id);
        self.links.push((id, link));
        self.have_changed = true;
    }

    pub fn dismiss(&mut self, id: DiskId) {
        self.have_changed |= self.links.extract_if(.., |(member, _)| *member == id).count() > 0;
    }

    pub fn dismiss_all(&mut self) {
        self.links.clear();
        self.have_changed = true;
    }

    /// Appends a record to `file` on every member, and dismisses those that fail. Tells whether all have it.
    pub fn write(&mut self, file: JournalFile, record: Vec<u8>, fence: Fence) -> bool {
        let record = Arc::new(record);
        let start = |(_, link): &(DiskId, Arc<Link>)| {
            let (record, own) = (record.clone(), link.clone());
            link.run(Lane::Sync, move |backend| {
                let written = append_durably(backend, &own, file, &record);
                // A newer writer may have deleted our file, so the fence is asked before a failure is blamed on the disk.
                match fence.is_held(backend) {
                    Ok(false) => Ok(false),
                    held => written.and(held),
                }
            })
        };
        let writes: Vec<_> = self.links.iter().map(start).collect();
        let mut everywhere = true;
        for ((id, link), write) in self.links.clone().into_iter().zip(writes) {
            match write.wait() {
                Ok(true) => {
                    link.gauge.note_logged(record.len() as u64);
                    continue;
                }
                Ok(false) => self.is_superseded = true,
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
        everywhere
    }
}

fn append_durably(backend: &dyn Backend, link: &Link, file: JournalFile, record: &[u8]) -> io::Result<()> {
    let (path, is_new) = (file.first.file_path(), file.len == 0);
    let append = || {
        if is_new {
            backend.create(&path)?;
        }
        backend.append(&path, file.len, record)
    };
    let written = (link.gauge.write(backend, append))
        .and_then(|()| backend.sync(&path))
        .and_then(|()| if is_new { backend.sync_folder(JOURNAL_FOLDER) } else { Ok(()) });
    // A file whose inode has gone bad says nothing against the drive. The next epoch leaves the file behind.
    written.map_err(|error| match backend.size(&path) {
        Err(unreadable) if !is_new && is_confined_to_file(backend, &unreadable) => {
            io::Error::new(io::ErrorKind::InvalidData, error)
        }
        _ => error,
    })
}
