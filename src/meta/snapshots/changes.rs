//! Which inodes differ between two snapshots, at a cost that follows what changed.

use std::collections::BTreeSet;

use super::table::Snapshot;
use crate::meta::error::Result;
use crate::meta::key::Table;
use crate::meta::past::Past;
use crate::meta::records::{Era, Ino};
use crate::meta::view::View;

/// The first `limit` inodes above `after` that were changed, freed or made between `from` and the later
/// snapshot `to`, or now. They come in order. Some may be as they were again, or exist at neither time.
pub fn changed_inodes(
    view: &View,
    from: &Snapshot,
    to: Option<&Snapshot>,
    after: Ino,
    limit: usize,
) -> Result<Vec<Ino>> {
    for snapshot in [from].into_iter().chain(to) {
        Past::of(view, snapshot.root())?;
    }
    let (mut found, first) = (BTreeSet::new(), after.saturating_add(1));
    // Snapshots that are being deleted count too, since they have yet to hand their marks on.
    let between = Table::Snapshot.key(&[from.era])..Table::Snapshot.key(&[to.map_or(Era::MAX, |to| to.era)]);
    for entry in view.scan(between, false) {
        let ([era], ()) = entry?;
        let marks = view.scan(Table::Changed.key(&[era, first])..Table::Changed.under(&[era]).end, false);
        add_lowest(&mut found, limit, marks.map(|mark| mark.map(|([_, ino], ())| ino)))?;
    }
    add_made(view, &mut found, limit, first.max(from.record.last_ino.saturating_add(1)), to)?;
    Ok(found.into_iter().collect())
}

/// Like [`changed_inodes`], from before the pool had any.
pub fn inodes_until(view: &View, to: Option<&Snapshot>, after: Ino, limit: usize) -> Result<Vec<Ino>> {
    to.map(|to| Past::of(view, to.root())).transpose()?;
    let mut found = BTreeSet::new();
    add_made(view, &mut found, limit, after.saturating_add(1), to)?;
    Ok(found.into_iter().collect())
}

/// The first directory above `after` that has entries, now or in some snapshot.
pub fn directory_after(view: &View, after: Ino) -> Result<Option<Ino>> {
    let (first, letter) = (after.saturating_add(1), Table::Entry as u64);
    let live =
        view.scan(Table::Entry.key(&[first])..Table::Entry.under(&[]).end, false).next().transpose()?;
    let history = Table::History.key(&[letter, first])..Table::History.under(&[letter]).end;
    let past = view.scan(history, false).next().transpose()?;
    Ok(live.map(|([ino], ())| ino).into_iter().chain(past.map(|([_, ino], ())| ino)).min())
}

/// Adds the inodes from `first` on that had been made by the time of `to`.
fn add_made(
    view: &View,
    found: &mut BTreeSet<Ino>,
    limit: usize,
    first: Ino,
    to: Option<&Snapshot>,
) -> Result<()> {
    let end = to.map_or(Ino::MAX, |to| to.record.last_ino.saturating_add(1));
    let live = view.scan(Table::Inode.key(&[first])..Table::Inode.key(&[end]), false);
    add_lowest(found, limit, live.map(|inode| inode.map(|([ino], ())| ino)))?;
    if to.is_some() {
        let key = |ino| Table::History.key(&[Table::Inode as u64, ino]);
        let replaced = view.scan(key(first)..key(end), false);
        add_lowest(found, limit, replaced.map(|inode| inode.map(|([_, ino], ())| ino)))?;
    }
    Ok(())
}

/// Keeps the lowest `limit` of both sets, and reads no more of the ascending `inodes` than that needs.
fn add_lowest(
    found: &mut BTreeSet<Ino>,
    limit: usize,
    inodes: impl Iterator<Item = Result<Ino>>,
) -> Result<()> {
    for ino in inodes {
        let ino = ino?;
        found.insert(ino);
        if found.len() > limit && found.pop_last() == Some(ino) {
            break;
        }
    }
    Ok(())
}
