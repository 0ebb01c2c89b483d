//! The records without which a pool does not open: its codes, and its list of disks.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use super::shards::ShardFiles;
use super::site::Site;
use super::tables::{Row, Tables};
use crate::code::{CodeSpec, MAX_NODES, presets};
use crate::disk::{DiskId, Features};
use crate::meta::gate;
use crate::meta::key::Table;
use crate::meta::records::{
    CloudRecord, CodeRecord, DiskRecord, FAST_CLOUD, MatrixRecord, PoolRecord, SegmentRecord,
};
use crate::pool::draft::{code_record, features_for, first_record, fresh_disk_id};
use crate::pool::{Error, Result};
use crate::store::{NamedCode, Shape};

/// The one cloud of a record that is made with no configuration.
const UNKNOWN_CLOUD: &str = "unknown";

pub type Codes = BTreeMap<u32, Arc<NamedCode>>;

/// Mends the codes and the pool's record. The last value tells whether that record had to be changed.
pub fn mend(
    site: &Site,
    tables: Tables,
    files: &ShardFiles,
    features: &Features,
) -> Result<(Shape, Codes, bool)> {
    let stored = gate::pool_record_in(tables.0)?;
    let mut codes = Codes::new();
    for row in tables.all(Table::Code) {
        let Row { numbers: [number], value, .. } = row?;
        codes.insert(number as u32, NamedCode::build(number as u32, value)?);
    }
    let (mut named_disks, mut names) = (BTreeSet::new(), BTreeMap::new());
    let mut lost: BTreeSet<u32> = stored.iter().map(|record| record.code).collect();
    for row in tables.all::<1, SegmentRecord>(Table::Segment) {
        let record = row?.value;
        lost.insert(record.code);
        named_disks.extend(record.shards.iter().flatten().map(|shard| shard.disk));
    }
    // A shard's header has its code in words.
    for (id, shards) in &files.by_segment {
        let record: Option<SegmentRecord> = tables.get(&Table::Segment.key(&[*id]))?;
        if record.is_none_or(|record| !codes.contains_key(&record.code) && !names.contains_key(&record.code))
        {
            for shard in shards {
                names.extend(files.header(*shard)?.map(|header| (header.code, header.code_name)));
            }
        }
    }
    lost.extend(names.keys());
    // A code that nothing uses any more is restored too, or its number would be given to a code with
    // another matrix.
    for row in tables.all::<1, MatrixRecord>(Table::Matrix) {
        lost.insert(row?.numbers[0] as u32);
    }
    lost.retain(|number| !codes.contains_key(number));
    for &number in &lost {
        let matrix = tables.get(&Table::Matrix.key(&[number.into()]))?;
        let lineage = unused(codes.values().map(|code| code.record.lineage));
        codes.extend(identify(site, number, lineage, matrix, names.get(&number)).map(|code| (number, code)));
    }

    let mut record = match stored.clone().filter(|record| codes.contains_key(&record.code)) {
        Some(record) => record,
        None => {
            let taken = unused(codes.keys().chain(&lost).copied());
            make_record(site, &mut codes, taken, named_disks)?
        }
    };
    include_current_disks(site, &mut record);
    for (number, code) in &codes {
        tables.put(&Table::Code.key(&[(*number).into()]), &code.record)?;
        // A stored matrix is kept even if it differs from the code's, so that it goes on stopping the pool
        // from opening.
        let key = Table::Matrix.key(&[(*number).into()]);
        tables.put(&key, &tables.get(&key)?.unwrap_or_else(|| code.matrix()))?;
    }
    // A record that is made from the configuration may need a feature that the pool never had.
    let mut features = features.clone();
    features.add(&features_for(&record));
    gate::put_pool_record(tables.0, &record, &features)?;
    let (is_new, code) = (stored.as_ref() != Some(&record), codes[&record.code].clone());
    Ok((Shape::new(record, code, None)?, codes, is_new))
}

fn unused(numbers: impl Iterator<Item = u32>) -> u32 {
    numbers.max().map_or(0, |highest| highest.saturating_add(1))
}

/// The configured code, preset or Reed-Solomon code that has this matrix, or else this name.
fn identify(
    site: &Site,
    number: u32,
    lineage: u32,
    matrix: Option<MatrixRecord>,
    name: Option<&String>,
) -> Option<Arc<NamedCode>> {
    let known = site.config.map(|config| config.code.clone()).into_iter();
    let plain = (1..MAX_NODES)
        .flat_map(|data| (0..=MAX_NODES - data).map(move |parity| CodeSpec::ReedSolomon { data, parity }));
    let has_its_size = |spec: &CodeSpec| match (spec, &matrix) {
        (CodeSpec::ReedSolomon { data, parity }, Some(matrix)) => {
            *data >= matrix.data_columns.len() && *parity >= matrix.parities.len()
        }
        (_, Some(_)) => true,
        (_, None) => name.is_some(),
    };
    let mut specs = (known.chain(presets().iter().map(|preset| preset.spec.clone())).chain(plain))
        .filter(|spec| has_its_size(spec) && name.is_none_or(|name| *name == spec.to_string()));
    specs.find_map(|spec| {
        let whole = code_record(spec, lineage).ok()?;
        let data_rows = matrix.as_ref().map_or(whole.data_rows, |matrix| matrix.data_columns.len() as u32);
        let code = (data_rows <= whole.data_rows)
            .then(|| NamedCode::build(number, CodeRecord { data_rows, ..whole }))?;
        code.ok().filter(|code| matrix.as_ref().is_none_or(|matrix| *matrix == code.matrix()))
    })
}

/// Makes a pool record from the configuration. With no configuration, the record is good for reading only.
fn make_record(
    site: &Site,
    codes: &mut Codes,
    new_code: u32,
    mut named: BTreeSet<DiskId>,
) -> Result<PoolRecord> {
    named.retain(|id| !site.surveys.contains_key(id));
    let Some(config) = site.config else {
        let code = codes.values().next_back().ok_or_else(|| {
            Error::Refused("the records of the pool's code are lost; write a configuration for these disks, and mount it or run `stratusfs repair`".into())
        })?;
        let mut disks: Vec<_> = site
            .surveys
            .iter()
            .map(|(id, (link, _))| DiskRecord::new(*id, &link.path, UNKNOWN_CLOUD))
            .collect();
        while disks.len() < code.nodes() || !named.is_empty() {
            disks.push(DiskRecord::new(
                named.pop_first().unwrap_or_else(|| fresh_disk_id(&disks)),
                Path::new(""),
                UNKNOWN_CLOUD,
            ));
        }
        return Ok(PoolRecord {
            name: String::new(),
            clouds: vec![CloudRecord { name: UNKNOWN_CLOUD.into(), cost: 1, uneven: false }],
            disks,
            code: code.number,
            node_clouds: vec![0; code.nodes()],
            placement: Default::default(),
            clouds_define_code: false,
            reshaping: false,
            compression: Default::default(),
            auto_parity: 0,
            fast_bytes: 0,
            flush_after_millis: 0,
        });
    };
    let wanted = code_record(config.code.clone(), unused(codes.values().map(|code| code.record.lineage)))?;
    let is_wanted =
        |code: &&Arc<NamedCode>| code.record.spec == wanted.spec && code.record.data_rows == wanted.data_rows;
    let code = codes.values().rfind(is_wanted).map_or(new_code, |code| code.number);
    if code == new_code {
        codes.insert(code, NamedCode::build(code, wanted)?);
    }
    let mut record = PoolRecord { code, compression: Default::default(), ..first_record(config) };
    for disk in &mut record.disks {
        let found = site.surveys.iter().find(|(_, (link, _))| link.path == disk.path());
        // Which absent disk was at which path cannot be told, but one that returns is known by its label.
        disk.id = found.map(|(id, _)| *id).or_else(|| named.pop_first()).unwrap_or(disk.id);
    }
    Ok(record)
}

/// Adds to the record the disks of the last epoch that it lacks. A disk that was being given the journal
/// had joined the pool, if only in a record that is lost.
fn include_current_disks(site: &Site, record: &mut PoolRecord) {
    let epochs = site
        .surveys
        .iter()
        .filter_map(|(id, (link, survey))| Some((*id, link, survey.head.as_ref()?.header.id.epoch)));
    let last_epoch = epochs.clone().map(|(.., epoch)| epoch).max();
    for (id, link, _) in epochs.filter(|(.., epoch)| Some(*epoch) == last_epoch) {
        if record.disk(id).is_some() {
            continue;
        }
        let is_replaced =
            |disk: &&mut DiskRecord| disk.path() == link.path && !site.surveys.contains_key(&disk.id);
        if let Some(replaced) = record.disks.iter_mut().find(is_replaced) {
            replaced.id = id;
        } else if site.config.is_some_and(|config| config.fast_disks().contains(&link.path)) {
            record.disks.push(DiskRecord::new(id, &link.path, FAST_CLOUD));
        } else if let Some(first) = record.clouds.first() {
            let configured = site.config.iter().flat_map(|config| &config.clouds).find(|cloud| {
                cloud.disks.contains(&link.path) && record.clouds.iter().any(|known| known.name == cloud.name)
            });
            let cloud = configured.map_or(&first.name, |cloud| &cloud.name);
            record.disks.push(DiskRecord::new(id, &link.path, cloud));
        }
    }
}
