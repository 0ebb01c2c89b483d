//! Compressing and decoding frames. No I/O, and none of the store's locks.
//!
//! A compressed frame is stored as a *mark* and then a zstd frame. The mark depends on the segment and on the
//! place in it, so a file's own bytes do not pass for one, and lost tables can be made anew from the shards.

use std::ops::Deref;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use parking_lot::Mutex;
use zstd::bulk::{Compressor, Decompressor};
use zstd::zstd_safe;

use crate::disk::Buffer;
use crate::meta::frames::{FRAME_BYTES, Frame};

const LEVEL: i32 = 1;
pub const MARK_BYTES: usize = 8;
/// A frame that would shrink by less than one part in so many stays raw, and can then be read by the block.
const WORTHWHILE_PARTS: usize = 8;

/// The probe looks at so many spots of a frame, and so many bytes at each.
const SPOTS: usize = 16;
const SPOT_BYTES: usize = 16;
/// Of the pairs of sampled bytes, 128 are equal in noise, give or take 11. With 7 bits to a byte, 255 are.
const PROMISING_PAIRS: u32 = 192;

/// Starting a thread takes about as long as compressing half a frame, so each must have this much to do.
const BYTES_PER_THREAD: usize = 4 * FRAME_BYTES;
const MAX_THREADS: usize = 4;
static THREADS: LazyLock<usize> =
    LazyLock::new(|| thread::available_parallelism().map_or(1, |cores| cores.get().min(MAX_THREADS)));

/// zstd's contexts are costly to make, so those that are not in use are kept.
static COMPRESSORS: Mutex<Vec<Compressor<'static>>> = Mutex::new(Vec::new());
static DECOMPRESSORS: Mutex<Vec<Decompressor<'static>>> = Mutex::new(Vec::new());

fn with_context<C, T>(
    idle: &Mutex<Vec<C>>,
    new: impl FnOnce() -> std::io::Result<C>,
    work: impl FnOnce(&mut C) -> std::io::Result<T>,
) -> Option<T> {
    let kept = idle.lock().pop();
    let mut context = kept.or_else(|| new().ok())?;
    let result = work(&mut context);
    idle.lock().push(context);
    result.ok()
}

pub fn mark(salt: u64, stored_offset: u64) -> [u8; MARK_BYTES] {
    (salt ^ stored_offset).to_le_bytes()
}

/// Whether any frame's worth of the bytes may compress. It reads under a hundredth of them.
pub fn is_promising(bytes: &[u8]) -> bool {
    // A short end is too little to judge, and no reason to doubt the rest.
    let mut frames = bytes.chunks(FRAME_BYTES).filter(|frame| frame.len() >= SPOTS * SPOT_BYTES).peekable();
    frames.peek().is_none() || frames.any(|frame| equal_pairs(frame) >= PROMISING_PAIRS)
}

fn equal_pairs(frame: &[u8]) -> u32 {
    let (mut seen, mut pairs) = ([0u16; 256], 0);
    for part in frame.chunks_exact(frame.len() / SPOTS).take(SPOTS) {
        for byte in &part[..SPOT_BYTES] {
            pairs += u32::from(seen[usize::from(*byte)]);
            seen[usize::from(*byte)] += 1;
        }
    }
    pairs
}

/// The zstd frame for these bytes, unless it would save too little together with its mark.
fn compress(bytes: &[u8]) -> Option<Buffer> {
    let most_bytes = (bytes.len() - bytes.len().div_ceil(WORTHWHILE_PARTS)).checked_sub(MARK_BYTES)?;
    let mut frame = Buffer::dirty(most_bytes);
    let work = |context: &mut Compressor| context.compress_to_buffer(bytes, &mut frame[..]);
    let len = with_context(&COMPRESSORS, || Compressor::new(LEVEL), work)?;
    Some(frame.part(0, len))
}

/// The zstd frame for each of these frames' bytes that is worth one. Several cores share the work if it is much.
pub fn compress_all<T: Deref<Target = [u8]> + Sync>(frames: &[T]) -> Vec<Option<Buffer>> {
    let results: Vec<Mutex<Option<Buffer>>> = frames.iter().map(|_| Mutex::default()).collect();
    let promising: Vec<_> = frames.iter().zip(&results).filter(|(bytes, _)| is_promising(bytes)).collect();
    let threads = promising.iter().map(|(bytes, _)| bytes.len()).sum::<usize>() / BYTES_PER_THREAD;
    let next = AtomicUsize::new(0);
    let work = || {
        while let Some((bytes, result)) = promising.get(next.fetch_add(1, Relaxed)) {
            *result.lock() = compress(bytes);
        }
    };
    thread::scope(|scope| {
        // If no thread can be started, this one does it all.
        for _ in 1..threads.min(*THREADS) {
            let _ = thread::Builder::new().name("compress".into()).spawn_scoped(scope, work);
        }
        work();
    });
    results.into_iter().map(Mutex::into_inner).collect()
}

/// Fills `into` from a frame's stored bytes, and tells whether they decoded to just that many. zstd decodes in
/// one go, straight into the buffer, so no frame can make it allocate.
pub fn decode(salt: u64, frame: &Frame, stored: &[u8], into: &mut [u8]) -> bool {
    let Some(compressed) = stored.strip_prefix(&mark(salt, frame.stored.start)) else { return false };
    let len = into.len();
    with_context(&DECOMPRESSORS, Decompressor::new, |context| context.decompress_to_buffer(compressed, into))
        == Some(len)
}

/// The logical and the stored length of the compressed frame that these stored bytes begin with, if they do.
pub fn lengths_at(salt: u64, stored_offset: u64, stored: &[u8]) -> Option<(u64, u64)> {
    let compressed = stored.strip_prefix(&mark(salt, stored_offset))?;
    let logical_bytes = zstd_safe::get_frame_content_size(compressed).ok()??;
    let stored_bytes = (MARK_BYTES + zstd_safe::find_frame_compressed_size(compressed).ok()?) as u64;
    (stored_bytes < logical_bytes && logical_bytes <= FRAME_BYTES as u64)
        .then_some((logical_bytes, stored_bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn noise(seed: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        fastrand::Rng::with_seed(seed).fill(&mut bytes);
        bytes
    }

    #[test]
    fn the_probe_turns_noise_away_and_lets_through_what_would_save_an_eighth() {
        for seed in 0..200 {
            let mut bytes = noise(seed, FRAME_BYTES + 100);
            assert!(!is_promising(&bytes) && !is_promising(&bytes[..256 + seed as usize]));
            assert!(is_promising(&bytes.iter().map(|byte| byte & 0x7f).collect::<Vec<_>>()));
            assert!(is_promising(&bytes[..4096].repeat(8)));
            bytes[seed as usize * 100..][..FRAME_BYTES / 8].fill(0);
            assert!(is_promising(&bytes));
        }
    }

    #[test]
    fn a_frame_decodes_only_in_its_place_and_to_its_length() {
        let text = &include_bytes!("layout.rs")[..4000];
        let nearly_noise = [noise(1, 30_000), vec![0; FRAME_BYTES - 30_000]].concat();
        let [Some(compressed), None, None] = &compress_all(&[text, &nearly_noise, b"tiny"])[..] else {
            panic!("only the text is worth compressing");
        };
        let stored = [&mark(7, 500)[..], compressed].concat();
        let (frame, mut into) = (Frame::at((900, 500), 4000, stored.len() as u64), vec![0; 4001]);
        assert!(decode(7, &frame, &stored, &mut into[..4000]) && into[..4000] == *text);
        assert_eq!(lengths_at(7, 500, &[&stored[..], b"more"].concat()), Some((4000, frame.stored_bytes())));
        assert!(!decode(8, &frame, &stored, &mut into[..4000]) && lengths_at(7, 501, &stored).is_none());
        assert!(!decode(7, &frame, &stored, &mut into[..3999]) && !decode(7, &frame, &stored, &mut into));

        let bomb = [&mark(7, 500)[..], &zstd::bulk::compress(&vec![0; 64 << 20], 1).unwrap()].concat();
        assert!(!decode(7, &frame, &bomb, &mut into[..4000]) && lengths_at(7, 500, &bomb).is_none());
    }
}
