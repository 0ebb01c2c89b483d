//! Which folders draw on the same free space, where the mount table cannot tell.
//!
//! Folders on one drive always report the same free bytes. So do twin drives that were filled alike,
//! and to part those, each folder is given a *spacer*: a small file of a size that no other has.
//! Spacers stay, for read-only mounts and for drives that tell their room late. In doubt, folders
//! count as sharing, which promises too little room rather than too much.

use std::path::PathBuf;
use std::time::Duration;

use super::drive::room_called;
use super::prober::{Prober, disk_of};
use crate::disk::{DiskId, Link, PoolId, label};

const SPACER_FILE: &str = "spacer";
const SPACER_STEP_BYTES: usize = 32 << 10;
const READINGS: usize = 3;

/// A folder of ours on a disk.
pub struct Place {
    pub folder: PathBuf,
    /// A number that is equal for places which share their free space. None until it has been worked out.
    pub room: Option<u64>,
}

impl Place {
    pub fn of(pool: PoolId, disk: DiskId, link: &Link) -> Self {
        Self { folder: link.path.join(label::folder_name(pool, disk)), room: link.room() }
    }
}

/// The least and the most free bytes in several readings, between which others may have written.
#[derive(Clone, Copy)]
struct Span {
    least: u64,
    most: u64,
    total_bytes: u64,
}

impl Span {
    /// Whether two folders surely draw on different free space. Different total sizes alone prove nothing,
    /// since ZFS gives each dataset its own.
    fn is_apart_from(self, other: Self) -> bool {
        let gap = self.least.saturating_sub(other.most).max(other.least.saturating_sub(self.most));
        gap > (self.most - self.least).saturating_add(other.most - other.least)
            || self.most == 0 && self.total_bytes != other.total_bytes
    }
}

/// Gives a room to each place that lacks one, unless its drive does not answer.
pub fn tell_rooms_apart(prober: &Prober, places: &mut [Place], limit: Duration, may_write: bool) {
    let unknown: Vec<_> = (0..places.len()).filter(|index| places[*index].room.is_none()).collect();
    if unknown.is_empty() {
        return;
    }
    let folders: Vec<_> = places.iter().map(|place| place.folder.clone()).collect();
    let mut trials = vec![spans(prober, &folders, limit)];
    let are_alike = |trials: &[Vec<Option<Span>>], one: usize, other: usize| {
        let is_apart = |spans: &Vec<Option<Span>>| {
            spans[one].zip(spans[other]).is_some_and(|(one, other)| one.is_apart_from(other))
        };
        one != other && trials[0][one].and(trials[0][other]).is_some() && !trials.iter().any(is_apart)
    };
    let tied = |trials: &[Vec<Option<Span>>]| -> Vec<usize> {
        let has_twin = |one: &usize| (0..folders.len()).any(|other| are_alike(trials, *one, other));
        unknown.iter().copied().filter(has_twin).collect()
    };
    // Spacers of different sizes part most twins at once.
    let mut spacers: Vec<_> = tied(&trials).into_iter().zip(1..).filter(|_| may_write).collect();
    let mut tested = Vec::new();
    while !spacers.is_empty() {
        write_spacers(prober, spacers.iter().map(|(index, steps)| (&folders[*index], *steps)), limit);
        trials.push(spans(prober, &folders, limit));
        // Twins' spacers can happen to add up alike. So in each set that is still tied, one spacer grows
        // alone, which shows whose free space moves with it.
        spacers.clear();
        for one in tied(&trials) {
            if !tested.iter().any(|other| *other == one || are_alike(&trials, one, *other)) {
                tested.push(one);
                spacers.push((one, folders.len() + 1));
            }
        }
    }
    for one in unknown.into_iter().filter(|index| trials[0][*index].is_some()) {
        let mut alike = (0..places.len()).filter(|other| are_alike(&trials, one, *other));
        let own = || room_called(folders[one].as_os_str().as_encoded_bytes());
        places[one].room = Some(alike.find_map(|other| places[other].room).unwrap_or_else(own));
    }
}

/// The readings alternate between the folders, so those of one drive overlap while it fills.
fn spans(prober: &Prober, folders: &[PathBuf], limit: Duration) -> Vec<Option<Span>> {
    let mut spans = vec![Some(Span { least: u64::MAX, most: 0, total_bytes: 0 }); folders.len()];
    for _ in 0..READINGS {
        let start = |(folder, span): (&PathBuf, &Option<Span>)| {
            span.map(|_| prober.start(disk_of(folder), |backend| backend.capacity()))
        };
        let probes: Vec<_> = folders.iter().zip(&spans).map(start).collect();
        for (span, probe) in spans.iter_mut().zip(probes) {
            *span = span.zip(probe.and_then(|probe| probe.wait(limit).ok())).map(|(span, found)| Span {
                least: span.least.min(found.free_bytes),
                most: span.most.max(found.free_bytes),
                total_bytes: found.total_bytes,
            });
        }
    }
    spans
}

fn write_spacers<'a>(prober: &Prober, spacers: impl Iterator<Item = (&'a PathBuf, usize)>, limit: Duration) {
    let start = |(folder, steps): (&PathBuf, usize)| {
        let file = format!("{}/{SPACER_FILE}", folder.file_name().unwrap_or_default().display());
        prober.start(disk_of(folder), move |backend| {
            // A spacer is filled with noise, because zeros take no room on a filesystem that compresses.
            let mut noise = vec![0; steps * SPACER_STEP_BYTES];
            fastrand::fill(&mut noise);
            backend.replace(&file, &noise)
        })
    };
    for probe in spacers.map(start).collect::<Vec<_>>() {
        let _ = probe.wait(limit);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_drive_that_others_write_to_is_not_taken_for_two() {
        let span = |least, most| Span { least, most, total_bytes: 100 };
        assert!(span(50, 50).is_apart_from(span(51, 51)));
        assert!(!span(50, 50).is_apart_from(span(50, 50)));
        assert!(!span(40, 50).is_apart_from(span(45, 55)));
        assert!(!span(40, 50).is_apart_from(span(52, 55)));
        assert!(span(0, 0).is_apart_from(Span { total_bytes: 200, ..span(0, 0) }));
    }
}
