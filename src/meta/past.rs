//! Reading the records of files as a snapshot sees them (see [`eras`]).
//!
//! A look-up visits the live records, and the history of each later snapshot after which the file changed.
//! Its cost therefore follows that file's changes, and not the number of snapshots.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use super::eras::{self, Horizon, Present};
use super::error::{Error, Result};
use super::extents::{Mapping, Version};
use super::key::{self, Key, Table};
use super::layers::Layers;
use super::records::{Era, Ino, SnapshotRecord, Totals};

/// The newest snapshot before this era that is not being deleted.
pub(super) fn horizon_before(layers: &Layers, era: Era) -> Result<Option<Horizon>> {
    for entry in layers.scan(Table::Snapshot.key(&[])..Table::Snapshot.key(&[era]), true) {
        let ([era], SnapshotRecord { last_ino, deleting, .. }) = entry?;
        if !deleting {
            return Ok(Some(Horizon { era, last_ino }));
        }
    }
    Ok(None)
}

pub(super) fn present(layers: &Layers) -> Result<Present> {
    let Totals { era, .. } = layers.get(&Table::Totals.key(&[]))?.unwrap_or_default();
    Ok(Present { era, newest: if era == 0 { None } else { horizon_before(layers, era)? } })
}

/// The whole extents with this `last` that begin before `end`, the last first.
pub(super) fn versions_before(
    layers: &Layers,
    ino: Ino,
    last: Option<Era>,
    end: u64,
) -> impl Iterator<Item = Result<Version>> {
    let keys = eras::file_key(Table::Extent, ino, last, &[])..Version::key_at(ino, last, end);
    layers.scan_bytes(keys, true).map(|entry| entry.and_then(|(key, value)| Version::parse(&key, &value)))
}

/// The whole extents with this `last` that overlap a range, in order.
pub(super) fn versions_in(
    layers: &Layers,
    ino: Ino,
    last: Option<Era>,
    range: &Range<u64>,
) -> Result<Vec<Version>> {
    let mut found = Vec::new();
    for version in versions_before(layers, ino, last, range.end) {
        let version = version?;
        found.extend(version.mapping.within(range).map(|_| version));
        if version.mapping.start <= range.start {
            break;
        }
    }
    found.reverse();
    Ok(found)
}

/// Puts the items of sources that are each in order into one order. It ends after an error.
pub(super) fn merged<T: Ord>(
    mut sources: Vec<impl Iterator<Item = Result<T>>>,
) -> impl Iterator<Item = Result<T>> {
    let (mut heads, mut to_ask) = (BinaryHeap::new(), 0..sources.len());
    std::iter::from_fn(move || {
        for number in std::mem::take(&mut to_ask) {
            match sources[number].next() {
                Some(Ok(item)) => heads.push(Reverse((item, number))),
                Some(Err(error)) => {
                    heads.clear();
                    return Some(Err(error));
                }
                None => {}
            }
        }
        let Reverse((item, number)) = heads.pop()?;
        to_ask = number..number + 1;
        Some(Ok(item))
    })
}

/// One file, as one snapshot sees it.
#[derive(Clone, Copy)]
pub(super) struct Past<'a> {
    layers: &'a Layers,
    horizon: Horizon,
    ino: Ino,
}

impl<'a> Past<'a> {
    /// None for the number of a live file. A snapshot that is being deleted has gaps, which would pass for
    /// holes and absent names, so it is refused.
    pub fn of(layers: &'a Layers, number: Ino) -> Result<Option<Self>> {
        let (Some(era), ino) = eras::locate(number) else { return Ok(None) };
        match layers.get(&Table::Snapshot.key(&[era]))? {
            Some(SnapshotRecord { last_ino, deleting: false, .. }) => {
                Ok(Some(Self { layers, horizon: Horizon { era, last_ino }, ino }))
            }
            _ => Err(Error::SnapshotGone),
        }
    }

    /// Where the snapshot may see records of this table: among the live ones, and under each later `last`.
    fn places(self, table: Table) -> impl Iterator<Item = Result<Option<Era>>> {
        let (mut from, end) = (Some(self.horizon.era), Table::History.under(&[table as u64, self.ino]).end);
        let lasts = std::iter::from_fn(move || {
            let keys = eras::file_key(table, self.ino, Some(from.take()?), &[])..end.clone();
            Some(self.layers.scan_bytes(keys, false).next()?.and_then(|(key, _)| {
                let ([_, _, last], _) = key::parse(&key).ok_or(Error::Malformed)?;
                from = last.checked_add(1);
                Ok(Some(last))
            }))
        });
        std::iter::once(Ok(None)).chain(lasts)
    }

    fn sees(self, table: Table, value: &[u8]) -> Result<bool> {
        Ok(self.horizon.sees(self.ino, eras::birth_of(table, value)?))
    }

    pub fn get(self, table: Table, rest: &[u8]) -> Result<Option<Vec<u8>>> {
        for last in self.places(table) {
            let last = last?;
            match self.layers.get_bytes(&eras::file_key(table, self.ino, last, rest))? {
                Some(value) if self.sees(table, &value)? => return Ok(Some(value)),
                // Those with a later `last` were born later still.
                Some(_) if last.is_some() => break,
                _ => {}
            }
        }
        Ok(None)
    }

    /// The records of this table in order, from the one whose key ends with `from`, under their live keys.
    pub fn scan(
        self,
        table: Table,
        from: &[u8],
    ) -> Result<impl Iterator<Item = Result<(Key, Vec<u8>)>> + use<'a>> {
        let source = |last: Option<Era>| {
            let keys = eras::file_key(table, self.ino, last, from)..eras::end_of_file(table, self.ino, last);
            let prefix_bytes = keys.start.len() - from.len();
            self.layers.scan_bytes(keys, false).map(move |entry| {
                let (key, value) = entry?;
                let rest = key.get(prefix_bytes..).ok_or(Error::Malformed)?;
                Ok((eras::file_key(table, self.ino, None, rest), value))
            })
        };
        let sources = self.places(table).map(|last| last.map(source)).collect::<Result<_>>()?;
        // Births are tested after the merge, or each source would first be read up to a record that is seen.
        let if_seen =
            move |(key, value): (Key, Vec<u8>)| Ok(self.sees(table, &value)?.then_some((key, value)));
        Ok(merged(sources).filter_map(move |entry| entry.and_then(if_seen).transpose()))
    }

    /// The whole extents that overlap a range, in order.
    pub fn extents_around(self, range: &Range<u64>) -> Result<Vec<Mapping>> {
        let (mut found, mut lacking_bytes) = (Vec::new(), range.end.saturating_sub(range.start));
        let mut places = self.places(Table::Extent);
        while lacking_bytes > 0
            && let Some(last) = places.next()
        {
            for Version { mapping, birth, .. } in versions_in(self.layers, self.ino, last?, range)? {
                if let Some(part) = mapping.within(range).filter(|_| self.horizon.sees(self.ino, birth)) {
                    lacking_bytes = lacking_bytes.saturating_sub(part.extent.len);
                    found.push(mapping);
                }
            }
        }
        found.sort_unstable_by_key(|mapping| mapping.start);
        Ok(found)
    }

    /// The mapped parts from `start` on.
    pub fn extents_from(self, start: u64) -> Result<impl Iterator<Item = Result<Mapping>>> {
        let around = self.extents_around(&(start..start.saturating_add(1)))?;
        let straddling = around.first().filter(|whole| whole.start < start);
        let later = self.scan(Table::Extent, &Table::Extent.key(&[start])[1..])?;
        let later =
            later.map(|entry| entry.and_then(|(key, value)| Ok(Version::parse(&key, &value)?.mapping)));
        Ok(straddling.and_then(|whole| whole.within(&(start..u64::MAX))).map(Ok).into_iter().chain(later))
    }
}
