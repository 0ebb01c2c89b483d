//! Whether a copy may replace its original. Every job that moves or rebuilds bytes asks here.
//!
//! The copy must survive as many lost disks as the original, both as the disks are now and as they
//! would be with every absent one back. The first keeps a job from moving bytes onto a disk that has
//! just left. The second keeps it from giving up shards that are only away.
//!
//! No copy is asked to be safer than its code can make it, since that code is the owner's choice.

use crate::code::{Code, NodeSet};
use crate::disk::{DiskId, Disks};
use crate::meta::records::Shard;
use crate::store::segments::geometry::HEADER_BYTES;
use crate::store::segments::{Layout, Shape};

/// How many more disks some bytes can lose. None if they cannot be decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Protection {
    now: Option<usize>,
    with_all_back: Option<usize>,
}

impl Protection {
    /// The `lacking` nodes do not have the bytes, and the `away` ones are on absent disks.
    fn new(code: &Code, lacking: NodeSet, away: NodeSet) -> Self {
        Self { now: code.margin(lacking | away), with_all_back: code.margin(lacking) }
    }

    fn of(layout: &Layout, online: &[DiskId], has_the_bytes: impl Fn(&Shard) -> bool) -> Self {
        let away = layout.nodes_where(|shard| !online.contains(&shard.disk));
        Self::new(&layout.code, layout.nodes_where(|shard| !has_the_bytes(shard)), away)
    }

    /// The protection of a segment's safest bytes. A shard that is short or has a bad block still protects the rest.
    fn at_best(layout: &Layout, online: &[DiskId]) -> Self {
        Self::of(layout, online, |shard| shard.held_bytes > HEADER_BYTES)
    }

    fn is_as_good_as(self, original: Self, own_code: &Code) -> bool {
        let attainable = own_code.margin(0);
        self.now >= original.now.min(attainable)
            && self.with_all_back >= original.with_all_back.min(attainable)
    }
}

/// `copy` is another segment that has some of the original's bytes, or the same one with other shards.
pub fn may_replace(disks: &Disks, original: &Layout, copy: &Layout) -> bool {
    let online = disks.online_ids();
    let best = Protection::at_best(original, &online);
    if copy.id != original.id {
        return Protection::of(copy, &online, |shard| copy.is_sound(shard)).is_as_good_as(best, &copy.code);
    }
    // Each stripe keeps its place, so the safest are compared with the safest, and so are the least safe.
    let at_worst = |layout: &Layout| Protection::of(layout, &online, |shard| layout.is_complete(shard));
    Protection::at_best(copy, &online).is_as_good_as(best, &copy.code)
        && at_worst(copy).is_as_good_as(at_worst(original), &copy.code)
}

/// Whether a segment written now would pass [`may_replace`]. Asking first saves copying in vain.
pub fn is_worth_copying(disks: &Disks, shape: &Shape, original: &Layout) -> bool {
    let online = disks.online_ids();
    let unplaced = shape.unplaced(&online);
    Protection::new(&shape.code, unplaced, 0)
        .is_as_good_as(Protection::at_best(original, &online), &shape.code)
}
