//! Finding a pool's disks, choosing its history, opening it, taking disks back, and reporting its state.
//!
//! [`load`] turns paths into a store that can be read, and [`verdict`] decides, without I/O, what to believe
//! and whether to write. An open [`Pool`] only joins these parts, each of which owns its state and locks:
//!
//! | Part | Owns |
//! |---|---|
//! | [`membership`] | Changes to the pool's record: offline, online, replace, apply. |
//! | [`adopt`] | Disks that go and return, and their inspections. |
//! | [`writing`] | Whether the pool is to take writes, and its first epoch. |
//! | [`logbook`] | The history, the lasting error counts, and which drive each disk is on. |
//!
//! Each part calls only those below it in the table, so locks are taken in that order too. What always holds:
//!
//! - A disk is known by its label, never by its path, and a pool by its identity.
//! - Unless the owner forces it, nothing is written while the absent disks could hold newer changes, or
//!   while the history lacks a commit that this machine has seen acknowledged.
//! - `status` asks the disks nothing, and never counts on a disk that is in doubt.
//! - No thread here works by itself. The jobs, from above, call the pool when there is something to do.

mod adopt;
mod assembly;
pub mod bills;
pub mod destroy;
pub(crate) mod draft;
mod error;
mod explain;
mod host;
pub mod import;
mod init;
pub mod keys;
mod layers;
mod load;
mod lock;
mod logbook;
mod membership;
mod mend;
mod paths;
mod probe;
pub mod repair;
pub mod report;
mod settings;
pub mod sizing;
mod status;
mod surveys;
mod tie;
pub mod tier;
mod verdict;
mod warnings;
mod watch;
mod writing;

pub use self::assembly::Pool;
pub use self::draft::{Goal, Rewriting, Widening};
pub use self::error::{Error, Result};
pub use self::host::Host;
pub use self::init::{init, init_on};
pub(crate) use self::load::load_for_rescue;
pub(crate) use self::logbook::Kind;
pub(crate) use self::membership::Replacement;
pub(crate) use self::status::reads_of;
pub use self::tie::absent_disks;
pub use self::verdict::OpenOptions;
pub(crate) use self::watch::Watch;
