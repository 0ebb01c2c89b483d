//! A file that holds a little room for the journal, in case something else fills the drive.

use std::io;

use super::{Backend, is_out_of_room};

const FILE: &str = "journal/reserve";
pub const RESERVE_BYTES: u64 = 512 << 10;

/// Puts the reserve in place, if it is not and there is room to spare.
pub fn restore(backend: &dyn Backend) -> io::Result<()> {
    if backend.size(FILE).is_ok() || backend.capacity()?.free_bytes < 4 * RESERVE_BYTES {
        return Ok(());
    }
    // Noise, because zeros take no room on a filesystem that compresses.
    let mut noise = vec![0; RESERVE_BYTES as usize];
    blake3::Hasher::new().finalize_xof().fill(&mut noise);
    backend.replace(FILE, &noise)
}

/// Tries a write, and once more after giving up the reserve if the drive is full.
pub fn spend_if_full(backend: &dyn Backend, write: impl Fn() -> io::Result<()>) -> io::Result<()> {
    match write() {
        Err(error) if is_out_of_room(&error) => {
            backend.remove(FILE)?;
            // Many filesystems hand out freed blocks only once the removal is durable.
            backend.sync_folder(super::JOURNAL_FOLDER)?;
            write()
        }
        written => written,
    }
}
