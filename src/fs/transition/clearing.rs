//! Clearing away what has arrived of a stream, in small transactions that work in a full pool.

use super::staged::{Receipt, STAGED_PER_PAGE, after};
use crate::fs::error::Result;
use crate::fs::inode::{EXTENTS_PER_STEP, MAX_FILE_BYTES};
use crate::fs::tables::Tables;
use crate::meta::View;
use crate::meta::key::Table;
use crate::meta::records::SPOOL;

pub fn forget_stream(tables: &Tables) -> Result<()> {
    if tables.glance(|view| Ok(view.get::<()>(&Receipt::key())?))?.is_some() {
        tables.change(|changes| {
            changes.delete(Receipt::key());
            Ok(())
        })?;
    }
    clear_staged(tables)
}

pub fn clear_staged(tables: &Tables) -> Result<()> {
    empty_spool(tables)?;
    let mut keys = Table::Staged.under(&[]);
    loop {
        let page = tables.read(|view| {
            let page = view.scan_bytes(keys.clone(), false).take(STAGED_PER_PAGE);
            page.map(|record| Ok(record?.0)).collect::<Result<Vec<_>>>()
        })?;
        let Some(last) = page.last() else { return Ok(()) };
        keys.start = after(last);
        tables.change(|changes| {
            page.iter().for_each(|key| changes.delete(key.clone()));
            Ok(())
        })?;
    }
}

pub fn empty_spool(tables: &Tables) -> Result<()> {
    let has_bytes = |view: &View| Ok(view.extents_from(SPOOL, 0).next().transpose()?.is_some());
    let mut end = if tables.read(has_bytes)? { MAX_FILE_BYTES } else { 0 };
    while end > 0 {
        (_, end) = tables.change(|changes| Ok(changes.unmap(SPOOL, 0..end, EXTENTS_PER_STEP)?))?;
    }
    Ok(())
}
