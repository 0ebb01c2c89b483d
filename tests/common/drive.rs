//! A real drive that can be unmounted, filled, hung or cut off: ext4 on a loop device.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use super::{is_mountpoint, shell};

/// Needs `have(&["loop"])`. The loop device goes with the mount.
pub struct Drive {
    pub mountpoint: PathBuf,
    image: tempfile::TempPath,
}

impl Drive {
    /// Makes a blank drive, and mounts it.
    #[track_caller]
    pub fn new(mountpoint: &Path, mebibytes: u64) -> Self {
        Self::with_image_in(&std::env::temp_dir(), mountpoint, mebibytes)
    }

    #[track_caller]
    pub fn with_image_in(folder: &Path, mountpoint: &Path, mebibytes: u64) -> Self {
        let image =
            tempfile::Builder::new().prefix("stratusfs-drive-").tempfile_in(folder).unwrap().into_temp_path();
        File::create(&image).unwrap().set_len(mebibytes << 20).unwrap();
        shell(r#"mkfs.ext4 -q -m 0 -b 4096 -E lazy_itable_init=1,lazy_journal_init=1 "$1""#, &[&image]).ok();
        fs::create_dir_all(mountpoint).unwrap();
        let drive = Self { mountpoint: mountpoint.to_owned(), image };
        drive.mount();
        drive
    }

    #[track_caller]
    pub fn mount(&self) {
        shell(r#"mount -o loop,noinit_itable "$1" "$2""#, &[&self.image, &self.mountpoint]).ok();
    }

    /// Retries, as the daemon lets go of a drive only once it is idle.
    #[track_caller]
    pub fn umount(&self) {
        super::wait_until("the drive unmounts", || self.try_script(r#"umount "$1""#));
    }

    #[track_caller]
    pub fn umount_lazily(&self) {
        self.script(r#"umount -l "$1""#);
    }

    /// Such as `loop3`; empty once nothing holds the drive any more.
    #[track_caller]
    pub fn device(&self) -> String {
        shell(r#"losetup -nO NAME -j "$1""#, &[&self.image]).ok().stdout.trim().replace("/dev/", "")
    }

    /// Writes hang until [`Drive::thaw`].
    #[track_caller]
    pub fn freeze(&self) {
        // On a bare mountpoint this would freeze the machine's own filesystem.
        assert!(is_mountpoint(&self.mountpoint));
        self.script(r#"fsfreeze -f "$1""#);
    }

    #[track_caller]
    pub fn thaw(&self) {
        self.script(r#"fsfreeze -u "$1""#);
    }

    /// Loses what was not synced, and gives EIO until it is unmounted and mounted. Needs `xfs_io`.
    #[track_caller]
    pub fn cut_power(&self) {
        // On a bare mountpoint this would shut down the machine's own filesystem.
        assert!(is_mountpoint(&self.mountpoint));
        self.script(r#"xfs_io -x -c shutdown "$1""#);
    }

    pub(super) fn thaw_if_frozen(&self) {
        if is_mountpoint(&self.mountpoint) {
            self.try_script(r#"fsfreeze -u "$1""#);
        }
    }

    #[track_caller]
    fn script(&self, script: &str) {
        shell(script, &[&self.mountpoint]).ok();
    }

    fn try_script(&self, script: &str) -> bool {
        shell(script, &[&self.mountpoint]).code == Some(0)
    }
}

impl Drop for Drive {
    fn drop(&mut self) {
        self.thaw_if_frozen();
        if is_mountpoint(&self.mountpoint) {
            self.try_script(r#"umount -l "$1""#);
        }
    }
}
