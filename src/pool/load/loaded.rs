//! What loading yields.

use std::sync::Arc;

use crate::disk::Disks;
use crate::meta::Meta;
use crate::meta::index::Index;
use crate::meta::replay::Replayed;
use crate::pool::Result;
use crate::pool::mend::Mended;
use crate::pool::surveys::Surveys;
use crate::pool::verdict::Doubt;
use crate::store::Store;

/// A store whose disks are readable, and not yet written to.
pub struct Loaded {
    pub store: Store,
    pub meta: Arc<Meta>,
    pub disks: Arc<Disks>,
    pub surveys: Surveys,
    pub reservations: Reservations,
}

/// What is wrong with a loaded pool.
#[derive(Default)]
pub struct Reservations {
    /// Why the pool must not be written until it is opened again.
    pub objection: Option<String>,
    pub warnings: Vec<String>,
    /// Records that no disk has were skipped.
    pub has_gaps: bool,
    pub loss: Option<Loss>,
}

/// What a repair needs to know of a pool that lacks, or may lack, committed changes.
pub struct Loss {
    pub doubt: Doubt,
    /// The scratch index that the pool is shown from.
    pub index: Arc<dyn Index>,
    pub replayed: Replayed,
    /// None if no record was skipped, since the tables then agree as they are.
    pub mended: Option<Mended>,
}

impl Loaded {
    pub fn new(disks: &Arc<Disks>, meta: Meta, surveys: Surveys, reservations: Reservations) -> Result<Self> {
        let meta = Arc::new(meta);
        let store = Store::open(disks.clone(), meta.clone())?;
        Ok(Self { store, meta, disks: disks.clone(), surveys, reservations })
    }

    /// Lets go of the index and the disks, so that they can be loaded again.
    pub fn abandon(&self) {
        self.meta.close();
        self.disks.release_all();
    }
}
