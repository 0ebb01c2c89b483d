//! Putting a new disk in the place of another.

use std::path::Path;

use super::progress::Progress;
use super::report::HealReport;
use super::{Error, Result, Runner};
use crate::text::escape_path;

impl Runner {
    pub fn replace(&self, path: &Path, new: Option<&Path>, progress: &Progress) -> Result<HealReport> {
        let (store, job) = (&self.store, self.job("heal", Some(progress)));
        let begun = self.begin_replacement(path, new)?;
        let (id, mut warnings) = (begun.old, begun.warnings);
        let mut report = self.heal_segments(&job, &self.overdue_disks())?;
        if report.unreadable_segments == 0 {
            match self.finish_reshape(&job) {
                Err(stopped @ Error::Store(crate::store::Error::Cancelled)) => return Err(stopped),
                // Some other change has to wait, and takes the old disk's release with it.
                Err(error) if store.stored_on(id) == 0 => {
                    store.commit()?;
                    warnings.push(format!(
                        "{} holds nothing any more, but is listed as draining until another change ends: {error}",
                        escape_path(&begun.old_path)
                    ));
                }
                finished => finished?,
            }
        }
        self.note_unapplied_edits();
        report.warnings.extend(warnings);
        Ok(report)
    }
}
