//! One file on its way into the pool: copying it, naming the copy, and deleting the original.

use std::time::{Duration, SystemTime};

use rustix::fs::{AtFlags, unlinkat};

use super::digest::Digest;
use super::facts::{Facts, look_alike};
use super::folder::{Folder, join};
use super::source::Source;
use super::tree::Tree;
use super::trouble::{Attempt, BEING_WRITTEN, CHANGED, NAME_TAKEN, Trouble};
use super::turns::{Claim, Name};
use crate::fs::{Filesystem, Likeness, NameChange, Node, Privileges};
use crate::jobs::meter::Meter;
use crate::meta::records::{Ino, ROOT};
use crate::pool::Error;

/// Some filesystems count time in steps of two seconds, so a change within them may leave no trace.
const CLOCK_STEP: Duration = Duration::from_secs(2);
const NO_DIRECTORY: &str = "its directory is not in the pool";

/// What the steps of a transfer work with, and what they have to tell.
pub struct Desk<'a> {
    pub fs: &'a Filesystem,
    pub folders: &'a [Folder],
    pub meter: &'a Meter<'a>,
    pub tree: Tree<'a>,
    /// The changes to the pool's names that a mount has yet to hear of.
    pub changes: Vec<NameChange>,
    /// The paths that stay, each with the reason.
    pub left: Vec<(String, String)>,
}

impl Desk<'_> {
    pub fn leave(&mut self, name: &Name, reason: &str) {
        self.left
            .push((self.folders[name.folder].show(&join(&name.directory, &name.name)), reason.to_owned()));
    }

    /// Passes on only what ends the run, or is no fault of this name. Other trouble leaves the name behind.
    fn try_name<T>(&mut self, name: &Name, step: impl FnOnce(&mut Self) -> Attempt<T>) -> Attempt<Option<T>> {
        match step(self) {
            Err(Trouble::Leave(reason)) => {
                self.leave(name, &reason);
                Ok(None)
            }
            result => result.map(Some),
        }
    }

    fn open(&self, name: &Name) -> Attempt<Source> {
        Source::open(&self.folders[name.folder], &name.directory, &name.name)
    }

    fn go_on(&self) -> Attempt<()> {
        Ok(self.meter.advance(0)?)
    }
}

/// A file in the pool that lives at least until this is dropped. One that has no name then goes, and so it
/// does after a crash.
struct Held<'a> {
    fs: &'a Filesystem,
    ino: Ino,
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.fs.release(self.ino, 1);
    }
}

/// What a name of the original is in the pool.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Counterpart {
    Absent,
    Found(Ino),
    /// This run has given the name to this file, in this directory.
    Made(Ino, Ino),
}

pub struct Transfer<'a> {
    /// Never empty.
    names: Vec<(Name, Counterpart)>,
    /// The new copy, or else the files that the pool has under these names. Absent names go to the first.
    copies: Vec<Held<'a>>,
    original: Facts,
    digest: Digest,
    /// The original had changed so recently that its times cannot be trusted to show another change.
    was_recent: bool,
}

impl<'a> Transfer<'a> {
    /// Copies the file to one that has no name, unless the pool seems to have it already. Returns None if
    /// all its names have been left behind.
    pub fn begin(desk: &mut Desk<'a>, names: &[Name]) -> Attempt<Option<Self>> {
        let (fs, began) = (desk.fs, SystemTime::now());
        let mut source = desk.open(&names[0])?;
        source.let_writers_in()?;
        if source.facts.inode.is_directory() {
            return Trouble::leave(CHANGED);
        }
        let (likeness, mut kept, mut copies) = (source.likeness()?, Vec::new(), Vec::<Held>::new());
        for name in names {
            // A name that is hidden by a link to the same file does not wait for that link.
            let is_same_path =
                |other: &&Name| (&other.directory, &other.name) == (&name.directory, &name.name);
            let first = match name.claim {
                Claim::Hidden => names.iter().find(is_same_path).unwrap_or(name),
                _ => name,
            };
            let Some(counterpart) = desk.try_name(name, |desk| find_counterpart(desk, first, &likeness))?
            else {
                continue;
            };
            if let Counterpart::Found(ino) = counterpart
                && copies.iter().all(|copy| copy.ino != ino)
            {
                fs.hold(ino);
                copies.push(Held { fs, ino });
            }
            kept.push((name.clone(), counterpart));
        }
        if kept.is_empty() {
            return Ok(None);
        }
        let is_new = copies.is_empty();
        if is_new {
            copies.push(Held { fs, ino: fs.create_like(ROOT, None, &likeness)?.ino });
        }
        let digest = Digest::of_source(&source, |offset, bytes| {
            if is_new {
                fs.write(copies[0].ino, offset, bytes, Privileges::Keep)?;
            }
            Ok(desk.meter.advance(bytes.len() as u64)?)
        })?;
        if is_new && likeness.inode.kind() == libc::S_IFREG {
            // Writing has stamped the copy, and taken its capabilities.
            fs.make_like(copies[0].ino, &likeness)?;
        }
        let was_recent = SystemTime::from(source.facts.inode.ctime) > began - CLOCK_STEP;
        Ok(Some(Self { names: kept, copies, original: source.facts, digest, was_recent }))
    }

    pub fn names(&self) -> impl Iterator<Item = &Name> {
        self.names.iter().map(|(name, _)| name)
    }

    pub fn copies(&self) -> impl Iterator<Item = Ino> {
        self.copies.iter().map(|copy| copy.ino)
    }

    /// Whether the pool had none of the names, so that the copy was made by this run.
    pub fn is_new(&self) -> bool {
        !self.names.iter().any(|(_, counterpart)| matches!(counterpart, Counterpart::Found(_)))
    }

    /// Opens the original again, and fails unless it is what was copied. Writers wait while it is open.
    fn seize_original(&self, desk: &Desk) -> Attempt<Source> {
        let source = desk.open(&self.names[0].0)?;
        // Reading a large file takes minutes, and the lease keeps nobody from its attributes.
        let reads_the_same = || -> Attempt<bool> {
            Ok(Digest::of_source(&source, |_, _| desk.go_on())? == self.digest && source.is_unchanged()?)
        };
        if !source.facts.is_unchanged_since(&self.original) || self.was_recent && !reads_the_same()? {
            return Trouble::leave(CHANGED);
        }
        if source.is_wanted_by_a_writer() { Trouble::leave(BEING_WRITTEN) } else { Ok(source) }
    }

    /// Compares the pool's bytes with those that were read from the original, and only then gives the copy
    /// its names. So a name in the pool never shows a part of a file, or a file that changed as it was read.
    pub fn name_copy(&mut self, desk: &mut Desk) -> Attempt<()> {
        self.seize_original(desk)?;
        for ino in self.copies() {
            if Digest::of_copy(desk.fs, &desk.fs.node(ino)?, || desk.go_on())? == self.digest {
                continue;
            }
            if self.is_new() {
                let cause = "a copy read back differently from its original; check this machine's memory";
                return Err(Trouble::Stop(Error::Refused(cause.into())));
            }
            return Trouble::leave(NAME_TAKEN);
        }
        let ino = self.copies[0].ino;
        for (name, counterpart) in self.names.iter_mut().filter(|(_, found)| *found == Counterpart::Absent) {
            let linked = desk.try_name(name, |desk| {
                if Facts::at(desk.folders[name.folder].directory(&name.directory)?, &name.name)?.identity
                    != self.original.identity
                {
                    return Trouble::leave(CHANGED);
                }
                let Some(directory) = desk.tree.directory(&name.directory)? else {
                    return Trouble::leave(NO_DIRECTORY);
                };
                if name.claim != Claim::Hidden
                    || desk.tree.find(&name.directory, &name.name)?.is_none_or(|node| node.ino != ino)
                {
                    desk.fs.link_quietly(ino, directory, &name.name)?;
                    desk.changes.push(NameChange { directory, name: name.name.clone(), ino });
                }
                Ok(Counterpart::Made(ino, directory))
            });
            *counterpart = linked?.unwrap_or(Counterpart::Absent);
        }
        Ok(())
    }

    /// Deletes the names that the pool has too. Call it once those are durable. Returns how many went.
    pub fn delete_original(&self, desk: &mut Desk) -> Attempt<u64> {
        let source = match self.seize_original(desk) {
            // An original that can no longer be read is no reason to give up its copy.
            Err(Trouble::Leave(reason)) if reason == CHANGED || reason == BEING_WRITTEN => {
                self.withdraw(desk)?;
                return Err(Trouble::Leave(reason));
            }
            seized => seized?,
        };
        let mut deleted = 0;
        for (name, counterpart) in &self.names {
            if let Counterpart::Found(ino) | Counterpart::Made(ino, _) = *counterpart {
                deleted +=
                    desk.try_name(name, |desk| self.delete_name(desk, &source, name, ino))?.map_or(0, |()| 1);
            }
        }
        Ok(deleted)
    }

    /// Whether the pool has the copy under this name, as it was compared.
    fn is_in_place(&self, desk: &mut Desk, name: &Name, ino: Ino) -> Attempt<bool> {
        let is_copy = |node: Node| node.ino == ino && look_alike(&node.inode, &self.original.inode);
        Ok(desk.tree.find(&name.directory, &name.name)?.is_some_and(is_copy))
    }

    fn delete_name(&self, desk: &mut Desk, source: &Source, name: &Name, ino: Ino) -> Attempt<()> {
        if !self.is_in_place(desk, name, ino)? {
            return Trouble::leave("its copy in the pool was changed meanwhile");
        }
        let directory = desk.folders[name.folder].directory(&name.directory)?;
        // Linux cannot delete a name on condition that it is a certain file, so these come last of all.
        let now = Facts::at(&directory, &name.name)?;
        if now.identity != self.original.identity || !look_alike(&now.inode, &self.original.inode) {
            return Trouble::leave(CHANGED);
        }
        if source.is_wanted_by_a_writer() {
            return Trouble::leave(BEING_WRITTEN);
        }
        if let Err(error) = unlinkat(&directory, &name.name, AtFlags::empty()) {
            let error = std::io::Error::from(error);
            return Trouble::leave(&format!("it is in the pool, but cannot be deleted here: {error}"));
        }
        self.restore_if_deleted_too(desk, name, ino)
    }

    /// A share or a union can show the pool's own files in a folder, and not always recognisably. Then the
    /// original and its copy were one file, which only our hold has kept.
    fn restore_if_deleted_too(&self, desk: &mut Desk, name: &Name, ino: Ino) -> Attempt<()> {
        if desk.tree.find(&name.directory, &name.name)?.is_some() {
            return Ok(());
        }
        let directory = desk.tree.directory(&name.directory)?.unwrap_or(ROOT);
        desk.fs.link_quietly(ino, directory, &name.name)?;
        desk.changes.push(NameChange { directory, name: name.name.clone(), ino });
        desk.fs.sync()?;
        Err(Trouble::Stop(desk.folders[name.folder].refuse_as_a_view()))
    }

    /// Takes back the names that this run gave to a copy which is out of date now, since they would stand in
    /// the way of the next run. Where the original has vanished, the copy may be all that is left, and stays.
    fn withdraw(&self, desk: &mut Desk) -> Attempt<()> {
        for (name, counterpart) in &self.names {
            let Counterpart::Made(ino, directory) = *counterpart else { continue };
            let place = desk.folders[name.folder].directory(&name.directory);
            let is_still_there = place.and_then(|place| Facts::at(place, &name.name)).is_ok();
            if is_still_there && self.is_in_place(desk, name, ino)? {
                desk.fs.unlink_quietly(ino, directory, &name.name)?;
                desk.changes.push(NameChange { directory, name: name.name.clone(), ino });
            }
        }
        Ok(())
    }
}

fn find_counterpart(desk: &mut Desk, name: &Name, original: &Likeness) -> Attempt<Counterpart> {
    let Some(node) = desk.tree.find(&name.directory, &name.name)? else {
        return match (name.claim, desk.tree.directory(&name.directory)?) {
            (Claim::Hidden, _) => {
                Trouble::leave("an earlier folder has this name, and that file has not moved")
            }
            (_, None) => Trouble::leave(NO_DIRECTORY),
            (_, Some(_)) => Ok(Counterpart::Absent),
        };
    };
    // No copy can be given its original's time of change.
    if node.inode.ctime == original.inode.ctime {
        return Trouble::leave("it is the pool's own file, seen through another mount");
    }
    let found = desk.fs.likeness(node.ino)?;
    let is_alike = look_alike(&found.inode, &original.inode)
        && (&found.target, &found.xattrs) == (&original.target, &original.xattrs);
    if is_alike { Ok(Counterpart::Found(node.ino)) } else { Trouble::leave(NAME_TAKEN) }
}
