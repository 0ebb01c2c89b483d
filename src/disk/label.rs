//! What makes a directory a disk of a pool: a folder named for both, with a label file in it.
//!
//! Because every path that we open runs through that name, a write cannot land in a bare mountpoint
//! or on a drive that has taken another's place.

use std::fmt;
use std::io;

use serde::{Deserialize, Serialize};

use super::backend::Backend;
use super::diagnosis::is_confined_to_file;
use super::error::{is_file_damage, is_own_shortage};
use super::features::{Features, UnknownFeatures};
pub use super::layout::LABEL_FILE;
use super::layout::{CACHE_FOLDER, JOURNAL_FOLDER, SHARD_FOLDER};
use super::{frame, reserve};

pub const FORMAT_VERSION: u32 = 1;
pub(super) const FOLDER_PREFIX: &str = "stratusfs-";
const MAGIC: &[u8; 8] = b"STRATLBL";
const MAX_LABEL_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PoolId(pub [u8; 16]);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DiskId(pub u32);

impl PoolId {
    pub fn random() -> io::Result<Self> {
        let mut bytes = [0; 16];
        rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty())?;
        Ok(Self(bytes))
    }

    /// A blake3 key that is bound to this pool, a purpose and some numbers.
    pub fn key(&self, purpose: &str, numbers: &[u64]) -> [u8; 32] {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&self.0).update(purpose.as_bytes());
        for number in numbers {
            hasher.update(&number.to_le_bytes());
        }
        hasher.finalize().into()
    }
}

impl fmt::Display for PoolId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

pub fn folder_name(pool: PoolId, disk: DiskId) -> String {
    format!("{FOLDER_PREFIX}{pool}-{:08x}", disk.0)
}

pub fn parse_folder_name(name: &str) -> Option<(PoolId, DiskId)> {
    let (pool, disk) = name.strip_prefix(FOLDER_PREFIX)?.split_once('-')?;
    let pool = PoolId(u128::from_str_radix(pool, 16).ok()?.to_be_bytes());
    let disk = DiskId(u32::from_str_radix(disk, 16).ok()?);
    (folder_name(pool, disk) == name).then_some((pool, disk))
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub version: u32,
    /// What a reader must understand beyond the version. The journal has the last word, and this copy
    /// lets an older release say what it lacks.
    pub features: Features,
    pub pool: PoolId,
    pub disk: DiskId,
    /// The name is for messages. It can lag behind a renaming, so the pool's record has the last word.
    pub pool_name: String,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LabelError {
    #[error("its label is damaged")]
    Damaged,
    #[error("it has format version {0}, and this program knows only {FORMAT_VERSION}; upgrade stratusfs")]
    UnknownVersion(u32),
    #[error(transparent)]
    UnknownFeatures(#[from] UnknownFeatures),
}

impl Label {
    pub fn new(pool: PoolId, disk: DiskId, pool_name: &str) -> Self {
        Self {
            version: FORMAT_VERSION,
            features: Features::default(),
            pool,
            disk,
            pool_name: pool_name.to_owned(),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let body = postcard::to_stdvec(self).expect("a label can always be encoded");
        frame::wrap(MAGIC, &body)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, LabelError> {
        let body = frame::body(MAGIC, bytes).ok_or(LabelError::Damaged)?;
        let (version, _) = postcard::take_from_bytes(body).map_err(|_| LabelError::Damaged)?;
        if version != FORMAT_VERSION {
            return Err(LabelError::UnknownVersion(version));
        }
        // The features come first, since one that is unknown may have changed the fields after them.
        let (_, features): (u32, Features) = postcard::from_bytes(body).map_err(|_| LabelError::Damaged)?;
        features.check()?;
        postcard::from_bytes(body).map_err(|_| LabelError::Damaged)
    }

    /// Reads the label in `folder`. One that names another disk than its folder does is damaged.
    pub fn read(
        backend: &dyn Backend,
        folder: &str,
        identity: (PoolId, DiskId),
    ) -> io::Result<Result<Self, LabelError>> {
        let file = if folder.is_empty() { LABEL_FILE.to_owned() } else { format!("{folder}/{LABEL_FILE}") };
        match backend.read_all(&file, MAX_LABEL_BYTES) {
            Ok(bytes) => Ok(Self::decode(&bytes).and_then(|label| {
                if (label.pool, label.disk) == identity { Ok(label) } else { Err(LabelError::Damaged) }
            })),
            Err(error) if is_file_damage(&error) => Ok(Err(LabelError::Damaged)),
            // Whether the rest of the disk can be read will show when its journal is read.
            Err(error) if !is_own_shortage(&error) && backend.list(folder).is_ok() => {
                Ok(Err(LabelError::Damaged))
            }
            Err(error) => Err(error),
        }
    }

    /// The label in a disk's own folder, or None if it is damaged. Fails on a later release's label,
    /// which must not be replaced.
    fn present(&self, backend: &dyn Backend) -> io::Result<Option<Self>> {
        match Self::read(backend, "", (self.pool, self.disk))? {
            Ok(found) => Ok(Some(found)),
            Err(LabelError::Damaged) => Ok(None),
            Err(unknown) => Err(io::Error::new(io::ErrorKind::InvalidData, unknown)),
        }
    }

    /// Writes this label in a disk's own folder, in place of one that is damaged or out of date.
    /// Features that the old label names are kept.
    pub fn restore(mut self, backend: &dyn Backend) -> io::Result<()> {
        if let Some(found) = self.present(backend)? {
            self.features.add(&found.features);
        }
        self.write(backend)
    }

    /// Adds this label's features to the label in a disk's own folder, or replaces that if it is damaged.
    /// Tells whether it was damaged.
    pub fn add_features(&self, backend: &dyn Backend) -> io::Result<bool> {
        let (outdated, was_damaged) = match self.present(backend)? {
            Some(mut found) => (found.features.add(&self.features).then_some(found), false),
            None => (Some(self.clone()), true),
        };
        outdated.map_or(Ok(()), |label| reserve::spend_if_full(backend, || label.write(backend)))?;
        Ok(was_damaged)
    }

    /// A file whose inode is corrupt cannot be replaced, and the disk then does without its label.
    fn write(&self, backend: &dyn Backend) -> io::Result<()> {
        backend.replace(LABEL_FILE, &self.encode()).or_else(|error| {
            let is_stuck = backend.size(LABEL_FILE).is_err_and(|error| is_confined_to_file(backend, &error));
            if is_stuck { Ok(()) } else { Err(error) }
        })
    }

    /// Makes the directory behind `root` a disk.
    pub fn apply_to(&self, root: &dyn Backend) -> io::Result<()> {
        let folder = folder_name(self.pool, self.disk);
        root.make_folder(&folder)?;
        root.make_folder(&format!("{folder}/{JOURNAL_FOLDER}"))?;
        root.make_folder(&format!("{folder}/{SHARD_FOLDER}"))?;
        root.replace(&format!("{folder}/{LABEL_FILE}"), &self.encode())?;
        root.sync_folder("")
    }
}

/// Deletes a labelled folder and all in it.
pub fn erase(root: &dyn Backend, folder: &str) -> io::Result<()> {
    let remove_with_files = |folder: &str| match root.list(folder) {
        Ok(files) => {
            root.remove_all(&Vec::from_iter(files.iter().map(|file| format!("{folder}/{file}"))))?;
            root.remove_folder(folder)
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error),
    };
    remove_with_files(&format!("{folder}/{CACHE_FOLDER}"))?;
    remove_with_files(&format!("{folder}/{SHARD_FOLDER}"))?;
    remove_with_files(&format!("{folder}/{JOURNAL_FOLDER}"))?;
    remove_with_files(folder)?;
    root.sync_folder("")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn label() -> Label {
        Label::new(PoolId([7; 16]), DiskId(9), "tank")
    }

    #[test]
    fn every_flipped_byte_is_noticed() {
        let bytes = label().encode();
        assert_eq!(Label::decode(&bytes), Ok(label()));
        for position in 0..bytes.len() {
            let mut flipped = bytes.clone();
            flipped[position] ^= 1;
            assert_eq!(Label::decode(&flipped), Err(LabelError::Damaged));
        }
    }

    #[test]
    fn later_formats_are_refused_by_name() {
        let newer = Label { version: 2, ..label() };
        assert_eq!(Label::decode(&newer.encode()), Err(LabelError::UnknownVersion(2)));
        let richer = Label { features: Features::from_iter(["from-the-future"]), ..label() };
        assert_eq!(Label::decode(&richer.encode()), Err(UnknownFeatures("from-the-future".into()).into()));
    }
}
