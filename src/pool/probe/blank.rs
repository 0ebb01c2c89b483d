//! Making sure that a path holds nothing of value, and then labelling it as a disk.

use std::io;
use std::path::Path;
use std::time::Duration;

use super::prober::{Identity, Prober, identities};
use crate::config;
use crate::disk::label::{self, Label};
use crate::disk::{DiskId, PoolId, SHARD_FOLDER};
use crate::pool::error::{Error, Result, unusable};
use crate::text::escape_path;

/// Checks that `path` can become a disk, and returns the folders there that may be erased. Another pool's
/// folder always stands in the way. A folder of `pool` does so only if `is_wanted`, which is told whether
/// the folder holds shards.
pub fn require_blank(
    prober: &Prober,
    path: &Path,
    limit: Duration,
    pool: PoolId,
    is_wanted: impl Fn(DiskId, bool) -> bool,
) -> Result<Vec<Identity>> {
    config::check_mounted_as_fstab_says(path)?;
    let shown = escape_path(path);
    let found = prober.run(path, limit, |root| {
        let has_shards = |(pool, disk): Identity| {
            root.list(&format!("{}/{SHARD_FOLDER}", label::folder_name(pool, disk)))
                .map_or_else(|error| error.kind() != io::ErrorKind::NotFound, |files| !files.is_empty())
        };
        Ok(identities(root)?.into_iter().map(|identity| (identity, has_shards(identity))).collect::<Vec<_>>())
    });
    let found = found.map_err(|error| unusable(path, &error))?;
    let occupant =
        found.iter().find(|((owner, disk), has_shards)| *owner != pool || is_wanted(*disk, *has_shards));
    let Some(&((owner, disk), _)) = occupant else {
        return Ok(found.into_iter().map(|(identity, _)| identity).collect());
    };
    let whose = if owner == pool { "this pool" } else { "another pool" };
    Err(Error::Refused(format!(
        "{shown} is not blank: it holds a disk of {whose}; use a blank disk, or delete the folder {} in it if its data is no longer wanted",
        label::folder_name(owner, disk)
    )))
}

/// Labels a path that [`require_blank`] has passed.
pub fn apply_label(
    prober: &Prober,
    path: &Path,
    limit: Duration,
    label: Label,
    unwanted: Vec<Identity>,
) -> Result<()> {
    let labelled = prober.run(path, limit, move |root| {
        for (pool, disk) in unwanted {
            label::erase(root, &label::folder_name(pool, disk))?;
        }
        label.apply_to(root)
    });
    labelled.map_err(|error| unusable(path, &error))
}
