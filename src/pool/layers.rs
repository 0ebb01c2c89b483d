//! The layers below an open pool, which all of its parts work on.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Result;
use crate::disk::{Condition, DiskId, Disks, Link};
use crate::fs::Filesystem;
use crate::meta::Meta;
use crate::meta::journal::survey::Survey;
use crate::store::Store;
use crate::text::escape_path;

#[derive(Clone)]
pub struct Layers {
    pub fs: Arc<Filesystem>,
    pub store: Arc<Store>,
    pub meta: Arc<Meta>,
    pub disks: Arc<Disks>,
}

impl Layers {
    /// The link of each disk that has not gone, whether it is online, faulted or still joining.
    pub fn links(&self) -> BTreeMap<DiskId, Arc<Link>> {
        let links = self.disks.all().into_iter().filter_map(|disk| Some((disk.id, disk.link()?)));
        links.filter(|(_, link)| link.condition() != Condition::Gone).collect()
    }

    /// Cuts the journal down to the live keys.
    pub fn checkpoint(&self) -> Result<()> {
        self.meta.request_checkpoint();
        self.store.writing.finish_checkpoint()?;
        Ok(self.store.writing.deliver()?)
    }

    /// Notes for the margin what a disk lacks of the journal, before this mount has an epoch. Tells whether it
    /// lacks records that it was bound to have.
    pub fn note_what_is_lacking(&self, id: DiskId, survey: &Survey) -> bool {
        // The fast disks acknowledge commits by themselves, so even the last record counts against a slow one.
        let (lags, is_behind) = self.meta.with_journal(|journal| {
            let history = &journal.history;
            (
                survey.only_lags(id, history) && survey.is_behind(history, history.head),
                journal.is_ahead_of(survey),
            )
        });
        if lags {
            self.store.repair.health.note_lagging(id);
        } else if is_behind {
            self.store.repair.health.note_behind(id);
        }
        is_behind && !lags
    }

    /// Counts an error against a recorded disk that has no journal. A disk is given its journal before the
    /// pool's record names it, so such a disk has lost it.
    pub fn count_lost_journal(&self, id: DiskId, link: &Link, survey: &Survey) {
        if survey.head.is_none() && self.store.segments.shape().record.disk(id).is_some() {
            log::warn!("nothing is left of the journal on {}", escape_path(&link.path));
            link.counters.checksum_errors.fetch_add(1, Relaxed);
        }
    }
}
