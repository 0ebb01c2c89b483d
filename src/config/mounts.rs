//! What is mounted, and what the system's fstab says should be.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use super::address::is_bucket;
use super::error::ConfigError;
use super::overlap::follow_links;
use crate::text::escape_path;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MountEntry {
    pub mountpoint: PathBuf,
    /// The filesystem's type, such as `ext4` or `fuse.sshfs`.
    pub fs_type: String,
    pub source: String,
    /// Major and minor number, as in `st_dev`.
    pub device: (u32, u32),
}

/// This process's mounts. Of several on one mountpoint, the last is on top. Touches none of them.
pub fn mount_table() -> io::Result<Vec<MountEntry>> {
    Ok(parse_mountinfo(&fs::read("/proc/self/mountinfo")?))
}

pub fn parse_mountinfo(table: &[u8]) -> Vec<MountEntry> {
    table.split(|&byte| byte == b'\n').filter_map(parse_mount).collect()
}

fn parse_mount(line: &[u8]) -> Option<MountEntry> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let (major, minor) = str::from_utf8(fields.get(2)?).ok()?.split_once(':')?;
    // A line has six fixed fields, any number of optional ones, then a dash.
    let mut after_dash = fields.iter().skip(6).skip_while(|field| **field != b"-").skip(1);
    let mut next_text = || Some(unescape(after_dash.next()?).to_string_lossy().into_owned());
    Some(MountEntry {
        mountpoint: unescape(fields.get(4)?).into(),
        fs_type: next_text()?,
        source: next_text()?,
        device: (major.parse().ok()?, minor.parse().ok()?),
    })
}

/// The mount table and fstab both write awkward bytes in octal, as `\040`.
fn unescape(mut field: &[u8]) -> OsString {
    let mut bytes = Vec::with_capacity(field.len());
    loop {
        field = match field {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', rest @ ..] => {
                bytes.push(((high - b'0') << 6) | ((middle - b'0') << 3) | (low - b'0'));
                rest
            }
            [byte, rest @ ..] => {
                bytes.push(*byte);
                rest
            }
            [] => return OsString::from_vec(bytes),
        };
    }
}

/// Refuses a path on a drive that should be mounted and is not: what is written there would land on
/// the drive underneath. `STRATUSFS_FSTAB` names a table to use in place of `/etc/fstab`.
pub fn check_mounted_as_fstab_says(path: &Path) -> Result<(), ConfigError> {
    if is_bucket(path) {
        return Ok(());
    }
    let file = env::var_os("STRATUSFS_FSTAB").map_or_else(|| "/etc/fstab".into(), PathBuf::from);
    let unreadable = |what: &str, error: io::Error, remedy: &str| {
        let path = escape_path(path);
        ConfigError::new(format!("cannot tell whether {path} is mounted: {what}: {error}"), remedy)
    };
    let fstab = match fs::read(&file) {
        Ok(fstab) => fstab,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        Err(error) => return Err(unreadable(&escape_path(&file), error, "make that file readable")),
    };
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    // Looking inside the folder wakes an automounter, so do that before reading the mount table.
    let _ = fs::metadata(path.join("."));
    let mounts = mount_table().map_err(|error| unreadable("the mount table", error, "mount /proc"))?;
    check_mounted(&path, &fstab, &mounts).map_err(|error| error.in_file(&file))
}

/// [`check_mounted_as_fstab_says`], for an absolute path and the given tables.
pub fn check_mounted(path: &Path, fstab: &[u8], mounts: &[MountEntry]) -> Result<(), ConfigError> {
    let real_path = follow_links(path);
    // An automounter's placeholder is not the drive.
    let is_mounted =
        |folder: &Path| mounts.iter().any(|mount| mount.mountpoint == folder && mount.fs_type != "autofs");
    for (index, line) in fstab.split(|&byte| byte == b'\n').enumerate() {
        // Entries that are mounted are passed over before links are followed, as an unrelated mount may be hung.
        let Some(listed) = fstab_mountpoint(line).filter(|listed| !is_mounted(listed)) else { continue };
        let real_listed = follow_links(&listed);
        if (path.starts_with(&listed) || real_path.starts_with(&real_listed)) && !is_mounted(&real_listed) {
            let (path, listed) = (escape_path(path), escape_path(&listed));
            let cause = format!(
                "{listed} is listed as a mountpoint but nothing is mounted there, \
                 so the data of {path} would land on the drive underneath"
            );
            let remedy = format!("mount {listed} first, or remove that line if the drive is gone for good");
            return Err(ConfigError::new(cause, remedy).at(index + 1));
        }
    }
    Ok(())
}

fn fstab_mountpoint(line: &[u8]) -> Option<PathBuf> {
    let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
    fields.next().filter(|source| !source.starts_with(b"#"))?;
    let mountpoint = PathBuf::from(unescape(fields.next()?));
    // The root is always there, though inside a chroot the mount table does not show it.
    let is_below_root = mountpoint.is_absolute() && mountpoint.parent().is_some();
    (is_below_root && !matches!(fields.next(), Some(b"swap" | b"ignore"))).then_some(mountpoint)
}
