//! What has happened to a pool and its disks: the history, the lasting error counts, and which drive is which.
//!
//! All of it is small and held in memory. It is kept in the journal, so it outlives the state directory.
//!
//! What always holds:
//! - The history is bounded, and events of one kind about one disk push out only each other.
//! - Nothing is handed to the journal unless the pool is writable and has room for a new name. Until then
//!   it waits in memory.
//! - These records are no user's changes, so no `fsync` or unmount fails for their sake.

mod book;
mod events;
mod tally;

pub use self::book::{Logbook, Sighting};
pub use self::events::Kind;
