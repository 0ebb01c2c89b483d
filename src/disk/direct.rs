//! Reading any bytes of a file with `O_DIRECT`, which itself moves only whole pages.

use std::fs::File;
use std::io::IoSliceMut;

use rustix::fs::{AtFlags, StatxFlags};

use super::buffer::Buffer;
use super::layout::PAGE;

const PAGE_BYTES: usize = PAGE as usize;

/// Whether the file's filesystem says that it takes direct reads of whole pages. Most network and FUSE
/// filesystems do not say, and are better served by the kernel's read-ahead.
pub fn is_supported(file: &File) -> bool {
    rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN).is_ok_and(|found| {
        [found.stx_dio_mem_align, found.stx_dio_offset_align]
            .iter()
            .all(|align| (1..=PAGE).contains(&(*align).into()))
    })
}

/// Reads consecutive pieces in one request. A page that two pieces share is read into the first, and copied.
pub fn read(file: &File, offset: u64, lens: &[usize]) -> Option<Vec<Buffer>> {
    let lead = (offset % PAGE) as usize;
    let mut end = lead;
    let mut pieces = Vec::with_capacity(lens.len());
    for &len in lens {
        let skip = end % PAGE_BYTES;
        pieces.push((Buffer::page_aligned((skip + len).next_multiple_of(PAGE_BYTES)), skip));
        end += len;
    }
    let mut targets: Vec<_> = (pieces.iter_mut().enumerate())
        .map(|(index, (pages, skip))| {
            IoSliceMut::new(&mut pages[if index > 0 && *skip > 0 { PAGE_BYTES } else { 0 }..])
        })
        .collect();
    if rustix::io::preadv(file, &mut targets, offset - lead as u64).ok()? < end {
        return None;
    }
    for index in 1..pieces.len() {
        if let [(before, _), (pages, 1..)] = &mut pieces[index - 1..=index] {
            pages[..PAGE_BYTES].copy_from_slice(&before[before.len() - PAGE_BYTES..]);
        }
    }
    Some(pieces.into_iter().zip(lens).map(|((pages, skip), len)| pages.part(skip, *len)).collect())
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn pieces_are_the_files_bytes_wherever_they_begin_and_end() {
        let (mut rng, mut file) = (fastrand::Rng::with_seed(1), tempfile::tempfile().unwrap());
        let contents: Vec<u8> = (0..40_000).map(|_| rng.u8(..)).collect();
        file.write_all(&contents).unwrap();
        let mut number = || [0, 1, 100, 3996, 4095, 4096, 8192, 9000][rng.usize(..8)];
        for _ in 0..2000 {
            let (mut offset, lens) = (number(), [number(), number(), number()]);
            for (piece, len) in read(&file, offset as u64, &lens).unwrap().iter().zip(lens) {
                assert!(piece[..] == contents[offset..offset + len], "{offset} {lens:?}");
                offset += len;
            }
        }
        assert!(read(&file, 30_000, &[9_000, 1_000]).is_some());
        assert!(read(&file, 30_000, &[9_000, 1_001]).is_none());
    }
}
