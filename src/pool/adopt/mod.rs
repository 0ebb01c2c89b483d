//! Taking back disks that return, and saying what is at the paths of those that have not.
//!
//! [`Adoption`] owns what was found at each path, when each may be tried again, the watch for disks that go
//! back in time, and the inspections of disks that have joined. What always holds:
//!
//! - One round runs at a time, and none while the pool's list of disks is being changed ([`Paused`]).
//! - Nothing is written to a disk that has forked, is a clone, or belongs to another pool.
//! - A disk that joins is inspected afterwards, which finds the shards that it has lost.
//! - While every disk works and nothing is committed, a round does no I/O, so drives may sleep.

mod admit;
mod adoption;
mod findings;
mod inspect;
mod retries;
mod reverts;

pub use self::adoption::{Adoption, Paused};
pub use self::findings::Finding;
