//! Finding keys in the tree, through a cache of checked nodes.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::file::{Address, PAGE_BYTES, SealedFile, damaged};
use super::node::Node;
use crate::meta::key::Key;

/// Roughly what the cache takes for a node beyond its bytes.
const CACHE_OVERHEAD_BYTES: u64 = 128;

#[derive(Clone)]
struct ByMemory;

impl Weighter<Address, Arc<Node>> for ByMemory {
    fn weight(&self, _: &Address, node: &Arc<Node>) -> u64 {
        node.bytes().len() as u64 + CACHE_OVERHEAD_BYTES
    }
}

pub struct Tree {
    pub file: SealedFile,
    cache: Cache<Address, Arc<Node>, ByMemory>,
    is_damaged: AtomicBool,
}

impl Tree {
    pub fn new(file: SealedFile, cache_bytes: usize) -> Self {
        let cache = Cache::with_weighter(cache_bytes / PAGE_BYTES + 1, cache_bytes as u64, ByMemory);
        Self { file, cache, is_damaged: false.into() }
    }

    /// Whether some node could not be read. The index is then of no more use.
    pub fn is_damaged(&self) -> bool {
        self.is_damaged.load(SeqCst)
    }

    pub fn load(&self, address: Address) -> io::Result<Arc<Node>> {
        if let Some(node) = self.cache.get(&address) {
            return Ok(node);
        }
        let node = self.file.read(address).and_then(Node::parse).inspect_err(|_| {
            self.is_damaged.store(true, SeqCst);
            // The next mount then rebuilds the index, even if this one does not get to.
            let _ = self.file.truncate(0);
        })?;
        let node = Arc::new(node);
        self.cache.insert(address, node.clone());
        Ok(node)
    }

    pub fn load_child(&self, branch: &Node, at: usize) -> io::Result<Arc<Node>> {
        let child = self.load(branch.child(at)?)?;
        if child.height() + 1 == branch.height() { Ok(child) } else { Err(damaged()) }
    }

    pub fn store(&self, page: u64, node: Node) -> io::Result<Address> {
        let address = self.file.write(page, node.bytes())?;
        self.cache.insert(address, Arc::new(node));
        Ok(address)
    }

    pub fn uncache(&self, address: Address) {
        self.cache.remove(&address);
    }

    pub fn get(&self, top: Option<Address>, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let Some(top) = top else { return Ok(None) };
        let mut node = self.load(top)?;
        while let Some(at) = node.count_while(|other| other <= key).checked_sub(1) {
            if node.height() == 0 {
                return Ok((node.key(at) == key).then(|| node.value(at).to_vec()));
            }
            node = self.load_child(&node, at)?;
        }
        Ok(None)
    }

    pub fn scan<'a>(&'a self, top: Option<Address>, keys: &'a Range<Key>, descending: bool) -> Scan<'a> {
        Scan { tree: self, top, keys, descending, path: Vec::new() }
    }
}

/// The entries of a range. It reads no node that lies wholly beyond the range's end.
pub struct Scan<'a> {
    tree: &'a Tree,
    /// Taken at the first step.
    top: Option<Address>,
    keys: &'a Range<Key>,
    descending: bool,
    /// The nodes from the top down, each with those of its entries that are still to be visited.
    path: Vec<(Arc<Node>, Range<usize>)>,
}

impl Scan<'_> {
    fn enter(&mut self, node: Arc<Node>) {
        let Range { start, end } = self.keys;
        let first = match node.height() {
            0 => node.count_while(|key| key < &start[..]),
            _ => node.count_while(|key| key <= &start[..]).saturating_sub(1),
        };
        let entries = first..node.count_while(|key| key < &end[..]);
        self.path.push((node, entries));
    }

    fn step(&mut self) -> io::Result<Option<(Key, Vec<u8>)>> {
        if let Some(top) = self.top.take() {
            self.enter(self.tree.load(top)?);
        }
        while let Some((node, entries)) = self.path.last_mut() {
            match if self.descending { entries.next_back() } else { entries.next() } {
                None => drop(self.path.pop()),
                Some(at) if node.height() == 0 => {
                    return Ok(Some((node.key(at).to_vec(), node.value(at).to_vec())));
                }
                Some(at) => {
                    let child = self.tree.load_child(node, at)?;
                    self.enter(child);
                }
            }
        }
        Ok(None)
    }
}

impl Iterator for Scan<'_> {
    type Item = io::Result<(Key, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.step().transpose()
    }
}
