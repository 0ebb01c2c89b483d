//! Whether a snapshot's files still make a tree, as they may not after a repair. The live files must always: a
//! wrong count of names or entries would have a later removal free a file that still has a name.

use std::collections::HashMap;

use crate::fs::comparison::Tree;
use crate::fs::error::Result;
use crate::fs::tables::Tables;
use crate::meta::records::{Ino, Inode, ROOT};
use crate::meta::snapshots::inodes_until;
use crate::store::Pacer;

const PAGE_RECORDS: usize = 512;

/// Reads every name and inode, and keeps a count for each in memory.
pub fn is_whole(tables: &Tables, tree: &Tree, pacer: &Pacer) -> Result<bool> {
    let Some(mut names) = count_names(tables, tree, pacer)? else { return Ok(false) };
    let mut after = 0;
    loop {
        pacer(0)?;
        let page: Vec<(Ino, Option<Inode>)> = tables.read(|view| {
            let inodes = inodes_until(view, tree.snapshot(), after, PAGE_RECORDS)?;
            inodes.into_iter().map(|ino| Ok((ino, tree.inode(view, ino)?))).collect()
        })?;
        let Some(&(last, _)) = page.last() else { return Ok(true) };
        let wanted = |inode: Inode| if inode.is_directory() { 1 } else { inode.links };
        if page.into_iter().any(|(ino, inode)| names.remove(&ino) != inode.map(wanted)) {
            return Ok(false);
        }
        after = last;
    }
}

/// The names of each inode that the root leads to. None if some directory is not as its entries say.
fn count_names(tables: &Tables, tree: &Tree, pacer: &Pacer) -> Result<Option<HashMap<Ino, u32>>> {
    let root = tables.read(|view| Ok(tree.inode(view, ROOT)?))?;
    let Some(root) = root.filter(Inode::is_directory) else { return Ok(None) };
    let (mut names, mut pending) = (HashMap::from([(ROOT, 1)]), vec![(ROOT, root.size, root.links)]);
    while let Some((directory, size, links)) = pending.pop() {
        let (mut from, mut entries, mut subdirectories) = (Some(0), 0, 0);
        while let Some(first) = from {
            pacer(0)?;
            let page: Vec<(u64, Ino, Option<Inode>)> = tables.read(|view| {
                let page = tree.entries(view, directory, first).take(PAGE_RECORDS);
                page.map(|found| {
                    let (position, entry) = found?;
                    Ok((position, entry.ino, tree.inode(view, entry.ino)?))
                })
                .collect()
            })?;
            from = page.get(PAGE_RECORDS - 1).and_then(|(position, ..)| position.checked_add(1));
            for (_, ino, inode) in page {
                let Some(inode) = inode else { return Ok(None) };
                let count = names.entry(ino).or_default();
                (*count, entries) = (*count + 1, entries + 1);
                if inode.is_directory() {
                    if *count > 1 || inode.parent != directory {
                        return Ok(None);
                    }
                    subdirectories += 1;
                    pending.push((ino, inode.size, inode.links));
                }
            }
        }
        if (size, links) != (entries, 2 + subdirectories) {
            return Ok(None);
        }
    }
    Ok(Some(names))
}
