//! What ties a configuration to one pool: its `id`, or else what its state directory remembers.

use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use super::paths::configured_paths;
use super::probe::{Identity, Prober, identities};
use crate::config::{self, Config};
use crate::disk::{NetworkedMachine, PoolId};
use crate::meta::home::{Home, StateDirectory};
use crate::text::escape;

/// At boot, a drive that takes longer than this over one step is reported as late, and looked at again.
const BOOT_PATIENCE: Duration = Duration::from_secs(5);

/// The pool that a configuration is tied to, if it is yet.
pub fn tied_pool(config: &Config, home: &dyn Home) -> Option<PoolId> {
    config.id.map(PoolId).or_else(|| Some(home.witness()?.pool))
}

/// The file that names the configuration which last wrote to a pool with this state directory.
fn owner_file(config: &Config) -> PathBuf {
    config.state_dir.join("configuration")
}

/// Whether what the state directory remembers binds this configuration. If the directory was copied from
/// elsewhere, or another configuration takes turns with this one, its memory is only a hint.
pub fn owns_state(config: &Config) -> bool {
    fs::read(owner_file(config)).is_ok_and(|owner| owner == config.file.as_os_str().as_bytes())
}

/// Whether the state directory was last used with another configuration, which still names it.
pub fn is_shared(config: &Config) -> bool {
    let owner = fs::read_to_string(owner_file(config)).ok().and_then(|file| config::load(&file).ok());
    owner.is_some_and(|owner| owner.file != config.file && owner.state_dir == config.state_dir)
}

/// Marks the state directory as this configuration's. A failure is harmless, since the pool is then still
/// known by its name and its paths.
pub fn claim_state(config: &Config) {
    if !owns_state(config) {
        let _ = fs::write(owner_file(config), config.file.as_os_str().as_bytes());
    }
}

/// Names a pool in a sentence.
pub fn describe(pool: PoolId, name: Option<&str>) -> String {
    name.map_or_else(|| format!("id {pool}"), |name| format!("{} (id {pool})", escape(name.as_bytes())))
}

/// The configured paths where no disk of this pool is now.
pub fn absent_disks(config: &Config) -> Vec<PathBuf> {
    let (paths, tied) =
        (configured_paths(config), tied_pool(config, &StateDirectory(config.state_dir.clone())));
    let found = Prober::new(NetworkedMachine::of(config)).each(&paths, BOOT_PATIENCE, identities);
    let is_ours = |(pool, _): &Identity| tied.is_none_or(|tied| tied == *pool);
    let is_absent =
        |found: &io::Result<Vec<Identity>>| !found.as_ref().is_ok_and(|found| found.iter().any(is_ours));
    paths.into_iter().zip(found).filter(|(_, found)| is_absent(found)).map(|(path, _)| path).collect()
}
