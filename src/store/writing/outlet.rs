//! A shard file that is being written through one link.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::disk::{Buffer, Lane, Link, SHARD_FOLDER, Ticket, is_file_damage};
use crate::store::segments::shard::ShardName;

/// A shard that grows this much in one commit is part of a stream, which would only flush the page cache.
const STREAMED_BYTES: u64 = 2 << 20;
/// A drive is set to work on a shard in pieces of this size, so that it is not idle until the commit.
const WRITE_OUT_BYTES: u64 = 8 << 20;
/// Less than this is left for the sync to write.
const SMALL_RUN_BYTES: u64 = 256 << 10;

#[derive(Clone)]
pub struct Outlet {
    pub link: Arc<Link>,
    path: Arc<str>,
}

impl Outlet {
    pub fn new(link: Arc<Link>, name: ShardName) -> Self {
        Self { link, path: name.path().into() }
    }

    /// Only queues the bytes. A failure shows at [`Outlet::sync`].
    pub fn append(&self, offset: u64, bytes: Buffer) {
        let end = offset + bytes.len() as u64;
        self.link.append_shard(self.path.clone(), offset, bytes);
        let [from, to] = [offset, end].map(|at| at / WRITE_OUT_BYTES * WRITE_OUT_BYTES);
        self.start_writing(from..to);
    }

    /// Sets the drive to work on bytes that have been appended, without waiting for it.
    pub fn start_writing(&self, range: Range<u64>) {
        if !range.is_empty() {
            let path = self.path.clone();
            self.link.run(Lane::Write, move |backend| {
                backend.start_writing(&path, range);
                Ok(())
            });
        }
    }

    /// Lets a bucket join the shard's parts, without waiting for it.
    pub fn close(&self) {
        if self.link.profile.is_bucket {
            let path = self.path.clone();
            self.link.run(Lane::Write, move |backend| backend.close(&path));
        }
    }

    /// Succeeds once the first `shard_bytes` are durable, of which `synced_bytes` were already.
    /// A new file's name needs a sync too.
    pub fn sync(&self, synced_bytes: u64, shard_bytes: u64) -> Ticket<()> {
        // With the ends of all shards on their way before the first sync, the drive's own journal commits once.
        if shard_bytes.saturating_sub(synced_bytes) >= SMALL_RUN_BYTES {
            self.start_writing(synced_bytes..shard_bytes);
        }
        let (path, counters) = (self.path.clone(), self.link.counters.clone());
        self.link.run_after_writes(move |backend| {
            let size = match backend.size(&path) {
                Err(error) if is_file_damage(&error) => backend.check_present().map(|()| 0),
                size => size,
            }?;
            if size < shard_bytes {
                // A full drive only fails to add bytes. Losing bytes that were synced is damage.
                counters.checksum_errors.fetch_add((size < synced_bytes).into(), Relaxed);
                return Err(std::io::ErrorKind::UnexpectedEof.into());
            }
            // The file may be deleted while it is being synced, which is damage too.
            backend.sync(&path).inspect_err(|error| {
                counters.checksum_errors.fetch_add(is_file_damage(error).into(), Relaxed);
            })?;
            if shard_bytes.saturating_sub(synced_bytes) >= STREAMED_BYTES {
                backend.evict(&path);
            }
            if synced_bytes == 0 { backend.sync_folder(SHARD_FOLDER) } else { Ok(()) }
        })
    }
}
