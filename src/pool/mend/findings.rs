//! Keeping the list of affected files in the pool, until the owner has been shown it.
//!
//! Once a file's mended records are in the journal, nothing in them shows that the file was ever damaged. So
//! the findings are records too. Their keys sort first, and the checkpoint of a repair therefore logs all of
//! them before any mended record, wherever that repair is cut short.

use std::collections::BTreeSet;

use super::mender::Mender;
use super::names::path_of;
use super::problem::{AffectedFile, Problem};
use crate::meta::key::{self, Key, Table};
use crate::meta::records::{Ino, SnapshotRecord};
use crate::meta::{Error, Meta, Result, decode, eras};
use crate::text::escape;

/// A problem is stored as its place in this list, so the order is part of the format.
const PROBLEMS: [Problem; 6] = [
    Problem::BytesLost,
    Problem::BytesUncertain,
    Problem::AttributesLost,
    Problem::NameLost,
    Problem::Removed,
    Problem::Salvaged,
];

/// For a removed entry, `ino` is its directory and `name` is its name. Other findings have no name.
fn key_of(ino: Ino, problem: Problem, name: &[u8]) -> Key {
    let number = PROBLEMS.iter().take_while(|other| **other != problem).count();
    [&Table::Mended.key(&[ino, number as u64]), name].concat()
}

fn parse(key: &[u8]) -> Option<(Ino, Problem, &[u8])> {
    let ([ino, number], name) = key::parse(key)?;
    Some((ino, *PROBLEMS.get(usize::try_from(number).ok()?)?, name))
}

/// Adds the findings of earlier repairs to the mender's, and puts them all in the index with their paths.
pub fn record(mender: &Mender) -> Result<Vec<AffectedFile>> {
    let tables = mender.tables;
    let earlier = tables.0.range(Table::Mended.under(&[]), false).map(|entry| entry.map(|(key, _)| key));
    let mut keys = earlier.collect::<std::io::Result<BTreeSet<_>>>().map_err(Error::Index)?;
    keys.extend(mender.problems.iter().map(|&(ino, problem)| key_of(ino, problem, &[])));
    for (directory, names) in &mender.removed {
        keys.extend(names.iter().map(|name| key_of(*directory, Problem::Removed, name)));
    }
    let mut files = Vec::new();
    for key in &keys {
        let Some((ino, problem, name)) = parse(key) else { continue };
        let path = match place_of(mender, ino)? {
            Some(path) if path.is_empty() || problem == Problem::Removed => {
                escape(&[&path, &b"/"[..], name].concat())
            }
            Some(path) => escape(&path),
            // The file has been deleted, so there is nothing left to look at.
            None => {
                tables.delete(key)?;
                continue;
            }
        };
        tables.put(key, &path)?;
        files.push(AffectedFile { path, problem });
    }
    files.sort_unstable();
    Ok(files)
}

/// Like [`path_of`]. A file in a snapshot goes by the snapshot's name, and then by its live path or its inode.
fn place_of(mender: &Mender, number: Ino) -> Result<Option<Vec<u8>>> {
    let (Some(era), ino) = eras::locate(number) else { return path_of(mender, number) };
    let path = path_of(mender, ino)?.unwrap_or_else(|| format!("/#{ino}").into());
    let snapshot = mender.tables.get::<SnapshotRecord>(&Table::Snapshot.key(&[era]))?;
    Ok(snapshot.map(|snapshot| [b"@", snapshot.name.as_bytes(), &path].concat()))
}

fn stored(meta: &Meta) -> Result<Vec<(Key, Vec<u8>)>> {
    meta.read(|view| view.scan_bytes(Table::Mended.under(&[]), false).collect())
}

/// The files that a repair has mended and not yet reported, by the paths that they had at that time.
pub fn unreported(meta: &Meta) -> Result<Vec<AffectedFile>> {
    let file = |(key, value): &(Key, Vec<u8>)| {
        Some(AffectedFile { path: decode(value).ok()?, problem: parse(key)?.1 })
    };
    let mut files: Vec<_> = stored(meta)?.iter().filter_map(file).collect();
    files.sort_unstable();
    Ok(files)
}

pub fn has_unreported(meta: &Meta) -> Result<bool> {
    meta.read(|view| Ok(view.scan_bytes(Table::Mended.under(&[]), false).next().transpose()?.is_some()))
}

/// Deletes the findings, with the next commit.
pub fn forget(meta: &Meta) -> Result<()> {
    let findings = stored(meta)?;
    meta.write(|changes| {
        findings.iter().for_each(|(key, _)| changes.delete(key.clone()));
        Ok(())
    })
}
