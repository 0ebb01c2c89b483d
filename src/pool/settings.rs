//! The configuration that an open pool runs with, which `apply` can replace.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::config::Config;

pub struct Settings(Mutex<Arc<Config>>);

impl Settings {
    pub fn new(config: &Config) -> Self {
        Self(Arc::new(config.clone()).into())
    }

    pub fn current(&self) -> Arc<Config> {
        self.0.lock().clone()
    }

    pub fn replace(&self, config: &Config) {
        *self.0.lock() = Arc::new(config.clone());
    }
}
