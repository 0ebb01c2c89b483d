//! Making the tables agree again after records were skipped. Only a scratch index is changed.
//!
//! Memory holds the segments, as it does in any open pool, and the findings. All that is needed for
//! each inode is noted in the index itself.

mod contents;
mod inodes;
mod names;
mod runs;
mod segments;
mod shape;
mod shards;
mod tables;
mod usage;

use std::collections::{BTreeMap, BTreeSet};

use self::segments::Segments;
use self::shards::ShardFiles;
use self::tables::Tables;
use super::report::{AffectedFile, Problem};
use crate::config::Config;
use crate::disk::{DiskId, PoolId};
use crate::meta::index::Index;
use crate::meta::records::Ino;
use crate::meta::replay::Replayed;
use crate::pool::Result;
use crate::pool::load::Surveys;
use crate::store::shard::ShardName;
use crate::text::escape;

/// What there is to go by, besides the records.
pub struct Site<'a> {
    pub pool: PoolId,
    pub surveys: &'a Surveys,
    pub config: Option<&'a Config>,
}

pub struct Mended {
    pub files: Vec<AffectedFile>,
    /// Shards that may hold data, and that no record names even now.
    pub strays: BTreeSet<(DiskId, ShardName)>,
    pub has_new_pool_record: bool,
}

struct Mender<'a> {
    tables: Tables<'a>,
    name_key: [u8; 32],
    last_ino: Ino,
    problems: BTreeSet<(Ino, Problem)>,
    /// Entries that were dropped for want of an inode, by directory.
    removed: BTreeMap<Ino, Vec<Vec<u8>>>,
    lost_and_found: Option<Ino>,
}

pub fn mend(site: &Site, index: &dyn Index, replayed: &Replayed) -> Result<Mended> {
    let tables = Tables(index);
    let files = ShardFiles::list(site)?;
    let (shape, codes, has_new_pool_record) = shape::mend(site, tables, &files)?;
    let mut segments = Segments::load(tables, files, shape, codes)?;

    let mut mender = Mender {
        tables,
        name_key: site.pool.key("names", &[]),
        last_ino: inodes::last_that_may_be_used(tables, replayed.lost_commits)?,
        problems: replayed.written_across.iter().map(|ino| (*ino, Problem::BytesUncertain)).collect(),
        removed: BTreeMap::new(),
        lost_and_found: None,
    };
    mender.restore_extents(&segments)?;
    mender.mend_inodes()?;
    segments.recover(tables)?;
    mender.mend_contents(&mut segments)?;
    mender.mend_names()?;
    mender.mend_references()?;
    mender.mend_usage(&mut segments)?;
    mender.mend_counts()?;
    let strays = segments.save(tables)?;
    Ok(Mended { files: mender.affected_files()?, strays, has_new_pool_record })
}

impl Mender<'_> {
    fn affected_files(&self) -> Result<Vec<AffectedFile>> {
        let mut files = Vec::new();
        for &(ino, problem) in &self.problems {
            let path =
                self.path_of(ino)?.map(|path| if path.is_empty() { "/".into() } else { escape(&path) });
            files.extend(path.map(|path| AffectedFile { path, problem }));
        }
        for (directory, names) in &self.removed {
            let Some(folder) = self.path_of(*directory)? else { continue };
            let path = |name: &Vec<u8>| escape(&[&folder, &b"/"[..], name].concat());
            files.extend(
                names.iter().map(|name| AffectedFile { path: path(name), problem: Problem::Removed }),
            );
        }
        files.sort_unstable();
        Ok(files)
    }
}
