//! A digest of a file's contents that skips its holes, and is the same wherever zeros are kept as holes.

use std::ops::Range;

use super::source::Source;
use super::trouble::Attempt;
use crate::disk::Buffer;
use crate::fs::{Errno, Filesystem, Node, Seek};
use crate::meta::records::Inode;

const BLOCK_BYTES: usize = 4096;
const PIECE_BYTES: u64 = 1 << 20;
static ZEROS: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];

/// The hash of the blocks that are not all zeros, and the hash of their offsets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Digest(blake3::Hash, blake3::Hash);

impl Digest {
    /// `each_piece` is shown the bytes as they are read, with their offset.
    pub fn of_source(
        source: &Source,
        mut each_piece: impl FnMut(u64, &[u8]) -> Attempt<()>,
    ) -> Attempt<Self> {
        let read = |offset, len| {
            let bytes = source.read(offset, len)?;
            each_piece(offset, &bytes)?;
            Ok(bytes)
        };
        Self::of(&source.facts.inode, |offset| source.next_data(offset), read)
    }

    /// `go_on` is asked before each piece.
    pub fn of_copy(
        fs: &Filesystem,
        Node { ino, inode }: &Node,
        go_on: impl Fn() -> Attempt<()>,
    ) -> Attempt<Self> {
        let next_data = |offset| match fs.seek(*ino, offset, Seek::Data) {
            Ok(start) => Ok(Some(start..fs.seek(*ino, start, Seek::Hole)?)),
            Err(error) if error.errno() == Errno::NXIO => Ok(None),
            Err(error) => Err(error.into()),
        };
        Self::of(inode, next_data, |offset, len| go_on().and_then(|()| Ok(fs.read(*ino, offset, len)?)))
    }

    fn of(
        inode: &Inode,
        next_data: impl Fn(u64) -> Attempt<Option<Range<u64>>>,
        mut read: impl FnMut(u64, usize) -> Attempt<Buffer>,
    ) -> Attempt<Self> {
        let size = if inode.kind() == libc::S_IFREG { inode.size } else { 0 };
        let (mut contents, mut offsets, mut at) = (blake3::Hasher::new(), blake3::Hasher::new(), 0);
        while at < size
            && let Some(data) = next_data(at)?
        {
            // Both sides must cut their blocks at the same offsets, wherever their holes end.
            let start = at.max(data.start - data.start % BLOCK_BYTES as u64);
            at = data.end.clamp(at + 1, size).next_multiple_of(BLOCK_BYTES as u64).min(size);
            for offset in (start..at).step_by(PIECE_BYTES as usize) {
                let bytes = read(offset, (at - offset).min(PIECE_BYTES) as usize)?;
                // Long stretches hash much faster than single blocks.
                let mut stretch_start = 0;
                for (from, block) in (0..).step_by(BLOCK_BYTES).zip(bytes.chunks(BLOCK_BYTES)) {
                    if block == &ZEROS[..block.len()] {
                        contents.update(&bytes[stretch_start..from]);
                        stretch_start = from + block.len();
                    } else {
                        offsets.update(&(offset + from as u64).to_le_bytes());
                    }
                }
                contents.update(&bytes[stretch_start..]);
            }
        }
        Ok(Self(contents.finalize(), offsets.finalize()))
    }
}
