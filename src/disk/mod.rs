//! Backing directories: the one trait that all I/O goes through, labels, queues and health.

mod arena;
mod backend;
mod buffer;
mod direct;
mod directory;
mod features;
pub mod frame;
mod gauge;
pub mod label;
mod latency;
mod link;
mod queue;
pub mod reserve;
mod set;

pub use arena::release_idle_memory;
pub use backend::{Backend, Capacity, Machine};
pub use buffer::Buffer;
pub use directory::LocalMachine;
pub use features::{Features, UnknownFeatures};
pub use gauge::Gauge;
pub use label::{DiskId, PoolId};
pub use latency::{NOTICEABLE, Pace};
pub use link::{
    Condition, Link, Ticket, is_confined_to_file, is_file_damage, is_out_of_room, is_own_shortage,
};
pub use queue::{Lane, Queue};
pub use set::{Counters, Disk, Disks};

/// A page that holds committed bytes is never written again, so everything is padded to this.
pub const PAGE: u64 = 4096;

/// The folders below a disk's labelled folder.
pub const JOURNAL_FOLDER: &str = "journal";
pub const SHARD_FOLDER: &str = "shards";
