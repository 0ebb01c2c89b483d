//! The disks: the one trait that all I/O goes through, and their labels, queues, health and room.
//!
//! This folder owns every descriptor and thread that touches a disk. [`Disks`] has a [`Link`] for each
//! disk that is present, the link has a [`Queue`], and the queue's threads call the [`Backend`], whose
//! [`Profile`] says how that kind of disk is best used.
//!
//! What always holds:
//! - A disk is known by its label, and every path that is opened runs through its labelled folder.
//! - Calls that may block run on the disk's own threads, so one disk cannot stall the pool.
//! - A link that is faulted or gone never recovers. The disk comes back through a new link.
//! - An idle disk has no open descriptor, so its drive can be unmounted.
//! - This process's own shortages, and damage to one file, never count against a drive.

mod advice;
mod arena;
mod backend;
pub mod bucket;
mod buffer;
pub mod cache;
mod counters;
mod diagnosis;
mod direct;
mod directory;
mod error;
pub mod features;
pub mod frame;
mod gauge;
pub mod label;
mod latency;
mod layout;
mod link;
mod profile;
mod queue;
pub mod reserve;
mod set;
mod sleep;
mod traffic;
mod turns;

pub use advice::start_reading;
pub use arena::release_idle_memory;
pub use backend::{Backend, Capacity, Machine};
pub use bucket::NetworkedMachine;
pub use buffer::Buffer;
pub use cache::Rank;
pub use counters::Counters;
pub use diagnosis::is_confined_to_file;
pub use directory::LocalMachine;
pub use error::{is_file_damage, is_out_of_room, is_own_shortage};
pub use features::{Features, UnknownFeatures};
pub use gauge::{Gauge, Mark};
pub use label::{DiskId, PoolId};
pub use latency::Pace;
pub use layout::{CACHE_FOLDER, JOURNAL_FOLDER, PAGE, SHARD_FOLDER};
pub use link::{Condition, Link, Ticket};
pub use profile::Profile;
pub use queue::{Lane, Queue};
pub use set::{Disk, Disks};
pub use traffic::Traffic;
pub use turns::Floor;
