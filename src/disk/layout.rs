//! The names and sizes that every disk's labelled folder has in common.

/// A page that holds committed bytes is never written again, so everything is padded to this.
pub const PAGE: u64 = 4096;

pub const LABEL_FILE: &str = "label";
pub const JOURNAL_FOLDER: &str = "journal";
pub const SHARD_FOLDER: &str = "shards";
/// Only a fast disk has this one.
pub const CACHE_FOLDER: &str = "cache";
