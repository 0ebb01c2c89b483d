//! Files that hold a little room on a drive, for when it turns out to be full.
//!
//! Something else may fill a drive, and some filesystems promise room that they then lack. What the
//! pool has accepted by then must still be stored, and the deletion that ends the trouble must still
//! commit. Every drive has one small file for that. One that is nearly full has a few more, and so has
//! one that rests behind a fast tier, since nothing sees it fill.

use std::io;

use super::{Backend, Capacity, JOURNAL_FOLDER, is_out_of_room};

const PREFIX: &str = "reserve";
/// The size of the file that every drive has.
pub const RESERVE_BYTES: u64 = 512 << 10;
/// The extra reserve is in several files, since whatever is filling the drive may take the room that one gives up.
const PIECES: u64 = 4;
/// No piece is made that would leave fewer inodes than this.
const INODES_TO_SPARE: u64 = 16;

/// Whether the drive could be full by the next measurement. On btrfs, one new chunk for metadata
/// takes up to 2 GiB of what was called free.
pub fn is_nearly_full(capacity: &Capacity) -> bool {
    capacity.free_bytes < (capacity.total_bytes / 24).clamp(576 << 20, 3 << 30)
}

fn piece_bytes(capacity: &Capacity) -> u64 {
    (capacity.total_bytes / 64 / PIECES).clamp(32 << 10, 4 << 20)
}

/// The size of a drive's whole reserve, which it has once it is nearly full.
pub fn most_bytes(capacity: &Capacity) -> u64 {
    RESERVE_BYTES + PIECES * piece_bytes(capacity)
}

/// The reserve's files, in the order in which they are made. They are spent from the last.
fn files_present(backend: &dyn Backend) -> io::Result<Vec<String>> {
    let mut names = backend.list(JOURNAL_FOLDER)?;
    names.retain(|name| name.starts_with(PREFIX) && !name.ends_with(".new"));
    names.sort_unstable();
    Ok(names)
}

/// Makes the files that are lacking, as far as there is room to spare. Tells how many bytes the reserve has
/// beyond its first file. With `is_resting` it makes all of them, however much room is free.
pub fn replenish(backend: &dyn Backend, is_resting: bool) -> io::Result<u64> {
    let (present, capacity) = (files_present(backend)?, backend.capacity()?);
    let (mut free_bytes, mut held_bytes) = (capacity.free_bytes, 0);
    let mut ensure = |name: String, bytes: u64, is_wanted: bool| {
        let path = format!("{JOURNAL_FOLDER}/{name}");
        let held = if present.contains(&name) { backend.size(&path).unwrap_or(bytes) } else { 0 };
        // A damaged file is made anew. One that is only a little off stays, as some drives' totals waver.
        let is_sound = (bytes / 2..=bytes * 2).contains(&held);
        if is_sound || !is_wanted || free_bytes < bytes + RESERVE_BYTES {
            return Ok(held);
        }
        // The file holds noise, because zeros take no room on a filesystem that compresses.
        let mut noise = vec![0; bytes as usize];
        fastrand::Rng::with_seed(free_bytes).fill(&mut noise);
        free_bytes -= bytes;
        backend.replace(&path, &noise).map(|()| bytes)
    };
    let has_inodes = |needed: u64| capacity.inodes.is_none_or(|(free, _)| free > needed);
    let has_first = ensure(PREFIX.into(), RESERVE_BYTES, has_inodes(INODES_TO_SPARE / 4))? > 0;
    let wants_pieces =
        has_first && (is_resting || is_nearly_full(&capacity)) && has_inodes(INODES_TO_SPARE + PIECES);
    for number in 0..PIECES {
        held_bytes += ensure(format!("{PREFIX}-{number}"), piece_bytes(&capacity), wants_pieces)?;
    }
    Ok(held_bytes)
}

/// Gives up one file. Tells whether there was any left.
fn spend(backend: &dyn Backend) -> io::Result<bool> {
    // A file that is too damaged to be deleted must not keep the others from being used.
    let is_removed = |name: &String| backend.remove(&format!("{JOURNAL_FOLDER}/{name}")).is_ok();
    if !files_present(backend)?.iter().rev().any(is_removed) {
        return Ok(false);
    }
    // Many filesystems hand out freed blocks only once the removal is durable.
    backend.sync_folder(JOURNAL_FOLDER)?;
    Ok(true)
}

/// Gives up all but the file that every drive has.
pub fn spend_pieces(backend: &dyn Backend) -> io::Result<()> {
    (1..files_present(backend)?.len()).try_for_each(|_| spend(backend).map(drop))
}

/// Tries a write, and while the drive is full tries again with more of the reserve given up.
pub fn spend_if_full(backend: &dyn Backend, write: impl Fn() -> io::Result<()>) -> io::Result<()> {
    for _ in 0..=PIECES {
        match write() {
            Err(error) if is_out_of_room(&error) && spend(backend).unwrap_or(false) => {}
            written => return written,
        }
    }
    write()
}
