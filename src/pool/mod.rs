//! Finding a pool's disks, choosing its history, opening it, taking disks back, and reporting its state.

mod adopt;
mod assembly;
mod change;
mod disk_admin;
pub(crate) mod draft;
mod error;
mod explain;
mod init;
mod load;
mod lock;
mod open;
mod paths;
mod probe;
pub mod repair;
pub mod report;
mod reverts;
mod status;
mod watch;

pub use self::assembly::Pool;
pub use self::error::{Error, Result};
pub use self::init::{init, init_on};
pub(crate) use self::open::load_for_rescue;
pub use self::open::{Host, OpenOptions};
pub use self::probe::absent_disks;
pub(crate) use self::status::reads_of;
pub(crate) use self::watch::Watch;
