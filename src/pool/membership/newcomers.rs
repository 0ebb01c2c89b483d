//! Checking folders that are to become disks of an open pool, and enrolling them.

use std::path::Path;

use crate::config::Config;
use crate::disk::label::Label;
use crate::disk::{Disk, DiskId};
use crate::meta::journal::survey::Survey;
use crate::meta::records::DiskRecord;
use crate::pool::adopt::Paused;
use crate::pool::error::{Error, Result, unusable};
use crate::pool::layers::Layers;
use crate::pool::probe::{self, Examined, Identity, Peer, Place, Prober};
use crate::pool::surveys::facts_of;
use crate::text::escape_path;

pub struct Newcomers<'a> {
    pub layers: &'a Layers,
    pub prober: &'a Prober,
}

impl Newcomers<'_> {
    /// Refuses a path that is not blank, and returns the folders there that may be erased. A disk that has
    /// left this pool, or whose joining was cut short, is as good as blank, since no commit names its
    /// shards. That does not hold for a disk with a history of its own.
    fn require_blank(&self, path: &Path) -> Result<Vec<Identity>> {
        let disks = &self.layers.disks;
        let shares_our_history = |id: DiskId| {
            let link = disks.connect(&Disk::new(id), path);
            let survey = Survey::start(disks.pool, &link).wait();
            link.cut();
            survey.is_ok_and(|survey| {
                survey.head.is_some()
                    && !self
                        .layers
                        .meta
                        .with_journal(|journal| facts_of(id, &survey).has_forked_from(&journal.history))
            })
        };
        probe::require_blank(self.prober, path, disks.timeout, disks.pool, |id, has_shards| {
            disks.get(id).is_some() || has_shards && !shares_our_history(id)
        })
    }

    /// Refuses new disks that are not blank, or cannot do what the pool needs. They are compared with
    /// the disks of `record` that are here and are to stay.
    pub fn examine<'a>(
        &self,
        new: &[DiskRecord],
        record: impl Iterator<Item = &'a DiskRecord>,
    ) -> Result<Examined> {
        let disks = &self.layers.disks;
        new.iter().try_for_each(|disk| self.require_blank(disk.path()).map(drop))?;
        let staying = record.filter(|disk| !disk.draining && !new.is_empty());
        let staying: Vec<_> = staying.filter_map(|disk| Some((disk, disks.online_link(disk.id)?))).collect();
        let peers = staying.iter().map(|(disk, link)| Peer {
            path: &link.path,
            cloud: &disk.cloud,
            place: Place::of(disks.pool, disk.id, link),
        });
        let new: Vec<_> = new.iter().map(|disk| (disk.path(), disk.cloud.as_str())).collect();
        probe::examine(self.prober, &new, peers.collect(), disks.timeout)
    }

    /// Labels a blank disk, and gives it a journal. The disk counts as the pool's once the record names it.
    pub fn enrol(&self, adoption: &Paused, disk: &DiskRecord, pool_name: &str) -> Result<()> {
        let disks = &self.layers.disks;
        let unwanted = self.require_blank(disk.path())?;
        probe::apply_label(
            self.prober,
            disk.path(),
            disks.timeout,
            Label::new(disks.pool, disk.id, pool_name),
            unwanted,
        )?;
        // A look at the path that began before now would miss the label.
        self.prober.start_afresh();
        adoption.admit(disk.id, disk.path()).inspect_err(|_| self.let_go(disk.id)).map_err(
            |error| match error {
                Error::Store(crate::store::Error::Meta(crate::meta::Error::Disk(error))) => {
                    unusable(disk.path(), &error)
                }
                other => other,
            },
        )
    }

    /// Stops writing the journal to a disk, and forgets that disk.
    pub fn let_go(&self, id: DiskId) {
        self.layers.meta.with_journal(|journal| journal.dismiss(id));
        self.layers.disks.remove(id).inspect(|link| link.cut());
    }
}

/// Refuses a path that lies inside or around another disk, the mountpoint or the state directory.
pub fn check_new_path<'a>(
    config: &'a Config,
    path: &Path,
    other_disks: impl Iterator<Item = &'a Path>,
) -> Result<()> {
    let real = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let overlaps = |other: &Path| {
        [path.to_owned(), real(path)].iter().any(|own| own.starts_with(other) || other.starts_with(own))
    };
    // The mountpoint by name first: resolving a path below it would ask this very process.
    let clash = Some(config.mountpoint.as_path()).filter(|mountpoint| path.starts_with(mountpoint));
    let mut others: Vec<&Path> = other_disks.collect();
    others.extend([config.mountpoint.as_path(), &config.state_dir]);
    match clash.or_else(|| others.into_iter().find(|other| overlaps(other))) {
        Some(other) => Err(Error::Refused(format!(
            "{} overlaps {}, which the pool already uses; choose a folder of its own",
            escape_path(path),
            escape_path(other)
        ))),
        None => Ok(()),
    }
}
