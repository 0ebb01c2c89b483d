//! Looking at paths that may hold a disk, a bare mountpoint, or something that hangs.
//!
//! This folder works on paths that are not, or not yet, disks of an open pool. Every call at such a path runs
//! on a thread of its own and is given up after a time limit, so no path can stall the caller. The only
//! state is the [`Prober`]'s list of looks that are still under way.

mod blank;
mod drive;
mod nameplate;
mod prober;
mod rooms;
mod trial;

pub use self::blank::{apply_label, require_blank};
pub use self::drive::describe;
pub use self::drive::{Description, describe_disks};
pub use self::nameplate::Nameplate;
pub use self::prober::{Identity, Prober, identities};
pub use self::rooms::{Place, tell_rooms_apart};
pub use self::trial::{Examined, Peer, examine, open_to_others_warning};
