//! Keeping each disk's copy of the journal the same as the others'.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::history::History;
use super::record::{CommitId, JournalFile};
use super::survey::{self, Survey};
use crate::disk::{Backend, JOURNAL_FOLDER, Lane, Link, PoolId, reserve};

/// Copies to a disk what it lacks, the oldest first, so that a disk with a record has all before it.
/// Tells whether everything could be found on the `sources`.
pub fn catch_up(
    pool: PoolId,
    history: &History,
    sources: &[Arc<Link>],
    link: &Arc<Link>,
    survey: &Survey,
) -> io::Result<bool> {
    let mut complete = true;
    for &file in &history.files {
        let held = survey.held_bytes(file.first);
        if held >= file.len {
            continue;
        }
        let assembled = survey::assemble(pool, history, sources, file);
        if !assembled.is_whole {
            complete = false;
            continue;
        }
        // A crash tears only the last record, so a sound one after a gap means damage.
        let head = survey.head.as_ref();
        let has_gap = head.is_some_and(|head| head.file.first == file.first && held < head.file.len);
        if has_gap || held < survey.vouched_bytes(file.first) {
            link.counters.checksum_errors.fetch_add(1, Relaxed);
        }
        // The disk's last file may be torn, but its older ones are known only by their size.
        let extends = head.is_some_and(|head| head.file.first == file.first)
            && survey.sizes.get(&file.first) == Some(&held);
        let path = file.first.file_path();
        let copy = link.run(Lane::Sync, move |backend| {
            reserve::spend_if_full(backend, || match extends {
                true => backend.append(&path, held, &assembled.contents[held as usize..]),
                false => backend.replace(&path, &assembled.contents),
            })?;
            backend.sync(&path)
        });
        copy.wait()?;
    }
    Ok(complete)
}

/// Deletes the files that are not in `kept`, which must be a whole journal and durable on this disk.
pub fn prune(backend: &dyn Backend, kept: &[JournalFile]) -> io::Result<()> {
    for name in backend.list(JOURNAL_FOLDER)? {
        // Later epochs are spared: a call that hung may run long after they began.
        let is_kept = |first: CommitId| {
            kept.iter().any(|file| file.first == first)
                || kept.last().is_none_or(|last| first.epoch > last.first.epoch)
        };
        if name.ends_with(".new") || CommitId::from_file_name(&name).is_some_and(|first| !is_kept(first)) {
            backend.remove(&format!("{JOURNAL_FOLDER}/{name}"))?;
        }
    }
    Ok(())
}

/// The disks whose copy of a file differs from the `sound` one.
pub fn differing(links: &[Arc<Link>], file: JournalFile, sound: &[u8]) -> Vec<Arc<Link>> {
    let differs =
        |link: &&Arc<Link>| !survey::read_copy(link, file).wait().is_ok_and(|copy| copy.starts_with(sound));
    links.iter().filter(differs).cloned().collect()
}
