//! The account of the cache's files, and which of them goes next. No locks and no I/O.

use std::collections::BTreeMap;

use super::contents::Contents;
use crate::disk::layout::CACHE_FOLDER;

/// Entries on trial keep this share of the cache, so that new ones have time to prove themselves.
const TRIAL_SHARE: u64 = 8;
/// This share of the favoured files, the oldest, counts as about to go.
const FADING_SHARE: usize = 4;

/// How hard the cache holds on to an entry. Each file has entries of one rank.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// However many of these arrive, they push out little but each other.
    OnTrial,
    Favoured,
}

impl Rank {
    /// Files are numbered in the order of their making, and the lowest bit is the rank.
    pub(super) fn of(file: u32) -> Self {
        if file.is_multiple_of(2) { Self::OnTrial } else { Self::Favoured }
    }
}

pub fn path(file: u32) -> String {
    format!("{CACHE_FOLDER}/{file:08x}")
}

/// The number in a file's name. The upper half of the numbers is refused, so that a mount never runs out.
pub fn number(name: &str) -> Option<u32> {
    u32::from_str_radix(name, 16).ok().filter(|file| format!("{file:08x}") == name && *file < 1 << 31)
}

#[derive(Default)]
pub struct File {
    pub bytes: u64,
    pub entries: usize,
    /// What the file holds so far, until it is finished.
    pub unlisted: Option<Contents>,
}

#[derive(Default)]
pub struct Files {
    by_rank: [BTreeMap<u32, File>; 2],
    bytes_by_rank: [u64; 2],
    entries: usize,
    next: u32,
}

impl Files {
    pub fn bytes(&self) -> u64 {
        self.bytes_by_rank.iter().sum()
    }

    pub fn entries(&self) -> usize {
        self.entries
    }

    pub fn count(&self) -> usize {
        self.by_rank.iter().map(BTreeMap::len).sum()
    }

    pub fn has(&self, file: u32) -> bool {
        self.by_rank[Rank::of(file) as usize].contains_key(&file)
    }

    /// The file that entries of this rank are being appended to.
    pub fn open(&self, rank: Rank) -> Option<(u32, &File)> {
        let (number, file) = self.by_rank[rank as usize].last_key_value()?;
        file.unlisted.is_some().then_some((*number, file))
    }

    pub fn add(&mut self, number: u32, file: File) {
        let rank = Rank::of(number) as usize;
        self.bytes_by_rank[rank] += file.bytes;
        self.entries += file.entries;
        self.next = self.next.max((number | 1).saturating_add(1));
        self.by_rank[rank].insert(number, file);
    }

    pub fn begin(&mut self, rank: Rank) -> u32 {
        let number = self.next & !1 | rank as u32;
        self.add(number, File { unlisted: Some(Contents::new()), ..File::default() });
        number
    }

    pub fn remove(&mut self, number: u32) -> Option<File> {
        let rank = Rank::of(number) as usize;
        let file = self.by_rank[rank].remove(&number)?;
        self.bytes_by_rank[rank] -= file.bytes;
        self.entries -= file.entries;
        Some(file)
    }

    /// Changes a file's account, and tells whether the file is still there.
    pub fn update(&mut self, number: u32, change: impl FnOnce(&mut File)) -> bool {
        let Some(mut file) = self.remove(number) else { return false };
        change(&mut file);
        self.add(number, file);
        true
    }

    pub fn least_wanted(&self) -> Option<u32> {
        let [on_trial, favoured] = self.by_rank.each_ref().map(|files| files.keys().next().copied());
        let has_its_share = self.bytes_by_rank[Rank::OnTrial as usize] >= self.bytes() / TRIAL_SHARE;
        if has_its_share { on_trial.or(favoured) } else { favoured.or(on_trial) }
    }

    /// Whether a favoured file is among the next to go. Numbers stand in for positions, which would take a walk.
    pub fn is_fading(&self, file: u32) -> bool {
        let favoured = &self.by_rank[Rank::Favoured as usize];
        let (Some(oldest), Some(newest)) = (favoured.keys().next(), favoured.keys().next_back()) else {
            return false;
        };
        (file.saturating_sub(*oldest) as usize) < (newest - oldest) as usize / FADING_SHARE
    }
}
