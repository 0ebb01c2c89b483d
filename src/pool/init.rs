//! Making a new pool.

use std::sync::Arc;

use super::draft::{code_record, features_for, first_record};
use super::error::{Error, Result, unusable};
use super::keys;
use super::lock::Locks;
use super::paths::configured_paths;
use super::probe::{self, Prober, identities};
use super::tie::claim_state;
use crate::config::{self, Config};
use crate::crypt::Key;
use crate::disk::Features;
use crate::disk::features::ENCRYPTION;
use crate::disk::label::{self, Label};
use crate::disk::{Disks, Machine, NetworkedMachine, PoolId};
use crate::fs::Filesystem;
use crate::meta::Meta;
use crate::meta::home::{Home, MemoryHome, StateDirectory, Witness};
use crate::meta::journal::history::History;
use crate::meta::journal::sealing::{Sealing, Stage};
use crate::meta::journal::survey::Survey;
use crate::meta::records::{DiskRecord, PoolRecord};
use crate::store::Store;
use crate::text::escape_path;

/// Labels the disks and writes the first commit. Returns warnings.
pub fn init(config: &Config) -> Result<Vec<String>> {
    config.check_real_paths()?;
    if config.id.is_some() {
        return Err(Error::Refused(format!(
            "{} has an `id`, so it stands for a pool that exists; remove that line to make a new one",
            escape_path(&config.file)
        )));
    }
    let pool = PoolId::random()
        .map_err(|error| Error::Refused(format!("no random numbers are to be had: {error}")))?;
    let machine = NetworkedMachine::of(config);
    let mut warnings = examine(machine.clone(), config)?;
    warnings.extend(config.bucket_warnings());
    // The disks are blank, but a daemon whose drives have all gone may still hold the state directory.
    let mut locks = Locks::default();
    let state = locks.lock_state(config)?;
    let home = StateDirectory(config.state_dir.clone());
    let forgotten = home.witness().map(|witness| witness.pool);
    let witness = label_and_commit(machine, config, pool)?;

    let state_dir = escape_path(&config.state_dir);
    let save = |witness| home.save_witness(witness).map_err(|error| format!("{state_dir} failed: {error}"));
    claim_state(config);
    match state.and_then(|()| witness.iter().try_for_each(save)) {
        Ok(()) => warnings.extend(forgotten.map(|old| {
            format!(
                "{state_dir} belonged to an earlier pool (id {old}); if that still exists, \
                 its configuration needs another `state_dir`"
            )
        })),
        Err(failure) => warnings.push(failure),
    }
    Ok(warnings)
}

pub fn init_on(machine: Arc<dyn Machine>, config: &Config, pool: PoolId) -> Result<Vec<String>> {
    let warnings = examine(machine.clone(), config)?;
    label_and_commit(machine, config, pool).map(|_| warnings)
}

/// Refuses disks that cannot be used. Returns warnings.
fn examine(machine: Arc<dyn Machine>, config: &Config) -> Result<Vec<String>> {
    let (prober, paths) = (Prober::new(machine), configured_paths(config));
    paths.iter().try_for_each(|path| config::check_mounted_as_fstab_says(path))?;
    let found = prober.each(&paths, config.disk_timeout, identities);
    for (path, found) in paths.iter().zip(found) {
        let found = found.map_err(|error| unusable(path, &error))?;
        if let Some((pool, disk)) = found.first() {
            return Err(Error::Refused(format!(
                "{} already holds a disk of a pool, and init never overwrites one; run `stratusfs mount` to use it, or delete the folder {} in it if its data is no longer wanted",
                escape_path(path),
                label::folder_name(*pool, *disk)
            )));
        }
    }
    let new: Vec<_> = config.disks_by_cloud().map(|(cloud, path)| (path.as_path(), cloud)).collect();
    Ok(probe::examine(&prober, &new, Vec::new(), config.disk_timeout)?.warnings)
}

/// Returns what a state directory must remember to be tied to the new pool.
fn label_and_commit(machine: Arc<dyn Machine>, config: &Config, pool: PoolId) -> Result<Option<Witness>> {
    let key =
        config.encryption.as_ref().map(|_| keys::first_key(config)).transpose().map_err(Error::Refused)?;
    let history = key.map_or_else(History::default, |key| sealed_history(pool, &key, &*machine));
    let (prober, record) = (Prober::new(machine.clone()), first_record(config));
    create(&prober, (Disks::new(pool, machine, config.disk_timeout), history), config, &record).inspect_err(
        |_| {
            for disk in &record.disks {
                let folder = label::folder_name(pool, disk.id);
                let _ = prober.run(disk.path(), config.disk_timeout, move |root| label::erase(root, &folder));
            }
        },
    )
}

/// A history with no record yet, whose very first will be sealed.
fn sealed_history(pool: PoolId, key: &Key, machine: &dyn Machine) -> History {
    let sealing = Sealing::begin(pool, 0, key, None, machine.random()).with_stage(0, Stage::Encrypted);
    History {
        sealing: Some(sealing.into()),
        features: Features::from_iter([ENCRYPTION]),
        ..History::default()
    }
}

fn create(
    prober: &Prober,
    (disks, history): (Arc<Disks>, History),
    config: &Config,
    record: &PoolRecord,
) -> Result<Option<Witness>> {
    let home = Arc::new(MemoryHome::default());
    let meta = Arc::new(Meta::new(disks.clone(), home.clone(), history, home.scratch_index(None), true));
    let store =
        Store::create(disks.clone(), meta.clone(), record.clone(), code_record(config.code.clone(), 0)?)?;
    let join = |disk: &DiskRecord| {
        probe::apply_label(
            prober,
            disk.path(),
            config.disk_timeout,
            Label::new(disks.pool, disk.id, &config.name),
            Vec::new(),
        )?;
        let member = disks.get_or_add(disk.id);
        let link = disks.connect(&member, disk.path());
        disks.attach(&member, link.clone());
        meta.with_journal(|journal| {
            journal.admit(disk.id, &link, &Survey::default(), &*store.segments.shape())
        })?;
        link.set_online();
        Result::Ok(())
    };
    let created = record.disks.iter().try_for_each(join).and_then(|()| {
        store.writing.open()?;
        meta.take_on(&meta.features());
        meta.take_on(&features_for(record));
        Filesystem::make_root(
            &meta,
            rustix::process::geteuid().as_raw(),
            rustix::process::getegid().as_raw(),
        )?;
        store.writing.commit()?;
        // An epoch that is left to the fast disks can begin only once the record that names them is durable.
        if record.has_tier() {
            store.writing.commit()?;
        }
        match record.disks.iter().find(|disk| !store.writability.members().contains(&disk.id)) {
            Some(failed) => Err(unusable(failed.path(), &std::io::Error::other("a write failed"))),
            None => Ok(()),
        }
    });
    disks.release_all();
    created.map(|()| home.witness())
}
