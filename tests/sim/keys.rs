//! The keys of simulated pools. They are random keys rather than passphrases, so nothing is stretched.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use stratusfs::config::{Config, Encryption};
use stratusfs::crypt::Key;
use stratusfs::pool::keys::read_file;

/// The file of the pools' key, and that of another.
pub fn files() -> &'static [PathBuf; 2] {
    static FILES: OnceLock<[PathBuf; 2]> = OnceLock::new();
    FILES.get_or_init(|| {
        // Naming a temporary file draws from the generator that the run which gets here first has seeded.
        let seed = fastrand::get_seed();
        let files = ["a", "b"].map(|digit| {
            let folder = Path::new(env!("CARGO_TARGET_TMPDIR"));
            // Another run of the tests may be reading it.
            let (aside, file) =
                (tempfile::NamedTempFile::new_in(folder).unwrap(), folder.join(format!("{digit}.key")));
            fs::write(aside.path(), digit.repeat(64)).unwrap();
            aside.persist(&file).unwrap();
            file
        });
        fastrand::seed(seed);
        files
    })
}

pub fn key(number: usize) -> Arc<Key> {
    read_file(&files()[number]).unwrap()
}

pub fn with_key(config: &Config, number: usize) -> Config {
    Config { encryption: Some(Encryption { key_file: Some(files()[number].clone()) }), ..config.clone() }
}

/// How `apply --key-file` opens a pool: whether it is encrypted or not.
pub fn either_way(config: &Config) -> Config {
    Config { is_being_applied: true, ..with_key(config, 0) }
}
