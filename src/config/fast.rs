//! The `[fast]` table: the SSD folders that take the commits.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::document::{Table, Value};
use super::error::ConfigError;

/// What reports call the fast disks, where they give another disk's cloud.
pub const FAST_TIER_NAME: &str = "fast";
const DEFAULT_FLUSH_AFTER: Duration = Duration::from_secs(3600);
/// Every waiting byte is written to each fast disk, so more of them would only slow the commits.
const MAX_FAST_DISKS: usize = 8;
/// The journal and the reserve alone take about this much.
const LEAST_BYTES: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FastConfig {
    /// Two or more.
    pub disks: Vec<PathBuf>,
    /// The most to use on each disk.
    pub size: Option<u64>,
    /// The longest that bytes and commits wait on the fast disks.
    pub flush_after: Duration,
}

impl FastConfig {
    pub fn new(disks: Vec<PathBuf>) -> Self {
        Self { disks, size: None, flush_after: DEFAULT_FLUSH_AFTER }
    }

    /// Adds the line of each disk to `lines`.
    pub(super) fn read(table: Table, base: &Path, lines: &mut Vec<usize>) -> Result<Self, ConfigError> {
        table.allow(&["disks", "size", "flush_after"])?;
        let list = table.require("disks", "[\"/ssd1/tank\", \"/ssd2/tank\"]")?;
        let disks = list.items();
        if !(2..=MAX_FAST_DISKS).contains(&disks.len()) {
            return Err(list.error(
                format!(
                    "[fast] needs from 2 to {MAX_FAST_DISKS} disks, which mirror each other, and has {}",
                    disks.len()
                ),
                "list a folder on each SSD, or remove the whole [fast]",
            ));
        }
        lines.extend(disks.iter().map(|disk| disk.line));
        Ok(Self {
            disks: disks.iter().map(|disk| disk.path(base)).collect::<Result<_, _>>()?,
            size: table.get("size").map(size).transpose()?,
            flush_after: table
                .get("flush_after")
                .map_or(Ok(DEFAULT_FLUSH_AFTER), |value| value.duration())?,
        })
    }

    /// The table's text, given that of the list of its disks.
    pub(super) fn text(&self, disks: &str) -> String {
        let size =
            self.size.map_or("#size = \"100GiB\"".into(), |bytes| format!("size = \"{}\"", exactly(bytes)));
        let comment = if self.flush_after == DEFAULT_FLUSH_AFTER { "#" } else { "" };
        let flush_after = humantime::format_duration(self.flush_after);
        format!(
            "\n# SSD folders that take the commits, so that the other disks can sleep.\n[fast]\ndisks = {disks}\n\
             {size}  # the most to use on each\n\
             {comment}flush_after = \"{flush_after}\"  # the longest that bytes wait here\n"
        )
    }
}

fn size(value: Value) -> Result<u64, ConfigError> {
    match value.size()? {
        bytes @ LEAST_BYTES.. => Ok(bytes),
        _ => Err(value.is_not("at least 1 MiB", "give it a unit, as in \"100GiB\", or leave it out")),
    }
}

/// A size in the largest unit that spells it without rounding.
pub(super) fn exactly(bytes: u64) -> String {
    let units =
        [(1 << 40, "TiB"), (1 << 30, "GiB"), (1_000_000_000, "GB"), (1 << 20, "MiB"), (1_000_000, "MB")];
    let (unit, name) = units.into_iter().find(|(unit, _)| bytes.is_multiple_of(*unit)).unwrap_or((1, "B"));
    format!("{}{name}", bytes / unit)
}
