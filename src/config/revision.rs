//! Adding, removing and replacing disks in a pool's file, for the commands that do so.
//!
//! A revision is made in memory, and loaded again to see that it means what was asked for. Saving it changes
//! nothing else about the file, and a crash leaves either the old file or the new.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use rustix::fs::{Access, XattrFlags};

use super::address::is_bucket;
use super::draft::{fast_table, toml_path, toml_text};
use super::error::{ConfigError, quoted, suggest};
use super::fast::FastConfig;
use super::source::{self, Encoding};
use super::types::{CloudConfig, Config, Lines};
use super::{pool, splice};
use crate::text::escape_path;

/// Linux's limit for one extended attribute, and for the list of their names.
const MAX_XATTR_BYTES: usize = 64 << 10;

/// A pool's file with changes that are not saved yet. After an error it is as it was before the call.
pub struct Revision {
    /// What the file held when it was read.
    original: Vec<u8>,
    text: String,
    config: Config,
}

impl Revision {
    /// Begins with the file that `config` was loaded from, as that file is now.
    pub fn of(config: &Config) -> Result<Self, ConfigError> {
        let file = &config.file;
        let read = || {
            if !file.is_file() {
                return Err(ConfigError::new("this is not a regular file", "save the configuration in one"));
            }
            let original = source::read_bytes(file)?;
            let text = source::decode(&original)?;
            Ok(Self { config: pool::parse(&text, file)?, original, text })
        };
        read().map_err(|error| error.in_file(file))
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Lists a disk in `cloud`, which may be left out if there is only one. A disk that is listed there
    /// already changes nothing.
    pub fn add(&mut self, disk: &Path, cloud: Option<&str>) -> Result<(), ConfigError> {
        self.refuse_other_tier(disk, false)?;
        let (mut clouds, listed) = (lists(&self.config), self.position_of(disk));
        let names: Vec<&str> = self.config.clouds.iter().map(|cloud| cloud.name.as_str()).collect();
        let index = match (cloud, listed) {
            (Some(name), _) => names.iter().position(|known| *known == name).ok_or_else(|| {
                let remedy = format!("{}; a new one needs a [[cloud]] in the file", suggest(name, &names));
                ConfigError::new(format!("the pool has no cloud {}", quoted(name)), remedy)
            })?,
            (None, Some((index, _))) => index,
            (None, None) if names.len() == 1 => 0,
            (None, None) => {
                let remedy = format!("say which with --cloud, and {}", suggest("", &names));
                return Err(ConfigError::new("the pool has several clouds", remedy));
            }
        };
        match listed {
            Some((listed, _)) if listed == index => Ok(()),
            Some((other, _)) => Err(ConfigError::new(
                format!("{} is already in the cloud {}", escape_path(disk), quoted(names[other])),
                "to move it, edit the file and run `stratusfs apply`",
            )),
            None => {
                let written = self.spell(disk, (index, 0))?;
                clouds[index].disks.push(disk.to_owned());
                self.accept(splice::append_disk(&self.text, index, &written), &clouds)
            }
        }
    }

    /// Lists disks under `[fast]`, and writes that table if the file has none.
    pub fn add_fast(&mut self, disks: &[PathBuf]) -> Result<(), ConfigError> {
        disks.iter().try_for_each(|disk| self.refuse_other_tier(disk, true))?;
        let (mut clouds, index) = (lists(&self.config), self.config.clouds.len());
        if self.config.fast.is_none() {
            let line_end = if self.text.contains("\r\n") { "\r\n" } else { "\n" };
            let table = fast_table(Some(&FastConfig::new(disks.to_vec())))?.replace('\n', line_end);
            clouds.push(fast_list(disks));
            return self.accept(Some(self.text.trim_end_matches('\x1a').to_owned() + &table), &clouds);
        }
        let mut text = Some(self.text.clone());
        for disk in disks {
            if !clouds[index].disks.contains(disk) {
                let written = self.spell(disk, (index, 0))?;
                clouds[index].disks.push(disk.clone());
                text = text.and_then(|text| splice::append_disk(&text, index, &written));
            }
        }
        self.accept(text, &clouds)
    }

    fn refuse_other_tier(&self, disk: &Path, is_to_be_fast: bool) -> Result<(), ConfigError> {
        match self.position_of(disk).map(|(index, _)| index == self.config.clouds.len()) {
            Some(is_fast) if is_fast != is_to_be_fast => Err(ConfigError::new(
                format!("{} is already a {} disk", escape_path(disk), if is_fast { "fast" } else { "slow" }),
                "take it out with `stratusfs remove` first",
            )),
            _ => Ok(()),
        }
    }

    /// Takes out those of `disks` that are listed, and each cloud that has no others.
    pub fn remove(&mut self, disks: &[PathBuf]) -> Result<(), ConfigError> {
        let fast = self.config.fast_disks();
        if fast.iter().filter(|disk| !disks.contains(disk)).count() == 1 {
            let remedy = "remove all of them, or use `stratusfs replace` to put another disk in its place";
            return Err(ConfigError::new("one fast disk would be left, and the tier needs two", remedy));
        }
        if self.config.slow_disks().all(|disk| disks.contains(disk)) {
            let remedy = "to delete the pool, run `stratusfs destroy`";
            return Err(ConfigError::new("these are all of the pool's disks", remedy));
        }
        let (mut text, mut clouds) = (Some(self.text.clone()), lists(&self.config));
        // Going backwards keeps the positions of what is still to be removed.
        for (index, cloud) in lists(&self.config).iter().enumerate().rev() {
            if cloud.disks.iter().all(|disk| disks.contains(disk)) {
                clouds.remove(index);
                text = text.and_then(|text| splice::remove_cloud(&text, index));
                continue;
            }
            for place in (0..cloud.disks.len()).rev().filter(|place| disks.contains(&cloud.disks[*place])) {
                clouds[index].disks.remove(place);
                text = text.and_then(|text| splice::remove_disk(&text, index, place));
            }
        }
        self.accept(text, &clouds).map_err(|error| {
            ConfigError::new(
                format!("too little would be left: {}", error.cause),
                "use `stratusfs replace` to put another disk in its place, \
                 or first write a code for fewer disks in the file",
            )
        })
    }

    /// Lists `new` in the place of `old`. If the file has `new` already, it only loses `old`.
    pub fn replace(&mut self, old: &Path, new: &Path) -> Result<(), ConfigError> {
        match (self.position_of(old), self.position_of(new)) {
            _ if old == new => Ok(()),
            (_, Some(_)) => self.remove(&[old.to_owned()]),
            (None, None) => {
                Err(ConfigError::new(format!("{} is not listed", escape_path(old)), "edit the file yourself"))
            }
            (Some((cloud, place)), None) => {
                let (written, mut clouds) = (self.spell(new, (cloud, place))?, lists(&self.config));
                new.clone_into(&mut clouds[cloud].disks[place]);
                self.accept(splice::replace_disk(&self.text, cloud, place, &written), &clouds)
            }
        }
    }

    /// Whether saving would change the file.
    pub fn is_changed(&self) -> bool {
        self.bytes() != self.original
    }

    /// Fails if somebody else has changed the file since it was read.
    pub fn save(&self) -> Result<(), ConfigError> {
        self.exchange(&self.original, &self.bytes())
    }

    /// Undoes [`Revision::save`].
    pub fn revert(&self) -> Result<(), ConfigError> {
        self.exchange(&self.bytes(), &self.original)
    }

    fn bytes(&self) -> Vec<u8> {
        Encoding::of(&self.original).encode(&self.text)
    }

    fn position_of(&self, disk: &Path) -> Option<(usize, usize)> {
        let mut clouds = lists(&self.config).into_iter().enumerate();
        clouds.find_map(|(index, cloud)| Some((index, cloud.disks.iter().position(|other| other == disk)?)))
    }

    /// The TOML for a path. It is relative if the disk at `like` is written so and it lies below the file's
    /// folder, since the owner may mean to move them all together.
    fn spell(&self, disk: &Path, like: (usize, usize)) -> Result<String, ConfigError> {
        let is_relative = splice::written_disk(&self.text, like.0, like.1)
            .is_some_and(|like| !like.starts_with(['/', '~']) && !is_bucket(Path::new(&like)));
        let below = self.config.file.parent().and_then(|folder| disk.strip_prefix(folder).ok()?.to_str());
        let is_plain = |path: &&str| path.starts_with(char::is_alphanumeric) && path.trim() == *path;
        below
            .filter(|_| is_relative)
            .filter(is_plain)
            .map_or_else(|| toml_path(disk), |path| Ok(toml_text(path)))
    }

    /// Takes a new text, if it loads and has just these clouds.
    fn accept(&mut self, text: Option<String>, clouds: &[CloudConfig]) -> Result<(), ConfigError> {
        let unclear = || {
            ConfigError::new("the list of disks could not be edited", "edit it, and run `stratusfs apply`")
                .in_file(&self.config.file)
        };
        let text = text.ok_or_else(unclear)?;
        let config = pool::parse(&text, &self.config.file).map_err(ConfigError::without_place)?;
        if lists(&config) != clouds {
            return Err(unclear());
        }
        (self.text, self.config) = (text, Config { lines: Lines::default(), ..config });
        Ok(())
    }

    fn exchange(&self, expected: &[u8], new: &[u8]) -> Result<(), ConfigError> {
        let file = &self.config.file;
        match exchange(file, expected, new) {
            Ok(true) => Ok(()),
            Ok(false) => Err(ConfigError::new("the file has changed meanwhile", "run the command again")),
            Err(error) => Err(ConfigError::new(
                format!("cannot write the configuration: {error}"),
                "run this as its owner, with room in its folder and permission to write there",
            )),
        }
        .map_err(|error| error.in_file(file))
    }
}

/// The file's lists of disks, in the order by which `splice` names them: the clouds, and then the fast tier.
fn lists(config: &Config) -> Vec<CloudConfig> {
    config.clouds.iter().cloned().chain(config.fast.iter().map(|fast| fast_list(&fast.disks))).collect()
}

fn fast_list(disks: &[PathBuf]) -> CloudConfig {
    CloudConfig { name: String::new(), disks: disks.to_vec(), cost: 1, bucket: None }
}

/// Puts `new` in the place of a file, and tells whether it did: it does not if the file is no longer as
/// `expected`. `file` must be a real path, so that links to it stay links.
fn exchange(file: &Path, expected: &[u8], new: &[u8]) -> io::Result<bool> {
    if new == expected {
        return Ok(true);
    }
    // A rename would get past the mode of a file that its owner has made read-only.
    rustix::fs::access(file, Access::WRITE_OK)?;
    let (old, folder) = (fs::metadata(file)?, file.parent().unwrap_or(file));
    let mut aside = tempfile::Builder::new().prefix(".stratusfs.").tempfile_in(folder)?;
    let made = aside.as_file().metadata()?;
    if (made.uid(), made.gid()) != (old.uid(), old.gid()) {
        fchown(aside.as_file(), Some(old.uid()), Some(old.gid()))?;
    }
    copy_attributes(file, aside.as_file());
    aside.as_file().set_permissions(old.permissions())?;
    aside.write_all(new)?;
    aside.as_file().sync_all()?;

    // The lock keeps two commands from both finding the file unchanged. It is on the folder, which outlasts
    // the rename. On a filesystem without locks, the comparison alone leaves only an instant for that.
    let folder = File::open(folder)?;
    if matches!(folder.try_lock(), Err(TryLockError::WouldBlock)) || fs::read(file)? != expected {
        return Ok(false);
    }
    aside.persist(file)?;
    folder.sync_all().map(|()| true)
}

/// Copies the ACL, the security label and the other extended attributes, as far as that is allowed.
fn copy_attributes(from: &Path, to: &File) {
    let (mut names, mut value) = (vec![0; MAX_XATTR_BYTES], vec![0; MAX_XATTR_BYTES]);
    let listed = rustix::fs::listxattr(from, &mut names[..]).unwrap_or(0);
    for name in names[..listed].split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
        if let Ok(length) = rustix::fs::getxattr(from, name, &mut value[..]) {
            let _ = rustix::fs::fsetxattr(to, name, &value[..length], XattrFlags::empty());
        }
    }
}
