//! Room that is written ahead of the records, so that syncing a record changes none of the drive's own metadata.
//!
//! An append changes the file's length, which costs the drive two seeks and a second flush. So a file that
//! takes a streak of small records is extended by pages of *filler*, which later records replace.
//!
//! What always holds:
//! - Only filler is ever overwritten. It is told by a mark and not by being zeros, which damage leaves too.
//! - A file's length no longer shows that it has the record before. So that record is read back before
//!   the next one is written, also if the next begins a new file.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use crate::disk::{Backend, PAGE, is_confined_to_file, is_out_of_room};
use crate::meta::commit_id::CommitId;

/// The most filler that a file ends in.
pub const MAX_FILLER_BYTES: u64 = 512 << 10;
const MAGIC: &[u8; 8] = b"STRATGAP";
const MARK_BYTES: usize = 16;

/// How the page of filler at `offset` ends. The mark is last, so that a page which is being overwritten
/// counts as filler until all of it has arrived, as an append counts only once the length has changed.
fn mark(file: CommitId, offset: u64) -> Vec<u8> {
    [*MAGIC, (file.nonce ^ offset).to_le_bytes()].concat()
}

/// Where a file ends without its filler, given all its `bytes` from the page at `offset` on.
pub fn written_end(file: CommitId, offset: u64, mut bytes: &[u8]) -> u64 {
    while let Some(last) = bytes.len().checked_sub(PAGE as usize)
        && bytes.ends_with(&mark(file, offset + last as u64))
    {
        bytes = &bytes[..last];
    }
    offset + bytes.len() as u64
}

/// Whether the page that ends at `end` is filler.
pub fn ends_at(backend: &dyn Backend, file: CommitId, end: u64) -> io::Result<bool> {
    let Some(page) = end.checked_sub(PAGE) else { return Ok(false) };
    let mut found = [0; MARK_BYTES];
    backend.read(&file.file_path(), end - MARK_BYTES as u64, &mut found)?;
    Ok(found[..] == mark(file, page))
}

/// The length without its filler of a file that has this `size`.
pub fn written_size(backend: &dyn Backend, file: CommitId, size: u64) -> io::Result<u64> {
    if !ends_at(backend, file, size)? {
        return Ok(size);
    }
    let offset = size.saturating_sub(MAX_FILLER_BYTES);
    let mut tail = vec![0; (size - offset) as usize];
    backend.read(&file.file_path(), offset, &mut tail)?;
    Ok(written_end(file, offset, &tail))
}

/// Appends filler to a file that is `size` bytes long. A drive with no room does without.
pub fn extend(backend: &dyn Backend, file: CommitId, size: u64, bytes: u64) -> io::Result<()> {
    let mut pages = vec![0; (bytes.min(MAX_FILLER_BYTES) / PAGE * PAGE) as usize];
    for (page, offset) in pages.chunks_mut(PAGE as usize).zip((size..).step_by(PAGE as usize)) {
        page[PAGE as usize - MARK_BYTES..].copy_from_slice(&mark(file, offset));
    }
    match backend.append(&file.file_path(), size, &pages) {
        Err(error) if is_out_of_room(&error) => Ok(()),
        appended => appended,
    }
}

/// Writes over the filler at `offset` as many of the bytes as it has room for, and returns the rest, which
/// are to be appended. Fails with `InvalidData`, and writes nothing, if anything else is there.
pub fn replace<'a>(
    backend: &dyn Backend,
    file: CommitId,
    (offset, size): (u64, u64),
    bytes: &'a [u8],
) -> io::Result<&'a [u8]> {
    let (within, rest) = bytes.split_at(size.saturating_sub(offset).min(bytes.len() as u64) as usize);
    if !within.is_empty() {
        expect(backend, file, offset, within.len(), |found| written_end(file, offset, found) == offset)?;
        backend.overwrite(&file.file_path(), offset, within)?;
    }
    Ok(rest)
}

/// A record that was written to a file which may end in filler.
#[derive(Clone)]
pub struct Written {
    pub file: CommitId,
    pub offset: u64,
    pub record: Arc<Vec<u8>>,
}

impl Written {
    /// Fails with `InvalidData` if the disk has lost the record, as one that went back in time has.
    pub fn read_back(&self, backend: &dyn Backend) -> io::Result<()> {
        expect(backend, self.file, self.offset, self.record.len(), |found| *found == **self.record)
    }
}

fn expect(
    backend: &dyn Backend,
    file: CommitId,
    offset: u64,
    len: usize,
    is_right: impl FnOnce(&[u8]) -> bool,
) -> io::Result<()> {
    let (path, mut found) = (file.file_path(), vec![0; len]);
    match backend.read(&path, offset, &mut found) {
        Ok(()) if is_right(&found) => Ok(()),
        Ok(()) => Err(io::Error::new(ErrorKind::InvalidData, format!("something else changed {path}"))),
        // A bad sector says nothing against the drive. The next epoch leaves the file behind.
        Err(error) if is_confined_to_file(backend, &error) => {
            Err(io::Error::new(ErrorKind::InvalidData, error))
        }
        Err(error) => Err(error),
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::disk::{JOURNAL_FOLDER, LocalMachine, Machine};

    #[test]
    fn only_filler_is_overwritten_and_zeros_are_not_filler() {
        let (root, file) = (tempfile::tempdir().unwrap(), CommitId { epoch: 1, sequence: 1, nonce: 7 });
        let (backend, path) = (LocalMachine.open(root.path()), root.path().join(file.file_path()));
        let (backend, pages) = (&*backend, |byte, count| vec![byte; count * PAGE as usize]);
        backend.make_folder(JOURNAL_FOLDER).unwrap();
        fs::write(&path, pages(0, 1)).unwrap();
        extend(backend, file, PAGE, 2 * PAGE).unwrap();
        assert_eq!(written_size(backend, file, 3 * PAGE).unwrap(), PAGE);

        let refused = replace(backend, file, (0, 3 * PAGE), &pages(1, 2)).unwrap_err();
        assert_eq!(refused.kind(), ErrorKind::InvalidData);
        assert!(replace(backend, file, (PAGE, 3 * PAGE), &pages(2, 1)).unwrap().is_empty());
        assert_eq!(written_size(backend, file, 3 * PAGE).unwrap(), 2 * PAGE);
        assert_eq!(replace(backend, file, (2 * PAGE, 3 * PAGE), &pages(3, 3)).unwrap(), pages(3, 2));
        assert_eq!(fs::read(&path).unwrap(), [pages(0, 1), pages(2, 1), pages(3, 1)].concat());
    }
}
