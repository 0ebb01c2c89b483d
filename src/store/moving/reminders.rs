//! The scattered files that one mount had not come to, for the next to put in sequence.

use super::defragment::is_scattered;
use crate::meta::key::Table;
use crate::meta::records::Ino;
use crate::meta::{self, Meta};
use crate::store::space::{Claim, Space};
use crate::store::writing::Writing;

/// The list is only a hint, since reading a scattered file brings it up again. So it is kept short.
const MAX_FILES: usize = 256;

/// Each file with its size.
type Files = Vec<(Ino, u64)>;

fn stored(meta: &Meta) -> Files {
    meta.read(|view| view.get(&Table::Scattered.key(&[]))).ok().flatten().unwrap_or_default()
}

pub fn recall(meta: &Meta, writing: &Writing) {
    stored(meta).into_iter().for_each(|(ino, size)| writing.recent.note_scattered(ino, size));
}

/// Only speed depends on the list, so a pool that is short of room, or cannot be written, goes without it.
pub fn remember(meta: &Meta, writing: &Writing, space: &Space) {
    let scattered =
        writing.recent.all().into_iter().filter(|(ino, _)| is_scattered(meta, *ino).unwrap_or(false));
    let files: Files = scattered.take(MAX_FILES).collect();
    let has_room = || files.is_empty() || space.available(Claim::FileBytes) > 0;
    if files != stored(meta) && writing.writability.check().is_ok() && has_room() {
        let _: meta::Result<()> = meta.write(|changes| {
            let key = Table::Scattered.key(&[]);
            if files.is_empty() {
                changes.delete(key);
            } else {
                changes.put(key, &files);
            }
            Ok(())
        });
    }
}
