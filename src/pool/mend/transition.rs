//! Giving up a restore or a receive that was under way. Its records may have gaps, so it cannot go on.
//!
//! A tree that it has left halfway is mended like any other, and the owner can restore or receive again.

use super::tables::Tables;
use crate::meta::Result;
use crate::meta::key::Table;
use crate::meta::records::SPOOL;

/// Call this once the extents have been restored from their references.
pub fn give_up_transition(tables: Tables) -> Result<()> {
    let whole = [Table::Transition, Table::Receipt, Table::Staged].map(|table| table.under(&[]));
    for keys in whole.into_iter().chain([Table::Extent.under(&[SPOOL])]) {
        tables.rows::<0, ()>(keys).try_for_each(|row| tables.delete(&row?.key))?;
    }
    Ok(())
}
