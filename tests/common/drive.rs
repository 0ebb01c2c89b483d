//! A real drive that can be unmounted, filled, hung or cut off: a filesystem on a loop device.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use super::{is_mountpoint, shell};

const EXT4: &str = "mkfs.ext4 -q -m 0 -b 4096 -E lazy_itable_init=1,lazy_journal_init=1";

/// Needs `have(&["loop"])`. The loop device goes with the mount.
pub struct Drive {
    pub mountpoint: PathBuf,
    pub image: tempfile::TempPath,
    is_ext4: bool,
}

impl Drive {
    /// Makes a blank drive, and mounts it.
    #[track_caller]
    pub fn new(mountpoint: &Path, mebibytes: u64) -> Self {
        Self::with_image_in(&std::env::temp_dir(), mountpoint, mebibytes)
    }

    #[track_caller]
    pub fn with_image_in(folder: &Path, mountpoint: &Path, mebibytes: u64) -> Self {
        Self::make(folder, EXT4, mountpoint, mebibytes)
    }

    /// `mkfs` is a command and its options.
    #[track_caller]
    pub fn made_by(mkfs: &str, mountpoint: &Path, mebibytes: u64) -> Self {
        Self::make(&std::env::temp_dir(), mkfs, mountpoint, mebibytes)
    }

    #[track_caller]
    fn make(folder: &Path, mkfs: &str, mountpoint: &Path, mebibytes: u64) -> Self {
        let image =
            tempfile::Builder::new().prefix("stratusfs-drive-").tempfile_in(folder).unwrap().into_temp_path();
        File::create(&image).unwrap().set_len(mebibytes << 20).unwrap();
        shell(&format!(r#"{mkfs} "$1""#), &[&image]).ok();
        fs::create_dir_all(mountpoint).unwrap();
        let drive = Self { mountpoint: mountpoint.to_owned(), image, is_ext4: mkfs.starts_with("mkfs.ext4") };
        drive.mount();
        drive
    }

    #[track_caller]
    pub fn mount(&self) {
        let options = if self.is_ext4 { "loop,noinit_itable" } else { "loop" };
        shell(r#"mount -o "$1" "$2" "$3""#, &[&options, &self.image, &self.mountpoint]).ok();
    }

    /// Retries, as the daemon lets go of a drive only once it is idle.
    #[track_caller]
    pub fn umount(&self) {
        super::wait_until("the drive unmounts", || self.try_script(r#"umount "$1""#));
        // Another test's new mount namespace has a copy for a moment, which keeps the filesystem alive.
        super::wait_until("the drive is let go", || self.device().is_empty());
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
