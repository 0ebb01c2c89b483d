//! The pool's present shape, and every code that its segments have been written with.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::RwLock;

use super::shape::{NamedCode, Shape};
use crate::code::{CodeSpec, code_across};
use crate::config::is_bucket;
use crate::disk::Disks;
use crate::event::Event;
use crate::meta::key::{Key, Table};
use crate::meta::records::{CodeRecord, PoolRecord};
use crate::meta::{self, View, encode};
use crate::store::error::Result;

/// A read from a bucket is paid for, so it costs this much more than its cloud's `cost`, which is never as high.
const BUCKET_COST: u32 = 1 << 14;

/// A key for the journal, with its new value or none for a deletion.
pub type Change = (Key, Option<Vec<u8>>);

pub(super) struct Contents {
    pub shape: Arc<Shape>,
    codes: BTreeMap<u32, Arc<NamedCode>>,
    is_shape_unsaved: bool,
    is_compression_unsaved: bool,
    unsaved_codes: Vec<Arc<NamedCode>>,
}

impl Contents {
    pub fn of_new_pool(record: PoolRecord, code: CodeRecord) -> Result<Self> {
        let code = NamedCode::build(record.code, code)?;
        Ok(Self {
            is_compression_unsaved: record.compression.is_on,
            shape: Arc::new(Shape::new(record, code.clone(), None)?),
            codes: [(code.number, code.clone())].into(),
            is_shape_unsaved: true,
            unsaved_codes: vec![code],
        })
    }

    pub fn load(view: &View) -> Result<Self> {
        let record = view.pool_record()?;
        let mut codes = BTreeMap::new();
        for entry in view.scan(Table::Code.under(&[]), false) {
            let ([number], record) = entry?;
            let code = NamedCode::build(number as u32, record)?;
            // A build that made another matrix of the same parameters would write wrong parities.
            if view.get(&Table::Matrix.key(&[number]))? != Some(code.matrix()) {
                return Err(meta::Error::Malformed.into());
            }
            codes.insert(code.number, code);
        }
        let code = codes.get(&record.code).ok_or(meta::Error::Malformed)?.clone();
        let shape = Arc::new(Shape::new(record, code, None)?);
        Ok(Self {
            shape,
            codes,
            is_shape_unsaved: false,
            is_compression_unsaved: false,
            unsaved_codes: Vec::new(),
        })
    }

    pub fn code(&self, number: u32) -> Option<Arc<NamedCode>> {
        self.codes.get(&number).cloned()
    }

    fn unused_lineage(&self) -> u32 {
        self.codes.values().map(|code| code.record.lineage.saturating_add(1)).max().unwrap_or(0)
    }
}

pub struct Catalog {
    disks: Arc<Disks>,
    changed: Arc<Event>,
    contents: RwLock<Contents>,
}

impl Catalog {
    pub(super) fn new(disks: Arc<Disks>, changed: Arc<Event>, contents: Contents) -> Self {
        let catalog = Self { disks, changed, contents: contents.into() };
        catalog.tell_disks();
        catalog
    }

    pub(super) fn shape(&self) -> Arc<Shape> {
        self.contents.read().shape.clone()
    }

    pub(super) fn code(&self, number: u32) -> Option<Arc<NamedCode>> {
        self.contents.read().code(number)
    }

    /// The pool's number for a code, given on first use.
    pub fn register_code(&self, record: CodeRecord) -> Result<Arc<NamedCode>> {
        // Building a code takes a while, during which reads and writes must still get the shape.
        let contents = self.contents.upgradable_read();
        if let Some(known) = contents.codes.values().find(|known| known.record == record) {
            return Ok(known.clone());
        }
        let number = contents.codes.keys().last().map_or(0, |last| last.saturating_add(1));
        let code = NamedCode::build(number, record)?;
        let mut contents = parking_lot::RwLockUpgradableReadGuard::upgrade(contents);
        contents.codes.insert(number, code.clone());
        contents.unsaved_codes.push(code.clone());
        Ok(code)
    }

    /// The code of a new segment on so many disks.
    pub(in crate::store) fn code_for(&self, shape: &Shape, disks: usize) -> Result<Arc<NamedCode>> {
        let Some(parity) = shape.auto_parity() else { return Ok(shape.code.clone()) };
        self.reed_solomon(disks, parity)
    }

    /// The Reed-Solomon code on so many disks. With one parity fewer than disks it is a mirror.
    pub(in crate::store) fn reed_solomon(&self, disks: usize, parity: usize) -> Result<Arc<NamedCode>> {
        let (spec, data_rows) = (code_across(disks, parity), (disks - parity) as u32);
        let is_wanted =
            |code: &&Arc<NamedCode>| code.record.spec == spec && code.record.data_rows == data_rows;
        let known = self.contents.read().codes.values().find(is_wanted).cloned();
        known.map_or_else(
            || self.register_code(CodeRecord { spec, data_rows, lineage: self.unused_lineage() }),
            Ok,
        )
    }

    /// The lineage for a change to this code. Going back to an earlier code takes up its lineage again,
    /// so that the segments still in it can stay, unless other codes have descended from it.
    pub fn lineage_for(&self, spec: &CodeSpec) -> u32 {
        let (contents, mut is_alone) = (self.contents.read(), BTreeMap::<u32, bool>::new());
        for code in contents.codes.values() {
            *is_alone.entry(code.record.lineage).or_insert(true) &= code.record.spec == *spec;
        }
        let earlier = is_alone.into_iter().rfind(|(_, is_alone)| *is_alone);
        earlier.map_or_else(|| contents.unused_lineage(), |(lineage, _)| lineage)
    }

    pub fn unused_lineage(&self) -> u32 {
        self.contents.read().unused_lineage()
    }

    /// Changes the pool's record as of the next commit. `change` runs under the catalog's lock, which is
    /// taken after the table's, so it must not call the store.
    pub(in crate::store) fn change_shape(&self, change: impl FnOnce(&mut PoolRecord)) -> Result<()> {
        let mut contents = self.contents.write();
        let mut record = contents.shape.record.clone();
        change(&mut record);
        let code = contents.code(record.code).ok_or(meta::Error::Malformed)?;
        contents.is_compression_unsaved |= record.compression != contents.shape.record.compression;
        contents.shape = Arc::new(Shape::new(record, code, contents.shape.forced_quorum)?);
        contents.is_shape_unsaved = true;
        drop(contents);
        self.tell_disks();
        self.changed.signal();
        Ok(())
    }

    /// For a forced mount: so many disks are enough for a commit, although they are under half.
    pub fn force_quorum(&self, disks: usize) {
        let mut contents = self.contents.write();
        let Shape { record, code, .. } = &*contents.shape;
        contents.shape =
            Arc::new(Shape { record: record.clone(), code: code.clone(), forced_quorum: Some(disks) });
        self.disks.note_change();
    }

    /// Makes each disk of the shape known to the set of disks, with its cloud's cost.
    fn tell_disks(&self) {
        let shape = self.shape();
        for disk in &shape.record.disks {
            let cloud = shape.record.clouds.iter().find(|cloud| cloud.name == disk.cloud);
            let surcharge = if is_bucket(disk.path()) { BUCKET_COST } else { 0 };
            let cost = cloud.map_or(1, |cloud| cloud.cost).saturating_add(surcharge);
            self.disks.get_or_add(disk.id).cost.store(cost, Relaxed);
        }
        self.disks.note_change();
    }

    pub(super) fn has_unsaved(&self) -> bool {
        self.contents.read().is_shape_unsaved
    }

    /// Adds what has changed to a commit's records, and returns the shape that the commit leaves.
    pub(super) fn take_unsaved(&self, records: &mut Vec<Change>) -> Arc<Shape> {
        let mut contents = self.contents.write();
        if std::mem::take(&mut contents.is_shape_unsaved) {
            records.push((Table::Pool.key(&[]), Some(encode(&contents.shape.record))));
        }
        if std::mem::take(&mut contents.is_compression_unsaved) {
            records.push((Table::Compression.key(&[]), Some(encode(&contents.shape.record.compression))));
        }
        for code in std::mem::take(&mut contents.unsaved_codes) {
            records.push((Table::Code.key(&[code.number.into()]), Some(encode(&code.record))));
            records.push((Table::Matrix.key(&[code.number.into()]), Some(encode(&code.matrix()))));
        }
        contents.shape.clone()
    }
}
