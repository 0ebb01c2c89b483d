//! A pool's folders must be apart: no disk, mountpoint or state directory is, or holds, another.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use super::error::ConfigError;
use crate::text::escape_path;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    File,
    Mountpoint,
    State,
    Disk,
}

pub(super) struct Place<'a> {
    role: Role,
    written: &'a Path,
    line: Option<usize>,
    real: PathBuf,
    /// Device and inode of `real` and of each folder above it, which expose bind mounts.
    identities: Vec<Option<(u64, u64)>>,
}

impl<'a> Place<'a> {
    pub fn new(role: Role, written: &'a Path, line: Option<usize>) -> Self {
        Self { role, written, line, real: written.to_owned(), identities: Vec::new() }
    }

    fn holds(&self, other: &Place) -> bool {
        let same_inode = |own: &Option<_>| own.is_some() && other.identities.contains(own);
        self.role != Role::File
            && (other.real.starts_with(&self.real) || self.identities.first().is_some_and(same_inode))
    }

    fn describe(&self) -> String {
        let role = match self.role {
            Role::File => "this file",
            Role::Mountpoint => "the mountpoint",
            Role::State => "the state directory",
            Role::Disk => "the disk",
        };
        let written = escape_path(self.written);
        if self.real == self.written {
            format!("{role} {written}")
        } else {
            format!("{role} {written} (really {})", escape_path(&self.real))
        }
    }
}

/// Compares the paths as they are written, and touches none of them.
pub(super) fn check_written(places: &[Place]) -> Result<(), ConfigError> {
    for (index, later) in places.iter().enumerate() {
        for earlier in &places[..index] {
            // The file may be kept anywhere that stays visible.
            if earlier.role == Role::File && later.role != Role::Mountpoint {
                continue;
            }
            let relation = match (earlier.holds(later), later.holds(earlier)) {
                (true, true) => "is the same folder as",
                (true, false) => "is inside",
                (false, true) => "contains",
                (false, false) => continue,
            };
            return Err(clash(earlier, relation, later));
        }
    }
    Ok(())
}

/// Compares the folders that the paths lead to, through symbolic links and bind mounts.
pub(super) fn check_real(mut places: Vec<Place>) -> Result<(), ConfigError> {
    for place in &mut places {
        place.real = follow_links(place.written);
        let identity = |path| fs::metadata(path).ok().map(|found| (found.dev(), found.ino()));
        place.identities = place.real.ancestors().map(identity).collect();
    }
    check_written(&places)
}

fn clash(earlier: &Place, relation: &str, later: &Place) -> ConfigError {
    let earlier_line = earlier.line.map(|line| format!(" (line {line})")).unwrap_or_default();
    let cause = if earlier.role == later.role && earlier.written == later.written {
        format!("{} is listed twice{}", later.describe(), earlier_line.replace("(", "(first on "))
    } else {
        format!("{} {relation} {}{earlier_line}", later.describe(), earlier.describe())
    };
    let remedy = match (earlier.role, later.role) {
        (Role::File, _) => "mounting would hide it, so choose another mountpoint or move the file",
        (Role::Disk, _) => "list each drive once, by a folder of its own",
        (Role::State, _) | (_, Role::State) => "set `state_dir` to a folder of its own on the system's drive",
        (Role::Mountpoint, _) => "choose a mountpoint that is apart from every disk",
    };
    ConfigError::new(cause, remedy).at(later.line.or(earlier.line))
}

/// Like `fs::canonicalize`, but the path, or the target of a link in it, need not exist yet.
pub(super) fn follow_links(path: &Path) -> PathBuf {
    fn walk(real: &mut PathBuf, path: &Path, links_left: &mut u32) {
        for component in path.components() {
            match component {
                Component::CurDir => {}
                Component::ParentDir => _ = real.pop(),
                _ => {
                    real.push(component);
                    if *links_left > 0
                        && let Ok(target) = fs::read_link(&real)
                    {
                        *links_left -= 1;
                        real.pop();
                        walk(real, &target, links_left);
                    }
                }
            }
        }
    }
    // The kernel gives up on a loop after this many links too.
    let mut links_left = 40;
    let mut real = PathBuf::new();
    walk(&mut real, path, &mut links_left);
    real
}
