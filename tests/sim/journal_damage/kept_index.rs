//! The index may be all that has a record, so it is not discarded for a failure that is no damage to it.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use stratusfs::crypt::Secret;
use stratusfs::meta::home::{Home, MemoryHome, Witness};
use stratusfs::meta::index::{Change, Entries, Index};
use stratusfs::pool::{Host, OpenOptions, Pool};

use super::{journal_files, new_pool, read};
use crate::drive::PAGE;
use crate::stories::{open_at_home, write};

/// A state directory that is full, or else cannot be opened for lack of descriptors.
struct Hindered {
    home: Arc<MemoryHome>,
    is_full: bool,
}

struct Unsavable(Arc<dyn Index>);

impl Index for Unsavable {
    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        self.0.get(key)
    }

    fn range(&self, range: Range<Vec<u8>>, descending: bool) -> Entries<'_> {
        self.0.range(range, descending)
    }

    fn apply(&self, changes: &mut dyn Iterator<Item = Change>) -> io::Result<()> {
        self.0.apply(changes)
    }

    fn save(&self) -> io::Result<()> {
        Err(io::Error::from_raw_os_error(libc::ENOSPC))
    }
}

impl Home for Hindered {
    fn witness(&self) -> Option<Witness> {
        self.home.witness()
    }

    fn save_witness(&self, witness: &Witness) -> io::Result<()> {
        self.home.save_witness(witness)
    }

    fn open_index(&self, key: Option<&Secret>) -> io::Result<Arc<dyn Index>> {
        match self.is_full {
            true => Ok(Arc::new(Unsavable(self.home.open_index(key)?))),
            false => Err(io::Error::from_raw_os_error(libc::EMFILE)),
        }
    }

    fn reset_index(&self, key: Option<&Secret>) -> io::Result<Arc<dyn Index>> {
        // A new index fits in the room of the old one.
        self.home.reset_index(key)
    }

    fn scratch_index(&self, key: Option<&Secret>) -> Arc<dyn Index> {
        self.home.scratch_index(key)
    }
}

fn outlives_a_mount_with(is_full: bool, cause: &str) {
    let ((machine, config), home) = (new_pool("mirror-2", 2), Arc::new(MemoryHome::default()));
    let pool = open_at_home(&machine, &config, home.clone()).unwrap();
    write(&pool, "indexed", b"acknowledged");
    write(&pool, "last", b"");
    pool.close().unwrap();
    for bay in 0..2 {
        let file = journal_files(&machine, bay).pop().unwrap();
        machine.lock().bays[bay].drive.tamper(&file, |bytes| bytes[2 * PAGE] ^= 1);
    }

    let hindered = Arc::new(Hindered { home: home.clone(), is_full });
    let host = Host { machine: Arc::new(machine.clone()), home: hindered };
    let opened = Pool::open_on(&host, &config, OpenOptions::default());
    let reason =
        opened.map_or_else(|error| error.to_string(), |pool| pool.status().read_only_reason.unwrap());

    let pool = open_at_home(&machine, &config, home).unwrap();
    assert!(pool.status().writable && read(&pool, "indexed").unwrap() == b"acknowledged");
    assert!(reason.contains(cause), "{reason}");
}

#[test]
fn it_outlives_a_full_state_directory() {
    outlives_a_mount_with(true, "No space left");
}

#[test]
fn it_outlives_a_lack_of_descriptors() {
    outlives_a_mount_with(false, "Too many open files");
}

#[test]
fn one_that_has_no_room_to_grow_is_rebuilt_if_the_journal_is_whole() {
    let ((machine, config), home) = (new_pool("mirror-2", 2), Arc::new(MemoryHome::default()));
    open_at_home(&machine, &config, home.clone()).unwrap().close().unwrap();
    let host = Host { machine: Arc::new(machine), home: Arc::new(Hindered { home, is_full: true }) };
    assert!(Pool::open_on(&host, &config, OpenOptions::default()).unwrap().status().writable);
}
