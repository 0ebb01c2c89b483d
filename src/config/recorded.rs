//! Writes the configuration of a pool that exists, from what its disks record.

use std::path::PathBuf;

use super::draft::{
    Draft, Request, auto_width_keys, bucket_keys, check, fast_table, list, settings, toml_text,
};
use super::error::ConfigError;
use super::fast::FastConfig;
use super::types::CloudConfig;
use super::values;
use crate::code::{self, CauchySpec, CodeSpec, Placement};

/// All that `apply` compares a file with.
pub struct Recorded {
    pub name: String,
    /// The pool's identity, in hex digits.
    pub id: String,
    pub compression: bool,
    pub code: CodeSpec,
    /// `code` is then the narrowest of the pool's codes.
    pub auto_width: bool,
    pub placement: Placement,
    /// `clouds[i]` has the shape `i` of a `cauchy` code.
    pub clouds_define_code: bool,
    pub clouds: Vec<CloudConfig>,
    pub fast: Option<FastConfig>,
    pub draining: Vec<PathBuf>,
}

/// What the disks do not record. Each has the default that it has for a new pool.
#[derive(Clone, Default)]
pub struct Locations {
    pub file: Option<PathBuf>,
    pub mountpoint: Option<PathBuf>,
    pub state_dir: Option<PathBuf>,
}

impl Recorded {
    pub fn draft(&self, Locations { file, mountpoint, state_dir }: Locations) -> Result<Draft, ConfigError> {
        // The name comes from a disk, and is about to become part of three paths.
        values::check_name(&self.name)?;
        let request = Request { name: self.name.clone(), file, mountpoint, state_dir, ..Request::default() };
        let mut lines = vec![settings(&request, Some(&self.id), self.compression)?];
        if !self.draining.is_empty() {
            lines.push("# Disks that are leaving the pool. Delete this once they have left.".into());
            lines.push(format!("draining = {}\n", list(&self.draining)?));
        }
        lines.extend(self.code_table());
        for (index, cloud) in self.clouds.iter().enumerate() {
            let (name, disks) = (toml_text(&cloud.name), list(&cloud.disks)?);
            lines.push(format!("\n[[cloud]]\nname = {name}\ndisks = {disks}"));
            lines.extend(cloud.bucket.as_ref().map(bucket_keys).transpose()?);
            lines.extend((cloud.cost != 1).then(|| format!("cost = {}", cloud.cost)));
            lines.extend(self.cauchy().and_then(|spec| cauchy_keys(spec, index)));
        }
        let groups = self.cauchy().filter(|spec| !spec.is_two_level()).map(CauchySpec::group_shared);
        for (index, shared) in groups.unwrap_or_default().iter().enumerate() {
            lines.push(format!("\n[[group]]\nname = {}\nshared = {shared}", group_name(index)));
        }
        let text = lines.join("\n") + "\n" + &fast_table(self.fast.as_ref())?;
        let config = check(&text, &request.file()?).map_err(ConfigError::without_place)?;
        Ok(Draft { text, config, summary: Vec::new(), warnings: Vec::new() })
    }

    /// The code, if its shape is written on the clouds.
    fn cauchy(&self) -> Option<&CauchySpec> {
        match &self.code {
            CodeSpec::Cauchy(spec) if self.clouds_define_code => Some(spec),
            _ => None,
        }
    }

    fn code_table(&self) -> Vec<String> {
        let mut lines = vec!["[code]".to_owned()];
        let preset =
            code::presets().iter().find(|preset| preset.spec == self.code && self.cauchy().is_none());
        match (self.code.reed_solomon_parity().filter(|_| self.auto_width), preset) {
            (Some(parity), _) => lines.push(auto_width_keys(parity)),
            (None, Some(preset)) => lines.push(format!("preset = \"{}\"", preset.name)),
            (None, None) => {
                lines.push(format!("family = \"{}\"", self.code.family()));
                lines.extend(self.code.keys());
            }
        }
        lines.extend((self.placement == Placement::Spread).then(|| "placement = \"spread\"".to_owned()));
        lines
    }
}

fn cauchy_keys(spec: &CauchySpec, cloud: usize) -> Option<String> {
    let (shape, group) = spec.shapes().into_iter().zip(spec.cloud_groups()).nth(cloud)?;
    let group = if spec.is_two_level() { String::new() } else { format!("\ngroup = {}", group_name(group)) };
    Some(format!("data = {}\nparity = {}\nshared = {}{group}", shape.data, shape.parity, shape.shared))
}

/// The disks record which clouds form a group, but not what the owner called it.
fn group_name(index: usize) -> String {
    format!("\"group-{}\"", index + 1)
}
