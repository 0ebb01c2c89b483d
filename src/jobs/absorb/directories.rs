//! Making the pool's directories before any file moves, and removing the folders' own at the end.
//!
//! Deleting a file changes the time of its directory. So every directory is in the pool, with its time,
//! before anything is deleted, and names are added to it without changing that time. A run that is killed
//! then has nothing to remember.

use std::cmp::Reverse;

use rustix::fs::{AtFlags, unlinkat};

use super::facts::Facts;
use super::folder::split;
use super::report::Leftovers;
use super::source::Source;
use super::spill::Sorted;
use super::survey::{Directory, Scope};
use super::tree::Tree;
use super::trouble::{Attempt, CHANGED, Trouble};
use crate::fs::{Errno, NameChange};
use crate::jobs::meter::Meter;
use crate::meta::records::ROOT;
use crate::pool::Result;
use crate::store;

const DIRECTORIES_PER_STEP: usize = 4096;

/// Makes some of the directories, and tells whether there are more. One that the pool has stays as it is.
pub fn make_some(scope: Scope, directories: &mut Sorted<Directory>, left: &mut Leftovers) -> Result<bool> {
    let (mut tree, mut changes) = (Tree::new(&scope.pool.fs), Vec::new());
    let made = (0..DIRECTORIES_PER_STEP).try_for_each(|_| {
        let Some(directory) = directories.pop()? else { return Ok(()) };
        match make(scope, &mut tree, &directory) {
            Ok(change) => changes.extend(change),
            Err(Trouble::NoRoom) => return Err(store::Error::NoSpace.into()),
            Err(trouble) => {
                left.list(scope.folders[directory.folder].show(&directory.path), &trouble.into_reason()?)
            }
        }
        Ok(())
    });
    scope.pool.fs.announce(changes);
    made.map(|()| directories.peek().is_some())
}

fn make(scope: Scope, tree: &mut Tree, original: &Directory) -> Attempt<Option<NameChange>> {
    let (parent, name) = split(&original.path);
    let (Some(directory), None) = (tree.directory(parent)?, tree.directory(&original.path)?) else {
        return Ok(None);
    };
    let source = Source::of(scope.folders[original.folder].directory(&original.path)?, false)?;
    if source.facts.identity != original.identity {
        return Trouble::leave(CHANGED);
    }
    let ino = scope.pool.fs.create_like(directory, Some(name), &source.likeness()?)?.ino;
    scope.pool.fs.release(ino, 1);
    Ok(Some(NameChange { directory, name: name.to_vec(), ino }))
}

/// Removes the directories that are empty now, and that the pool has. Call it once those are durable.
pub fn remove_empty(
    scope: Scope,
    directories: &mut Sorted<Reverse<Directory>>,
    left: &mut Leftovers,
    meter: &Meter,
) -> Result<()> {
    let fs = &*scope.pool.fs;
    let mut tree = Tree::new(fs);
    while let Some(Reverse(Directory { path, folder, identity })) = directories.pop()? {
        meter.advance(0)?;
        let (folder, (parent, name)) = (&scope.folders[folder], split(&path));
        let (Some(copy), Ok(place)) = (tree.find(parent, name)?, folder.directory(parent)) else { continue };
        if !copy.inode.is_directory()
            || !Facts::at(&place, name).is_ok_and(|facts| facts.identity == identity)
        {
            continue;
        }
        let likeness = fs.likeness(copy.ino)?;
        match unlinkat(&place, name, AtFlags::REMOVEDIR) {
            // A share can show the pool's own directories, and then the two were one.
            Ok(()) if tree.find(parent, name)?.is_none() => {
                let directory = tree.directory(parent)?.unwrap_or(ROOT);
                let ino = fs.create_like(directory, Some(name), &likeness)?.ino;
                fs.release(ino, 1);
                fs.announce(vec![NameChange { directory, name: name.to_vec(), ino }]);
                fs.sync()?;
                return Err(folder.refuse_as_a_view());
            }
            Ok(()) | Err(Errno::NOTEMPTY | Errno::EXIST) => {}
            Err(error) => {
                let error = std::io::Error::from(error);
                left.list(
                    folder.show(&path),
                    &format!("it is in the pool, but cannot be deleted here: {error}"),
                );
            }
        }
    }
    Ok(())
}
