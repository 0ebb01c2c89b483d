//! One disk's copy of a journal file, as far as it can be read.

use std::io;
use std::sync::Arc;

use crate::disk::{Backend, Lane, Link, PAGE, is_confined_to_file, is_file_damage};
use crate::meta::commit_id::CommitId;
use crate::meta::journal::filler;
use crate::meta::journal::record::{self, MAX_FILE_BYTES};

#[derive(Default)]
pub struct FileCopy {
    /// The file's bytes, with zeros for pages that cannot be read. Empty if it is absent or cannot be opened.
    pub bytes: Vec<u8>,
    /// The offsets of the pages that cannot be read.
    pub bad_pages: Vec<u64>,
    pub cannot_be_opened: bool,
}

/// The call's result, or None if the file is damaged. A failed call is repeated once, so that a passing
/// error is not taken for damage.
fn unless_damaged<T>(
    backend: &dyn Backend,
    mut call: impl FnMut() -> io::Result<T>,
) -> io::Result<Option<T>> {
    match call().or_else(|_| call()) {
        Err(error) if is_confined_to_file(backend, &error) => backend.check_present().map(|()| None),
        result => result.map(Some),
    }
}

pub fn size(backend: &dyn Backend, first: CommitId) -> io::Result<Option<u64>> {
    unless_damaged(backend, || backend.size(&first.file_path()))
}

/// The length without its filler of a file that has this `size`, or that size if its end cannot be read.
pub fn written_size(backend: &dyn Backend, first: CommitId, size: u64) -> io::Result<u64> {
    Ok(unless_damaged(backend, || filler::written_size(backend, first, size))?.unwrap_or(size))
}

/// Whether the file begins with the header of the record that it is named for.
pub fn begins_as_named(backend: &dyn Backend, first: CommitId) -> io::Result<bool> {
    let mut page = vec![0; PAGE as usize];
    let read = unless_damaged(backend, || backend.read(&first.file_path(), 0, &mut page))?;
    Ok(read.is_some() && record::claimed_id(&page) == Some(first))
}

impl FileCopy {
    /// Fails only if the disk cannot be asked, which says nothing about the file.
    pub fn read(link: &Arc<Link>, first: CommitId) -> io::Result<Self> {
        let whole = link.run(Lane::Read, move |backend| {
            match backend.read_whole(&first.file_path(), MAX_FILE_BYTES) {
                Err(error) if is_file_damage(&error) => backend.check_present().map(|()| Some(Vec::new())),
                read => Ok(read.ok()),
            }
        });
        match whole.wait()? {
            Some(bytes) => Ok(Self { bytes, ..Self::default() }),
            None => Self::read_by_pages(link, first),
        }
    }

    /// Whether what cannot be read may be an acknowledged batch, given where the last sound record
    /// ends. One bad page cannot hide both an opening and a batch.
    pub fn may_hide_a_batch(&self, sound_end: Option<u64>) -> bool {
        self.cannot_be_opened
            || sound_end.map_or(self.bad_pages.len() > 1, |end| self.bad_pages.last() >= Some(&end))
    }

    /// Reads each page in a call of its own. A drive takes seconds over a bad sector, and one call for
    /// all pages would look like a hang.
    fn read_by_pages(link: &Arc<Link>, first: CommitId) -> io::Result<Self> {
        let size = link.run(Lane::Read, move |backend| size(backend, first)).wait()?;
        let Some(size) = size.filter(|size| *size <= MAX_FILE_BYTES) else {
            return Ok(Self { cannot_be_opened: true, ..Self::default() });
        };
        let mut copy = Self::default();
        for offset in (0..size).step_by(PAGE as usize) {
            let len = (size - offset).min(PAGE) as usize;
            let read = link.run(Lane::Read, move |backend| {
                let mut page = vec![0; len];
                let read = unless_damaged(backend, || backend.read(&first.file_path(), offset, &mut page))?;
                Ok(read.map(|()| page))
            });
            let page = read.wait()?;
            copy.bad_pages.extend(page.is_none().then_some(offset));
            copy.bytes.extend(page.unwrap_or_else(|| vec![0; len]));
        }
        Ok(copy)
    }
}
