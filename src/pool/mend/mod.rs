//! Making the tables agree again after records of the journal were skipped.
//!
//! [`mend`] changes only the scratch index that it is given, and never a disk. It throws no stored byte away:
//! bytes that no file points at any more become files in `lost+found`. Memory holds the segments, as it does
//! in any open pool, and the findings. What must be noted for each inode is noted in the index itself, so that
//! a pool of any number of files can be mended.

mod contents;
pub mod findings;
mod frames;
mod history;
mod inodes;
mod mender;
mod names;
mod problem;
mod runs;
mod segments;
mod shape;
mod shards;
mod site;
mod tables;
mod transition;
mod usage;

use std::collections::{BTreeMap, BTreeSet};

use self::contents::{mend_contents, restore_extents};
use self::history::{mend_history, mend_snapshots, restore_history};
use self::inodes::mend_inodes;
use self::mender::Mender;
use self::names::mend_names;
pub use self::problem::{AffectedFile, Problem};
use self::segments::Segments;
use self::shards::ShardFiles;
pub use self::site::Site;
use self::tables::Tables;
use self::transition::give_up_transition;
use self::usage::{mend_counts, mend_references, mend_usage};
use super::Result;
use crate::disk::DiskId;
use crate::disk::features::COMPRESSION;
use crate::meta::index::Index;
use crate::meta::replay::Replayed;
use crate::store::shard::ShardName;

pub struct Mended {
    pub files: Vec<AffectedFile>,
    /// Shards that may hold data, and that no record names even now.
    pub strays: BTreeSet<(DiskId, ShardName)>,
    pub has_new_pool_record: bool,
}

pub fn mend(site: &Site, index: &dyn Index, replayed: &Replayed) -> Result<Mended> {
    let tables = Tables(index);
    let files = ShardFiles::list(site)?;
    let (shape, codes, has_new_pool_record) = shape::mend(site, tables, &files, &replayed.features)?;
    let mut segments = Segments::load(tables, files, (shape, codes), replayed.sealing.clone())?;

    let last_ino = inodes::last_that_may_be_used(tables, replayed.lost_commits)?;
    let mut mender = Mender {
        tables,
        name_key: site.pool.key("names", &[]),
        last_ino,
        era: mend_snapshots(tables, site.pool, last_ino)?,
        problems: replayed.written_across.iter().map(|ino| (*ino, Problem::BytesUncertain)).collect(),
        removed: BTreeMap::new(),
        lost_and_found: None,
    };
    restore_history(&mender)?;
    restore_extents(&mut mender, &segments)?;
    give_up_transition(&mut mender)?;
    mend_inodes(&mut mender)?;
    segments.recover(tables, replayed.features.contains(COMPRESSION))?;
    mend_contents(&mut mender, &mut segments)?;
    mend_names(&mut mender)?;
    mend_history(&mut mender, &mut segments)?;
    mend_references(&mender)?;
    mend_usage(&mut mender, &mut segments)?;
    mend_counts(&mender)?;
    let strays = segments.save(tables)?;
    Ok(Mended { files: findings::record(&mender)?, strays, has_new_pool_record })
}
