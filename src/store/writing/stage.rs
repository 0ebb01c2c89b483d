//! Holding writes back, so that they reach the disks in order of file and offset.
//!
//! The *stage* is a segment that only memory has. Extents point into it like into any other, so truncating
//! and copying by reference need not know of it. Emptying it copies each file's bytes, in sequence, to a
//! real segment.
//!
//! What always holds here: no frozen change points into the stage. A commit empties it, and keeps it
//! empty until the changes are frozen.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::copy::{Move, repoint_unchanged};
use super::extents::{self, Appended};
use super::streams::{LARGE_FILE_BYTES, Stream, Streams};
use crate::disk::{Buffer, Link};
use crate::meta::extents::Reference;
use crate::meta::records::{Extent, Ino};
use crate::meta::{self, Meta};
use crate::store::error::Result;
use crate::store::reading::pieces::{Piece, pieces};
use crate::store::segments::geometry::{BAND_BYTES, Cells};
use crate::store::segments::{Segment, Segments};
use crate::store::space::Backlog;

/// Smaller writes are a database's pages or a log's lines, which sorting would only slow down.
const SMALLEST_STAGED_WRITE_BYTES: usize = 16 << 10;
/// Emptying the stage takes as much memory again, and holds up the writers that need it.
const LIMIT_BYTES: u64 = 32 << 20;
const CHUNK_BYTES: usize = 1 << 20;
/// A file of this size would lie on several disks, if its segment had small cells.
const MEDIUM_FILE_BYTES: u64 = 512 << 10;

struct Contents {
    segment: Arc<Segment>,
    len: u64,
    files: BTreeSet<Ino>,
}

pub struct Stage {
    meta: Arc<Meta>,
    segments: Arc<Segments>,
    backlog: Arc<Backlog>,
    streams: Arc<Streams>,
    contents: Mutex<Option<Contents>>,
    /// A copy of the contents' length, so that a small write need not wait for the lock in vain.
    len: AtomicU64,
}

impl Stage {
    pub fn new(
        meta: Arc<Meta>,
        segments: Arc<Segments>,
        backlog: Arc<Backlog>,
        streams: Arc<Streams>,
    ) -> Self {
        Self { meta, segments, backlog, streams, contents: Mutex::default(), len: 0.into() }
    }

    /// Takes a write, unless it is small and nothing else of its file is here.
    pub fn append(&self, ino: Ino, bytes: &[u8]) -> Result<Option<Appended>> {
        let is_small = bytes.len() < SMALLEST_STAGED_WRITE_BYTES;
        if is_small && self.len.load(Relaxed) == 0 {
            return Ok(None);
        }
        let mut contents = self.contents.lock();
        if is_small && !has_file(&contents, ino) {
            return Ok(None);
        }
        if self.len.load(Relaxed) >= LIMIT_BYTES {
            self.empty(&mut contents, None)?;
        }
        let open = || Contents { segment: self.segments.open_stage(), len: 0, files: BTreeSet::new() };
        let Contents { segment, len, files } = contents.get_or_insert_with(open);
        let (offset, mut unsynced, mut rest) = (*len, segment.unsynced(), bytes);
        while !rest.is_empty() {
            if len.is_multiple_of(CHUNK_BYTES as u64) {
                unsynced.begin_stripe(*len, CHUNK_BYTES);
            }
            let taken = unsynced.fill_stripe(rest);
            (*len, rest) = (*len + taken as u64, &rest[taken..]);
        }
        // A reader waits for this lock while it holds the metadata's.
        drop(unsynced);
        files.insert(ino);
        self.watch_room(offset..*len);
        self.len.store(*len, Relaxed);
        self.backlog.note_accepted(bytes.len() as u64);
        self.streams.note_other_bytes(bytes.len() as u64);
        Ok(Some(Appended::new(Extent::new(segment.id, offset, bytes.len() as u64), segment.pin())))
    }

    /// A drive that something else has filled would refuse a stripe, and so stop the writers. Staged bytes
    /// reach no drive, so for each stripe's worth one drive in turn is measured. Nobody waits for that.
    fn watch_room(&self, staged: Range<u64>) {
        let code = &self.segments.shape().code;
        let stripe_bytes = (BAND_BYTES * code.data_chunks().div_ceil(code.sub_chunks())) as u64;
        let turn = staged.end / stripe_bytes;
        if turn > staged.start / stripe_bytes {
            let links = self.segments.disks.committing_links();
            let _not_awaited = links.iter().cycle().nth(turn as usize).map(Link::measure);
        }
    }

    /// For a file that has turned out to be large: sends its beginning to where the rest of it will go.
    pub fn send_ahead(&self, ino: Ino) -> Result<()> {
        if self.len.load(Relaxed) == 0 {
            return Ok(());
        }
        let mut contents = self.contents.lock();
        if has_file(&contents, ino) { self.empty(&mut contents, Some(ino)) } else { Ok(()) }
    }

    /// Empties the stage, and runs `work` before anything else can enter it.
    pub fn while_empty(&self, work: impl FnOnce()) -> Result<()> {
        let mut contents = self.contents.lock();
        self.empty(&mut contents, None).map(|()| work())
    }

    /// After a failure the stage keeps its bytes, and the next try goes on with those that files still point at.
    fn empty(&self, contents: &mut Option<Contents>, large_file: Option<Ino>) -> Result<()> {
        let Some(Contents { segment, len, .. }) = contents else { return Ok(()) };
        segment.wait_until_unpinned();
        // A file that was cut or copied by reference meanwhile still points here, and takes another round.
        loop {
            let references = self.meta.read(|view| view.references(segment.id))?;
            if references.is_empty() {
                break;
            }
            self.move_out(segment, references, large_file)?;
        }
        self.segments.close_stage();
        self.backlog.note_queued(*len);
        self.backlog.note_released(segment.unsynced().forget_before(u64::MAX));
        self.len.store(0, Relaxed);
        *contents = None;
        Ok(())
    }

    fn move_out(&self, stage: &Segment, references: Vec<Reference>, large_file: Option<Ino>) -> Result<()> {
        let mut by_file: BTreeMap<Ino, Vec<Piece>> = BTreeMap::new();
        for piece in pieces(references, 0) {
            by_file.entry(piece.references[0].ino).or_default().push(piece);
        }
        let size = |pieces: &[Piece]| pieces.iter().map(|piece| piece.extent.len).sum::<u64>();
        let is_large = |ino: Ino, pieces: &[Piece]| {
            large_file == Some(ino) || size(pieces) >= LARGE_FILE_BYTES || self.streams.has_own_segment(ino)
        };
        let medium_files = (by_file.iter())
            .filter(|(ino, pieces)| !is_large(**ino, pieces) && size(pieces) >= MEDIUM_FILE_BYTES);
        // One file alone would be spread over the disks by its commit anyway, and another open segment costs syncs.
        let has_company =
            medium_files.count() > 1 || self.streams.awaits_commit(Stream::Shared(Cells::Large));
        let shared = Stream::Shared(if has_company { Cells::Large } else { Cells::Small });
        for (ino, mut pieces) in by_file {
            let stream = if is_large(ino, &pieces) { Stream::Large(ino) } else { shared };
            pieces.sort_by_key(|piece| piece.references[0].mapping.start);
            for run in pieces.chunk_by(adjoin) {
                self.move_run(stage, stream, run)?;
            }
        }
        Ok(())
    }

    /// Moves one piece that files share, or unshared pieces that adjoin in their file.
    fn move_run(&self, stage: &Segment, stream: Stream, run: &[Piece]) -> Result<()> {
        let (mut moves, mut pins) = (Vec::new(), Vec::new());
        for Piece { extent, references } in run {
            let mut bytes = Buffer::dirty(extent.len as usize);
            if !stage.unsynced().copy_all_out(extent.offset, &mut bytes) {
                return Err(meta::Error::Malformed.into());
            }
            let mut skip = 0;
            for appended in extents::append_new(&self.streams, (stream, references[0].ino), &bytes)? {
                let old = extent.part(skip, appended.extent.len);
                moves.push(Move { old, copy: appended.extent, references: references.clone() });
                skip += old.len;
                pins.push(appended);
            }
        }
        let &[Reference { ino, .. }] = &run[0].references[..] else {
            return Ok(moves.iter().try_for_each(|copied| copied.repoint(&self.meta))?);
        };
        let in_file = |copied: &Move| Some((copied.part_of(&copied.references[0])?.mapping, copied.copy));
        let moves: Vec<_> = moves.iter().filter_map(in_file).collect();
        Ok(self.meta.write(|changes| repoint_unchanged(changes, ino, &moves))?)
    }
}

fn has_file(contents: &Option<Contents>, ino: Ino) -> bool {
    contents.as_ref().is_some_and(|contents| contents.files.contains(&ino))
}

fn adjoin(one: &Piece, next: &Piece) -> bool {
    let ([one], [next]) = (&one.references[..], &next.references[..]) else { return false };
    one == next || one.mapping.end() == next.mapping.start
}
