//! A prefix in an object store as a disk.
//!
//! A [`Bucket`] is the backend: it gathers appends in memory, and uploads them at a sync. Below it, `files`
//! keeps files as objects, and an [`ObjectStore`] makes the requests, by way of `s3` or in a simulation.
//!
//! What always holds:
//! - Each upload is one PUT, so it happens whole or not at all, and a crash leaves no unfinished one.
//! - An object is replaced only by one that begins with the same bytes, unless its whole file is replaced.
//! - A failure that outlasts the retries ends the backend's life. So an outage faults the disk, and never
//!   passes for an absent file or a bad block.
//! - A request is made only for a call that needs it. Presence and room are answered from memory.

mod backend;
mod files;
mod machine;
mod open;
mod parts;
mod s3;
mod store;

pub use backend::Bucket;
pub use machine::NetworkedMachine;
pub use store::{Depth, Listing, ObjectStore, Stored};
