//! Where a command finds the key: on its command line, in the configuration, among systemd's credentials, or
//! by asking.
//!
//! Any command may come to open a pool, some of them several times. So, as with the log, there is one key and
//! one way of asking for the whole process.

use std::env;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use crate::config::Config;
use crate::crypt::Key;
use crate::meta::journal::survey::KeySource;
use crate::text::{escape, escape_path};

/// The name of the systemd credential that is taken for the key.
const CREDENTIAL: &str = "stratusfs.key";

pub const LOST_KEY: &str = "a lost key is a lost pool: without one of its keys, nobody can read any file; keep a copy of the key in another place";

/// Shows the question, and returns the passphrase. None if there is nobody to ask.
pub type Asker = fn(&str) -> Option<Result<Key, String>>;

/// The key that the user gave or typed, and the file that it came from.
static GIVEN: Mutex<Option<(Arc<Key>, Option<PathBuf>)>> = Mutex::new(None);
static ASKER: Mutex<Option<Asker>> = Mutex::new(None);

/// Makes this the key of every pool that this process opens, whatever a configuration names.
pub fn give(key: Arc<Key>, file: Option<PathBuf>) {
    *GIVEN.lock() = Some((key, file));
}

pub fn given() -> Option<Arc<Key>> {
    GIVEN.lock().as_ref().map(|(key, _)| key.clone())
}

pub fn given_file() -> Option<PathBuf> {
    GIVEN.lock().as_ref()?.1.clone()
}

pub fn ask_with(asker: Asker) {
    *ASKER.lock() = Some(asker);
}

/// Wipes the key, and asks for no other. An open pool needs only its master keys.
pub fn forget() {
    (*GIVEN.lock(), *ASKER.lock()) = (None, None);
}

pub fn read_file(path: &Path) -> Result<Arc<Key>, String> {
    File::open(path).and_then(|mut file| Key::read(&mut file)).map(Arc::new).map_err(|error| {
        format!(
            "the key file {} cannot be used: {error}; nothing was changed; put the key there, or name another",
            escape_path(path)
        )
    })
}

fn credentials() -> Option<PathBuf> {
    env::var_os("CREDENTIALS_DIRECTORY").map(PathBuf::from)
}

/// The file that has the pool's key, unless that is a passphrase to be asked for.
pub fn file_for(config: &Config) -> Option<PathBuf> {
    let credential = || Some(credentials()?.join(CREDENTIAL)).filter(|file| file.exists());
    config.encryption.as_ref()?.key_file.clone().or_else(credential)
}

/// The first key of a pool that is to be encrypted: the one that its next mount will look for.
pub fn first_key(config: &Config) -> Result<Arc<Key>, String> {
    match (file_for(config), given()) {
        (Some(file), _) if !file.exists() => {
            let file = escape_path(&file);
            Err(format!("the key file {file} does not exist; make it with: stratusfs key generate {file}"))
        }
        (Some(file), _) => read_file(&file),
        (None, given) => given.ok_or_else(|| {
            "[encryption] has no `key_file`, and no passphrase was given; set that, \
             or run `stratusfs init` or `stratusfs apply` from a terminal, or with --key-file"
                .into()
        }),
    }
}

/// A warning if other users can read a key file. systemd guards its credentials by their folder.
pub fn exposure_of(file: &Path) -> Option<String> {
    let found =
        file.metadata().ok().filter(|_| credentials().is_none_or(|folder| !file.starts_with(folder)))?;
    let shown = escape_path(file);
    (found.is_file() && found.mode() & 0o044 != 0)
        .then(|| format!("other users can read the key file {shown}; run: chmod 600 {shown}"))
}

/// What is unsafe about the place of the configured key file.
pub fn warnings_for(config: &Config) -> Vec<String> {
    let Some(file) = file_for(config) else { return Vec::new() };
    let is_on_a_disk = config.disks().any(|disk| file.starts_with(disk));
    let beside_the_data = is_on_a_disk.then(|| {
        format!(
            "the key file {} is on one of the pool's disks, so whoever gets that can read the pool; move it",
            escape_path(&file)
        )
    });
    exposure_of(&file).into_iter().chain(beside_the_data).collect()
}

/// The key for one opening of a pool. It is read or asked for once, when it is first needed.
pub struct Holder {
    name: Option<String>,
    file: Option<PathBuf>,
    is_configured: bool,
    is_being_applied: bool,
    key: OnceLock<Result<Arc<Key>, String>>,
}

impl Holder {
    /// With no configuration, only a key that has been given is used.
    pub fn of(config: Option<&Config>) -> Self {
        Self {
            name: config.map(|config| escape(config.name.as_bytes())),
            file: config.and_then(file_for),
            is_configured: config.is_some_and(|config| config.encryption.is_some()),
            is_being_applied: config.is_some_and(|config| config.is_being_applied),
            key: OnceLock::new(),
        }
    }

    fn find(&self) -> Result<Arc<Key>, String> {
        let name = match (given(), &self.file, &self.name) {
            (.., Some(_)) if !self.is_configured && !self.is_being_applied => {
                return Err("the pool is encrypted, and its configuration has no [encryption]; add that, \
                            or run `stratusfs apply --key-file FILE` to decrypt the pool"
                    .into());
            }
            (Some(key), ..) => return Ok(key),
            (None, Some(file), _) => return read_file(file),
            (None, None, Some(name)) => name,
            (None, None, None) => return Err("the pool is encrypted; give its key with --key-file".into()),
        };
        let asker = *ASKER.lock();
        let asked = asker.and_then(|ask| ask(&format!("Passphrase for the pool {name}:"))).ok_or_else(|| {
            format!(
                "the pool {name} is encrypted, and its key is missing; \
                 give it with --key-file, or mount the pool from a terminal to type its passphrase"
            )
        });
        asked?.map(Arc::new).inspect(|key| give(key.clone(), None))
    }
}

impl KeySource for Holder {
    fn key(&self) -> Result<Arc<Key>, String> {
        self.key.get_or_init(|| self.find()).clone()
    }

    fn describe(&self) -> String {
        let file = if given().is_some() { given_file() } else { self.file.clone() };
        file.map_or("the key or passphrase that was given".into(), |file| {
            format!("the key in {}", escape_path(&file))
        })
    }

    fn demands_seal(&self) -> bool {
        !self.is_being_applied && (self.is_configured || given().is_some())
    }
}
