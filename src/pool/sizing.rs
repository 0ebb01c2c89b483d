//! How much a configuration would hold on its drives, with no pool open. It only looks at them.

use std::io;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::draft::{code_record, first_record};
use super::probe::{Description, Prober, describe_disks, identities};
use crate::config::{Config, ConfigError, Draft, Request};
use crate::disk::{Backend, NetworkedMachine, SHARD_FOLDER, label, reserve};
use crate::meta::records::DiskRecord;
use crate::store::{DiskSize, NamedCode, Room, Shape, forecast};
use crate::text::escape_path;

/// A sleeping drive may take this long to answer. One that takes longer has an unknown size.
const PATIENCE: Duration = Duration::from_secs(15);
/// Of a disk with more shards than this, so many are sized, and stand for the rest.
const SAMPLED_SHARDS: usize = 256;
/// One size is clearly more than another if it is larger by one part in so many.
const CLEARLY_PARTS: u64 = 10;

/// What a pool holds when it is full. The field names are in the `--json` output.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Usable {
    /// None while a disk's size is unknown. Other programs' files on the drives are taken to stay.
    pub usable_bytes: Option<u64>,
    #[serde(default)]
    pub unused: Vec<UnusedRoom>,
}

/// Room on a disk that the code cannot use, for want of as much on enough other disks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UnusedRoom {
    pub disk: String,
    pub bytes: u64,
}

impl Usable {
    pub fn of(room: &Room, shape: &Shape) -> Self {
        let Some(forecast) = forecast::when_full(room, shape) else { return Self::default() };
        let name = |(id, bytes)| Some(UnusedRoom { disk: escape_path(shape.record.disk(id)?.path()), bytes });
        Self {
            usable_bytes: Some(forecast.usable_bytes),
            unused: forecast.unused.into_iter().filter_map(name).collect(),
        }
    }

    fn is_clearly_more_than(&self, other: &Self) -> bool {
        let sizes = self.usable_bytes.zip(other.usable_bytes);
        sizes.is_some_and(|(own, other)| own > other.saturating_add(other / CLEARLY_PARTS))
    }
}

/// A configuration's size on its drives.
#[derive(Default)]
pub struct Sizing {
    pub now: Usable,
    /// The same, if the drives had no other files.
    on_empty_drives: Usable,
}

impl Sizing {
    pub fn of(config: &Config) -> Self {
        Drives::measure(config).map(|drives| drives.size(config)).unwrap_or_default()
    }

    /// What the pool would hold if the drives had no other files, if that is clearly more.
    pub fn bytes_on_empty_drives(&self) -> Option<u64> {
        self.on_empty_drives.usable_bytes.filter(|_| self.on_empty_drives.is_clearly_more_than(&self.now))
    }
}

/// Drafts a new pool's configuration. One cloud gets an automatic width, with the protection of the best
/// fixed code, if it then holds clearly more.
pub fn propose(request: &Request) -> Result<(Draft, Sizing), ConfigError> {
    let fixed = Draft::new(request)?;
    let Some(drives) = Drives::measure(&fixed.config) else { return Ok((fixed, Sizing::default())) };
    let sizing = drives.size(&fixed.config);
    if request.preset.is_none() && request.clouds.len() == 1 && fixed.config.buckets().next().is_none() {
        let auto = Draft::with_auto_width(request)?;
        let wider = drives.size(&auto.config);
        if wider.now.is_clearly_more_than(&sizing.now)
            || wider.on_empty_drives.is_clearly_more_than(&sizing.on_empty_drives)
        {
            return Ok((auto, wider));
        }
    }
    Ok((fixed, sizing))
}

/// Each slow disk's share of its drive, in the configuration's order.
struct Drives(Vec<Share>);

struct Share {
    total_bytes: u64,
    /// What shards have there, or could take.
    own_bytes: u64,
    reserve_bytes: u64,
}

impl Drives {
    /// None if some disk is absent, does not answer, or tells no size.
    fn measure(config: &Config) -> Option<Self> {
        let (prober, paths) =
            (Prober::new(NetworkedMachine::of(config)), Vec::from_iter(config.slow_disks().cloned()));
        let limit = config.disk_timeout.min(PATIENCE);
        let found = describe_disks(&prober, &paths, limit);
        let found: Vec<_> = found.into_iter().collect::<io::Result<_>>().ok()?;
        let stored: Vec<_> =
            prober.each(&paths, limit, stored_bytes).into_iter().collect::<io::Result<_>>().ok()?;
        // Where only writing could tell, folders that report the same figures count as sharing.
        let rooms: Vec<_> = found
            .iter()
            .map(|disk| disk.drive.room.ok_or((disk.capacity.total_bytes, disk.capacity.free_bytes)))
            .collect();
        let share = |((disk, stored), room): ((&Description, Option<u64>), _)| {
            let sharers = rooms.iter().filter(|other| *other == room).count() as u64;
            let (free_bytes, reserve_bytes) =
                (disk.capacity.free_bytes / sharers, reserve::most_bytes(&disk.capacity));
            let own_bytes = stored
                .map_or(free_bytes.saturating_sub(reserve_bytes), |stored| free_bytes.saturating_add(stored));
            let total_bytes = disk.capacity.total_bytes / sharers;
            (total_bytes > 0).then_some(Share { total_bytes, own_bytes, reserve_bytes })
        };
        found.iter().zip(stored).zip(&rooms).map(share).collect::<Option<_>>().map(Self)
    }

    fn size(&self, config: &Config) -> Sizing {
        let record = first_record(config);
        let code = code_record(config.code.clone(), 0).ok().and_then(|code| NamedCode::build(0, code).ok());
        let Some(shape) = code.and_then(|code| Shape::new(record, code, None).ok()) else {
            return Sizing::default();
        };
        let usable = |own_bytes: fn(&Share) -> u64| {
            let size = |(disk, share): (&DiskRecord, &Share)| DiskSize {
                id: disk.id,
                total_bytes: share.total_bytes,
                own_bytes: own_bytes(share),
            };
            let sizes: Vec<_> = shape.record.disks.iter().zip(&self.0).map(size).collect();
            Usable::of(&forecast::room_when_empty(&sizes), &shape)
        };
        Sizing {
            now: usable(|share| share.own_bytes),
            on_empty_drives: usable(|share| share.total_bytes.saturating_sub(share.reserve_bytes)),
        }
    }
}

/// The size of the shards on a disk, or None if it is blank.
fn stored_bytes(root: &dyn Backend) -> io::Result<Option<u64>> {
    let mut total = None;
    for (pool, disk) in identities(root)? {
        let folder = format!("{}/{SHARD_FOLDER}", label::folder_name(pool, disk));
        if let Some(sizes) = root.sizes_at_once(&folder)? {
            total = Some(sizes.into_values().fold(total.unwrap_or(0), u64::saturating_add));
            continue;
        }
        let names = root.list(&folder)?;
        let sampled = names.iter().step_by(names.len().div_ceil(SAMPLED_SHARDS).max(1));
        // gc may delete a shard meanwhile.
        let sizes: Vec<_> = sampled.filter_map(|name| root.size(&format!("{folder}/{name}")).ok()).collect();
        let mean = sizes.iter().map(|bytes| *bytes as f64).sum::<f64>() / sizes.len().max(1) as f64;
        total = Some(total.unwrap_or(0u64).saturating_add((mean * names.len() as f64) as u64));
    }
    Ok(total)
}
