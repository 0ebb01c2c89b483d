//! Reading compressed frames and decoding them, and keeping the last few that were wanted only in part.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use quick_cache::sync::Cache;

use crate::meta::frames::Frame;
use crate::meta::records::SegmentId;
use crate::store::error::{Error, Result};
use crate::store::segments::{Segment, codec};

/// That is 8 MiB at most, which holds a few folders of small files.
const CACHED_FRAMES: usize = 256;

/// A segment and a logical offset. A frame never changes, and no segment's number is used again.
type FrameKey = (SegmentId, u64);

#[derive(Default)]
pub struct DecodedFrames(OnceLock<Cache<FrameKey, Arc<Vec<u8>>>>);

/// The part of a compressed frame that a read wants.
pub struct Wanted {
    pub segment: Arc<Segment>,
    pub frame: Frame,
    /// Where the part begins in the decoded frame.
    pub skip: usize,
    /// Where it goes in the read's buffer.
    pub into: Range<usize>,
}

impl Wanted {
    pub fn key(&self) -> FrameKey {
        (self.segment.id, self.frame.logical.start)
    }

    fn copy_from(&self, decoded: &[u8], buffer: &mut [u8]) {
        buffer[self.into.clone()].copy_from_slice(&decoded[self.skip..][..self.into.len()]);
    }
}

impl DecodedFrames {
    /// Serves the part if its frame is here, and tells whether it was.
    pub fn serve(&self, wanted: &Wanted, buffer: &mut [u8]) -> bool {
        let found = self.0.get().and_then(|cache| cache.get(&wanted.key()));
        let found = found.filter(|decoded| decoded.len() as u64 == wanted.frame.logical_bytes());
        found.map(|decoded| wanted.copy_from(&decoded, buffer)).is_some()
    }

    /// Serves parts of one frame from its stored bytes. The frame is kept if others may want the rest of it.
    pub fn decode(&self, parts: &[Wanted], stored: &[u8], buffer: &mut [u8]) -> Result<()> {
        let Wanted { segment, frame, into, .. } = &parts[0];
        let decode = |into: &mut [u8]| {
            let is_decoded = codec::decode(segment.layout().record.salt, frame, stored, into);
            is_decoded.then_some(()).ok_or(Error::Unreadable { bad_blocks: true })
        };
        if parts.len() == 1 && into.len() as u64 == frame.logical_bytes() {
            return decode(&mut buffer[into.clone()]);
        }
        let mut decoded = vec![0; frame.logical_bytes() as usize];
        decode(&mut decoded)?;
        parts.iter().for_each(|part| part.copy_from(&decoded, buffer));
        self.0.get_or_init(|| Cache::new(CACHED_FRAMES)).insert(parts[0].key(), Arc::new(decoded));
        Ok(())
    }
}
