//! Reading the journal off the disks.
//!
//! This folder owns finding out what each disk has, choosing the history to go on from, and putting
//! that history's files together. It never writes. It uses only sound records, from whichever disk has
//! them, and it never takes a disk that could not be asked for one that lacks a record.

mod assembly;
pub mod choice;
mod copy;
mod disk;
mod seals;

pub use self::assembly::{Assembled, assemble, is_whole, sources};
pub(super) use self::copy::FileCopy;
pub(super) use self::disk::file_sizes;
pub use self::disk::{Head, Survey, Surveying};
pub use self::seals::{KeySource, Lockout, Seals};
