//! The files below one prefix, as objects, and what is known of them.
//!
//! The catalogue follows this process's own changes, and each listing corrects it. A listing has no say about
//! a file that was changed while it ran.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::ops::Bound::{Included, Unbounded};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::parts::{Parts, object_name, parse_object_name};
use super::store::{Depth, ObjectStore, Stored};
use crate::disk::error::{is_file_damage, is_out_of_room};
use crate::disk::queue::note_progress;

/// A call that waits for another's upload shows this often that it has not hung. The upload has its own limits.
const SIGN_OF_LIFE_EVERY: Duration = Duration::from_millis(100);

#[derive(Default)]
struct Catalogue {
    files: BTreeMap<String, Parts>,
    stored_bytes: u64,
    /// Everything has been listed once.
    is_whole: bool,
    /// The files with superseded parts, which a crash has left.
    untidy: BTreeSet<String>,
    changing: BTreeSet<String>,
    /// The count of changes, and what it was after each file's last. That is kept while any listing runs.
    changes: u64,
    changed_at: BTreeMap<String, u64>,
    listings: usize,
    /// The prefix was found to hold something, and nothing has been missed since.
    is_known_present: bool,
    failure: Option<(ErrorKind, String)>,
}

impl Catalogue {
    fn edit(&mut self, file: &str, edit: impl FnOnce(&mut Parts)) {
        let mut parts = self.files.remove(file).unwrap_or_default();
        self.stored_bytes = self.stored_bytes.saturating_sub(parts.stored_bytes());
        edit(&mut parts);
        self.stored_bytes = self.stored_bytes.saturating_add(parts.stored_bytes());
        if parts.offsets().next().is_some() {
            self.files.insert(file.to_owned(), parts);
        }
    }

    fn below<'a>(&'a self, start: &'a str, depth: Depth) -> impl Iterator<Item = (&'a String, &'a Parts)> {
        let later = self.files.range::<str, _>((Included(start), Unbounded));
        let below = later.take_while(move |(file, _)| file.starts_with(start));
        below.filter(move |(file, _)| depth == Depth::Deep || !file[start.len()..].contains('/'))
    }

    /// Takes in a listing of `start` that began when there had been so many `changes`.
    fn correct(&mut self, start: &str, depth: Depth, changes: u64, mut found: BTreeMap<String, Parts>) {
        self.is_known_present &= !found.is_empty();
        for (file, _) in self.below(start, depth) {
            found.entry(file.clone()).or_default();
        }
        for (file, parts) in found {
            if !self.changing.contains(&file) && self.changed_at.get(&file).is_none_or(|at| *at <= changes) {
                self.untidy.extend((!parts.superseded().is_empty()).then(|| file.clone()));
                self.edit(&file, |known| *known = parts);
            }
        }
    }
}

/// The result of a listing. Names are without the beginning that was asked for.
pub struct Found {
    pub file_bytes: BTreeMap<String, u64>,
    pub folders: Vec<String>,
}

pub struct Files {
    pub store: Arc<dyn ObjectStore>,
    /// Empty, or ends with a slash.
    prefix: String,
    /// How the names of our own files begin. Other programs may have any number of objects beside them.
    own_names: &'static str,
    catalogue: Mutex<Catalogue>,
    change_ended: Condvar,
}

impl Files {
    pub fn new(store: Arc<dyn ObjectStore>, prefix: String, own_names: &'static str) -> Self {
        Self { store, prefix, own_names, catalogue: Mutex::default(), change_ended: Condvar::new() }
    }

    /// Fails as the store did, once it has.
    fn check_alive(&self) -> io::Result<()> {
        let failure = self.catalogue.lock().failure.clone();
        failure.map_or(Ok(()), |(kind, message)| Err(io::Error::new(kind, message)))
    }

    fn ask<T>(&self, request: impl FnOnce(&dyn ObjectStore) -> io::Result<T>) -> io::Result<T> {
        self.check_alive()?;
        request(&*self.store).inspect_err(|error| {
            if !is_file_damage(error) && !is_out_of_room(error) {
                self.catalogue.lock().failure.get_or_insert((error.kind(), error.to_string()));
            }
        })
    }

    fn key(&self, file: &str, offset: u64) -> String {
        self.prefix.clone() + &object_name(file, offset)
    }

    /// Asks the store for the files whose names begin with `start`.
    pub fn list(&self, start: &str, depth: Depth) -> io::Result<Found> {
        let changes = {
            let mut catalogue = self.catalogue.lock();
            catalogue.listings += 1;
            catalogue.changes
        };
        let whole_start = self.prefix.clone() + start;
        let listed = self.ask(|store| store.list(&whole_start, depth));
        let mut catalogue = self.catalogue.lock();
        let found = listed.map(|listing| {
            let mut files = BTreeMap::<_, Parts>::new();
            // Some tools mark a folder by an object whose key ends with a slash.
            for (key, len) in listing.objects.iter().filter(|(key, _)| !key.ends_with('/')) {
                let (file, offset) = parse_object_name(key.strip_prefix(&self.prefix).unwrap_or_default());
                if file.starts_with(start) {
                    files.entry(file.to_owned()).or_default().insert(offset, *len);
                }
            }
            catalogue.correct(start, depth, changes, files);
            let name =
                |folder: &String| Some(folder.strip_prefix(&whole_start)?.strip_suffix('/')?.to_owned());
            let length =
                |(file, parts): (&String, &Parts)| (file[start.len()..].to_owned(), parts.file_bytes());
            Found {
                file_bytes: catalogue.below(start, depth).map(length).collect(),
                folders: listing.folders.iter().filter_map(name).collect(),
            }
        });
        catalogue.listings -= 1;
        if catalogue.listings == 0 {
            catalogue.changed_at.clear();
        }
        found
    }

    /// Lists everything, unless that has been done. Changes and the count of bytes rest on it.
    pub fn load(&self) -> io::Result<()> {
        if !self.catalogue.lock().is_whole {
            self.list(self.own_names, Depth::Deep)?;
            self.catalogue.lock().is_whole = true;
        }
        self.check_alive()
    }

    /// Asks the store only after something has been missed.
    pub fn check_present(&self) -> io::Result<()> {
        if !self.catalogue.lock().is_known_present {
            let found = self.list("", Depth::Shallow)?;
            if found.file_bytes.is_empty() && found.folders.is_empty() {
                return Err(io::Error::new(ErrorKind::NotFound, "the bucket has nothing below this prefix"));
            }
            self.catalogue.lock().is_known_present = true;
        }
        self.check_alive()
    }

    pub fn stored_bytes(&self) -> u64 {
        self.catalogue.lock().stored_bytes
    }

    /// What is known of a file, with no request.
    pub fn parts(&self, file: &str) -> Option<Parts> {
        self.catalogue.lock().files.get(file).cloned()
    }

    pub fn size(&self, file: &str) -> io::Result<u64> {
        self.list(file, Depth::Shallow)?.file_bytes.get("").copied().ok_or_else(|| ErrorKind::NotFound.into())
    }

    /// The parts may have been joined or lost since they were listed, so a miss is followed by a fresh look.
    pub fn read(&self, file: &str, offset: u64, into: &mut [u8]) -> io::Result<()> {
        match self.read_as_listed(file, offset, into) {
            Err(error) if is_file_damage(&error) => {
                self.size(file)?;
                self.read_as_listed(file, offset, into)
            }
            read => read,
        }
    }

    fn read_as_listed(&self, file: &str, mut offset: u64, mut into: &mut [u8]) -> io::Result<()> {
        for part in self.parts(file).ok_or(ErrorKind::NotFound)?.live() {
            if part.contains(&offset) && !into.is_empty() {
                let len = (part.end - offset).min(into.len() as u64);
                let (piece, rest) = into.split_at_mut(len as usize);
                self.ask(|store| store.get(&self.key(file, part.start), offset - part.start, piece))?;
                (offset, into) = (offset + len, rest);
            }
        }
        if into.is_empty() { Ok(()) } else { Err(ErrorKind::UnexpectedEof.into()) }
    }

    /// Waits until nothing else changes the file.
    pub fn change<'a>(&'a self, file: &'a str) -> io::Result<Change<'a>> {
        self.load()?;
        let mut catalogue = self.catalogue.lock();
        while !catalogue.changing.insert(file.to_owned()) {
            self.change_ended.wait_for(&mut catalogue, SIGN_OF_LIFE_EVERY);
            note_progress();
        }
        Ok(Change { files: self, file })
    }

    /// Deletes files, with their requests side by side.
    pub fn remove(&self, changes: &[Change]) -> io::Result<()> {
        let keys_of = |change: &Change| {
            Vec::from_iter(change.parts().offsets().map(|offset| self.key(change.file, offset)))
        };
        let keys = Vec::from_iter(changes.iter().flat_map(keys_of));
        if !keys.is_empty() {
            self.ask(|store| store.delete(&keys))?;
        }
        let mut catalogue = self.catalogue.lock();
        changes.iter().for_each(|change| catalogue.edit(change.file, |parts| *parts = Parts::default()));
        Ok(())
    }

    /// Deletes the superseded parts that listings have found.
    pub fn tidy(&self) -> io::Result<()> {
        let untidy = std::mem::take(&mut self.catalogue.lock().untidy);
        untidy.iter().try_for_each(|file| self.change(file)?.delete_superseded())
    }
}

/// The sole right to change one file's objects.
pub struct Change<'a> {
    files: &'a Files,
    file: &'a str,
}

impl Change<'_> {
    pub fn parts(&self) -> Parts {
        self.files.parts(self.file).unwrap_or_default()
    }

    /// Makes `bytes` all that the file has from `offset` on, which must be where a part begins or the file ends.
    pub fn put(&self, offset: u64, bytes: &[u8]) -> io::Result<Stored> {
        let (files, end) = (self.files, offset + bytes.len() as u64);
        // These go first, or after a crash they would pass for the continuation of the new bytes.
        self.delete(&Vec::from_iter(
            self.parts().offsets().filter(|other| *other >= end && *other != offset),
        ))?;
        let stored = files.ask(|store| store.put(&files.key(self.file, offset), bytes))?;
        files.catalogue.lock().edit(self.file, |parts| parts.insert(offset, bytes.len() as u64));
        self.delete_superseded().map(|()| stored)
    }

    fn delete_superseded(&self) -> io::Result<()> {
        self.delete(&self.parts().superseded())
    }

    fn delete(&self, offsets: &[u64]) -> io::Result<()> {
        if !offsets.is_empty() {
            let keys = Vec::from_iter(offsets.iter().map(|offset| self.files.key(self.file, *offset)));
            self.files.ask(|store| store.delete(&keys))?;
            self.files.catalogue.lock().edit(self.file, |parts| parts.remove(offsets));
        }
        Ok(())
    }
}

impl Drop for Change<'_> {
    fn drop(&mut self) {
        let catalogue = &mut *self.files.catalogue.lock();
        catalogue.changing.remove(self.file);
        catalogue.changes += 1;
        if catalogue.listings > 0 {
            catalogue.changed_at.insert(self.file.to_owned(), catalogue.changes);
        }
        self.files.change_ended.notify_all();
    }
}
