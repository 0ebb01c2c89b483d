//! Telling a bad file from a dead drive, where the error alone does not.

use std::io;

use super::backend::Backend;
use super::error::{is_file_damage, is_own_shortage};
use super::layout::{JOURNAL_FOLDER, LABEL_FILE};

/// A drive still works if its label or one of this many journal files can be read.
const JOURNAL_FILES_TRIED: usize = 4;

/// Whether the error cost one file at most: the file is absent or wrong, or it cannot be read on a drive that
/// still reads others. `backend` is a disk's labelled folder.
pub fn is_confined_to_file(backend: &dyn Backend, error: &io::Error) -> bool {
    is_file_damage(error) || !is_own_shortage(error) && !has_stopped_reading(backend)
}

/// Whether nothing on the drive reads. This reads from the medium, since a dead drive's names and sizes
/// can still come from the kernel's caches.
pub(super) fn has_stopped_reading(backend: &dyn Backend) -> bool {
    let fails = |file: &str| {
        backend.evict(file);
        backend.read(file, 0, &mut [0]).is_err_and(|error| !is_own_shortage(&error))
    };
    fails(LABEL_FILE)
        && backend.list(JOURNAL_FOLDER).map_or_else(
            |error| !is_own_shortage(&error),
            |names| {
                names.iter().take(JOURNAL_FILES_TRIED).all(|name| fails(&format!("{JOURNAL_FOLDER}/{name}")))
            },
        )
}
