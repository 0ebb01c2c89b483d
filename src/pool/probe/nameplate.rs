//! What a drive is called, and the serial number on its case.
//!
//! Both come from what the kernel and udev noted when the drive appeared, so no drive is woken.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::drive::hardware_of;
use crate::config::{MountEntry, mount_table};
use crate::text::escape;

/// A drive may answer anything, and the answer is stored.
const MAX_SERIAL_BYTES: usize = 64;
/// Images within images are followed this deep, since a mount over an image's folder makes a circle.
const MAX_LOOP_DEPTH: u32 = 4;
/// A SCSI page of vital product data has this header before its text.
const PAGE_HEADER_BYTES: usize = 4;

/// A text is empty where there is nothing to tell, and has commas between the drives of an array.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Nameplate {
    pub device: String,
    pub serial: String,
}

struct System<'a> {
    sys: &'a Path,
    udev: &'a Path,
    mounts: Vec<MountEntry>,
}

impl Nameplate {
    /// `hardware` is the entries of whole drives in sysfs.
    pub fn of(hardware: &BTreeSet<PathBuf>) -> Self {
        let mounts = mount_table().unwrap_or_default();
        System { sys: Path::new("/sys"), udev: Path::new("/run/udev/data"), mounts }.nameplate(hardware)
    }
}

impl System<'_> {
    fn nameplate(&self, hardware: &BTreeSet<PathBuf>) -> Nameplate {
        // A slash in a device's name, as in `cciss/c0d0`, is an exclamation mark in sysfs.
        let device = |name: &OsStr| format!("/dev/{}", escape(name.as_bytes()).replace('!', "/"));
        let devices: Vec<_> = hardware.iter().filter_map(|drive| drive.file_name()).map(device).collect();
        Nameplate { device: devices.join(", "), serial: self.serials(hardware, MAX_LOOP_DEPTH).join(", ") }
    }

    /// A loop device has the serial number of the drive that holds its image.
    fn serials(&self, hardware: &BTreeSet<PathBuf>, depth_left: u32) -> Vec<String> {
        let of_drive = |drive: &PathBuf| match fs::read(drive.join("loop/backing_file")) {
            Ok(image) if depth_left > 0 => {
                let image = Path::new(OsStr::from_bytes(image.trim_ascii_end()));
                let above = self.mounts.iter().filter(|mount| image.starts_with(&mount.mountpoint));
                let mount = above.max_by_key(|mount| mount.mountpoint.components().count());
                mount.map_or(Vec::new(), |mount| self.serials(&hardware_of(mount, self.sys), depth_left - 1))
            }
            _ => Vec::from_iter(self.serial(drive)),
        };
        hardware.iter().flat_map(of_drive).collect()
    }

    /// udev goes first, since it has asked the drive itself where a USB bridge gives sysfs its own number.
    fn serial(&self, drive: &Path) -> Option<String> {
        let number = fs::read_to_string(drive.join("dev")).unwrap_or_default();
        let properties = fs::read(self.udev.join(format!("b{}", number.trim()))).unwrap_or_default();
        let property = |prefix: &str| {
            tidy(
                properties
                    .split(|byte| *byte == b'\n')
                    .find_map(|line| line.strip_prefix(prefix.as_bytes()))?,
            )
        };
        let attribute = |file: &str, skipped: usize| tidy(fs::read(drive.join(file)).ok()?.get(skipped..)?);
        property("E:ID_SCSI_SERIAL=")
            .or_else(|| property("E:ID_SERIAL_SHORT="))
            .or_else(|| attribute("device/serial", 0))
            .or_else(|| attribute("device/vpd_pg80", PAGE_HEADER_BYTES))
            .or_else(|| attribute("serial", 0))
    }
}

/// Drives pad their serial numbers with spaces or zeros, on either side.
fn tidy(serial: &[u8]) -> Option<String> {
    let is_text = |byte: &u8| *byte != 0 && !byte.is_ascii_whitespace();
    let text = &serial[serial.iter().position(is_text)?..=serial.iter().rposition(is_text)?];
    Some(escape(&text[..text.len().min(MAX_SERIAL_BYTES)]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn serial_numbers_come_from_udev_or_sysfs_and_stay_text() {
        let root = tempfile::tempdir().unwrap();
        let at = |name: &str| root.path().join(name);
        for (file, contents) in [
            ("sda/dev", &b"8:0\n"[..]),
            ("sda/device/vpd_pg80", b"\0\x80\0\x06bridge"),
            ("b8:0", b"S:disk/by-id/x\nE:ID_SERIAL=WDC_WD-1\nE:ID_SERIAL_SHORT=WD-1\n"),
            ("sdb/device/vpd_pg80", b"\0\x80\0\x0a   ZA12\0\0\0"),
            ("sdb/sdb1/partition", b"1\n"),
            ("nvme0n1/device/serial", b"S4\x1b[2J\xff  \n"),
            ("vda/serial", b""),
            ("loop0/loop/backing_file", b"/images/one\n"),
            ("loop1/loop/backing_file", b"/circle/two\n"),
            ("dev/block/none", b""),
        ] {
            fs::create_dir_all(at(file).parent().unwrap()).unwrap();
            fs::write(at(file), contents).unwrap();
        }
        let mount = |mountpoint: &str, entry: &str, (major, minor): (u32, u32)| {
            std::os::unix::fs::symlink(at(entry), at(&format!("dev/block/{major}:{minor}"))).unwrap();
            let (fs_type, source) = ("ext4".into(), String::new());
            MountEntry { mountpoint: mountpoint.into(), fs_type, source, device: (major, minor) }
        };
        let mounts = vec![
            mount("/", "sda", (8, 0)),
            mount("/images", "sdb/sdb1", (8, 17)),
            mount("/circle", "loop1", (7, 1)),
        ];
        let system = System { sys: root.path(), udev: root.path(), mounts };
        for (drives, device, serial) in [
            (&["sda", "sdb"][..], "/dev/sda, /dev/sdb", "WD-1, ZA12"),
            (&["nvme0n1"], "/dev/nvme0n1", "S4\\x1b[2J\\xff"),
            (&["vda"], "/dev/vda", ""),
            (&["loop0"], "/dev/loop0", "ZA12"),
            (&["loop1"], "/dev/loop1", ""),
            (&[], "", ""),
        ] {
            let found = system.nameplate(&drives.iter().map(|drive| at(drive)).collect());
            assert_eq!((&*found.device, &*found.serial), (device, serial));
        }
    }
}
