//! The index's file: the one place where its bytes are sealed on their way out and checked on their way in.
//!
//! The first two pages hold the two latest roots. Everything else is a *block* of one or more pages,
//! which can be read only through the [`Address`] that writing it returned.
//!
//! With a key, every block and root is encrypted whole, and its seal needs that key.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};

use serde::{Deserialize, Serialize};

use crate::crypt::{BlockKey, Secret};
use crate::disk::frame;
use crate::meta::encoding::encode;

pub const PAGE_BYTES: usize = 4096;
pub const ROOT_PAGES: u64 = 2;
/// More than the longest value, and than the map of pages of an index of 8 TiB.
const MAX_BLOCK_BYTES: usize = 256 << 20;
/// An index in any other layout is rebuilt, so changing the layout takes only a new number here.
const MAGIC: &[u8] = b"stratusfs index 1";
/// A root fits in one sector.
const ROOT_BYTES: usize = 256;
const SEALED_MAGIC: &[u8] = b"stratusfs sealed index 1";

/// A file, or a simulation of one.
pub trait Storage: Send + Sync {
    fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()>;
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    fn truncate(&self, len: u64) -> io::Result<()>;
}

impl Storage for File {
    fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(bytes, offset)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        if self.metadata()?.nlink() == 0 {
            return Err(io::Error::new(io::ErrorKind::NotFound, "the index has been deleted"));
        }
        self.sync_data()
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.set_len(len)
    }
}

pub fn damaged() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the index is damaged")
}

type Seal = [u8; 16];

fn plain_seal(bytes: &[u8]) -> Seal {
    let hash = blake3::hash(bytes);
    std::array::from_fn(|at| hash.as_bytes()[at])
}

/// Where a block is, and what must be found there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Address {
    seal: Seal,
    pub page: u64,
    len: u32,
}

impl Address {
    pub fn pages(self) -> u64 {
        pages_for(self.len as usize)
    }
}

/// Fills the last page, since the kernel would otherwise have to read it first.
fn padded(bytes: &[u8]) -> Vec<u8> {
    let mut padded = vec![0; bytes.len().next_multiple_of(PAGE_BYTES)];
    padded[..bytes.len()].copy_from_slice(bytes);
    padded
}

pub fn pages_for(bytes: usize) -> u64 {
    bytes.div_ceil(PAGE_BYTES) as u64
}

/// What one save has left.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Root {
    /// Counts the saves.
    pub generation: u64,
    /// The tree's top node, unless there are no keys.
    pub top: Option<Address>,
    /// The map of the pages that are in use.
    pub room: Address,
}

pub struct SealedFile {
    storage: Box<dyn Storage>,
    key: Option<BlockKey>,
}

impl SealedFile {
    pub fn new(storage: Box<dyn Storage>, key: Option<&Secret>) -> Self {
        Self { storage, key: key.map(BlockKey::new) }
    }

    pub fn read(&self, address: Address) -> io::Result<Vec<u8>> {
        let len = Some(address.len as usize).filter(|len| *len <= MAX_BLOCK_BYTES).ok_or_else(damaged)?;
        let mut bytes = vec![0; len];
        self.storage.read(address.page.saturating_mul(PAGE_BYTES as u64), &mut bytes)?;
        let is_sound = match &self.key {
            Some(key) => key.open(address.page, &address.seal, &mut bytes),
            None => plain_seal(&bytes) == address.seal,
        };
        if is_sound { Ok(bytes) } else { Err(damaged()) }
    }

    pub fn write(&self, page: u64, bytes: &[u8]) -> io::Result<Address> {
        if bytes.len() > MAX_BLOCK_BYTES {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let mut padded = padded(bytes);
        let seal = self
            .key
            .as_ref()
            .map_or_else(|| plain_seal(bytes), |key| key.seal(page, &mut padded[..bytes.len()]));
        self.storage.write(page * PAGE_BYTES as u64, &padded)?;
        Ok(Address { seal, page, len: bytes.len() as u32 })
    }

    fn wrap_root(&self, page: u64, mut body: Vec<u8>) -> Vec<u8> {
        let Some(key) = &self.key else { return frame::wrap(MAGIC, &body) };
        let seal = key.seal(page, &mut body);
        [SEALED_MAGIC, &seal, &body].concat()
    }

    fn unwrap_root(&self, page: u64, stored: &[u8]) -> Option<Vec<u8>> {
        let Some(key) = &self.key else { return Some(frame::body(MAGIC, stored)?.to_vec()) };
        let (seal, body) = stored.strip_prefix(SEALED_MAGIC)?.split_first_chunk()?;
        let mut body = body.get(..ROOT_BYTES)?.to_vec();
        key.open(page, seal, &mut body).then_some(body)
    }

    /// The latest root that is sound. An older one is as safe to use: what it points at is either still
    /// there, or fails its check.
    pub fn read_root(&self) -> Option<Root> {
        let read = |page| {
            let mut bytes = vec![0; MAGIC.len() + frame::HASH_BYTES + ROOT_BYTES];
            self.storage.read(page * PAGE_BYTES as u64, &mut bytes).ok()?;
            postcard::from_bytes::<Root>(&self.unwrap_root(page, &bytes)?).ok()
        };
        (0..ROOT_PAGES).filter_map(read).max_by_key(|root| root.generation)
    }

    /// Makes the blocks durable, and then the root that points at them.
    pub fn write_root(&self, root: &Root) -> io::Result<()> {
        let mut body = encode(root);
        body.resize(ROOT_BYTES, 0);
        self.storage.sync()?;
        let page = root.generation % ROOT_PAGES;
        self.storage.write(page * PAGE_BYTES as u64, &padded(&self.wrap_root(page, body)))?;
        self.storage.sync()
    }

    pub fn truncate(&self, pages: u64) -> io::Result<()> {
        self.storage.truncate(pages * PAGE_BYTES as u64)
    }
}
