//! The calls of a disk, on a bucket. There are no folders there: one exists as long as it holds a file.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::files::{Change, Files, Found};
use super::open::{OpenFiles, is_aside};
use super::store::{Depth, ObjectStore, Stored};
use crate::config::split_address;
use crate::disk::backend::{Backend, Capacity};
use crate::disk::buffer::Buffer;
use crate::disk::error::is_out_of_room;
use crate::disk::label::{FOLDER_PREFIX, parse_folder_name};
use crate::disk::layout::JOURNAL_FOLDER;
use crate::disk::profile::Profile;

/// More than any shard has, and less than the 5 GB that S3 takes in one PUT.
const MAX_OBJECT_BYTES: u64 = 2 << 30;

pub struct Bucket {
    files: Files,
    /// Locked before the catalogue of `files`, and never across a request.
    open: Mutex<OpenFiles>,
    device: u64,
}

/// How the names in a folder begin.
fn start_of(folder: &str) -> String {
    if folder.is_empty() { String::new() } else { format!("{folder}/") }
}

impl Bucket {
    /// The free room of a bucket that has no `size`.
    pub const UNLIMITED_BYTES: u64 = 1 << 50;

    /// `address` is a disk's, or that of the labelled folder in it.
    pub fn new(store: Arc<dyn ObjectStore>, address: &Path) -> Self {
        let (bucket, prefix) = split_address(address).unwrap_or_default();
        let (above, last) = prefix.rsplit_once('/').unwrap_or(("", prefix));
        let (disk, own_names) =
            if parse_folder_name(last).is_some() { (above, "") } else { (prefix, FOLDER_PREFIX) };
        let [a, b, c, d, e, f, g, h, ..] = *blake3::hash(format!("{bucket}/{disk}").as_bytes()).as_bytes();
        Self {
            files: Files::new(store, start_of(prefix), own_names),
            open: Mutex::default(),
            device: u64::from_le_bytes([a, b, c, d, e, f, g, h]),
        }
    }

    fn upload(&self, file: &str) -> io::Result<()> {
        let change = self.files.change(file)?;
        let Some((offset, bytes)) = self.open.lock().begin_upload(file) else { return Ok(()) };
        let stored = change.put(offset, &bytes).inspect_err(|_| self.open.lock().fail_upload(file))?;
        self.open.lock().end_upload(file, &bytes, stored == Stored::AtOnce);
        self.join(&change, file, false)
    }

    /// Joins the file's small parts, if that is due. A full store does without.
    fn join(&self, change: &Change, file: &str, is_closed: bool) -> io::Result<()> {
        let Some((offset, bytes)) = self.open.lock().take_join(file, &change.parts(), is_closed) else {
            return Ok(());
        };
        let stored = change.put(offset, &bytes);
        if !matches!(stored, Ok(Stored::AtOnce)) {
            self.open.lock().stop_keeping(file);
        }
        stored.map(drop).or_else(|error| if is_out_of_room(&error) { Ok(()) } else { Err(error) })
    }

    fn free_bytes(&self, open: &OpenFiles) -> u64 {
        let used_bytes = self.files.stored_bytes().saturating_add(open.unsent_bytes());
        self.files.store.size_limit().unwrap_or(Self::UNLIMITED_BYTES).saturating_sub(used_bytes)
    }

    /// What is in a folder, with the files and bytes that have not been uploaded yet.
    fn look_into(&self, folder: &str) -> io::Result<Found> {
        let start = start_of(folder);
        let mut found = self.files.list(&start, Depth::Shallow)?;
        let open = self.open.lock();
        for file in open.names_in(&start) {
            found.file_bytes.extend(open.unsent_len(&file).map(|len| (file[start.len()..].to_owned(), len)));
        }
        Ok(found)
    }
}

impl Backend for Bucket {
    /// An old file of this name stays in the store until the first upload takes its place.
    fn create(&self, file: &str) -> io::Result<()> {
        let _alone = self.files.change(file)?;
        self.open.lock().create(file);
        Ok(())
    }

    fn append(&self, file: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.files.load()?;
        let mut open = self.open.lock();
        let len = open.unsent_len(file).or_else(|| Some(self.files.parts(file)?.file_bytes()));
        if len.ok_or(ErrorKind::NotFound)? != offset {
            return Err(io::Error::new(ErrorKind::InvalidData, format!("something else changed {file}")));
        }
        if bytes.len() as u64 > self.free_bytes(&open) {
            return Err(io::Error::new(
                ErrorKind::StorageFull,
                "the bucket holds all that its `size` allows",
            ));
        }
        let Some(due) = open.gather(file, offset, bytes) else { return Ok(()) };
        drop(open);
        // If the store is full, it is that file's sync which must say so.
        self.upload(&due).or_else(|error| if is_out_of_room(&error) { Ok(()) } else { Err(error) })
    }

    fn read(&self, file: &str, offset: u64, into: &mut [u8]) -> io::Result<()> {
        let is_stored = |end| self.files.parts(file).is_some_and(|parts| parts.file_bytes() >= end);
        let open = self.open.lock();
        let needs_upload = open.unsent_len(file).is_some()
            && (open.is_new(file) || !is_stored(offset.saturating_add(into.len() as u64)));
        drop(open);
        if needs_upload {
            self.upload(file)?;
        }
        self.files.read(file, offset, into)
    }

    fn read_uncached(&self, file: &str, offset: u64, lens: &[usize]) -> Option<Vec<Buffer>> {
        let mut whole = Buffer::dirty(lens.iter().sum());
        self.read(file, offset, &mut whole).ok()?;
        let mut rest = &whole[..];
        lens.iter().map(|len| rest.split_off(..*len).map(Buffer::copy_of)).collect()
    }

    fn sync(&self, file: &str) -> io::Result<()> {
        if !is_aside(file) {
            self.upload(file)?;
        }
        let open = self.open.lock();
        if open.has_lost_bytes(file) {
            return Err(io::Error::new(
                ErrorKind::StorageFull,
                "the bucket had no room for some of this file",
            ));
        }
        let exists = open.unsent_len(file).is_some() || self.files.parts(file).is_some();
        if exists { Ok(()) } else { Err(ErrorKind::NotFound.into()) }
    }

    /// A file that has bytes gets its name with them, so only the empty ones are uploaded here.
    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        let mut files = self.open.lock().names_in(&start_of(folder));
        files.retain(|file| !is_aside(file));
        for file in &files {
            if self.open.lock().unsent_len(file) == Some(0) {
                self.upload(file)?;
            }
        }
        // A journal file is closed by the beginning of the next.
        if let (JOURNAL_FOLDER, [older @ .., _]) = (folder, &files[..]) {
            older.iter().try_for_each(|file| self.close(file))?;
        }
        self.files.tidy()
    }

    fn close(&self, file: &str) -> io::Result<()> {
        self.join(&self.files.change(file)?, file, true)
    }

    /// The file passes through memory. It is there already, unless it is a shard that `repair` sets aside.
    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let unsent = self.open.lock().unsent_contents(from);
        let bytes = unsent.map_or_else(|| self.read_whole(from, MAX_OBJECT_BYTES), Ok)?;
        let change = self.files.change(to)?;
        self.open.lock().forget(to);
        change.put(0, &bytes)?;
        drop(change);
        self.remove(from)
    }

    fn remove(&self, file: &str) -> io::Result<()> {
        self.remove_all(&[file.to_owned()])
    }

    fn remove_all(&self, files: &[String]) -> io::Result<()> {
        let changes = files.iter().map(|file| self.files.change(file)).collect::<io::Result<Vec<_>>>()?;
        files.iter().for_each(|file| self.open.lock().forget(file));
        self.files.remove(&changes)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let Found { file_bytes, mut folders } = self.look_into(folder)?;
        folders.retain(|name| !file_bytes.contains_key(name));
        Ok(file_bytes.into_keys().chain(folders).collect())
    }

    fn size(&self, file: &str) -> io::Result<u64> {
        let unsent_len = self.open.lock().unsent_len(file);
        unsent_len.map_or_else(|| self.files.size(file), Ok)
    }

    fn sizes_at_once(&self, folder: &str) -> io::Result<Option<BTreeMap<String, u64>>> {
        self.look_into(folder).map(|found| Some(found.file_bytes))
    }

    fn make_folder(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn remove_folder(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn capacity(&self) -> io::Result<Capacity> {
        self.files.load()?;
        let (total_bytes, free_bytes) = (self.files.store.size_limit(), self.free_bytes(&self.open.lock()));
        Ok(Capacity { total_bytes: total_bytes.unwrap_or(0), free_bytes, inodes: None, device: self.device })
    }

    fn check_present(&self) -> io::Result<()> {
        self.files.check_present()
    }

    fn profile(&self) -> &'static Profile {
        &Profile::BUCKET
    }

    fn is_instant(&self) -> bool {
        self.files.store.is_instant()
    }
}
