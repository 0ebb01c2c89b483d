//! What memory holds of the files that are being written, and when that is to be uploaded. No I/O.
//!
//! Appends are *gathered* until a sync. Small parts are also *kept* after their upload, so that they can be
//! *joined* into one object with no download. Large parts stay as they are: sending them twice would cost far
//! more than the requests that it saves.

use std::collections::BTreeMap;

use super::parts::Parts;

/// A file is uploaded before its sync once so much of it has been gathered, or so much of all files.
const MAX_PART_BYTES: usize = 64 << 20;
const MAX_GATHERED_BYTES: usize = 96 << 20;
/// A part of this size is not kept.
const LARGE_PART_BYTES: usize = 4 << 20;
/// What is kept of a file is joined at this size, and forgotten if all files together exceed the second.
const JOINED_BYTES: usize = 16 << 20;
const MAX_KEPT_BYTES: usize = 32 << 20;
/// So many parts in a row below that size are joined at once, or reading a journal would take thousands of GETs.
const MAX_TINY_PARTS: usize = 32;
const TINY_PART_BYTES: u64 = 1 << 20;

/// Nothing rests on such a file until it has been renamed, so a sync does not upload it.
pub fn is_aside(file: &str) -> bool {
    file.ends_with(".new")
}

#[derive(Default)]
struct OpenFile {
    /// Where the bytes end that have been uploaded, or are being uploaded.
    sent: u64,
    /// How many of them are on their way.
    sending: Option<usize>,
    gathered: Vec<u8>,
    /// The last of the bytes that have been uploaded.
    kept: Vec<u8>,
    /// The file has been created, and the store does not know of that yet.
    is_new: bool,
    /// Bytes were dropped because the store refused them. A later sync would succeed, and be a lie.
    has_lost_bytes: bool,
}

impl OpenFile {
    fn is_ahead_of_store(&self) -> bool {
        self.is_new || self.sending.is_some() || !self.gathered.is_empty()
    }
}

#[derive(Default)]
pub struct OpenFiles(BTreeMap<String, OpenFile>);

impl OpenFiles {
    pub fn create(&mut self, file: &str) {
        self.0.insert(file.to_owned(), OpenFile { is_new: true, ..OpenFile::default() });
    }

    pub fn forget(&mut self, file: &str) {
        self.0.remove(file);
    }

    /// The file's length, if the store does not have all of it yet.
    pub fn unsent_len(&self, file: &str) -> Option<u64> {
        let open = self.0.get(file).filter(|open| open.is_ahead_of_store())?;
        Some(open.sent + open.gathered.len() as u64)
    }

    pub fn unsent_bytes(&self) -> u64 {
        self.0.values().map(|open| (open.gathered.len() + open.sending.unwrap_or(0)) as u64).sum()
    }

    pub fn is_new(&self, file: &str) -> bool {
        self.0.get(file).is_some_and(|open| open.is_new)
    }

    pub fn has_lost_bytes(&self, file: &str) -> bool {
        self.0.get(file).is_some_and(|open| open.has_lost_bytes)
    }

    /// The open files that are directly in the folder whose names begin with `start`, in order.
    pub fn names_in(&self, start: &str) -> Vec<String> {
        let is_inside = |file: &&String| file.strip_prefix(start).is_some_and(|name| !name.contains('/'));
        self.0.keys().filter(is_inside).cloned().collect()
    }

    /// The whole file, if none of it has been uploaded.
    pub fn unsent_contents(&self, file: &str) -> Option<Vec<u8>> {
        self.0.get(file).filter(|open| open.is_new).map(|open| open.gathered.clone())
    }

    /// Adds bytes at the file's end, which is `offset`. Returns a file to upload now, to bound the memory.
    pub fn gather(&mut self, file: &str, offset: u64, bytes: &[u8]) -> Option<String> {
        let open = self.0.entry(file.to_owned()).or_default();
        if !open.is_ahead_of_store() && (open.sent != offset || open.has_lost_bytes) {
            *open = OpenFile { sent: offset, ..OpenFile::default() };
        }
        open.gathered.extend_from_slice(bytes);
        if open.gathered.len() >= MAX_PART_BYTES && !is_aside(file) {
            return Some(file.to_owned());
        }
        let is_crowded = self.0.values().map(|open| open.gathered.len()).sum::<usize>() > MAX_GATHERED_BYTES;
        let others = self.0.iter().filter(|(name, _)| is_crowded && (*name != file || !is_aside(file)));
        others.max_by_key(|(_, open)| open.gathered.len()).map(|(name, _)| name.clone())
    }

    /// Hands out what has been gathered, with its offset. Follow it with one of the next two calls.
    pub fn begin_upload(&mut self, file: &str) -> Option<(u64, Vec<u8>)> {
        let open = self.0.get_mut(file).filter(|open| open.is_ahead_of_store())?;
        let (offset, bytes) = (open.sent, std::mem::take(&mut open.gathered));
        (open.sent, open.sending, open.is_new) = (offset + bytes.len() as u64, Some(bytes.len()), false);
        Some((offset, bytes))
    }

    pub fn fail_upload(&mut self, file: &str) {
        self.0.insert(file.to_owned(), OpenFile { has_lost_bytes: true, ..OpenFile::default() });
    }

    pub fn end_upload(&mut self, file: &str, bytes: &[u8], may_be_joined: bool) {
        let Some(open) = self.0.get_mut(file) else { return };
        open.sending = None;
        if !may_be_joined || bytes.is_empty() || bytes.len() >= LARGE_PART_BYTES {
            return self.stop_keeping(file);
        }
        open.kept.extend_from_slice(bytes);
        if self.0.values().map(|open| open.kept.len()).sum::<usize>() > MAX_KEPT_BYTES
            && let Some((largest, _)) = self.0.iter().max_by_key(|(_, open)| open.kept.len())
        {
            self.stop_keeping(&largest.clone());
        }
    }

    pub fn stop_keeping(&mut self, file: &str) {
        if let Some(open) = self.0.get_mut(file) {
            open.kept = Vec::new();
            if !open.is_ahead_of_store() && !open.has_lost_bytes {
                self.0.remove(file);
            }
        }
    }

    /// The offset and the bytes of an object that is now to take the place of several `parts`, if one is.
    pub fn take_join(&mut self, file: &str, parts: &Parts, is_closed: bool) -> Option<(u64, Vec<u8>)> {
        let open = self.0.get(file)?;
        let kept_from = open.sent - open.kept.len() as u64;
        let mut joined = Vec::from_iter(parts.live().filter(|part| part.start >= kept_from));
        let is_final = is_closed || open.kept.len() >= JOINED_BYTES;
        if !is_final {
            let tiny = joined.iter().rev().take_while(|part| part.end - part.start < TINY_PART_BYTES).count();
            joined.drain(..joined.len() - tiny);
        }
        let is_due = joined.len() >= if is_final { 2 } else { MAX_TINY_PARTS };
        // If the store has lost or gained anything, these bytes are not known to be the file's.
        let first = joined.first().filter(|_| is_due && !open.is_new && parts.file_bytes() == open.sent);
        let join = first.map(|first| (first.start, open.kept[(first.start - kept_from) as usize..].to_vec()));
        if is_final {
            self.stop_keeping(file);
        }
        join
    }
}
