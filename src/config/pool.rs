//! The pool's own settings and its clouds.

use std::path::Path;
use std::time::Duration;

use super::bucket::{BUCKET_KEYS, BucketConfig};
use super::code_table::{CAUCHY_CLOUD_KEYS, read_code};
use super::document::{Document, SETTINGS, Table, Value};
use super::encryption::Encryption;
use super::error::{ConfigError, quoted};
use super::fast::FastConfig;
use super::snapshots::Snapshots;
use super::types::{CloudConfig, Config, Lines, MAX_DISKS};
use super::{overlap, source};

const TABLES: [&str; 6] = ["code", "cloud", "group", "fast", "snapshots", "encryption"];
const CLOUD_KEYS: [&str; 3] = ["name", "disks", "cost"];

pub(super) const DEFAULT_DISK_TIMEOUT: Duration = Duration::from_secs(30);
pub(super) const DEFAULT_HEAL_AFTER: Duration = Duration::from_secs(15 * 60);
pub(super) const DEFAULT_WAIT_FOR_DISKS: Duration = Duration::from_secs(30);
const DEFAULT_SCRUB_BUCKETS_EVERY: Duration = Duration::from_secs(180 * 24 * 3600);
/// The highest cost is low enough that the costs of all the reads of a plan add up within 32 bits.
const MAX_COST: u32 = 10_000;

/// Checks a file's text, however an editor saved it. `file` must be absolute.
pub(super) fn parse(text: &str, file: &Path) -> Result<Config, ConfigError> {
    source::check_size(text.len())?;
    let config = read(Document::parse(&source::tidy(text))?.root(), file)?;
    overlap::check_written(&config.places())?;
    Ok(config)
}

pub(super) fn read(root: Table, file: &Path) -> Result<Config, ConfigError> {
    if root.values().is_empty() {
        return Err(ConfigError::new("the configuration is empty", "write one with `stratusfs new`").at(1));
    }
    root.allow(&[&SETTINGS[..], &TABLES].concat())?;
    let base = file.parent().unwrap_or(file);
    let name = root.require("name", "\"tank\"")?.name()?;
    let mountpoint = root.require("mountpoint", "\"/srv/tank\"")?;
    let state_dir = root.get("state_dir");
    let mut lines = Lines {
        mountpoint: Some(mountpoint.line),
        state_dir: state_dir.map(|value| value.line),
        disks: Vec::new(),
    };
    let state_dir = match state_dir {
        Some(value) => value.path(base)?,
        None => source::default_state_dir(&name).ok_or_else(|| {
            ConfigError::new("this user has no home folder to keep the pool's state in", "set `state_dir`")
        })?,
    };
    let duration = |key, default| root.get(key).map_or(Ok(default), |value| value.duration());
    let cloud_tables = root.get("cloud").map_or(Ok(Vec::new()), |value| value.tables("[[cloud]]"))?;
    let clouds = read_clouds(&cloud_tables, base, &mut lines)?;
    let code = read_code(root, &cloud_tables, &clouds)?;
    let read_fast = |value: Value| FastConfig::read(value.table("[fast]")?, base, &mut lines.disks);
    let fast = root.get("fast").map(read_fast).transpose()?;
    let draining = root.get("draining").map(|list| list.items()).unwrap_or_default();
    if let Some(extra) = draining.get(MAX_DISKS) {
        return Err(extra.error(format!("over {MAX_DISKS} disks are draining"), "drop those that have left"));
    }
    Ok(Config {
        file: file.to_owned(),
        name,
        id: root.get("id").map(id).transpose()?,
        mountpoint: mountpoint.path(base)?,
        state_dir,
        compression: root.get("compression").map_or(Ok(false), compression)?,
        disk_timeout: root.get("disk_timeout").map_or(Ok(DEFAULT_DISK_TIMEOUT), disk_timeout)?,
        heal_after: duration("heal_after", DEFAULT_HEAL_AFTER)?,
        wait_for_disks: duration("wait_for_disks", DEFAULT_WAIT_FOR_DISKS)?,
        scrub_buckets_every: match root.get("scrub_buckets_every") {
            Some(value) if value.choice(&[("never", ())]).is_ok() => None,
            value => Some(value.map_or(Ok(DEFAULT_SCRUB_BUCKETS_EVERY), |value| value.duration())?),
        },
        metrics: root.get("metrics").map(|value| value.address()).transpose()?,
        on_change: root.get("on_change").map(|value| value.command(base)).transpose()?,
        code: code.spec,
        auto_width: code.is_auto_width,
        placement: code.placement,
        clouds,
        fast,
        draining: draining.iter().map(|disk| disk.disk(base)).collect::<Result<_, _>>()?,
        node_clouds: code.node_clouds,
        clouds_define_code: code.defined_by_clouds,
        encryption: (root.get("encryption"))
            .map(|table| Encryption::read(table, base, &mountpoint.path(base)?))
            .transpose()?,
        is_being_applied: false,
        snapshots: Snapshots::read(root.get("snapshots"))?,
        lines,
    })
}

fn id(value: Value) -> Result<[u8; 16], ConfigError> {
    let digits = Some(value.text()?.trim()).filter(|text| text.len() == 32 && !text.starts_with('+'));
    let number = digits.and_then(|digits| u128::from_str_radix(digits, 16).ok());
    number.map(u128::to_be_bytes).ok_or_else(|| {
        value.is_not("32 hex digits", "copy the pool's `id` from `stratusfs status`, or leave it out")
    })
}

fn compression(value: Value) -> Result<bool, ConfigError> {
    value.flag().or_else(|_| value.choice(&[("zstd", true), ("off", false)]))
}

fn disk_timeout(value: Value) -> Result<Duration, ConfigError> {
    match value.duration()? {
        Duration::ZERO => {
            Err(value
                .error("a `disk_timeout` of zero would fault every disk", "use \"30s\", or leave it out"))
        }
        timeout => Ok(timeout),
    }
}

fn read_clouds(tables: &[Table], base: &Path, lines: &mut Lines) -> Result<Vec<CloudConfig>, ConfigError> {
    if tables.is_empty() {
        return Err(
            ConfigError::new("the pool has no disks", "add a [[cloud]] with `name` and `disks`").at(1)
        );
    }
    let mut clouds: Vec<CloudConfig> = Vec::new();
    for table in tables {
        table.allow(&[&CLOUD_KEYS[..], &CAUCHY_CLOUD_KEYS, &BUCKET_KEYS].concat())?;
        let name_value = table.require("name", "\"attic\"")?;
        let name = name_value.name()?;
        if clouds.iter().any(|cloud| cloud.name == name) {
            let cause = format!("the cloud name {} is used twice", quoted(&name));
            return Err(name_value.error(cause, "give each cloud its own name"));
        }
        let list = table.require("disks", "[\"/mnt/a1\", \"/mnt/a2\"]")?;
        let disks = list.items();
        if disks.is_empty() {
            let cause = format!("the cloud {} has no disks", quoted(&name));
            return Err(list.error(cause, "list its disks, or remove the whole [[cloud]]"));
        }
        lines.disks.extend(disks.iter().map(|disk| disk.line));
        if lines.disks.len() > MAX_DISKS {
            let cause = format!("a pool may have at most {MAX_DISKS} disks");
            return Err(list.error(cause, "divide them between several pools"));
        }
        let disks: Vec<_> = disks.iter().map(|disk| disk.disk(base)).collect::<Result<_, _>>()?;
        clouds.push(CloudConfig {
            name,
            bucket: BucketConfig::read(table, &disks, base)?,
            disks,
            cost: table.get("cost").map_or(Ok(1), |cost| cost.number(1..=MAX_COST))?,
        });
    }
    Ok(clouds)
}
