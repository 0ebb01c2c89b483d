//! From paths to a store that can be read.
//!
//! Loading finds the labelled folders ([`sight`]), decides which pool is meant ([`identity`]), chooses that
//! pool's history ([`history`]), and brings an index up to it ([`index`]). It gathers the facts and leaves
//! the decisions to [`super::verdict`]. Loading writes to no disk, and it changes the state directory's
//! index only for a history that the pool may go on from.

mod history;
mod identity;
mod index;
mod loaded;
mod loader;
mod sight;

pub use self::loaded::{Loaded, Loss, Reservations};
pub use self::loader::{Claim, Loader, load_for_rescue, look_at};
pub use self::sight::{Sight, Sighting, split_by_place};
