//! Which pool a configuration stands for.
//!
//! A configuration stands for the pool that its `id` names, or else for the one that its state directory
//! remembers. With neither, the pools that are found are judged by what they record: their name and their
//! disks' paths.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::sight::Sighting;
use crate::config::{self, Config};
use crate::disk::PoolId;
use crate::meta::records::PoolRecord;
use crate::pool::paths::configured_paths;
use crate::pool::tie::describe;
use crate::pool::{Error, Result};
use crate::text::{escape, escape_path};

/// A pool that has disks at the configured paths.
pub(super) struct Candidate {
    pub pool: PoolId,
    name: Option<String>,
    found_at: Vec<PathBuf>,
    /// The paths that the pool's own record names. Empty if that record has not been read.
    recorded_at: Vec<PathBuf>,
}

impl Candidate {
    /// The sighted pools as their labels describe them. The pool with the most disks comes last.
    pub fn all(sightings: &[Sighting]) -> Vec<Self> {
        let from_labels = |pool: PoolId| {
            let own = || sightings.iter().filter(|seen| seen.identity.0 == pool);
            Self {
                pool,
                name: own().find_map(|seen| Some(seen.label.as_ref().ok()?.pool_name.clone())),
                found_at: own().map(|seen| seen.path.clone()).collect(),
                recorded_at: Vec::new(),
            }
        };
        let pools: BTreeSet<_> = sightings.iter().map(|seen| seen.identity.0).collect();
        let mut candidates: Vec<_> = pools.into_iter().map(from_labels).collect();
        candidates.sort_by_key(|candidate| candidate.found_at.len());
        candidates
    }

    /// Takes the name and the paths from the pool's record, since a label may be older than a renaming.
    pub fn learn(&mut self, record: &PoolRecord) {
        self.name = Some(record.name.clone());
        self.recorded_at = record.disks.iter().map(|disk| disk.path().to_owned()).collect();
    }

    pub fn may_be_called(&self, name: &str) -> bool {
        self.name.as_ref().is_none_or(|own| own == name)
    }

    fn disks_in_place(&self) -> usize {
        self.found_at.iter().filter(|path| self.recorded_at.contains(path)).count()
    }

    /// Whether the configuration's name has been edited and is yet to be applied to this pool. That is
    /// assumed if the pool lives at just these paths, and no configuration beside this one goes by the
    /// pool's old name.
    fn is_being_renamed(&self, config: &Config) -> bool {
        let has_own_file = |name: &String| {
            let file = config.file.with_file_name(format!("{name}.toml"));
            config::load(&file.to_string_lossy()).is_ok_and(|other| other.name == *name)
        };
        self.disks_in_place() == self.found_at.len()
            && 2 * self.disks_in_place() > self.recorded_at.len()
            && !self.name.as_ref().is_some_and(has_own_file)
    }

    fn describe(&self) -> String {
        describe(self.pool, self.name.as_deref())
    }
}

/// The error for a configuration at whose paths there are only another pool's disks.
pub(super) fn refuse(config: &Config, tied: Option<PoolId>, stranger: &Candidate) -> Error {
    let paths: Vec<_> = stranger.found_at.iter().map(|path| escape_path(path)).collect();
    let own = tied.map_or_else(|| escape(config.name.as_bytes()), |pool| describe(pool, Some(&config.name)));
    Error::Refused(format!(
        "another pool, {}, is at {}, and no disk of {own} is here; mount the right drives, \
         or if {} is meant for that pool, write `id = \"{}\"` at its top",
        stranger.describe(),
        paths.join(", "),
        escape_path(&config.file),
        stranger.pool
    ))
}

fn refuse_namesakes(config: &Config, one: &Candidate, other: &Candidate) -> Error {
    let place = |candidate: &Candidate| {
        format!("{} is at {}", candidate.describe(), escape_path(&candidate.found_at[0]))
    };
    Error::Refused(format!(
        "two pools have this name, and the state directory knows neither: {}, and {}; \
         write `id = \"…\"` at the top of {} to say which it is meant for",
        place(one),
        place(other),
        escape_path(&config.file)
    ))
}

/// Chooses a pool for a configuration that is not tied to one yet. There must be at least one candidate.
/// `look_at` finds the disks at further paths.
pub fn choose(
    config: &Config,
    candidates: &[Candidate],
    look_at: impl Fn(&[PathBuf]) -> Result<Vec<Sighting>>,
) -> Result<PoolId> {
    let rank = |candidate: &Candidate| (candidate.disks_in_place(), candidate.found_at.len());
    let mut named: Vec<_> = candidates.iter().filter(|found| found.may_be_called(&config.name)).collect();
    named.sort_by_key(|candidate| rank(candidate));
    match named[..] {
        [.., second, best] if rank(second) == rank(best) => Err(refuse_namesakes(config, best, second)),
        [.., best] => check_not_swapped(config, best, look_at).map(|()| best.pool),
        [] => match candidates.iter().rfind(|candidate| candidate.is_being_renamed(config)) {
            Some(renamed) => Ok(renamed.pool),
            None => Err(refuse(config, None, &candidates[candidates.len() - 1])),
        },
    }
}

/// A pool with no disk at its recorded paths is taken to have moved. Fails if a pool of the same name is at
/// those paths now, since the two may have been swapped by mistake.
fn check_not_swapped(
    config: &Config,
    candidate: &Candidate,
    look_at: impl Fn(&[PathBuf]) -> Result<Vec<Sighting>>,
) -> Result<()> {
    if candidate.disks_in_place() > 0 {
        return Ok(());
    }
    let (configured, mut left) = (configured_paths(config), candidate.recorded_at.clone());
    left.retain(|path| !configured.contains(path));
    let is_namesake =
        |other: &&Candidate| other.pool != candidate.pool && other.name.as_ref() == Some(&config.name);
    match Candidate::all(&look_at(&left)?).iter().rfind(is_namesake) {
        Some(other) => Err(refuse_namesakes(config, candidate, other)),
        None => Ok(()),
    }
}
