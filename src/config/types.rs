//! A configuration once it has been read and checked.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::address::is_bucket;
use super::bucket::BucketConfig;
use super::encryption::Encryption;
use super::error::ConfigError;
use super::fast::FastConfig;
use super::overlap::{self, Place, Role};
use super::snapshots::Snapshots;
use crate::code::{CodeSpec, Placement};

pub const MAX_DISKS: usize = 256;

/// One pool. Every path is absolute, without `.`, `..` or a trailing slash. A disk may also be a bucket's address.
#[derive(Clone, Debug)]
pub struct Config {
    pub file: PathBuf,
    /// The pool's name, which is safe as the name of a folder.
    pub name: String,
    /// The only pool that this file may open. Without it, the state directory remembers which that is.
    pub id: Option<[u8; 16]>,
    pub mountpoint: PathBuf,
    pub state_dir: PathBuf,
    /// New bytes are compressed with zstd.
    pub compression: bool,
    pub disk_timeout: Duration,
    /// How long to wait before a missing disk's shards are rebuilt on others in its cloud.
    pub heal_after: Duration,
    /// How long a start at boot waits for late drives.
    pub wait_for_disks: Duration,
    /// How long scrubs leave the buckets out after they have read them. None for never reading them.
    pub scrub_buckets_every: Option<Duration>,
    pub metrics: Option<SocketAddr>,
    /// A program and its arguments, never a shell line. The list is not empty.
    pub on_change: Option<Vec<String>>,
    /// With `auto_width`, the narrowest of the pool's codes: one data node, and the parity.
    pub code: CodeSpec,
    /// `data = "auto"`: each segment is as wide as the disks with room allow. There is then one cloud.
    pub auto_width: bool,
    pub placement: Placement,
    pub clouds: Vec<CloudConfig>,
    pub fast: Option<FastConfig>,
    /// Where else to look for disks that are leaving the pool. A pool that has moved cannot know that.
    pub draining: Vec<PathBuf>,
    /// For each node of the code, its index into `clouds`.
    pub node_clouds: Vec<usize>,
    /// The family is `cauchy`, so `clouds[i]` has the code's shape `i`.
    pub clouds_define_code: bool,
    pub snapshots: Snapshots,
    pub encryption: Option<Encryption>,
    /// This is the command `apply`, which opens a pool whether or not that is encrypted as the file says.
    pub is_being_applied: bool,
    pub lines: Lines,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CloudConfig {
    pub name: String,
    pub disks: Vec<PathBuf>,
    /// What a read from here costs, relative to other clouds. At least 1.
    pub cost: u32,
    /// How to reach those of the disks that are buckets.
    pub bucket: Option<BucketConfig>,
}

/// Where in the file each path stands, for the errors of later checks.
#[derive(Clone, Debug, Default)]
pub struct Lines {
    pub(super) mountpoint: Option<usize>,
    pub(super) state_dir: Option<usize>,
    /// The disks' lines, in the order of [`Config::disks`].
    pub(super) disks: Vec<usize>,
}

impl Config {
    /// Cloud after cloud, and then the fast ones.
    pub fn disks(&self) -> impl Iterator<Item = &PathBuf> {
        self.disks_by_cloud().map(|(_, disk)| disk)
    }

    /// The disks of the clouds, which hold the code's nodes.
    pub fn slow_disks(&self) -> impl Iterator<Item = &PathBuf> {
        self.clouds.iter().flat_map(|cloud| &cloud.disks)
    }

    pub fn fast_disks(&self) -> &[PathBuf] {
        self.fast.as_ref().map_or(&[], |fast| &fast.disks)
    }

    /// Each disk with its cloud's name. That is empty for a fast disk, as it is in the pool's record.
    pub fn disks_by_cloud(&self) -> impl Iterator<Item = (&str, &PathBuf)> {
        let slow =
            self.clouds.iter().flat_map(|cloud| cloud.disks.iter().map(|disk| (&cloud.name[..], disk)));
        slow.chain(self.fast_disks().iter().map(|disk| ("", disk)))
    }

    /// The disks that are buckets, each with how to reach it.
    pub fn buckets(&self) -> impl Iterator<Item = (&Path, &BucketConfig)> {
        let disks = self.clouds.iter().flat_map(|cloud| cloud.disks.iter().zip(cloud.bucket.iter().cycle()));
        disks.map(|(disk, bucket)| (disk.as_path(), bucket)).filter(|(disk, _)| is_bucket(disk))
    }

    /// What an owner should know before putting this pool on its buckets.
    pub fn bucket_warnings(&self) -> Vec<String> {
        let has_bucket = self.buckets().next().is_some();
        let warnings = [
            (
                has_bucket && self.encryption.is_none(),
                "the pool has a bucket and is not encrypted, so the provider can read its files and their names; \
                 add [encryption]",
            ),
            (
                has_bucket && self.fast.is_none(),
                "the pool has a bucket and no fast tier, so every fsync waits for the provider and is paid for; \
                 add [fast]",
            ),
            (
                self.buckets().any(|(_, bucket)| bucket.is_in_the_clear()),
                "an endpoint begins with http://, so the network can read and repeat its requests; use https://",
            ),
        ];
        warnings.into_iter().filter(|(applies, _)| *applies).map(|(_, warning)| warning.to_owned()).collect()
    }

    /// The paths that must be apart from each other.
    pub(super) fn places(&self) -> Vec<Place<'_>> {
        let disks = self.disks().enumerate();
        [
            (Role::File, &self.file, None),
            (Role::Mountpoint, &self.mountpoint, self.lines.mountpoint),
            (Role::State, &self.state_dir, self.lines.state_dir),
        ]
        .into_iter()
        .chain(disks.map(|(index, disk)| (Role::Disk, disk, self.lines.disks.get(index).copied())))
        .map(|(role, written, line)| Place::new(role, written, line))
        .collect()
    }

    /// Checks again that the pool's folders are apart, now seeing through symbolic links and bind
    /// mounts. This touches every disk and the mountpoint, though none need exist.
    pub fn check_real_paths(&self) -> Result<(), ConfigError> {
        overlap::check_real(self.places()).map_err(|error| error.in_file(&self.file))
    }
}
