//! The work on a disk that makes it fit to be a member: shutting out earlier writers, giving its label
//! the pool's features, and bringing its copy of the journal up to date.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::fence::{Fence, Markers};
use super::history::History;
use super::mirror;
use super::survey::{self, Survey};
use crate::disk::label::Label;
use crate::disk::{
    Backend, DiskId, Disks, JOURNAL_FOLDER, Lane, Link, SHARD_FOLDER, Ticket, is_out_of_room, reserve,
};

/// The markers on each of the disks that can be asked.
pub(super) fn read_markers(surveys: &[(DiskId, Arc<Link>, &Survey)]) -> BTreeMap<DiskId, Markers> {
    let reads: Vec<_> =
        surveys.iter().map(|(id, link, _)| (*id, link.run(Lane::Read, Markers::read))).collect();
    reads.into_iter().filter_map(|(id, read)| Some((id, read.wait().ok()?))).collect()
}

/// Puts this writer's marker in place of those that it has `seen`, and returns the disks that took it.
/// Returns None if another writer has changed the journal on any of them since its survey was taken.
pub(super) fn claim(
    fence: Fence,
    surveys: &[(DiskId, Arc<Link>, &Survey)],
    mut seen: BTreeMap<DiskId, Markers>,
) -> Option<Vec<DiskId>> {
    let claim = |link: &Arc<Link>, seen: Markers| {
        link.run(Lane::Sync, move |backend| {
            fence.claim(backend, &seen)?.then(|| survey::file_sizes(backend)).transpose()
        })
    };
    let claims =
        surveys.iter().filter_map(|(id, link, survey)| Some((*id, claim(link, seen.remove(id)?), survey)));
    let claims: Vec<_> = claims.collect();
    let answers =
        claims.into_iter().filter_map(|(id, claim, survey)| Some((id, claim.wait().ok()??, survey)));
    let answers: Vec<_> = answers.collect();
    answers.into_iter().map(|(id, now, survey)| (now == survey.sizes).then_some(id)).collect()
}

/// Gives a disk's label the pool's features. A full drive does without them for now: the journal is
/// what keeps older releases out, and the deletion that makes room must be able to commit.
pub(super) fn relabel(link: &Arc<Link>, label: Label) -> Ticket<()> {
    let counters = link.counters.clone();
    link.run(Lane::Sync, move |backend| match label.add_features(backend) {
        Err(error) if is_out_of_room(&error) => Ok(()),
        added => added.map(|was_damaged| _ = counters.checksum_errors.fetch_add(was_damaged.into(), Relaxed)),
    })
}

/// The `label` is None for a pool with no features, whose labels need no look.
fn relabel_first(link: &Arc<Link>, label: Option<Label>) -> io::Result<()> {
    label.map_or(Ok(()), |label| relabel(link, label).wait())
}

/// Copies to a disk what it lacks of the journal. Tells whether the disk has all of the history now.
pub(super) fn bring_up_to_date(
    disks: &Disks,
    history: &History,
    label: Option<Label>,
    link: &Arc<Link>,
    survey: &Survey,
) -> io::Result<bool> {
    relabel_first(link, label)?;
    let make_folders = |backend: &dyn Backend| {
        [JOURNAL_FOLDER, SHARD_FOLDER].iter().try_for_each(|folder| backend.make_folder(folder))?;
        backend.sync_folder("")
    };
    link.run(Lane::Sync, make_folders).wait()?;
    mirror::catch_up(disks, history, link, survey, true)
}

/// Does the bulk of an admission's copying while commits go on. It deletes nothing, and leaves its
/// failures for the admission itself to meet.
pub fn copy_ahead(disks: &Disks, history: &History, label: Option<Label>, link: &Arc<Link>, survey: &Survey) {
    if relabel_first(link, label).is_ok() {
        let _ = mirror::catch_up(disks, history, link, survey, false);
    }
}

/// Makes a disk's copy durable and claims the disk in place of the markers that were `seen`.
/// Files that the history no longer lists are deleted only if the copy `is_complete`.
pub(super) fn finish(
    history: &History,
    link: &Arc<Link>,
    (fence, seen): (Fence, Markers),
    is_complete: bool,
) -> io::Result<()> {
    let files = history.files.clone();
    let finish = link.run(Lane::Sync, move |backend| {
        if let Some(last) = files.last() {
            // A killed writer may have left its last record in the page cache only.
            match backend.sync(&last.first.file_path()) {
                Err(_) if !is_complete && backend.size(&last.first.file_path()).is_err() => {}
                synced => synced?,
            }
            backend.sync_folder(JOURNAL_FOLDER)?;
            if is_complete {
                mirror::prune(backend, &files)?;
            }
        }
        let _ = reserve::replenish(backend, false);
        fence.claim(backend, &seen)
    });
    if finish.wait()? { Ok(()) } else { Err(io::Error::other("another machine is taking the disk over")) }
}
