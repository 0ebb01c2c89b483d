//! The difference between a pool's record and a configuration. No I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::code::{CauchySpec, CloudShape, CodeSpec, code_name};
use crate::config::{CloudConfig, Config, is_bucket};
use crate::disk::{DiskId, Features, features};
use crate::meta::records::{CloudRecord, CodeRecord, Compression, DiskRecord, PoolRecord};
use crate::pool::{Error, Result};
use crate::store::Shape;
use crate::text::{escape, escape_path, size};

/// The pool's record as it would be after an edit. The number in `record.code` is set when the edit is
/// recorded.
pub struct Draft {
    pub record: PoolRecord,
    pub code: CodeRecord,
    pub added: Vec<DiskRecord>,
    pub steps: Vec<String>,
    pub warnings: Vec<String>,
}

/// Whether a pool with an automatic width writes its old data anew, across disks that have room for it now.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Widening {
    #[default]
    IfDisksAreAdded,
    Yes,
    No,
}

/// Whether the stored data is written anew, to be compressed or not as new data is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rewriting {
    #[default]
    IfCompressionChanges,
    Yes,
    No,
}

/// What `apply` is to make of a pool.
#[derive(Clone, Copy)]
pub struct Goal<'a> {
    pub config: &'a Config,
    pub widening: Widening,
    pub rewriting: Rewriting,
}

impl<'a> From<&'a Config> for Goal<'a> {
    fn from(config: &'a Config) -> Self {
        Self { config, widening: Widening::default(), rewriting: Rewriting::default() }
    }
}

/// The features that a pool must take on before it has this record.
pub fn features_for(record: &PoolRecord) -> Features {
    let needs = [
        (record.auto_parity > 0, features::AUTO_WIDTH),
        (record.has_tier(), features::FAST_TIER),
        (record.compression.is_on, features::COMPRESSION),
        (record.disks.iter().any(|disk| is_bucket(disk.path())), features::BUCKETS),
    ];
    needs.into_iter().filter_map(|(is_needed, feature)| is_needed.then_some(feature)).collect()
}

fn auto_parity(config: &Config) -> u32 {
    config.code.reed_solomon_parity().filter(|_| config.auto_width).map_or(0, |parity| parity as u32)
}

/// The record's `fast_bytes` and `flush_after_millis` for this configuration.
pub fn tier_settings(config: &Config) -> (u64, u64) {
    config.fast.as_ref().map_or((0, 0), |fast| (fast.size.unwrap_or(0), fast.flush_after.as_millis() as u64))
}

pub fn fresh_disk_id(taken: &[DiskRecord]) -> DiskId {
    loop {
        let id = DiskId(fastrand::u32(..));
        if taken.iter().all(|disk| disk.id != id) {
            return id;
        }
    }
}

pub fn code_record(spec: CodeSpec, lineage: u32) -> Result<CodeRecord> {
    Ok(CodeRecord { data_rows: spec.build()?.data_chunks() as u32, spec, lineage })
}

/// The record of a new pool with this configuration.
pub fn first_record(config: &Config) -> PoolRecord {
    let mut disks = Vec::new();
    for (cloud, path) in config.disks_by_cloud() {
        disks.push(DiskRecord::new(fresh_disk_id(&disks), path, cloud));
    }
    let (fast_bytes, flush_after_millis) = tier_settings(config);
    let cloud =
        |cloud: &CloudConfig| CloudRecord { name: cloud.name.clone(), cost: cloud.cost, uneven: false };
    PoolRecord {
        name: config.name.clone(),
        clouds: config.clouds.iter().map(cloud).collect(),
        disks,
        code: 0,
        node_clouds: config.node_clouds.clone(),
        placement: config.placement,
        clouds_define_code: config.clouds_define_code,
        reshaping: false,
        compression: Compression { is_on: config.compression, is_rewriting: false },
        auto_parity: auto_parity(config),
        fast_bytes,
        flush_after_millis,
    }
}

fn shown(name: &str) -> String {
    escape(name.as_bytes())
}

impl Draft {
    /// `paths` is where the disks are now. `next_lineage` is the lineage to give the configured code if
    /// that code does not descend from the old one.
    pub fn new(
        old: &Shape,
        paths: &BTreeMap<DiskId, PathBuf>,
        config: &Config,
        next_lineage: u32,
    ) -> Result<Self> {
        let mut draft = Self {
            record: PoolRecord { name: config.name.clone(), disks: Vec::new(), ..old.record.clone() },
            code: old.code.record.clone(),
            added: Vec::new(),
            steps: Vec::new(),
            warnings: Vec::new(),
        };
        if config.name != old.record.name {
            draft.steps.push(format!("Rename the pool to {}.", shown(&config.name)));
        }
        draft.match_disks(&old.record, paths, config);
        draft.match_code(old, config, next_lineage)?;
        draft.describe_disks(&old.record);
        draft.match_tier(&old.record, config)?;
        if draft.added.iter().any(|disk| is_bucket(disk.path())) {
            draft.warnings.extend(config.bucket_warnings());
        }
        draft.record.reshaping |= !draft.steps.is_empty();
        if config.compression != old.record.compression.is_on {
            draft.record.compression = Compression { is_on: config.compression, is_rewriting: false };
            let step = if config.compression {
                "Compress new data with zstd."
            } else {
                "Stop compressing new data."
            };
            draft.steps.push(step.into());
        }
        Ok(draft)
    }

    /// Settles whether old data is widened, and adds the step if it is. `old` is the pool's record now.
    pub fn choose_widening(&mut self, old: &PoolRecord, widening: Widening) -> Result<()> {
        // A disk that merely takes another's place makes no segment wider.
        let count = |record: &PoolRecord| {
            record.disks.iter().filter(|disk| !disk.draining && !disk.is_fast()).count()
        };
        let gains_disks = count(&self.record) > count(old);
        let Some(cloud) = self.record.clouds.first_mut().filter(|_| self.record.auto_parity > 0) else {
            return match widening {
                Widening::Yes => Err(Error::Refused(
                    "only a pool with `data = \"auto\"` can be widened; set that under [code], or raise `data`".into(),
                )),
                _ => Ok(()),
            };
        };

        let is_under_way = old.auto_parity > 0 && old.clouds.iter().any(|cloud| cloud.uneven);

        cloud.uneven = widening == Widening::Yes || widening != Widening::No && (is_under_way || gains_disks);
        match (is_under_way, cloud.uneven) {
            (false, true) => {
                self.steps.push("Widen the old data, writing it anew across the disks with room.".into())
            }
            (true, false) => self.steps.push("Stop widening the old data.".into()),
            _ => return Ok(()),
        }
        self.record.reshaping = true;
        Ok(())
    }

    fn match_disks(&mut self, old: &PoolRecord, paths: &BTreeMap<DiskId, PathBuf>, config: &Config) {
        let listed = || config.disks_by_cloud().map(|(cloud, path)| (cloud, path.as_path()));
        let recorded: BTreeSet<_> = old
            .disks
            .iter()
            .filter(|disk| !disk.draining)
            .map(|disk| (&disk.cloud[..], disk.path()))
            .collect();
        // Disks that have merely swapped paths are no edit. In a real edit, though, a path means the disk
        // that is at that path now.
        if recorded == listed().collect() {
            self.record.disks = old.disks.clone();
            return;
        }
        for (cloud, path) in listed() {
            let known =
                old.disks.iter().filter(|disk| paths[&disk.id] == path).min_by_key(|disk| disk.draining);
            let id =
                known.map_or_else(|| fresh_disk_id(&[&old.disks[..], &self.added].concat()), |disk| disk.id);
            let disk = DiskRecord {
                offline: known.is_some_and(|disk| disk.offline),
                ..DiskRecord::new(id, path, cloud)
            };
            self.added.extend(known.is_none().then(|| disk.clone()));
            self.record.disks.push(disk);
        }
        for disk in &old.disks {
            if self.record.disk(disk.id).is_none() {
                let mut leaving = DiskRecord { draining: true, ..disk.clone() };
                leaving.set_path(&paths[&disk.id]);
                self.record.disks.push(leaving);
            }
        }
    }

    /// Takes the tier's settings, and refuses a disk that would go from one tier to the other.
    fn match_tier(&mut self, old: &PoolRecord, config: &Config) -> Result<()> {
        let changes_tier =
            |disk: &&DiskRecord| old.disk(disk.id).is_some_and(|before| before.is_fast() != disk.is_fast());
        if let Some(disk) = self.record.disks.iter().find(changes_tier) {
            return Err(Error::Refused(format!(
                "{} cannot move between a cloud and the fast tier; if drives have swapped places, write each where it is now, and otherwise remove it before you add it",
                escape_path(disk.path())
            )));
        }
        (self.record.fast_bytes, self.record.flush_after_millis) = tier_settings(config);
        if config.fast.is_some() && self.record.fast_bytes != old.fast_bytes {
            let most = self
                .record
                .fast_size()
                .map_or("all the room".into(), |bytes| format!("at most {}", size(bytes)));
            self.steps.push(format!("Use {most} on each fast disk."));
        }
        if config.fast.is_some() && self.record.flush_after_millis != old.flush_after_millis {
            let time = humantime::format_duration(self.record.flush_after());
            self.steps.push(format!("Let bytes wait on the fast disks for at most {time}."));
        }
        Ok(())
    }

    fn match_code(&mut self, old: &Shape, config: &Config, next_lineage: u32) -> Result<()> {
        let name_of = |clouds: &[CloudRecord], cloud: &usize| clouds[*cloud].name.clone();
        let old_node_clouds: Vec<_> =
            old.record.node_clouds.iter().map(|cloud| name_of(&old.record.clouds, cloud)).collect();
        let mut order: Vec<_> = (0..config.clouds.len()).collect();
        self.record.node_clouds = config.node_clouds.clone();
        (self.record.placement, self.record.clouds_define_code) =
            (config.placement, config.clouds_define_code);

        self.record.auto_parity = auto_parity(config);

        let descent = self.descend(old, config);
        let is_descendant = descent.is_some();
        if let Some((spec, clouds, steps)) = descent {
            self.record.node_clouds = spec.node_clouds();
            self.code = code_record(CodeSpec::Cauchy(spec), self.code.lineage)?;
            if steps.iter().any(|step| step.starts_with("Split")) {
                self.warnings
                    .push("the halves of a split cloud each survive fewer losses than the whole did".into());
            }
            self.steps.extend(steps);
            order = clouds;
        } else if config.code != self.code.spec || self.record.auto_parity != old.record.auto_parity {
            let (from, to) = (old.code_name(), code_name(&config.code, config.auto_width));
            let keeps_segments = config.auto_width
                && self.code.spec.reed_solomon_parity() == config.code.reed_solomon_parity();
            self.steps.push(match keeps_segments {
                true => format!("Change the code of new data, from {from} to {to}."),
                false => format!("Encode all data anew, from {from} to {to}."),
            });
            if config.code != self.code.spec {
                self.code = code_record(config.code.clone(), next_lineage)?;
            }
        }

        let cloud = |index: &usize| {
            let (name, cost) = (config.clouds[*index].name.clone(), config.clouds[*index].cost);
            let before = old.record.clouds.iter().find(|cloud| cloud.name == name);
            if before.is_some_and(|before| before.cost != cost) {
                self.steps.push(format!("Set the cost of cloud {} to {cost}.", shown(&name)));
            }
            let gains = self.added.iter().any(|disk| disk.cloud == name);
            CloudRecord { uneven: before.is_some_and(|before| before.uneven || gains), name, cost }
        };
        self.record.clouds = order.iter().map(cloud).collect();

        if self.code == old.code.record && !is_descendant {
            let sizes = |record: &PoolRecord| -> BTreeSet<_> {
                record
                    .clouds
                    .iter()
                    .map(|cloud| (cloud.name.clone(), record.active_disks(&cloud.name).count()))
                    .collect()
            };
            if !config.clouds_define_code
                && config.placement == old.record.placement
                && sizes(&self.record) == sizes(&old.record)
            {
                // Listing the same clouds in another order moves nothing.
                let index = |name: &String| {
                    self.record.clouds.iter().position(|cloud| cloud.name == *name).unwrap_or(0)
                };
                self.record.node_clouds = old_node_clouds.iter().map(index).collect();
            } else if !self
                .record
                .node_clouds
                .iter()
                .map(|cloud| name_of(&self.record.clouds, cloud))
                .eq(old_node_clouds)
            {
                self.steps
                    .push("Share the code's nodes among the clouds anew, moving shards to match.".into());
            }
        }
        Ok(())
    }

    /// Tries to reach the configured code from the old one by splitting and adding clouds. Returns the
    /// code's specification, the positions of the configured clouds in the code's order, and the steps.
    fn descend(&self, old: &Shape, config: &Config) -> Option<(CauchySpec, Vec<usize>, Vec<String>)> {
        let (CodeSpec::Cauchy(before), CodeSpec::Cauchy(wanted)) = (&old.code.record.spec, &config.code)
        else {
            return None;
        };
        if !(old.record.clouds_define_code
            && config.clouds_define_code
            && before.is_two_level()
            && wanted.is_two_level())
        {
            return None;
        }
        let (shapes, mut spec, mut order, mut steps) =
            (wanted.shapes(), before.clone(), Vec::new(), Vec::new());
        let index_of = |name: &str| config.clouds.iter().position(|cloud| cloud.name == name);
        for (cloud, shape) in old.record.clouds.iter().zip(before.shapes()) {
            let kept = old
                .record
                .active_disks(&cloud.name)
                .filter_map(|disk| self.record.disk(disk.id))
                .filter(|disk| !disk.draining);
            let mut heirs = Vec::new();
            for heir in kept.filter_map(|disk| index_of(&disk.cloud)) {
                heirs.extend((!heirs.contains(&heir)).then_some(heir));
            }
            if let Some(namesake) = index_of(&cloud.name).filter(|namesake| shapes[*namesake] == shape) {
                heirs = vec![namesake];
            }
            let sum = |part: fn(&CloudShape) -> usize| heirs.iter().map(|heir| part(&shapes[*heir])).sum();
            let together = CloudShape {
                data: sum(|shape| shape.data),
                parity: sum(|shape| shape.parity),
                shared: sum(|shape| shape.shared),
            };
            if together != shape || heirs.iter().any(|heir| order.contains(heir)) {
                return None;
            }
            for (number, heir) in heirs[..heirs.len() - 1].iter().enumerate() {
                spec = spec.split_cloud(order.len() + number, shapes[*heir]).ok()?;
            }
            let names: Vec<_> = heirs.iter().map(|heir| shown(&config.clouds[*heir].name)).collect();
            if heirs.len() > 1 {
                steps.push(format!(
                    "Split cloud {} into {}, rewriting only its own shards.",
                    shown(&cloud.name),
                    names.join(" and ")
                ));
            }
            order.extend(heirs);
        }
        for added in (0..shapes.len()).filter(|cloud| !order.contains(cloud)).collect::<Vec<_>>() {
            spec = spec.add_cloud(shapes[added]).ok()?;
            steps.push(format!(
                "Add cloud {}, writing only its parities for the old data.",
                shown(&config.clouds[added].name)
            ));
            order.push(added);
        }
        Some((spec, order, steps))
    }

    /// Adds the steps that concern disks, with one step for all the disks to which the same thing happens.
    fn describe_disks(&mut self, old: &PoolRecord) {
        let mut alike: Vec<((&str, String), Vec<String>)> = Vec::new();
        for disk in &self.record.disks {
            let to_cloud = if disk.is_fast() {
                " to the fast tier".into()
            } else {
                format!(" to cloud {}", shown(&disk.cloud))
            };
            let fate = match old.disk(disk.id) {
                None => ("Add", to_cloud),
                Some(before) if disk.draining && !before.draining => ("Drain and release", String::new()),
                Some(before) if before.draining && !disk.draining => ("Keep", " after all".into()),
                Some(before) if before.cloud != disk.cloud => ("Move", to_cloud),
                Some(_) => continue,
            };
            let path = escape_path(disk.path());
            match alike.iter_mut().find(|(other, _)| *other == fate) {
                Some((_, paths)) => paths.push(path),
                None => alike.push((fate, vec![path])),
            }
        }
        self.steps.extend(alike.into_iter().map(|((verb, rest), paths)| {
            format!("{verb} {} {}{rest}.", if paths.len() == 1 { "disk" } else { "disks" }, paths.join(", "))
        }));
    }
}
