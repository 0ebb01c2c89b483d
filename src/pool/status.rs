//! The pool's state, from memory.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use super::Result;
use super::adopt::{Adoption, Finding};
use super::layers::Layers;
use super::logbook::{Logbook, Sighting};
use super::paths::{disk_paths, is_disowned};
use super::report::{DiskState, DiskStatus, Fast, Health, Reads, Space, Status};
use super::tier;
use super::warnings::Warnings;
use super::writing::Writing;
use crate::code::Level;
use crate::disk::{Condition, Link};
use crate::meta;
use crate::meta::journal::sealing::Stage;
use crate::meta::key::Table;
use crate::meta::records::{DiskRecord, ScrubRecord, Totals};
use crate::store::{Reader, Room};

const NO_ROOM_TO_COMMIT: &str = "the drives have no room for changes that were accepted, which wait in memory; \
    free room on the drives, or delete the file that was being written";
/// A pool is nearly full once it has room for less than its files' bytes divided by this.
const NEARLY_FULL_PARTS: u64 = 10;
const FORBIDDEN: &str = "there is no permission to look into it; check its owner and mode";
const LEFT_BEHIND: &str = "the pool was moved or copied without it; list it in the configuration to use it, or drop it with `stratusfs apply`";

pub fn reads_of(reader: &Reader) -> Reads {
    let [direct, local, group, global] =
        [Level::Direct, Level::Local, Level::Group, Level::Global].map(|level| reader.bytes_at(level));
    Reads { direct, local, group, global }
}

/// Why an online disk cannot be counted on.
fn doubt_about(link: &Link) -> Option<&'static str> {
    if link.was_forbidden.load(Relaxed) {
        Some(
            "there is no permission to use some of its files; correct their owner and mode, then run `stratusfs heal`",
        )
    } else if link.is_in_doubt.load(Relaxed) {
        Some("it may have gone back in time, and its files are being checked")
    } else {
        None
    }
}

/// Deleting files frees nothing that a snapshot holds, so an owner who is short of room is told what would.
fn blame_on_snapshots(held_bytes: u64, live_bytes: u64, available_bytes: u64) -> Option<String> {
    (available_bytes < live_bytes / NEARLY_FULL_PARTS && available_bytes < held_bytes).then(|| {
        format!(
            "the pool is nearly full, and snapshots hold {} that no file has any more; \
             `stratusfs snapshot list` shows what deleting each would free",
            crate::text::size(held_bytes)
        )
    })
}

pub fn scrub_record(layers: &Layers) -> Result<ScrubRecord> {
    Ok(layers.meta.read(|view| view.get(&Table::Scrub.key(&[])))?.unwrap_or_default())
}

pub fn stored_bytes(layers: &Layers) -> u64 {
    layers
        .store
        .segments
        .shape()
        .record
        .disks
        .iter()
        .map(|disk| layers.store.segments.stored_on(disk.id))
        .sum()
}

/// The parts of a pool that its status is made from.
pub struct Reporter<'a> {
    pub layers: &'a Layers,
    pub writing: &'a Writing,
    pub adoption: &'a Adoption,
    pub warnings: &'a Warnings,
    pub logbook: &'a Logbook,
    pub has_lost_changes: bool,
}

impl Reporter<'_> {
    /// This asks the disks nothing, so it always answers and lets them sleep. The list of jobs is left
    /// empty.
    pub fn status(&self) -> Status {
        let (store, shape) = (&self.layers.store, self.layers.store.segments.shape());
        let (disks, mut warnings) = (self.disks(), self.warnings.all());
        warnings.extend(disks.iter().filter_map(|disk| disk.failing.clone()));
        // This comes first, since it may rebuild the index, and so find damage to the journal.
        let totals = self.layers.meta.read(|view| view.totals());
        let gap = totals.as_ref().err().filter(|error| matches!(error, meta::Error::JournalGap(_)));
        warnings.extend(gap.map(ToString::to_string));
        let assessment = store.repair.health.assess().inspect_err(|error| warnings.push(error.to_string()));
        let is_whole = disks.iter().all(|disk| disk.state == DiskState::Online && disk.detail.is_none());
        warnings.extend(tier::out_of_use(self.layers));
        let has_no_room = store.writing.has_no_room_to_commit();
        warnings.extend(has_no_room.then(|| NO_ROOM_TO_COMMIT.to_owned()));
        let takes_writes = !has_no_room && self.writing.obstacle().is_none();
        let health = match &assessment {
            _ if self.has_lost_changes || gap.is_some() => Health::Damaged,
            Ok(found) if !found.unreadable.is_empty() => Health::Damaged,
            Ok(found)
                if is_whole && takes_writes && found.unhealed_bytes == 0 && !found.lacks_journal_copies =>
            {
                Health::Healthy
            }
            _ => Health::Degraded,
        };
        let assessment = assessment.ok().filter(|_| gap.is_none()).unwrap_or_default();
        let read_only_reason = self.writing.read_only_reason();
        let Totals { live_bytes: live, held_bytes, .. } = totals.unwrap_or_default();
        let available = store.space.writable_bytes(live);
        warnings.extend(blame_on_snapshots(held_bytes, live, if has_no_room { 0 } else { available }));
        warnings.extend(self.layers.fs.hidden_folder_warning());
        let in_doubt = self
            .layers
            .links()
            .values()
            .filter(|link| link.is_online() && doubt_about(link).is_some())
            .count();
        Status {
            pool: shape.record.name.clone(),
            id: self.layers.disks.pool.to_string(),
            mounted: false,
            writable: read_only_reason.is_none(),
            pid: None,
            health,
            margin: assessment.margin.saturating_sub(in_doubt),
            disks,
            reads: reads_of(&self.layers.fs.reader),
            space: Space {
                live,
                snapshots: held_bytes,
                stored: stored_bytes(self.layers),
                available,
                saved: store.space.weights.saved_bytes().likely,
            },
            fast: shape.record.has_tier().then(|| {
                let cache = store.reading.cache.usage();
                Fast {
                    pending_bytes: store.segments.pending_bytes(),
                    cached_bytes: cache.bytes,
                    cache_hits: cache.hits,
                    cache_misses: cache.misses,
                }
            }),
            jobs: Vec::new(),
            code: shape.code_name(),
            encrypted: self.layers.meta.sealing().is_some_and(|sealing| sealing.stage() == Stage::Encrypted),
            locked: false,
            read_only_reason,
            unhealed_bytes: assessment.unhealed_bytes,
            last_scrub: scrub_record(self.layers)
                .ok()
                .and_then(|record| record.last_finished?.seconds.try_into().ok()),
            warnings,
        }
    }

    /// The logbook takes in every such look, so the history has whatever a status has shown.
    pub fn disks(&self) -> Vec<DiskStatus> {
        self.logbook.observe(|| {
            let (shape, links) = (self.layers.store.segments.shape(), self.layers.links());
            let (paths, room) = (disk_paths(self.layers, &shape.record), self.layers.store.space.room());
            let sight = |disk: &DiskRecord| Sighting {
                id: disk.id,
                status: self.disk_status(disk, &paths[&disk.id], &room),
                nameplate: self.adoption.inspections().nameplate(disk.id),
                is_joining: links.get(&disk.id).is_some_and(|link| link.condition() == Condition::Joining),
            };
            shape.record.disks.iter().map(sight).collect()
        })
    }

    fn disk_status(&self, record: &DiskRecord, path: &Path, room: &Room) -> DiskStatus {
        let disk = self.layers.disks.get_or_add(record.id);
        let link = disk.link().filter(|link| link.condition() != Condition::Gone);
        let finding = self.adoption.finding_at(path);
        let lacks_journal = || {
            self.layers.store.writability.has_epoch()
                && !self.layers.store.writability.members().contains(&record.id)
        };
        let doubt = link.as_deref().and_then(doubt_about);
        let (state, detail) = match (link.as_ref().map(|link| (link.condition(), link.reason())), finding) {
            _ if record.offline => (DiskState::Offline, None),
            (Some((Condition::Online, _)), _) => {
                let behind = "its journal is behind: the drive is full, or a file was damaged";
                (DiskState::Online, doubt.or(lacks_journal().then_some(behind)).map(Into::into))
            }
            (Some((Condition::Faulted, reason)), _) => (DiskState::Faulted, reason),
            (_, Some(Finding::Faulted(reason))) => (DiskState::Faulted, Some(reason)),
            (Some(_), _) => (DiskState::Missing, Some("it is back, and its journal is catching up".into())),
            (None, Some(Finding::Foreign(reason))) => (DiskState::Foreign, Some(reason)),
            (None, Some(Finding::Forbidden)) => (DiskState::Missing, Some(FORBIDDEN.into())),
            (None, _) if is_disowned(path) => (DiskState::Missing, Some(LEFT_BEHIND.into())),
            (None, Some(Finding::Missing(reason))) => (DiskState::Missing, reason),
            (None, None) => (DiskState::Missing, None),
        };
        DiskStatus {
            state,
            bytes_read: disk.counters.bytes_read.load(Relaxed),
            bytes_written: disk.counters.bytes_written.load(Relaxed),
            checksum_errors: disk.counters.checksum_errors.load(Relaxed),
            io_errors: disk.counters.io_errors.load(Relaxed),
            detail,
            latency_seconds: link.map_or(0.0, |link| link.latency().as_secs_f64()),
            stored: self.layers.store.segments.stored_on(record.id),
            free: room.disks.get(&record.id).map_or(0, |room| room.free_bytes),
            draining: record.draining,
            bucket: self.layers.disks.machine.traffic(path),
            ..DiskStatus::at(path, &record.cloud)
        }
    }
}
