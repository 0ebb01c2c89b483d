//! Walking the tree, for the commands that name files.

use std::collections::{BTreeSet, HashSet};

use super::entry::DOTS;
use super::error::{Errno, Result};
use super::inode::Node;
use super::names::Names;
use super::snapshots::Snapshots;
use crate::meta::eras;
use crate::meta::records::{Ino, ROOT};

/// So many entries are listed at a time, so that no walk holds up writers for long.
const PAGE_ENTRIES: usize = 512;

pub(super) fn entries(names: &Names, directory: Ino) -> impl Iterator<Item = Result<(Vec<u8>, Node)>> {
    let mut after = Some(DOTS);
    let pages = std::iter::from_fn(move || {
        let (from, mut page) = (after.take()?, Vec::new());
        let listed = names.list(directory, from, |position, name, node| {
            page.push(Ok((name.to_vec(), node.clone())));
            after = Some(position).filter(|_| page.len() >= PAGE_ENTRIES);
            after.is_none()
        });
        page.extend(listed.err().map(Err));
        Some(page)
    });
    pages.flatten()
}

/// Only the trees that hold a wanted file are walked: the live one, and those of snapshots.
pub(super) fn paths_of(
    names: &Names,
    snapshots: &Snapshots,
    wanted: &BTreeSet<Ino>,
) -> Result<Vec<(Vec<u8>, Ino)>> {
    let roots: BTreeSet<_> = wanted.iter().map(|ino| eras::beside(*ino, ROOT)).collect();
    let mut directories = vec![(Vec::new(), ROOT)];
    for snapshot in snapshots.all()? {
        directories
            .push((format!("/{}/{}", snapshots.folder(), snapshot.record.name).into(), snapshot.root()));
    }
    directories.retain(|(_, root)| roots.contains(root));
    let (mut found, mut seen) = (Vec::new(), HashSet::<Ino>::from_iter(roots));
    while let Some((path, directory)) = directories.pop() {
        for entry in entries(names, directory) {
            let (name, Node { ino, inode }) = match entry {
                // The directory, or its snapshot, has been deleted since it was listed.
                Err(error) if [Errno::NOENT, Errno::STALE].contains(&error.errno()) => continue,
                entry => entry?,
            };
            let path = || [&path, &b"/"[..], &name].concat();
            if wanted.contains(&ino) {
                found.push((path(), ino));
            } else if inode.is_directory() && seen.insert(ino) {
                directories.push((path(), ino));
            }
        }
    }
    found.sort_unstable();
    Ok(found)
}
