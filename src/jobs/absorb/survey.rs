//! Walking the folders side by side, to list what is to move and what will stay. It changes nothing.
//!
//! The walk goes level by level and keeps its lists in [`Spill`]s, so neither the width nor the depth of a
//! tree costs memory or descriptors.

use std::cmp::Reverse;
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::{Access, AtFlags, OFlags, accessat};
use serde::{Deserialize, Serialize};

use super::facts::{Facts, Identity, look_alike};
use super::folder::{Folder, join};
use super::place::{names_in, open_below};
use super::report::Leftovers;
use super::source::Source;
use super::spared::{Spared, is_a_state_directory};
use super::spill::Spill;
use super::tree::Tree;
use super::trouble::{Attempt, CHANGED, NAME_HIDDEN, NAME_OF_SNAPSHOTS, NAME_TAKEN, Trouble};
use super::turns::{Claim, Name, Waiting};
use crate::fs::Likeness;
use crate::jobs::meter::Meter;
use crate::meta::eras;
use crate::meta::records::Inode;
use crate::pool::{Error, Pool, Result};

/// A file counts as large if it takes more than this part of the pool's room.
const LARGE_FILE_PARTS: u64 = 16;
const MAX_WARNINGS: usize = 20;

/// Sorts before what is inside it, and before the same path in a later folder.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Directory {
    pub path: Vec<u8>,
    pub folder: usize,
    pub identity: Identity,
}

pub struct Survey {
    pub files: Waiting,
    pub file_count: u64,
    /// The bytes to read, with those of a linked file shared out among its names.
    pub work_bytes: u64,
    pub to_make: Spill<Directory>,
    pub to_remove: Spill<Reverse<Directory>>,
    /// The files and directories that the pool does not have yet.
    pub new_names: u64,
    pub left: Leftovers,
    pub warnings: Vec<String>,
}

/// What a walk needs to know.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub pool: &'a Pool,
    pub folders: &'a [Folder],
    pub spared: &'a Spared,
    pub scratch: &'a Path,
}

struct Walk<'a> {
    scope: Scope<'a>,
    meter: &'a Meter<'a>,
    tree: Tree<'a>,
    large_bytes: u64,
    next_level: Spill<Directory>,
    survey: Survey,
}

/// A directory that is being listed, after those of the same path in earlier folders.
struct Listing<'a> {
    directory: &'a Directory,
    place: &'a OwnedFd,
    earlier: &'a [OwnedFd],
    is_writable: bool,
}

impl Survey {
    pub fn take(scope: Scope, meter: &Meter) -> Result<Self> {
        let survey = Self {
            files: Waiting::new(scope.scratch),
            file_count: 0,
            work_bytes: 0,
            to_make: Spill::new(scope.scratch),
            to_remove: Spill::new(scope.scratch),
            new_names: 0,
            left: Leftovers::default(),
            warnings: Vec::new(),
        };
        let (fs, next_level) = (&scope.pool.fs, Spill::new(scope.scratch));
        let large_bytes = fs.usage()?.available_bytes / LARGE_FILE_PARTS;
        let mut walk = Walk { scope, meter, tree: Tree::new(fs), large_bytes, next_level, survey };
        for (folder, Folder { identity, .. }) in scope.folders.iter().enumerate() {
            walk.next_level.push(Directory { path: Vec::new(), folder, identity: *identity }, 0)?;
        }
        loop {
            let mut level = std::mem::replace(&mut walk.next_level, Spill::new(scope.scratch)).sorted()?;
            if level.peek().is_none() {
                return Ok(walk.survey);
            }
            while level.peek().is_some() {
                walk.visit(level.pop_group(|first, next| first.path == next.path)?)?;
            }
        }
    }
}

impl Walk<'_> {
    fn leave(&mut self, folder: usize, path: &[u8], trouble: Trouble) -> Result<()> {
        self.survey.left.add(self.scope.folders[folder].show(path), &trouble.into_reason()?);
        Ok(())
    }

    fn warn(&mut self, Directory { path, folder, .. }: &Directory, warning: &str) {
        if self.survey.warnings.len() < MAX_WARNINGS {
            self.survey.warnings.push(format!("{} {warning}", self.scope.folders[*folder].show(path)));
        }
    }

    /// Lists the directories that have one path, each in another folder.
    fn visit(&mut self, directories: Vec<Directory>) -> Result<()> {
        let in_pool = self.tree.directory(&directories[0].path)?;
        let mut merged = in_pool.map(|ino| self.scope.pool.fs.likeness(ino)).transpose()?;
        let mut earlier = Vec::new();
        for directory in directories {
            let (place, likeness) = match self.list(&directory, &earlier) {
                Ok(Some(listed)) => listed,
                Ok(None) => continue,
                Err(trouble) => {
                    self.leave(directory.folder, &directory.path, trouble)?;
                    continue;
                }
            };
            earlier.push(place);
            self.survey.new_names += u64::from(merged.is_none());
            match &merged {
                Some(merged) => difference(merged, &likeness).into_iter().for_each(|difference| {
                    self.warn(
                        &directory,
                        &format!("is merged into a directory with {difference}, which will count"),
                    )
                }),
                None => merged = Some(likeness),
            }
            if !directory.path.is_empty() {
                let heap_bytes = directory.path.len();
                self.survey.to_make.push(directory.clone(), heap_bytes)?;
                if !self.scope.spared.is_disk(directory.identity) {
                    self.survey.to_remove.push(Reverse(directory), heap_bytes)?;
                }
            }
        }
        Ok(())
    }

    /// Returns None for a directory that is there only for a pool's sake.
    fn list(&mut self, directory: &Directory, earlier: &[OwnedFd]) -> Attempt<Option<(OwnedFd, Likeness)>> {
        let place = self.scope.folders[directory.folder].directory(&directory.path)?;
        let facts = Facts::of(&place)?;
        if facts.identity != directory.identity {
            return Trouble::leave(CHANGED);
        }
        if is_a_state_directory(&place) {
            self.warn(directory, "looks like the state directory of a pool, and stays where it is");
            return Ok(None);
        }
        let likeness = Source::of(place.try_clone()?, false)?.likeness()?;
        let is_writable =
            !facts.is_locked && accessat(&place, ".", Access::WRITE_OK, AtFlags::EACCESS).is_ok();
        let listing = Listing { directory, place: &place, earlier, is_writable };
        let (mut serves_a_pool, mut has_other_names) = (false, false);
        for name in names_in(&place)? {
            let name = &name?;
            self.meter.advance(0)?;
            match self.note(&listing, name) {
                Ok(true) => has_other_names = true,
                Ok(false) => serves_a_pool = true,
                Err(trouble) => {
                    has_other_names = true;
                    self.leave(directory.folder, &join(&directory.path, name), trouble)
                        .map_err(Trouble::Stop)?;
                }
            }
        }
        Ok((has_other_names || !serves_a_pool).then_some((place, likeness)))
    }

    /// Takes note of one name, and tells whether it is one of the owner's.
    fn note(&mut self, listing: &Listing, name: &[u8]) -> Attempt<bool> {
        let (Directory { path, folder, identity }, facts) =
            (listing.directory, Facts::at(listing.place, name)?);
        let is_directory = facts.inode.is_directory();
        if self.scope.spared.covers(listing.place, name, &facts) {
            return Ok(false);
        }
        if facts.is_mount || is_directory && facts.identity.device != identity.device {
            return Trouble::leave("it is another filesystem; absorb it by itself");
        }
        if is_directory && path.is_empty() && name == b"lost+found" {
            return check_lost_and_found(listing.place, name).map(|()| false);
        }
        let claim = self.claim(listing, name, &facts.inode)?;
        if is_directory {
            if let Some(other) = self.scope.folders.iter().find(|other| other.identity == facts.identity) {
                let (inner, outer) = (other.show(&[]), self.scope.folders[*folder].show(&[]));
                let message =
                    format!("cannot absorb {inner}: it is inside {outer}, which is named too; name only one");
                return Err(Trouble::Stop(Error::Refused(message)));
            }
            let inner = Directory { path: join(path, name), folder: *folder, identity: facts.identity };
            self.next_level.push(inner, path.len() + name.len()).map_err(Trouble::Stop)?;
        } else if facts.is_locked {
            return Trouble::leave("it is immutable or append-only; lift that with `chattr -ia`");
        } else if !listing.is_writable {
            return Trouble::leave(
                "nothing may be deleted from its directory; check that with `ls -ld` and `lsattr -d`",
            );
        } else {
            self.note_file(listing, name, &facts, claim)?;
        }
        Ok(true)
    }

    /// What the pool has comes first, and then the first folder that has the name, as in mergerfs.
    fn claim(&mut self, listing: &Listing, name: &[u8], inode: &Inode) -> Attempt<Claim> {
        let (other, claim, reason) = match self.tree.find(&listing.directory.path, name)? {
            // A file that only a snapshot has would be lost with that snapshot.
            Some(node) if node.ino == eras::FOLDER => return Trouble::leave(NAME_OF_SNAPSHOTS),
            Some(node) => (node.inode, Claim::InPool, NAME_TAKEN),
            None => match listing.earlier.iter().find_map(|earlier| Facts::at(earlier, name).ok()) {
                Some(facts) => (facts.inode, Claim::Hidden, NAME_HIDDEN),
                None => return Ok(Claim::Ours),
            },
        };
        let may_merge = if inode.is_directory() { other.is_directory() } else { look_alike(inode, &other) };
        if may_merge { Ok(claim) } else { Trouble::leave(reason) }
    }

    fn note_file(&mut self, listing: &Listing, name: &[u8], facts: &Facts, claim: Claim) -> Attempt<()> {
        let (Directory { path, folder, .. }, inode) = (listing.directory, &facts.inode);
        let data_bytes = match inode.kind() {
            libc::S_IFREG if inode.allocated >= inode.size => inode.size,
            libc::S_IFREG => {
                Source::of(open_below(listing.place, name, OFlags::empty())?, false)?.data_bytes()?
            }
            _ => 0,
        };
        let name = Name {
            large_bytes: Reverse(if data_bytes > self.large_bytes { data_bytes } else { 0 }),
            linked: (inode.links > 1).then_some(facts.identity),
            directory: path.clone(),
            name: name.to_vec(),
            folder: *folder,
            links: inode.links,
            data_bytes,
            allocated_bytes: inode.allocated,
            claim,
        };
        self.survey.file_count += 1;
        self.survey.new_names += u64::from(claim == Claim::Ours);
        self.survey.work_bytes =
            self.survey.work_bytes.saturating_add(data_bytes / u64::from(inode.links.max(1)));
        self.survey.files.add(self.scope.folders[*folder].drive, name).map_err(Trouble::Stop)
    }
}

/// What a directory loses by being merged into another, apart from its times.
fn difference(merged: &Likeness, other: &Likeness) -> Option<&'static str> {
    let access = |inode: &Inode| (inode.uid, inode.gid, inode.mode);
    // SELinux labels every directory, and gives a FUSE mount one label for all.
    let attributes = |likeness: &Likeness| {
        let mut attributes = likeness.xattrs.clone();
        attributes.remove(&b"security.selinux"[..]);
        attributes
    };
    if access(&merged.inode) != access(&other.inode) {
        return Some("another owner or mode");
    }
    (attributes(merged) != attributes(other)).then_some("other ACLs or extended attributes")
}

/// The directory belongs to the drive's filesystem, and stays. Files in it are worth a mention.
fn check_lost_and_found(folder: &OwnedFd, name: &[u8]) -> Attempt<()> {
    let names = open_below(folder, name, OFlags::DIRECTORY).and_then(|place| names_in(&place));
    if names.is_ok_and(|mut names| names.next().is_some()) {
        return Trouble::leave("it holds files that fsck has found; move those that you want out of it");
    }
    Ok(())
}
