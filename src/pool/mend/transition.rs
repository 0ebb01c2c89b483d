//! Giving up a restore or a receive that was under way. Its records may have gaps, so it cannot go on.
//!
//! A tree that it has left halfway is mended like any other, and the owner can restore or receive again.

use super::mender::Mender;
use super::problem::Problem;
use crate::meta::Result;
use crate::meta::key::Table;
use crate::meta::records::{ROOT, SPOOL};

/// Call this once the extents have been restored from their references.
pub fn give_up_transition(mender: &mut Mender) -> Result<()> {
    let tables = mender.tables;
    if tables.get::<()>(&Table::Transition.key(&[]))?.is_some() {
        log::warn!(
            "a restore or a receive may not have ended, so the files may be a mix of two states; do it again"
        );
        mender.problems.insert((ROOT, Problem::BytesUncertain));
    }
    let whole = [Table::Transition, Table::Receipt, Table::Staged].map(|table| table.under(&[]));
    for keys in whole.into_iter().chain([Table::Extent.under(&[SPOOL])]) {
        tables.rows::<0, ()>(keys).try_for_each(|row| tables.delete(&row?.key))?;
    }
    Ok(())
}
