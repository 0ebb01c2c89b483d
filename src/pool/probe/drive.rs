//! What this machine knows about the drive under a folder.
//!
//! The device number alone misleads. Subvolumes of one btrfs differ in it and share everything,
//! partitions differ and fail together, and all the drives behind one network mount have the same.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use super::prober::{Prober, disk_of};
use crate::config::{MountEntry, mount_table, split_address};
use crate::disk::Capacity;

/// Like FUSE, these filesystems can show several drives in one mount, or one drive in several mounts.
const REMOTE_TYPES: [&str; 7] = ["nfs", "nfs4", "cifs", "smb3", "9p", "virtiofs", "ceph"];

#[derive(Clone, Debug, Default)]
pub struct Drive {
    /// Equal for folders that draw on the same free space. None where only measuring can tell.
    pub room: Option<u64>,
    /// The whole local drives that hold the folder.
    pub hardware: BTreeSet<PathBuf>,
    /// The machine that serves the folder, if it is on a network filesystem.
    pub server: Option<String>,
}

/// A number for a room that has no device number of its own.
pub fn room_called(name: &[u8]) -> u64 {
    let [a, b, c, d, e, f, g, h, ..] = *blake3::hash(name).as_bytes();
    u64::from_le_bytes([a, b, c, d, e, f, g, h])
}

pub struct Description {
    pub capacity: Capacity,
    pub drive: Drive,
    pub is_open_to_others: bool,
}

/// Looks at folders of ours, all at once, and changes nothing.
pub fn describe(prober: &Prober, folders: &[PathBuf], limit: Duration) -> Vec<io::Result<Description>> {
    describe_on(prober, folders, disk_of, limit)
}

/// Like [`describe`], for disks that need have no folder of ours.
pub fn describe_disks(prober: &Prober, disks: &[PathBuf], limit: Duration) -> Vec<io::Result<Description>> {
    describe_on(prober, disks, |disk| disk, limit)
}

fn describe_on(
    prober: &Prober,
    folders: &[PathBuf],
    disk_of: fn(&Path) -> &Path,
    limit: Duration,
) -> Vec<io::Result<Description>> {
    let start = |folder: &PathBuf| {
        let path = folder.clone();
        prober.start(disk_of(folder), move |backend| {
            let capacity = backend.capacity()?;
            let drive = Drive::under(&path, capacity.device);
            Ok(Description { capacity, drive, is_open_to_others: is_open_to_others(&path) })
        })
    };
    folders.iter().map(start).collect::<Vec<_>>().iter().map(|probe| probe.wait(limit)).collect()
}

impl Drive {
    /// Whether folders on the two would fail together.
    pub fn is_shared_with(&self, other: &Self) -> bool {
        self.room.is_some() && self.room == other.room || !self.hardware.is_disjoint(&other.hardware)
    }

    /// The drive under a path. This touches the path, so it may hang. `device` is what the folder's backend
    /// reports.
    fn under(path: &Path, device: u64) -> Self {
        if let Some((bucket, _)) = split_address(path) {
            return Self {
                room: Some(device),
                server: Some(format!("the bucket {bucket}")),
                ..Self::default()
            };
        }
        let mount = path.canonicalize().ok().and_then(|real| {
            let above = mount_table().ok()?.into_iter().filter(|mount| real.starts_with(&mount.mountpoint));
            // The deepest mount above the path may be hidden by a later one further up, so the device
            // number goes first.
            let number = (rustix::fs::major(device), rustix::fs::minor(device));
            above.max_by_key(|mount| (mount.device == number, mount.mountpoint.components().count()))
        });
        let unknown = Self { room: Some(device), ..Self::default() };
        mount.map_or(unknown, |mount| Self::of(&mount, device, Path::new("/sys")))
    }

    fn of(mount: &MountEntry, device: u64, sys: &Path) -> Self {
        let (kind, (major, minor)) = (mount.fs_type.as_str(), mount.device);
        if kind == "fuse" || kind.starts_with("fuse.") || REMOTE_TYPES.contains(&kind) {
            let is_networked = kind == "fuse.sshfs" || !kind.starts_with("fuse");
            return Self { server: server_in(&mount.source).filter(|_| is_networked), ..Self::default() };
        }
        let room = match kind {
            // The mount table has the number of the filesystem, where `stat` has the subvolume's.
            "btrfs" | "bcachefs" => room_called(format!("{kind} {major}:{minor}").as_bytes()),
            "zfs" => room_called(format!("zfs {}", mount.source.split('/').next().unwrap_or("")).as_bytes()),
            _ => device,
        };
        Self { room: Some(room), hardware: hardware_of(mount, sys), server: None }
    }
}

/// The whole drives under a mount. One whose device number is made up, as btrfs's is, is known by its source.
pub(super) fn hardware_of(mount: &MountEntry, sys: &Path) -> BTreeSet<PathBuf> {
    let source = Some(&mount.source).filter(|source| mount.device.0 == 0 && source.starts_with("/dev/"));
    let (major, minor) = match source.and_then(|source| fs::metadata(source).ok()) {
        Some(node) => (rustix::fs::major(node.rdev()), rustix::fs::minor(node.rdev())),
        None => mount.device,
    };
    whole_drives(&sys.join(format!("dev/block/{major}:{minor}")))
}

/// The host in `user@host:path`, `[address]:path` or `//host/share`.
fn server_in(source: &str) -> Option<String> {
    let host = match source.strip_prefix("//") {
        Some(share) => share.split('/').next()?,
        None => source.split_once("]:").or_else(|| source.split_once(':'))?.0,
    };
    Some(host.rsplit('@').next()?.trim_start_matches('[').to_lowercase())
}

/// Follows a block device's entry in sysfs down through partitions, LVM, encryption and RAID.
fn whole_drives(entry: &Path) -> BTreeSet<PathBuf> {
    let Ok(mut device) = entry.canonicalize() else { return BTreeSet::new() };
    if device.join("partition").exists() {
        device.pop();
    }
    let parts = fs::read_dir(device.join("slaves")).into_iter().flatten().flatten();
    let below: BTreeSet<_> = parts.flat_map(|part| whole_drives(&part.path())).collect();
    if below.is_empty() { [device].into() } else { below }
}

/// Whether other users can get into this folder, although it was made for its owner alone.
fn is_open_to_others(folder: &Path) -> bool {
    let lets_others_pass = |folder: &Path| folder.metadata().is_ok_and(|found| found.mode() & 0o011 != 0);
    folder.canonicalize().is_ok_and(|real| real.ancestors().all(lets_others_pass))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    fn drive(fs_type: &str, source: &str, device: (u32, u32), sys: &Path) -> Drive {
        let mount =
            MountEntry { mountpoint: "/m".into(), fs_type: fs_type.into(), source: source.into(), device };
        Drive::of(&mount, fastrand::u64(..), sys)
    }

    #[test]
    fn partitions_and_volumes_lead_to_the_drives_that_hold_them() {
        let sys = tempfile::tempdir().unwrap();
        let at = |name: &str| sys.path().join(name);
        for folder in ["dev/block", "sda/sda1", "sda/sda2", "sdb/slaves", "dm-0/slaves"] {
            fs::create_dir_all(at(folder)).unwrap();
        }
        ["sda/sda1/partition", "sda/sda2/partition"]
            .iter()
            .for_each(|file| fs::write(at(file), "1").unwrap());
        for (target, link) in [
            ("sda/sda1", "dev/block/8:1"),
            ("sdb", "dev/block/8:16"),
            ("dm-0", "dev/block/254:0"),
            ("sda/sda2", "dm-0/slaves/sda2"),
        ] {
            symlink(at(target), at(link)).unwrap();
        }
        let [partition, whole, volume] =
            [(8, 1), (8, 16), (254, 0)].map(|device| drive("ext4", "/dev/x", device, sys.path()));
        assert_eq!((partition.hardware.len(), &partition.hardware), (1, &volume.hardware));
        assert!(partition.hardware.is_disjoint(&whole.hardware) && partition.room != volume.room);
    }

    #[test]
    fn datasets_of_one_zfs_pool_share_their_room() {
        let [one, other, apart] =
            ["big/a", "big/b/c", "small"].map(|source| drive("zfs", source, (0, 50), "/none".as_ref()).room);
        assert!(one == other && one != apart);
    }

    #[test]
    fn servers_are_named_as_each_protocol_writes_them() {
        for (kind, source, server) in [
            ("fuse.sshfs", "me@Cellar:/drives", Some("cellar")),
            ("fuse.sshfs", "me@[fd00::1]:drives", Some("fd00::1")),
            ("nfs4", "cellar:/export/a:b", Some("cellar")),
            ("cifs", "//cellar/share", Some("cellar")),
            ("fuse.mergerfs", "1:2:3", None),
        ] {
            let found = drive(kind, source, (0, 50), "/none".as_ref());
            assert_eq!((found.server.as_deref(), found.room), (server, None));
        }
    }
}
