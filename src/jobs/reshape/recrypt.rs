//! Encrypting a pool in place, or decrypting it.
//!
//! One opening of the journal changes the pool's stage. From then on all that is written follows it, a
//! checkpoint replaces the older journal, and the older segments are written anew one round at a time. A second
//! opening ends the stage. So there is no other state to resume from.

use std::collections::VecDeque;
use std::sync::Arc;

use super::convert::{data_bytes, encode_round_anew};
use crate::config::Config;
use crate::crypt::Key;
use crate::disk::Features;
use crate::disk::features::ENCRYPTION;
use crate::jobs::job::{AtRest, Job, Step, Tally, obstacle};
use crate::jobs::keys::{change_sealing, disks_left_behind};
use crate::jobs::meter::Meter;
use crate::jobs::report::ReshapePlan;
use crate::meta::journal::sealing::{Sealing, Stage};
use crate::pool::keys::{self, LOST_KEY};
use crate::pool::{Error, Kind, Pool, Result};
use crate::store::{Layout, Segment};
use crate::text::{count, escape_path, size};

const ENCRYPT: &str = "encrypt";
const DECRYPT: &str = "decrypt";
const LINGERING: &str = "old bytes may linger unencrypted in the free space of the drives and of the state \
                         directory, and in their snapshots and backups";

pub const ENCRYPTING: AtRest = AtRest { name: ENCRYPT, tally: |pool, _| tally(pool, Stage::Encrypting) };
pub const DECRYPTING: AtRest = AtRest { name: DECRYPT, tally: |pool, _| tally(pool, Stage::Decrypting) };

/// The pool's sealing, while it is being encrypted or decrypted.
fn unfinished(pool: &Pool) -> Option<Arc<Sealing>> {
    pool.meta.sealing().filter(|sealing| sealing.stage() != Stage::Encrypted)
}

fn must_convert(sealing: &Sealing, layout: &Layout) -> bool {
    sealing.must_convert(layout.id, &layout.record.secret)
}

fn unconverted(pool: &Pool, sealing: &Sealing) -> Vec<Arc<Segment>> {
    let mut segments = pool.store.segments.all();
    segments.retain(|segment| must_convert(sealing, &segment.layout()));
    segments
}

fn tally(pool: &Pool, stage: Stage) -> Option<Tally> {
    let bytes_left =
        data_bytes(&unconverted(pool, &*unfinished(pool).filter(|sealing| sealing.stage() == stage)?));
    let total_bytes = data_bytes(&pool.store.segments.all());
    Some(Tally { done_bytes: total_bytes.saturating_sub(bytes_left), total_bytes })
}

/// For `status`: what can still be read without the key, in a pool that is being encrypted.
pub fn what_is_still_plain(pool: &Pool) -> Option<String> {
    let sealing = unfinished(pool).filter(|sealing| sealing.is_secret())?;
    let bytes = data_bytes(&unconverted(pool, &sealing));
    let mut parts =
        Vec::from_iter(pool.meta.summary().has_outdated_files.then(|| "names and attributes".to_owned()));
    parts.extend((bytes > 0).then(|| format!("{} of file data", size(bytes))));
    let away = pool.store.writability.has_epoch().then(|| disks_left_behind(pool));
    parts.extend(away.into_iter().flatten().map(|disk| format!("what {disk} holds")));
    let parts = if parts.is_empty() { "files that are yet to be deleted".into() } else { parts.join(", ") };
    Some(format!("the pool is still being encrypted, and this may be readable without the key: {parts}"))
}

/// Adds to a plan what it takes to make the pool as encrypted as `config` says.
pub fn plan(pool: &Pool, config: &Config, plan: &mut ReshapePlan) -> Result<()> {
    let (sealing, is_wanted) = (pool.meta.sealing(), config.encryption.is_some());
    let stage = sealing.as_ref().map(|sealing| sealing.stage());
    (plan.before.encrypted, plan.after.encrypted) = (stage == Some(Stage::Encrypted), is_wanted);
    plan.needs_key = is_wanted && !pool.meta.is_encrypting();
    if let Some(file) = config.encryption.as_ref().and_then(|encryption| encryption.key_file.as_ref()) {
        let is_known =
            |key: Arc<Key>| sealing.as_ref().is_some_and(|sealing| sealing.number_of(&key).is_some());
        if plan.needs_key {
            keys::first_key(config).map_err(Error::Refused)?;
        } else if !keys::read_file(file).is_ok_and(is_known) {
            let file = escape_path(file);
            plan.warnings.push(format!(
                "{file} has none of the pool's keys, so the next mount will fail; `stratusfs key add` adds one"
            ));
        }
    }
    plan.warnings.extend(keys::warnings_for(config));
    let (step, warnings, is_begun): (_, &[&str], _) = match (is_wanted, stage) {
        (true, Some(Stage::Encrypted)) | (false, None) => return Ok(()),
        (true, Some(Stage::Encrypting)) => ("Finish encrypting the pool.", &[LINGERING], true),
        (true, _) => ("Encrypt the pool, which is not encrypted now.", &[LOST_KEY, LINGERING], false),
        (false, Some(Stage::Decrypting)) => ("Finish decrypting the pool.", &[], true),
        (false, _) => (
            "Decrypt the pool.",
            &["from the moment that this begins, all files can be read without a key"],
            false,
        ),
    };
    plan.steps.push(step.into());
    plan.warnings.extend(warnings.iter().map(|warning| warning.to_string()));
    for segment in pool.store.segments.all() {
        let layout = segment.layout();
        let is_rewritten = match &sealing {
            Some(sealing) if is_begun => must_convert(sealing, &layout),
            _ => is_wanted || !layout.record.secret.is_empty(),
        };
        let live = if is_rewritten { pool.store.space.weights.roughly(&segment)?.likely } else { 0 };
        plan.bytes_to_read += live;
        plan.bytes_to_write += (live as f64 * plan.after.overhead) as u64;
    }
    Ok(())
}

/// From now on the pool encrypts all that it writes. If it does already, this changes nothing.
pub fn begin_encrypting(pool: &Pool, key: &Key) -> Result<()> {
    if pool.meta.is_encrypting() {
        return Ok(());
    }
    // The commit that comes before the change takes this on, so the feature is named before anything is sealed.
    pool.store.writability.check()?;
    pool.meta.take_on(&Features::from_iter([ENCRYPTION]));
    change_sealing(pool, |history, epoch| {
        Ok(Some(match history.sealing.as_deref() {
            Some(begun) if begun.is_secret() => begun.clone(),
            earlier => Sealing::begin(pool.disks.pool, epoch, key, earlier, pool.disks.machine.random()),
        }))
    })?;
    pool.logbook.note(Kind::Encryption, None, "encrypting the pool began".into());
    Ok(())
}

/// Begins encrypting or decrypting the pool, if `config` calls for that.
pub fn begin(pool: &Pool, config: &Config) -> Result<()> {
    match (config.encryption.is_some(), pool.meta.is_encrypting()) {
        (true, false) => begin_encrypting(pool, &*keys::first_key(config).map_err(Error::Refused)?),
        (false, true) => {
            change_sealing(pool, |history, epoch| {
                Ok(history
                    .sealing
                    .as_deref()
                    .map(|sealing| sealing.clone().with_stage(epoch, Stage::Decrypting)))
            })?;
            pool.logbook.note(Kind::Encryption, None, "decrypting the pool began".into());
            Ok(())
        }
        _ => Ok(()),
    }
}

/// Goes over the segments in passes, since moving one may make room for another.
pub struct Recrypt {
    name: &'static str,
    /// How many segments the pass began with, and those that it has not come to.
    pass: Option<(usize, VecDeque<Arc<Segment>>)>,
    has_counted: bool,
}

impl Recrypt {
    /// None unless the pool is being encrypted or decrypted.
    pub fn if_due(pool: &Pool) -> Option<Self> {
        let name = if unfinished(pool)?.is_secret() { ENCRYPT } else { DECRYPT };
        Some(Self { name, pass: None, has_counted: false })
    }

    fn begin_pass(&mut self, pool: &Pool, sealing: &Sealing, meter: &Meter) -> Result<Step<()>> {
        pool.store.writability.check()?;
        pool.store.writing.commit()?;
        let segments = unconverted(pool, sealing);
        if segments.is_empty() {
            return conclude(pool, sealing);
        }
        // A job that resumes by itself goes on from what the status showed at rest.
        let is_resumed = !std::mem::replace(&mut self.has_counted, true) && !meter.is_asked_for();
        let done_before =
            tally(pool, sealing.stage()).filter(|_| is_resumed).map_or(0, |tally| tally.done_bytes);
        meter.add_work(done_before + data_bytes(&segments));
        meter.advance(done_before)?;
        self.pass = Some((segments.len(), segments.into()));
        Ok(Step::Continue)
    }
}

impl Job for Recrypt {
    type Report = ();

    fn name(&self) -> &'static str {
        self.name
    }

    fn step(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<()>> {
        if pool.meta.summary().has_outdated_files {
            pool.store.writing.step_checkpoint()?;
            meter.pace(0)?;
            return Ok(Step::Continue);
        }
        let Some(sealing) = unfinished(pool) else { return Ok(Step::Done(())) };
        match self.pass.take() {
            None => return self.begin_pass(pool, &sealing, meter),
            Some((count, mut segments)) if !segments.is_empty() => {
                encode_round_anew(pool, &mut segments, |layout, _| must_convert(&sealing, layout), meter)?;
                self.pass = Some((count, segments));
            }
            // If a pass gained nothing, neither would another.
            Some((before, _)) => match unconverted(pool, &sealing) {
                left if left.len() < before => {}
                left => {
                    let segments = count(left.len() as u64, "segment");
                    let why = format!("{segments} cannot be written anew safely yet: {}", obstacle(pool));
                    return Ok(waits(data_bytes(&left), &why));
                }
            },
        }
        Ok(Step::Continue)
    }
}

fn waits(bytes: u64, why: &str) -> Step<()> {
    let refusal = Error::Refused(format!("the change is recorded, and goes on by itself, but {why}"));
    Step::Waits { bytes, outcome: Err(refusal) }
}

/// Ends the stage, once no disk has anything left from before it.
fn conclude(pool: &Pool, sealing: &Sealing) -> Result<Step<()>> {
    if sealing.is_secret() {
        // A crash, or a disk's absence, may have left plain shards that no record names.
        pool.store.writing.commit_everywhere()?;
        pool.inspect_all_disks();
        pool.store.writing.commit()?;
        pool.store.space.settle();
        let uncleared = pool.store.reading.cache.purge();
        let mut away = disks_left_behind(pool);
        away.extend(uncleared.iter().map(|path| escape_path(path)));
        away.sort();
        away.dedup();
        if !away.is_empty() {
            let why =
                format!("{} may still hold plain text; bring that back, or replace it", away.join(", "));
            return Ok(waits(0, &why));
        }
    }
    let mut has_ended = false;
    change_sealing(pool, |history, epoch| {
        // Another command may have changed the keys or the stage meanwhile.
        let now = history.sealing.as_deref().cloned();
        has_ended = now.as_ref().is_some_and(|now| now.changed_epoch() == sealing.changed_epoch())
            && !history.has_outdated_files();
        Ok(match now {
            Some(now) if has_ended => now.is_secret().then(|| now.with_stage(epoch, Stage::Encrypted)),
            now => now,
        })
    })?;
    if has_ended {
        let message =
            if sealing.is_secret() { "all of the pool is encrypted" } else { "the pool is decrypted" };
        pool.logbook.note(Kind::Encryption, None, message.into());
        pool.logbook.commit_news();
    }
    Ok(Step::Continue)
}
