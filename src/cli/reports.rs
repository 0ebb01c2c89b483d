//! Parts of reports that several commands print alike.

use super::exit::{self, Outcome};
use super::output::{self, count};
use crate::jobs::report::{DamagedRange, HealReport};
use crate::pool::report::Reads;
use crate::pool::sizing::{Sizing, Usable};
use crate::text::size;

pub fn levels(reads: &Reads) -> String {
    let Reads { direct, local, group, global } = *reads;
    format!("direct {}, local {}, group {}, global {}", size(direct), size(local), size(group), size(global))
}

/// The path, offset and length of a range, separated by tabs. A tab in the path has been escaped.
pub fn range(range: &DamagedRange) -> String {
    format!("{}\t{}\t{}", range.path, range.offset, range.length)
}

pub fn exit_code(some_data_is_unreadable: bool) -> u8 {
    if some_data_is_unreadable { exit::DAMAGED } else { exit::SUCCESS }
}

pub fn unreadable(segments: u64, pool: &super::pool::PoolArg) {
    if segments > 0 {
        let segments = count(segments, "segment");
        output::line(format!(
            "{segments} cannot be read in full. Name the files with: {}",
            pool.command("damaged")
        ));
    }
}

pub fn heal(report: &HealReport, pool: &super::pool::PoolArg, json: bool) -> Outcome {
    if json {
        output::json(report)?;
        return Ok(exit_code(report.unreadable_segments > 0));
    }
    if report.shards_rebuilt > 0 {
        output::line(format!(
            "Rebuilt {} ({}), reading {}: {:.2} bytes read per byte rebuilt.",
            count(report.shards_rebuilt, "shard"),
            size(report.bytes_rebuilt),
            size(report.bytes_read),
            report.read_per_byte_rebuilt
        ));
    } else if report.shards_waiting == 0 && report.unreadable_segments == 0 {
        output::line("Nothing needed rebuilding.");
    }
    if report.shards_waiting > 0 {
        output::line(format!(
            "No disk can take {}. Bring the missing disks back, or run: {} DISK",
            count(report.shards_waiting, "shard"),
            pool.command("replace")
        ));
    }
    unreadable(report.unreadable_segments, pool);
    Ok(exit_code(report.unreadable_segments > 0))
}

/// How much a pool holds.
pub fn usable(usable: &Usable) -> String {
    usable.usable_bytes.map_or("an unknown amount (a disk is absent, or tells no size)".into(), size)
}

/// Like [`usable`], and also what the drives would hold without their other files.
pub fn sizes(sizing: &Sizing) -> String {
    let on_empty = sizing.bytes_on_empty_drives().map(size);
    let on_empty = on_empty.map(|bytes| format!(", or {bytes} once the drives have no other files"));
    usable(&sizing.now) + &on_empty.unwrap_or_default()
}

/// The disks whose room the code cannot use, if there are any.
pub fn unused(usable: &Usable) -> Option<String> {
    let disks: Vec<_> =
        usable.unused.iter().map(|room| format!("{} of {}", size(room.bytes), room.disk)).collect();
    (!disks.is_empty()).then(|| disks.join(", "))
}
