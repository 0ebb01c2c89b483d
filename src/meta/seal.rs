//! Proof that an index's files are as they were when it was closed.
//!
//! The engine checks its tables, but not all that it reads on opening: a flipped byte in its manifest
//! or its log can hide keys or bring back old ones. So it is never shown files that have no valid seal.

use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

const FILE: &str = "seal";

/// Records the hash of a closed index's files. Nothing is synced: if a power cut loses any part, the seal does not match.
pub fn seal(folder: &Path) -> io::Result<()> {
    let mut hasher = blake3::Hasher::new();
    hash_folder(folder, &mut hasher)?;
    fs::write(folder.join(FILE), hasher.finalize().as_bytes())
}

/// Fails unless the files match their seal or the folder is empty. The seal is removed, since the files
/// are about to change.
pub fn check_and_break(folder: &Path) -> io::Result<()> {
    if fs::read_dir(folder)?.next().is_none() {
        return Ok(());
    }
    let path = folder.join(FILE);
    if !fs::metadata(&path).is_ok_and(|seal| seal.len() == blake3::OUT_LEN as u64) {
        return Err(io::Error::other("the index was not closed cleanly"));
    }
    let (sealed, mut hasher) = (fs::read(&path)?, blake3::Hasher::new());
    fs::remove_file(path)?;
    hash_folder(folder, &mut hasher)?;
    if hasher.finalize() == sealed[..] { Ok(()) } else { Err(io::Error::other("the index is damaged")) }
}

fn hash_folder(folder: &Path, hasher: &mut blake3::Hasher) -> io::Result<()> {
    let mut entries = fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()?;
    entries.sort_by_key(fs::DirEntry::file_name);
    for entry in entries {
        let found = entry.metadata()?;
        hasher.update(entry.file_name().as_bytes()).update(&[0]);
        if found.is_dir() {
            hash_folder(&entry.path(), hasher.update(b"/"))?;
        } else if found.is_file() {
            hasher
                .update(b"=")
                .update(&found.len().to_le_bytes())
                .update_reader(File::open(entry.path())?)?;
        }
    }
    hasher.update(&[0]);
    Ok(())
}
