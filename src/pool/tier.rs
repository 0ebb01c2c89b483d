//! What an owner is told of the fast tier, and its settings that need no `apply`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::Result;
use super::draft::tier_settings;
use super::layers::Layers;
use super::logbook::{Kind, Logbook};
use super::probe::{Prober, describe_disks};
use super::warnings::Warnings;
use crate::config::Config;
use crate::disk::LocalMachine;
use crate::meta::records::FAST_CLOUD;
use crate::meta::snapshots::holder_of;
use crate::text::{count, escape, escape_path};

/// A mount names this many of the files that a lost tier affects. `damaged` names them all.
const FILES_NAMED: usize = 20;
const LOSS: &str = "bytes that had not moved on from the fast disks";
const PATIENCE: Duration = Duration::from_secs(5);

/// Takes up an edited `size` or `flush_after`, since neither moves any data.
pub(super) fn follow_settings(Layers { store, .. }: &Layers, config: &Config) -> Result<()> {
    let (shape, settings) = (store.segments.shape(), tier_settings(config));
    let differs = (shape.record.fast_bytes, shape.record.flush_after_millis) != settings;
    if differs
        && config.fast.is_some()
        && shape.fast_disks().next().is_some()
        && store.writability.check().is_ok()
    {
        store.writing.change_shape(|record| (record.fast_bytes, record.flush_after_millis) = settings)?;
        let _ = store.writing.commit();
    }
    Ok(())
}

/// For a pool that was opened without the end of its fast disks' journal: names the files whose bytes were
/// waiting on them, as far as the slow disks know.
pub(super) fn tell_of_loss(layers: &Layers, warnings: &Warnings, logbook: &Logbook) {
    let paths = match lost_paths(layers) {
        Ok(paths) if paths.is_empty() => return,
        Ok(paths) => paths,
        Err(error) => return warnings.replace(LOSS, Some(format!("{LOSS} cannot be named: {error}"))),
    };
    let is_given_up = layers.store.writability.has_epoch();
    let mut named = Vec::from_iter(paths.iter().take(FILES_NAMED).map(|path| escape(path))).join(", ");
    if paths.len() > FILES_NAMED {
        named += ", and more, which `stratusfs damaged` lists";
    }
    let (fate, files) = (if is_given_up { "were" } else { "would be" }, count(paths.len() as u64, "file"));
    let message = format!("{LOSS} {fate} given up, in {files}: {named}");
    if is_given_up {
        logbook.note(Kind::Forced, None, message.clone());
    }
    warnings.replace(LOSS, Some(message));
}

fn lost_paths(Layers { fs, store, meta, .. }: &Layers) -> Result<Vec<Vec<u8>>> {
    let mut files = BTreeSet::new();
    for segment in store.segments.on_tier() {
        if store.repair.health.margin_of(&segment.layout()).is_none() {
            for reference in meta.read(|view| view.references(segment.id))? {
                files.extend(meta.read(|view| holder_of(view, reference))?);
            }
        }
    }
    Ok(fs.paths_of(&files)?.into_iter().map(|(path, _)| path).collect())
}

/// Why the slow disks take the commits of a pool that has a tier, if they do.
pub(super) fn out_of_use(Layers { store, disks, .. }: &Layers) -> Option<String> {
    let has_tier = store.segments.shape().record.active_disks(FAST_CLOUD).next().is_some();
    (has_tier && store.writability.check().is_ok() && !disks.has_deciders()).then(|| {
        "fewer than two fast disks can be written, so every commit waits for the slow disks; \
         bring the others back, or replace them"
            .into()
    })
}

/// A warning, if a mirror on so many fast disks survives fewer losses than the code.
pub fn weakness(fast_disks: usize, losses_survived: usize) -> Option<String> {
    (1..=losses_survived).contains(&fast_disks).then(|| {
        format!(
            "the fast disks protect less than the code: bytes that wait on them survive {}, and not {losses_survived}; \
             a short `flush_after` narrows that, and {} fast disks end it",
            count(fast_disks as u64 - 1, "lost disk"),
            losses_survived + 1
        )
    })
}

/// A warning for each two fast disks that are on one drive. It only looks at them.
pub fn shared_drives(config: &Config) -> Vec<String> {
    let paths = config.fast_disks();
    let found =
        describe_disks(&Prober::new(Arc::new(LocalMachine)), paths, config.disk_timeout.min(PATIENCE));
    let drives =
        Vec::from_iter(paths.iter().zip(found).filter_map(|(path, found)| Some((path, found.ok()?.drive))));
    let shared = drives.iter().enumerate().filter_map(|(position, (path, drive))| {
        let (other, _) = drives[..position].iter().find(|(_, other)| other.is_shared_with(drive))?;
        Some(format!(
            "the fast disks {} and {} share one drive, so losing it loses all that waits on them",
            escape_path(other),
            escape_path(path)
        ))
    });
    shared.collect()
}
