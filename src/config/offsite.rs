//! The layout that `new` proposes for folders and buckets together. No I/O.
//!
//! The folders hold all the data and enough parity for their own repairs. The buckets hold only parity, and
//! as many nodes of it as there are of data. So healthy reads stay local, and any one cloud may be lost.

use std::path::PathBuf;

use super::address::{check_address, is_bucket, split_address};
use super::error::ConfigError;
use crate::code::{MAX_NODES, advised_losses};

pub type Cloud = (String, Vec<PathBuf>);

pub(super) struct Offsite {
    /// The folders' clouds come first, since the first nodes are those with data.
    pub clouds: Vec<Cloud>,
    pub data_nodes: usize,
    /// Two nodes never share a disk, so too few addresses are each divided into so many prefixes.
    pub pieces: usize,
}

/// One cloud called `name` for the folders, and one for each bucket, which is called after it.
pub fn sort_into_clouds(name: &str, disks: Vec<PathBuf>) -> Vec<Cloud> {
    let mut clouds: Vec<Cloud> = Vec::new();
    for disk in disks {
        let own = match split_address(&disk) {
            Some((bucket, _)) if bucket == name => format!("{bucket}-bucket"),
            Some((bucket, _)) => bucket.to_owned(),
            None => name.to_owned(),
        };
        match clouds.iter_mut().find(|(other, _)| *other == own) {
            Some((_, disks)) => disks.push(disk),
            None => clouds.push((own, vec![disk])),
        }
    }
    clouds
}

/// None unless some clouds have only folders, and the others only buckets.
pub(super) fn arrange(clouds: &[Cloud]) -> Result<Option<Offsite>, ConfigError> {
    let (mut far, near): (Vec<_>, Vec<_>) =
        clouds.iter().cloned().partition(|(_, disks)| disks.iter().any(|disk| is_bucket(disk)));
    let count = |clouds: &[Cloud]| clouds.iter().map(|(_, disks)| disks.len()).sum::<usize>();
    let (folders, buckets) = (count(&near), count(&far));
    if folders == 0 || buckets == 0 || !far.iter().flat_map(|(_, disks)| disks).all(|disk| is_bucket(disk)) {
        return Ok(None);
    }
    let data_nodes = (folders - advised_losses(folders)).max(1);
    let pieces = data_nodes.div_ceil(buckets);
    for (_, disks) in far.iter_mut().filter(|_| pieces > 1) {
        let whole = disks.iter().map(|disk| check_address(disk)).collect::<Result<Vec<_>, _>>()?;
        *disks =
            whole.iter().flat_map(|disk| (1..=pieces).map(|number| disk.join(number.to_string()))).collect();
    }
    let fits = folders + buckets * pieces <= MAX_NODES;
    Ok(fits.then(|| Offsite { clouds: [near, far].concat(), data_nodes, pieces }))
}
