//! Making a disk a member: shutting out earlier writers, and bringing its copy up to date.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::history::History;
use super::survey::{self, Survey};
use super::{Journal, Quorum, mirror, sources};
use crate::disk::{DiskId, Disks, JOURNAL_FOLDER, Lane, Link, SHARD_FOLDER, reserve};
use crate::meta::{Error, Result};

impl Journal {
    /// Shuts out any earlier writer. Fails if it has written since `surveys` were taken.
    pub fn take_over(&self, surveys: &[(Arc<Link>, &Survey)]) -> Result<()> {
        let fence = self.fence;
        let claim = |link: &Arc<Link>| {
            link.run(Lane::Sync, move |backend| {
                fence.claim(backend).and_then(|()| survey::file_sizes(backend))
            })
        };
        let claims: Vec<_> = surveys.iter().map(|(link, survey)| (claim(link), survey)).collect();
        let moved_on =
            claims.into_iter().map(|(claim, survey)| claim.wait().is_ok_and(|now| now != survey.sizes));
        if moved_on.fold(false, |any, this| any | this) { Err(Error::Superseded) } else { Ok(()) }
    }

    /// Brings a disk's copy up to date and makes it a member from the next epoch on.
    pub fn admit(
        &mut self,
        id: DiskId,
        link: &Arc<Link>,
        survey: &Survey,
        quorum: &dyn Quorum,
    ) -> Result<()> {
        if self.superseded {
            return Err(Error::Superseded);
        }
        if survey.has_forked_from(&self.history) {
            return Err(Error::Forked);
        }
        let folders = |backend: &dyn crate::disk::Backend| {
            [JOURNAL_FOLDER, SHARD_FOLDER].iter().try_for_each(|folder| backend.make_folder(folder))?;
            backend.sync_folder("")
        };
        link.run(Lane::Sync, folders).wait().map_err(Error::Disk)?;
        let sources = sources(&self.disks);
        let complete = mirror::catch_up(self.disks.pool, &self.history, &sources, link, survey, true)
            .map_err(Error::Disk)?;
        if !complete {
            // With enough disks here, what none of them has is lost rather than away.
            let present = self.disks.all().into_iter().filter(|disk| disk.sound_link().is_some());
            quorum.check(&present.map(|disk| disk.id).collect::<Vec<_>>()).map_err(Error::NoQuorum)?;
            self.has_gaps = true;
        }
        let (fence, files) = (self.fence, self.history.files.clone());
        let finish = link.run(Lane::Sync, move |backend| {
            if let Some(last) = files.last() {
                // A killed writer may have left its last record in the page cache only.
                match backend.sync(&last.first.file_path()) {
                    Err(_) if !complete && backend.size(&last.first.file_path()).is_err() => {}
                    synced => synced?,
                }
                backend.sync_folder(JOURNAL_FOLDER)?;
                if complete {
                    mirror::prune(backend, &files)?;
                }
            }
            let _ = reserve::restore(backend);
            fence.claim(backend)
        });
        finish.wait().map_err(Error::Disk)?;
        // Also a file with no sound record left, lest its segment numbers be used again.
        let named = survey.sizes.keys().map(|file| file.epoch).filter(|epoch| *epoch < 1 << 31);
        self.highest_epoch = named.fold(self.highest_epoch, u64::max);
        self.dismiss(id);
        self.members.push((id, link.clone()));
        self.epoch_due = true;
        Ok(())
    }

    /// Takes back online disks that dropped out for damage to a file or for lack of room.
    pub(super) fn readmit(&mut self, quorum: &dyn Quorum) {
        for disk in self.disks.all() {
            if let Some(link) = disk.online_link().filter(|_| !self.member_ids().contains(&disk.id))
                && let Ok(survey) = Survey::start(self.disks.pool, &link).wait()
            {
                // Whatever took part of its journal may have taken shards too.
                let is_behind = survey.is_behind(&self.history);
                if self.admit(disk.id, &link, &survey, quorum).is_ok() && is_behind {
                    link.is_in_doubt.store(true, SeqCst);
                }
            }
        }
    }
}

/// The bulk of [`Journal::admit`]'s copying, for use while commits go on. It deletes nothing.
pub fn copy_ahead(disks: &Disks, history: &History, link: &Arc<Link>, survey: &Survey) {
    let _ = mirror::catch_up(disks.pool, history, &sources(disks), link, survey, false);
}
