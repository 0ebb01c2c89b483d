//! This machine's folders, and the buckets that it has been told how to reach.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::backend::Bucket;
use super::s3::{S3, Server};
use crate::config::{BucketConfig, BucketOptions, Config, check_address, is_bucket, split_address};
use crate::disk::backend::{Backend, Machine};
use crate::disk::directory::LocalMachine;
use crate::disk::label::parse_folder_name;
use crate::disk::traffic::Traffic;

const NO_ENDPOINT: &str = "no [[cloud]] of the configuration lists this bucket, so its server is not known";

pub struct NetworkedMachine {
    timeout: Duration,
    /// For a command that has no configuration.
    options: Option<BucketOptions>,
    /// By the disk's address. A store outlasts the disk's links, and so do its counts.
    stores: Mutex<BTreeMap<PathBuf, Arc<S3>>>,
}

impl NetworkedMachine {
    pub fn of(config: &Config) -> Arc<dyn Machine> {
        let machine = Self { timeout: config.disk_timeout, options: None, stores: Mutex::default() };
        config.buckets().for_each(|(address, bucket)| machine.learn(address, bucket));
        Arc::new(machine)
    }

    pub fn with_options(options: &BucketOptions, timeout: Duration) -> Arc<dyn Machine> {
        Arc::new(Self { timeout, options: Some(options.clone()), stores: Mutex::default() })
    }

    /// Disks with the same settings share their connections and their upload rate.
    fn server(&self, stores: &BTreeMap<PathBuf, Arc<S3>>, config: &BucketConfig) -> Arc<Server> {
        let known =
            stores.values().filter_map(|store| store.server().ok()).find(|server| server.config == *config);
        known.unwrap_or_else(|| Arc::new(Server::new(config.clone(), self.timeout)))
    }

    /// The server of a disk that the configuration does not list. One that is leaving the pool is taken to be
    /// where the rest of its bucket is.
    fn find_server(&self, stores: &BTreeMap<PathBuf, Arc<S3>>, disk: &Path) -> Result<Arc<Server>, String> {
        check_address(disk).map_err(|error| error.to_string())?;
        let (bucket, _) = split_address(disk).unwrap_or_default();
        if let Some(options) = &self.options {
            let config = options.for_bucket(bucket).map_err(|error| error.to_string())?;
            return Ok(self.server(stores, &config));
        }
        let mut of_bucket = stores.values().filter(|store| store.bucket == bucket);
        of_bucket.find_map(|store| store.server().ok()).ok_or_else(|| NO_ENDPOINT.into())
    }
}

impl Machine for NetworkedMachine {
    fn open(&self, path: &Path) -> Arc<dyn Backend> {
        if !is_bucket(path) {
            return LocalMachine.open(path);
        }
        let is_labelled = path.file_name().and_then(|name| parse_folder_name(name.to_str()?)).is_some();
        let (disk, mut stores) = (path.parent().filter(|_| is_labelled).unwrap_or(path), self.stores.lock());
        let store = stores.get(disk).cloned();
        let store = store.unwrap_or_else(|| Arc::new(S3::new(disk, self.find_server(&stores, disk))));
        stores.insert(disk.to_owned(), store.clone());
        Arc::new(Bucket::new(store, path))
    }

    fn learn(&self, address: &Path, config: &BucketConfig) {
        let mut stores = self.stores.lock();
        let server = self.server(&stores, config);
        let new = || Arc::new(S3::new(address, Ok(server.clone())));
        stores.entry(address.to_owned()).or_insert_with(new).set_server(server.clone());
    }

    fn traffic(&self, address: &Path) -> Option<Traffic> {
        self.stores.lock().get(address).map(|store| store.traffic())
    }
}
