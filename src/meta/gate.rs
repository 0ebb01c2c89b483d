//! Where the pool's record is kept, which is what holds older releases away from a pool with features.
//!
//! The first release ignores unknown keys, and replaces a damaged label. But it cannot open a pool that
//! has no record under [`Table::Pool`], and it finds that out before it writes. So the commit that takes
//! on a feature deletes that key, and keeps the record under [`Table::PoolWithFeatures`], behind the
//! features' names. That commit decides. The journal's openings and the labels repeat the names later.

use super::encoding::{decode, encode};
use super::error::{Error, Result};
use super::index::Index;
use super::key::{Key, Table};
use super::layers::Layers;
use super::records::PoolRecord;
use crate::disk::Features;

/// Looks up a key's value, in an index or in a view.
trait Lookup: Fn(&[u8]) -> Result<Option<Vec<u8>>> {}
impl<F: Fn(&[u8]) -> Result<Option<Vec<u8>>>> Lookup for F {}

fn in_index(index: &dyn Index) -> impl Lookup {
    |key: &[u8]| index.get(key).map_err(Error::Index)
}

/// Fails on features that this release lacks, before it looks at a record that they may have changed.
fn with_features(get: impl Lookup) -> Result<Option<(Features, PoolRecord)>> {
    let Some(value) = get(&Table::PoolWithFeatures.key(&[]))? else { return Ok(None) };
    decode::<Features>(&value)?.check()?;
    decode(&value).map(Some)
}

fn plain(get: impl Lookup) -> Result<Option<PoolRecord>> {
    get(&Table::Pool.key(&[]))?.as_deref().map(decode).transpose()
}

/// Both keys are present only where a gap in the journal has swallowed the older one's deletion.
fn either(get: impl Lookup) -> Result<Option<PoolRecord>> {
    with_features(&get)?.map_or_else(|| plain(&get), |(_, record)| Ok(Some(record)))
}

/// The changes that store the pool's record. Without features they are what the first release writes.
fn changes(record: &PoolRecord, features: &Features) -> Vec<(Key, Option<Vec<u8>>)> {
    if features.is_empty() {
        return vec![(Table::Pool.key(&[]), Some(encode(record)))];
    }
    vec![(Table::Pool.key(&[]), None), (Table::PoolWithFeatures.key(&[]), Some(encode(&(features, record))))]
}

pub(super) fn pool_record(layers: &Layers) -> Result<Option<PoolRecord>> {
    either(|key: &[u8]| layers.get_bytes(key))
}

/// The pool's record in an index that is being mended, unless the record was lost.
pub fn pool_record_in(index: &dyn Index) -> Result<Option<PoolRecord>> {
    either(in_index(index))
}

/// Stores the pool's record in an index that is being mended.
pub fn put_pool_record(index: &dyn Index, record: &PoolRecord, features: &Features) -> Result<()> {
    let changes = changes(record, features);
    index.apply(&mut changes.iter().map(|(key, value)| (&key[..], value.as_deref()))).map_err(Error::Index)
}

/// The features that an index shows the pool to have, with the pool's record. None if it has none.
pub(super) fn features_in(index: &dyn Index) -> Result<Option<(Features, PoolRecord)>> {
    with_features(in_index(index))
}

/// What a commit must also carry, if it leaves the metadata as `after` and the pool is to have the
/// `wanted` features. Callers always write the pool's record under the plain key, and this moves it.
pub(super) fn changes_for_commit(after: &Layers, wanted: &Features) -> Result<Vec<(Key, Option<Vec<u8>>)>> {
    let get = |key: &[u8]| after.get_bytes(key);
    let (mut features, stored) = with_features(get)?.unzip();
    let features = features.get_or_insert_default();
    features.add(wanted);
    Ok(changes(&plain(get)?.or(stored).ok_or(Error::Malformed)?, features))
}
