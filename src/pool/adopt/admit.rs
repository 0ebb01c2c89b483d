//! Putting one labelled disk to work in an open pool.

use std::path::Path;

use super::inspect::Inspections;
use crate::disk::label::{Label, LabelError};
use crate::disk::{Condition, DiskId, Lane, is_out_of_room};
use crate::meta;
use crate::meta::journal::survey::Survey;
use crate::meta::journal::{Journal, claimed_epoch};
use crate::pool::layers::Layers;
use crate::pool::surveys::facts_of;
use crate::pool::{Error, Result};
use crate::text::escape_path;

/// Puts the labelled disk at `path` to work. Nothing is written to one that has forked.
pub fn admit(layers: &Layers, inspections: &Inspections, id: DiskId, path: &Path) -> Result<()> {
    let Layers { store, meta, disks, .. } = layers;
    let disk = disks.get_or_add(id);
    let (known, identity) = (disk.sound_link(), (disks.pool, id));
    let link = known.clone().unwrap_or_else(|| disks.connect(&disk, path));
    let label = link.run(Lane::Read, move |backend| {
        backend.check_present().and_then(|()| Label::read(backend, "", identity))
    });
    if let Err(error @ (LabelError::UnknownVersion(_) | LabelError::UnknownFeatures(_))) =
        label.wait().map_err(meta::Error::Disk)?
    {
        return Err(Error::Refused(error.to_string()));
    }
    let survey = Survey::start(disks.pool, &link).wait().map_err(meta::Error::Disk)?;
    // A mount that has no epoch yet weighs the markers when it begins one.
    let claimed = store.writability.has_epoch().then(|| link.run(Lane::Read, claimed_epoch).wait());
    let claimed = claimed.transpose().map_err(meta::Error::Disk)?;
    let shape = store.segments.shape();
    let has_forked = |journal: &mut Journal| {
        facts_of(id, &survey).has_forked_from(&journal.history)
            || claimed.is_some_and(|epoch| journal.is_later_claim(id, epoch, &*shape))
    };
    if meta.with_journal(has_forked) {
        link.cut();
        return Err(meta::Error::Forked.into());
    }
    layers.count_lost_journal(id, &link, &survey);
    if store.writability.has_epoch() && meta.failure().is_none() {
        // A write is tried on the disk alone first, since a hang or a failure while it joins the journal
        // would hold up commits.
        let trial = link.run(Lane::Sync, |backend| {
            crate::disk::reserve::spend_if_full(backend, || backend.replace("trial", &[0; 512]))?;
            backend.remove("trial")
        });
        let trial = trial.wait().map_err(meta::Error::Disk);
        if known.is_none() {
            disks.attach(&disk, link.clone());
        }
        match trial.and_then(|()| meta.admit(id, &link, &survey, &*store.segments.shape())) {
            // A full disk goes online without the journal, since it can still be read and deleted from.
            Err(meta::Error::Disk(error)) if is_out_of_room(&error) => {}
            admitted => admitted?,
        }
    } else if known.is_none() {
        disks.attach(&disk, link.clone());
    }
    let _ = link.measure().wait();
    if link.condition() == Condition::Joining {
        log::debug!("disk {} is online", escape_path(path));
    }
    if !store.writability.has_epoch() {
        layers.note_what_is_lacking(id, &survey);
    }
    inspections.recall_room(id, &link);
    link.set_online();
    inspections.add(id);
    Ok(())
}
