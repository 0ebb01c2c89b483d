//! The one place that says which machine a pool's disks are opened on.

use std::sync::Arc;
use std::time::Duration;

use crate::config::{BucketOptions, Config};
use crate::disk::backend::Machine;
use crate::disk::directory::LocalMachine;

pub struct NetworkedMachine;

impl NetworkedMachine {
    pub fn of(_: &Config) -> Arc<dyn Machine> {
        Arc::new(LocalMachine)
    }

    pub fn with_options(_: &BucketOptions, _: Duration) -> Arc<dyn Machine> {
        Arc::new(LocalMachine)
    }
}
