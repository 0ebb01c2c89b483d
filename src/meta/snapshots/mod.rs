//! The snapshots as a whole: their table, what changed between them, deleting one, and the room that they hold.
//!
//! [`eras`](super::eras) says how their records are kept. What always holds:
//! - A snapshot that is marked as being deleted is seen by nobody, and its history only shrinks.
//! - An inode that has history under a snapshot is marked as changed after that snapshot.

mod changes;
mod freeing;
mod room;
mod table;

pub use self::changes::{changed_inodes, directory_after, inodes_until};
pub use self::freeing::{Bookmark, free_some};
pub use self::room::exclusive_bytes;
pub use self::table::{Snapshot, add, all, being_deleted, holder_of, named, save};
