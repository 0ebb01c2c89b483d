//! What `absorb` never touches: the folders and files that this pool, or any other, lives in.

use std::collections::BTreeSet;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::{fs, io};

use rustix::fs::{CWD, OFlags};

use super::facts::{Facts, Identity};
use super::place::{names_in, open_below};
use crate::config::{self, Config};
use crate::disk::label::parse_folder_name;
use crate::pool::Pool;

#[derive(Default)]
pub struct Spared {
    /// These stay, with all that is in them.
    whole: BTreeSet<Identity>,
    /// A disk's own folder stays, but it may hold the owner's files beside the pool's labelled folder.
    disks: BTreeSet<Identity>,
    /// The directories on the way to any of these, and the disks' folders.
    ways: BTreeSet<Identity>,
}

fn identity(path: &Path) -> Option<Identity> {
    Some(Facts::at(CWD, path.canonicalize().ok()?).ok()?.identity)
}

/// Whether this is the name of a folder that some pool has made on a disk.
fn is_pools_name(name: &[u8]) -> bool {
    str::from_utf8(name).is_ok_and(|name| parse_folder_name(name).is_some())
}

/// Recognises the state directory of a pool whose configuration we do not know.
pub fn is_a_state_directory(directory: &OwnedFd) -> bool {
    ["lock", "epoch", "configuration"].into_iter().all(|name| Facts::at(directory, name).is_ok())
}

impl Spared {
    pub fn find(pool: &Pool, config: &Config) -> Self {
        let mut spared = Self::default();
        spared.add_configured(config);
        for folder in config::folders() {
            spared.add(&folder);
            let files = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
            let files = files.filter(|file| file.extension().is_some_and(|extension| extension == "toml"));
            files
                .filter_map(|file| config::load(file.to_str()?).ok())
                .for_each(|other| spared.add_configured(&other));
        }
        // The pool's record also knows the disks that were added since the configuration was loaded.
        pool.disk_paths(&pool.store.segments.shape().record).values().for_each(|disk| spared.add_disk(disk));
        spared
    }

    fn add_configured(&mut self, config: &Config) {
        let hook = config.on_change.iter().flatten().map(Path::new).filter(|word| word.is_absolute());
        hook.filter(|word| word.is_file()).for_each(|program| self.add(program));
        self.add(&config.file);
        self.add(&config.mountpoint);
        self.add_with_subfolders(&config.state_dir);
        config.disks().for_each(|disk| self.add_disk(disk));
    }

    fn add(&mut self, path: &Path) {
        self.whole.extend(identity(path));
        self.add_way_to(path);
    }

    /// The subfolders are known by themselves too, since a bind mount shows one without its parent.
    fn add_with_subfolders(&mut self, path: &Path) {
        self.add(path);
        let entries = fs::read_dir(path).into_iter().flatten().flatten().map(|entry| entry.path());
        self.whole.extend(entries.filter(|entry| entry.is_dir()).filter_map(|folder| identity(&folder)));
    }

    fn add_disk(&mut self, disk: &Path) {
        if identity(disk).is_some_and(|identity| self.disks.insert(identity)) {
            let entries = fs::read_dir(disk).into_iter().flatten().flatten();
            let labelled = entries.filter(|entry| is_pools_name(entry.file_name().as_encoded_bytes()));
            labelled.for_each(|entry| self.add_with_subfolders(&entry.path()));
        }
        self.add_way_to(disk);
    }

    /// Without the symbolic links on the way, the pool would not find what is at `path`.
    fn add_way_to(&mut self, path: &Path) {
        for step in path.ancestors() {
            self.ways.extend(identity(step));
            let (Ok(target), Ok(link)) = (fs::read_link(step), Facts::at(CWD, step)) else { continue };
            if self.whole.insert(link.identity) {
                self.add_way_to(&step.with_file_name(target));
            }
        }
    }

    pub fn includes(&self, name: &[u8], identity: Identity) -> bool {
        self.whole.contains(&identity) || is_pools_name(name)
    }

    /// Whether this name in `directory` is spared, or leads to nothing but what is.
    pub fn covers(&self, directory: &OwnedFd, name: &[u8], facts: &Facts) -> bool {
        let leads_to_nothing_else = || {
            let inner = open_below(directory, name, OFlags::DIRECTORY)?;
            for name in names_in(&inner)? {
                let name = name?;
                if !self.covers(&inner, &name, &Facts::at(&inner, &name[..])?) {
                    return Ok(false);
                }
            }
            io::Result::Ok(true)
        };
        self.includes(name, facts.identity)
            || self.ways.contains(&facts.identity) && leads_to_nothing_else().unwrap_or(false)
    }

    pub fn is_disk(&self, identity: Identity) -> bool {
        self.disks.contains(&identity)
    }
}
