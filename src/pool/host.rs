//! Where a pool's disks and state directory are.

use std::sync::Arc;

use crate::disk::{Machine, PoolId};
use crate::meta::home::{Home, Witness};

/// This machine, or a simulated one.
#[derive(Clone)]
pub struct Host {
    pub machine: Arc<dyn Machine>,
    pub home: Arc<dyn Home>,
}

impl Host {
    /// The state directory's memory of the last epoch, unless that memory is of another pool.
    pub(super) fn witness_of(&self, pool: PoolId) -> Option<Witness> {
        self.home.witness().filter(|witness| witness.pool == pool)
    }
}
