//! File bytes: packed into stripes, encoded, and appended to one shard on each disk.
//!
//! [`Store`] only joins its parts. Each part owns its state and its locks, and is built from the parts
//! before it, which it may call. None can reach a later part, so locks are always taken in one order.
//!
//! | Part | Owns |
//! |---|---|
//! | `activity` | How hard programs are using the mount, for long work to make way. |
//! | `segments` | The table of segments, the pool's shape and its codes. |
//! | `writability` | Whether changes are accepted. |
//! | `space` | The disks' room, and the grants of it. |
//! | `reading` | The way from extents to verified bytes, and the cache on the fast disks. |
//! | `writing` | The open segments, and the commit. |
//! | `repair` | The pool's health, checking and rebuilding shards, and the maintenance lock. |
//! | `moving` | Copying live bytes into new segments. |
//! | `admission` | Letting programs' changes in, and making room for them. |

mod admission;
mod error;
mod moving;
mod pacing;
mod reading;
mod repair;
mod segments;
mod space;
mod writability;
mod writing;

use std::sync::Arc;

use self::admission::Admission;
pub use self::error::{Error, Result};
use self::moving::Moving;
pub use self::moving::{Departure, Reclaimed, Stretch, Thrift, Victim, are_scattered};
use self::pacing::Activity;
pub use self::pacing::{Pacer, unpaced};
use self::reading::Reading;
pub use self::reading::{READ_AHEAD_LIMIT_BYTES, Reader, Streak};
use self::repair::Repair;
pub use self::repair::{Assessment, Fate, HeadStart, Inventory, Maintenance, Order, Rebuilt};
use self::segments::Segments;
pub use self::segments::{Layout, NamedCode, Segment, Shape, locate, rediscover, shard};
use self::space::Space;
pub use self::space::{Claim, DiskRoom, DiskSize, Purpose, Room, SHARD_BYTES_WITH_BUCKET, forecast, spread};
use self::writability::Writability;
use self::writing::Writing;
pub use self::writing::costly_commit_bytes;
use crate::disk::Disks;
use crate::meta::Meta;
use crate::meta::records::{CodeRecord, PoolRecord};

pub struct Store {
    pub activity: Arc<Activity>,
    pub segments: Arc<Segments>,
    pub writability: Arc<Writability>,
    pub space: Arc<Space>,
    pub reading: Arc<Reading>,
    pub writing: Arc<Writing>,
    pub repair: Arc<Repair>,
    pub moving: Arc<Moving>,
    pub admission: Admission,
}

impl Store {
    /// For a pool that has no records yet. The first commit records its shape and its code.
    pub fn create(disks: Arc<Disks>, meta: Arc<Meta>, record: PoolRecord, code: CodeRecord) -> Result<Self> {
        Ok(Self::join(Segments::create(disks, meta.clone(), record, code)?, meta))
    }

    /// The store takes no changes until [`Writing::open`].
    pub fn open(disks: Arc<Disks>, meta: Arc<Meta>) -> Result<Self> {
        Ok(Self::join(Segments::load(disks, meta.clone())?, meta))
    }

    fn join(segments: Segments, meta: Arc<Meta>) -> Self {
        let (activity, segments) = (Arc::<Activity>::default(), Arc::new(segments));
        let writability = Arc::new(Writability::new(meta.clone(), segments.clone()));
        let space = Arc::new(Space::new(meta.clone(), segments.clone(), writability.clone()));
        let reading =
            Arc::new(Reading::new(meta.clone(), segments.clone(), activity.clone(), writability.clone()));
        let writing = Arc::new(Writing::new(
            meta.clone(),
            segments.clone(),
            writability.clone(),
            space.clone(),
            reading.clone(),
        ));
        let repair = Arc::new(Repair::new(
            meta.clone(),
            activity.clone(),
            segments.clone(),
            space.clone(),
            reading.clone(),
            writing.clone(),
        ));
        let moving = Arc::new(Moving::new(
            meta.clone(),
            segments.clone(),
            space.clone(),
            reading.clone(),
            writing.clone(),
            repair.clone(),
        ));
        let admission = Admission::new(
            meta,
            activity.clone(),
            space.clone(),
            writing.clone(),
            repair.clone(),
            moving.clone(),
        );
        Self { activity, segments, writability, space, reading, writing, repair, moving, admission }
    }
}
