//! Overlays whose lower and upper layers are both on the pool, as Docker's are.
//!
//! An overlay marks each file that it copies up with a handle of the original, and opens that handle
//! at each lookup. If the kernel has not seen the original by name, it gets a nameless entry, which
//! FUSE later calls invalid, and programs get ESTALE for a sound file. An overlay does without an
//! original that has gone, so that is what we tell it.

use std::collections::VecDeque;

use parking_lot::Mutex;

use crate::meta::records::Ino;

const ORIGIN_ATTRIBUTES: [&[u8]; 2] = [b"trusted.overlay.origin", b"user.overlay.origin"];
/// An overlay's header before the handle: a version, a magic number, a length, flags, the handle's type and
/// a UUID.
const HEADER_BYTES: usize = 21;
/// Few handles need remembering, since an overlay opens one right after it has read it, or not at all.
const MAX_REMEMBERED: usize = 1024;

/// The latest handles that were read: by which thread, and of which inode.
#[derive(Default)]
pub struct Origins(Mutex<VecDeque<(u32, Ino)>>);

/// FUSE's handles begin with the inode's high half and its low half.
fn inode_in(value: &[u8]) -> Option<Ino> {
    let [high, low, ..] = value.get(HEADER_BYTES..)?.as_chunks().0 else { return None };
    Some(u64::from(u32::from_ne_bytes(*high)) << 32 | u64::from(u32::from_ne_bytes(*low)))
}

impl Origins {
    pub fn note_attribute(&self, thread: u32, name: &[u8], value: &[u8]) {
        if let Some(ino) = inode_in(value).filter(|_| ORIGIN_ATTRIBUTES.contains(&name)) {
            let mut read = self.0.lock();
            read.retain(|(other, _)| *other != thread);
            read.truncate(MAX_REMEMBERED - 1);
            read.push_front((thread, ino));
        }
    }

    /// Whether this thread, which is opening a handle of `ino`, does so for an overlay.
    pub fn is_being_opened(&self, thread: u32, ino: Ino) -> bool {
        let mut read = self.0.lock();
        read.iter()
            .position(|entry| *entry == (thread, ino))
            .and_then(|position| read.remove(position))
            .is_some()
    }
}
