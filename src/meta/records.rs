//! The values of the metadata. They are stored with postcard, so the order of fields is the format.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::ser::SerializeTuple;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::commit_id::CommitId;
use super::key::Key;
use crate::code::{CodeSpec, Placement};
use crate::crypt::SegmentSecret;
use crate::disk::DiskId;

pub type Ino = u64;
pub const ROOT: Ino = 1;
/// The bytes of a stream that is being received are extents under this number, which no inode has.
pub const SPOOL: Ino = 0;

/// The number of snapshots that the pool had made by some time. A snapshot is known by the era that it ends.
pub type Era = u64;

/// The epoch that made the segment, times 2³², plus a counter. So no crash can make a number be used twice.
pub type SegmentId = u64;
/// Twice what the widest code puts in the largest shards. A record that claims more is malformed.
pub const MAX_SEGMENT_BYTES: u64 = 1 << 37;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

impl Time {
    pub fn now() -> Self {
        SystemTime::now().into()
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            seconds: nanos.div_euclid(1_000_000_000) as i64,
            nanos: nanos.rem_euclid(1_000_000_000) as u32,
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let whole = Duration::from_secs(time.seconds.unsigned_abs());
        let second =
            if time.seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        second
            .and_then(|second| second.checked_add(Duration::from_nanos(time.nanos.into())))
            .unwrap_or(UNIX_EPOCH)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    /// Type and permissions, as in `st_mode`.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    /// For a directory, the number of entries.
    pub size: u64,
    /// Bytes that extents cover.
    pub allocated: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    /// The epoch that made the inode. A crash can make an inode number be used again, but never with the
    /// same generation.
    pub generation: u64,
    pub device: u32,
    /// For a directory, the directory that holds it. For any other file, zero or a hint at one of its names.
    pub parent: Ino,
    /// Bytes in the names of its extended attributes, with one more for each.
    pub xattr_name_bytes: u32,
}

impl Inode {
    pub fn kind(&self) -> u32 {
        self.mode & libc::S_IFMT
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == libc::S_IFDIR
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub ino: Ino,
    pub name: Vec<u8>,
}

/// How an extent's bytes are stored. The first release fails on any other variant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Encoding {
    Plain,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub segment: SegmentId,
    pub offset: u64,
    pub len: u64,
    pub encoding: Encoding,
}

impl Extent {
    pub fn new(segment: SegmentId, offset: u64, len: u64) -> Self {
        Self { segment, offset, len, encoding: Encoding::Plain }
    }

    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.len)
    }

    pub fn part(&self, skip: u64, len: u64) -> Self {
        Self { offset: self.offset.saturating_add(skip), len, ..*self }
    }
}

/// How much of a segment files point at. Absent when none does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// The sum of the extents' lengths.
    pub referenced: u64,
    /// The bytes that extents cover, with shared ones counted once. It guides gc and `df`, and never decides what is deleted.
    pub live: u64,
    /// `live` and `held` are estimates until the references are counted again.
    pub stale: bool,
    /// The part of `live` that only snapshots have.
    #[serde(skip_serializing_if = "is_zero", deserialize_with = "or_zero")]
    pub held: u64,
}

impl Usage {
    /// Whether some bytes may have several extents that point at them.
    pub fn may_be_shared(&self) -> bool {
        self.stale || self.live < self.referenced
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub last_ino: Ino,
    pub inodes: u64,
    pub live_bytes: u64,
    #[serde(skip_serializing_if = "is_zero", deserialize_with = "or_zero")]
    pub era: Era,
    /// The part of `live_bytes` that only snapshots have. There is none in era 0.
    #[serde(skip_serializing_if = "is_zero", deserialize_with = "or_zero")]
    pub held_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotRecord {
    pub name: String,
    /// Random, and the same in every pool that the snapshot is sent to.
    pub identity: [u8; 16],
    pub time: Time,
    /// The inodes after this one were made later.
    pub last_ino: Ino,
    /// Who wants the snapshot kept.
    pub holds: Vec<String>,
    /// The snapshot is gone for its users, and its history is yet to be freed.
    pub deleting: bool,
    /// The schedule made the snapshot, and so may delete it.
    pub scheduled: bool,
    /// It has been through a repair, so its files may not make a tree any more.
    pub repaired: bool,
}

/// While this is recorded, the live files are halfway between two trees.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transition {
    /// The snapshot that has the tree from before, unless that was empty.
    pub before: Option<Era>,
    /// The snapshot that is being restored, and the inode to go on with. None for a stream's staged changes.
    pub restored: Option<(Era, Ino)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shard {
    pub disk: DiskId,
    /// The node that the shard was written as. A reshape may renumber the nodes around it.
    pub node: u32,
    /// Zero as first written; a rebuilt shard gets a number like a segment's.
    pub generation: u64,
    /// How many of its bytes the disk is known to have.
    pub held_bytes: u64,
    /// Some block of the shard was found bad.
    pub damaged: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
pub struct SegmentRecord {
    /// Random, so that the shards of two forks of a pool cannot pass for each other.
    pub salt: u64,
    pub code: u32,
    /// Bytes of one sub-chunk in a full stripe.
    pub cell_bytes: u32,
    /// The stored bytes that each commit added.
    pub runs: Vec<u64>,
    /// The shard of each node, or None for a node that stores nothing.
    pub shards: Vec<Option<Shard>>,
    /// Bad blocks defeated a read of live bytes, although enough disks were there.
    pub unreadable: bool,
    /// The file bytes in each run. The field is left out while those are the same as `runs`.
    #[serde(deserialize_with = "or_empty")]
    pub logical_runs: Vec<u64>,
    #[serde(deserialize_with = "or_empty")]
    pub secret: SegmentSecret,
}

/// Leaves out the empty fields at the end, which the first release does not have.
impl Serialize for SegmentRecord {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { salt, code, cell_bytes, runs, shards, unreadable, logical_runs, secret } = self;
        let first = (salt, code, cell_bytes, runs, shards, unreadable);
        match (logical_runs.is_empty(), secret.is_empty()) {
            (true, true) => first.serialize(serializer),
            (false, true) => (first, logical_runs).serialize(serializer),
            (_, false) => (first, logical_runs, secret).serialize(serializer),
        }
    }
}

impl SegmentRecord {
    pub fn add_run(&mut self, logical_bytes: u64, stored_bytes: u64) {
        if logical_bytes != stored_bytes || !self.logical_runs.is_empty() {
            self.logical_runs.extend_from_slice(&self.runs[self.logical_runs.len()..]);
            self.logical_runs.push(logical_bytes);
        }
        self.runs.push(stored_bytes);
    }
}

/// Reads a list that a record may end without.
fn or_empty<'a, D: Deserializer<'a>, T: Deserialize<'a> + Default>(rest: D) -> Result<T, D::Error> {
    Ok(T::deserialize(rest).unwrap_or_default())
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Compression {
    /// New bytes are compressed.
    pub is_on: bool,
    /// Old bytes are being rewritten to match.
    pub is_rewriting: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CodeRecord {
    pub spec: CodeSpec,
    /// How many of the code's rows hold data. Segments from before a cloud was added use fewer than all.
    pub data_rows: u32,
    /// Equal for codes that came from each other by adding and splitting clouds.
    pub lineage: u32,
}

/// A code's generator matrix. With it, a reader needs to know none of the constructions.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MatrixRecord {
    pub sub_chunks: usize,
    /// For each data row, the column that stores it as it is.
    pub data_columns: Vec<usize>,
    /// The coefficients of the other columns, in order.
    pub parities: Vec<Vec<u8>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CloudRecord {
    pub name: String,
    pub cost: u32,
    /// The cloud has gained a disk, and old shards are yet to move there. With an automatic width, the old
    /// segments are yet to be widened.
    pub uneven: bool,
}

/// What a disk of the fast tier has for its cloud. No cloud can have this name.
pub const FAST_CLOUD: &str = "";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskRecord {
    pub id: DiskId,
    /// Where to look for the disk.
    pub path: Vec<u8>,
    pub cloud: String,
    /// The disk takes no new shards, and leaves the pool when empty.
    pub draining: bool,
    pub offline: bool,
}

impl DiskRecord {
    pub fn new(id: DiskId, path: &Path, cloud: &str) -> Self {
        let path = path.as_os_str().as_bytes().to_vec();
        Self { id, path, cloud: cloud.to_owned(), draining: false, offline: false }
    }

    pub fn is_fast(&self) -> bool {
        self.cloud == FAST_CLOUD
    }

    pub fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.path))
    }

    pub fn set_path(&mut self, path: &Path) {
        self.path = path.as_os_str().as_bytes().to_vec();
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
pub struct PoolRecord {
    pub name: String,
    pub clouds: Vec<CloudRecord>,
    pub disks: Vec<DiskRecord>,
    /// The number of the code that new segments are written with.
    pub code: u32,
    /// For each node of that code, an index into `clouds`.
    pub node_clouds: Vec<usize>,
    pub placement: Placement,
    /// Each cloud is a cloud of a `cauchy` code, in the code's order.
    pub clouds_define_code: bool,
    /// Some segments may not have this code and placement yet.
    pub reshaping: bool,
    /// This is stored under a key of its own, which only a pool that has been compressed has.
    #[serde(skip)]
    pub compression: Compression,
    /// Unless 0, each new segment has so many parities and is as wide as the disks with room allow. `code` is
    /// then the narrowest such code.
    #[serde(deserialize_with = "or_zero")]
    pub auto_parity: u32,
    /// Unless 0, the most to use on each fast disk.
    #[serde(deserialize_with = "or_zero")]
    pub fast_bytes: u64,
    /// The longest that bytes and commits wait on the fast disks.
    #[serde(deserialize_with = "or_zero")]
    pub flush_after_millis: u64,
}

impl Serialize for PoolRecord {
    /// The zeros that the record would end in are left out, since the first release has none of those fields.
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self {
            name,
            clouds,
            disks,
            code,
            node_clouds,
            placement,
            clouds_define_code,
            reshaping,
            compression: _,
            auto_parity,
            fast_bytes,
            flush_after_millis,
        } = self;
        let later = [u64::from(*auto_parity), *fast_bytes, *flush_after_millis];
        let later = &later[..later.iter().rposition(|number| *number > 0).map_or(0, |last| last + 1)];
        let mut fields = serializer.serialize_tuple(1 + later.len())?;
        fields.serialize_element(&(
            name,
            clouds,
            disks,
            code,
            node_clouds,
            placement,
            clouds_define_code,
            reshaping,
        ))?;
        later.iter().try_for_each(|number| fields.serialize_element(number))?;
        fields.end()
    }
}

fn is_zero(number: &u64) -> bool {
    *number == 0
}

/// Reads a number that a record may end without.
fn or_zero<'a, D: Deserializer<'a>, N: Deserialize<'a> + Default>(rest: D) -> Result<N, D::Error> {
    Ok(N::deserialize(rest).unwrap_or_default())
}

impl PoolRecord {
    pub fn disk(&self, id: DiskId) -> Option<&DiskRecord> {
        self.disks.iter().find(|disk| disk.id == id)
    }

    /// The disks of the fast tier, with those that are leaving it.
    pub fn fast_disks(&self) -> impl Iterator<Item = &DiskRecord> {
        self.disks.iter().filter(|disk| disk.is_fast())
    }

    pub fn is_fast(&self, id: DiskId) -> bool {
        self.fast_disks().any(|disk| disk.id == id)
    }

    pub fn has_tier(&self) -> bool {
        self.fast_disks().next().is_some()
    }

    /// The most to use on each fast disk, if there is a limit.
    pub fn fast_size(&self) -> Option<u64> {
        Some(self.fast_bytes).filter(|bytes| *bytes > 0)
    }

    pub fn flush_after(&self) -> Duration {
        Duration::from_millis(self.flush_after_millis)
    }

    /// The disks that take a cloud's shards.
    pub fn active_disks<'a>(&'a self, cloud: &'a str) -> impl Iterator<Item = &'a DiskRecord> {
        self.disks.iter().filter(move |disk| disk.cloud == cloud && !disk.draining)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubRecord {
    /// The segment at which the next scrub begins.
    pub next_segment: SegmentId,
    pub last_finished: Option<Time>,
    /// The segments before `next_segment` were verified by one whole scrub that was interrupted, and not
    /// by scrubs of a share each.
    pub is_whole_run: bool,
}

/// How far a checkpoint has come in logging the live keys again. It is logged with each of its steps.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Pass {
    /// The journal file that the pass began in.
    pub first: CommitId,
    /// The key that the next step begins with, or None once every key has been logged.
    pub next_key: Option<Key>,
    /// The bytes that the pass has logged, less those of the keys that have been deleted since.
    pub logged_bytes: u64,
}
