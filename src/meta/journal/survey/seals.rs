//! Verifying an encrypted pool's journal before a history is chosen from it.
//!
//! What always holds:
//! - A key is judged by the slots alone. So a wrong or missing key ends the survey with a [`Lockout`], and
//!   never makes a record look torn.
//! - The opening and the last record of the chosen history have been verified. Its other records are
//!   verified as they are read.
//! - No history is accepted that goes on past a rotation with a master key from before it, as long as some disk
//!   shows that rotation.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use super::disk::{Head, Survey};
use crate::crypt::{Key, Random, Secret};
use crate::disk::{Link, PoolId};
use crate::meta::commit_id::CommitId;
use crate::meta::journal::history::History;
use crate::meta::journal::record::{Opening, Record};
use crate::meta::journal::sealed::{Records, is_sealed_batch};
use crate::meta::journal::sealing::{Sealing, Stage, Unopened, claimed_stage};
use crate::text::escape_path;

/// Why a pool is not opened, although nothing is known to be wrong with its disks.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{reason}")]
pub struct Lockout {
    pub reason: String,
    /// The journal says that all of the pool is encrypted. Without the key that cannot be verified.
    pub is_encrypted: bool,
}

fn lockout(reason: String, opening: Option<&Opening>) -> io::Error {
    io::Error::other(Lockout {
        reason,
        is_encrypted: opening.and_then(claimed_stage) == Some(Stage::Encrypted),
    })
}

/// The user's key, which is asked for only once a sealed opening has been met.
pub trait KeySource: Send + Sync {
    /// The error says why there is no key, and what to do.
    fn key(&self) -> Result<Arc<Key>, String>;
    /// Names the key in a sentence.
    fn describe(&self) -> String;
    /// Whether a history that is not sealed is to be refused.
    fn demands_seal(&self) -> bool;
}

#[derive(Clone)]
pub struct Seals {
    source: Arc<dyn KeySource>,
    random: Random,
    /// What older records are verified by: the chosen history's sealing, or before that the newest one.
    current: Option<Arc<Sealing>>,
}

/// What the disks' heads have shown, before any lost opening was worked out.
#[derive(Default)]
pub(super) struct Verified {
    /// Each file's opening, with its sealing if that has proved it genuine.
    openings: BTreeMap<CommitId, (Opening, Option<Arc<Sealing>>)>,
    altered_disks: Vec<String>,
}

fn altered(disks: &[String]) -> io::Error {
    let reason = format!(
        "the journal on {} fails its seal, so somebody has altered it; nothing was changed; \
         mount without those disks, or restore them from a copy",
        disks.join(", ")
    );
    lockout(reason, None)
}

impl Verified {
    /// Fails if the reason why there is no history is that the disks were altered.
    pub fn no_history(&self) -> io::Result<Option<History>> {
        if self.altered_disks.is_empty() { Ok(None) } else { Err(altered(&self.altered_disks)) }
    }

    /// Whether the genuine opening of `file` shows that this master key had been replaced by that epoch.
    fn had_replaced(&self, master: &Secret, file: CommitId, epoch: u64) -> bool {
        let sealing = self.openings.get(&file).and_then(|(_, sealing)| sealing.as_ref());
        sealing.is_some_and(|sealing| sealing.had_replaced(master, epoch))
    }

    /// Whether `history` claims an epoch by which, as a genuine head shows, this master key had been replaced.
    /// Whoever once had a key can seal such a history, with the old slot of a key that was kept.
    fn refutes(&self, history: &History, master: &Secret, head: &Head) -> bool {
        let settled = head.header.settled;
        history.epochs.iter().any(|first| (first.epoch, first.nonce) == (settled.epoch, settled.nonce))
            && self.had_replaced(master, head.file.first, settled.epoch)
    }
}

impl Seals {
    pub fn new(source: Arc<dyn KeySource>, random: Random) -> Self {
        Self { source, random, current: None }
    }

    pub(super) fn records(&self, pool: PoolId, file: CommitId) -> Records<'_> {
        Records { pool, file, sealing: self.current.as_deref() }
    }

    /// The sealing of an opening that has one. None if that opening is forged.
    fn unlock(&self, pool: PoolId, opening: &Opening) -> io::Result<Option<Arc<Sealing>>> {
        match Sealing::unlock(pool, opening, || self.source.key(), self.random) {
            Ok(sealing) => Ok(Some(Arc::new(sealing))),
            Err(Unopened::Forged) => Ok(None),
            Err(Unopened::NoKey(reason)) => Err(lockout(reason, Some(opening))),
            Err(Unopened::WrongKey) => {
                let reason = format!(
                    "wrong key: {} is not one of this pool's keys; nothing was changed; \
                     try another, with --key-file",
                    self.source.describe()
                );
                Err(lockout(reason, Some(opening)))
            }
        }
    }

    /// Verifies the head of each disk whose opening the key fits. A disk that fails is taken to have lost
    /// its journal. One that the key does not fit is left as it is, since it may merely be out of date.
    pub(super) fn verify_heads(&self, pool: PoolId, disks: &mut [(Arc<Link>, Survey)]) -> Verified {
        let (mut verified, mut sealings) = (Verified::default(), BTreeMap::new());
        for head in disks.iter().filter_map(|(_, survey)| survey.head.as_ref()) {
            let (Some(opening), file) = (&head.opening, head.file.first) else { continue };
            let is_secret = claimed_stage(opening).is_some_and(|stage| stage != Stage::Decrypting);
            let sealing = is_secret.then(|| self.unlock(pool, opening).ok()?).flatten();
            sealings.extend(sealing.clone().map(|sealing| (file, sealing)));
            match sealing
                .filter(|sealing| has_genuine_opening(head, Records { pool, file, sealing: Some(sealing) }))
            {
                // A replaced master key can seal an opening under the name of a genuine one.
                Some(sealing) if verified.had_replaced(sealing.master(), file, file.epoch) => {}
                Some(sealing) => drop(verified.openings.insert(file, (opening.clone(), Some(sealing)))),
                None => drop(verified.openings.entry(file).or_insert((opening.clone(), None))),
            }
        }
        for (link, survey) in disks {
            let Some(head) = survey.head.as_mut().filter(|head| sealings.contains_key(&head.file.first))
            else {
                continue;
            };
            let (file, (opening, sealing)) = (head.file.first, &verified.openings[&head.file.first]);
            let records = Records { pool, file, sealing: sealing.as_deref() };
            let is_genuine = sealing.is_some()
                && (head.opening.is_none() || has_genuine_opening(head, records))
                && head.last_record(pool).is_some_and(|last| is_sealed(records, &last));
            if is_genuine {
                head.opening = Some(opening.clone());
            } else {
                log::warn!(
                    "the journal on {} fails its seal, so somebody has altered it",
                    escape_path(&link.path)
                );
                verified.altered_disks.push(escape_path(&link.path));
                (survey.head, survey.may_have_more) = (None, true);
            }
        }
        verified
    }

    /// From now on, older records are judged by this opening, which is the newest that any disk has.
    pub(super) fn go_by(&mut self, pool: PoolId, file: CommitId, record: &Record) -> io::Result<()> {
        let opening = Opening::decode(record.payload).filter(|opening| !opening.seal.is_empty());
        let sealing = opening.map(|opening| self.unlock(pool, &opening)).transpose()?.flatten();
        self.current = sealing
            .filter(|sealing| Records { pool, file, sealing: Some(sealing) }.is_sealed_opening(record));
        Ok(())
    }

    /// Gives the history that was chosen its sealing, or refuses it.
    pub(super) fn accept(
        &mut self,
        pool: PoolId,
        history: &mut History,
        verified: &Verified,
        disks: &[(Arc<Link>, Survey)],
    ) -> io::Result<()> {
        let heads = disks.iter().filter_map(|(link, survey)| Some((link, survey.head.as_ref()?)));
        let heads: Vec<_> = heads.filter(|(_, head)| head.checksum == history.head_checksum).collect();
        let paths: Vec<_> = heads.iter().map(|(link, _)| escape_path(&link.path)).collect();
        let last = heads.first().and_then(|(_, head)| Some((head.file.first, head.last_record(pool)?)));
        let (file, last) = last.ok_or_else(|| altered(&paths))?;
        let sealing = match verified.openings.get(&file) {
            Some((_, Some(sealing))) => Some(sealing.clone()),
            Some((opening, None)) if opening.seal.is_empty() => None,
            Some((opening, None)) => {
                let unlocked =
                    self.unlock(pool, opening).map_err(|error| with_dissent(error, verified, &paths))?;
                Some(unlocked.filter(|sealing| !sealing.is_secret()).ok_or_else(|| altered(&paths))?)
            }
            // The opening was worked out, from records that the current sealing found genuine.
            None => self.current.clone().filter(|sealing| !sealing.is_secret() || is_sealed_batch(&last)),
        };
        let (records, is_secret) = (
            Records { pool, file, sealing: sealing.as_deref() },
            sealing.as_ref().is_some_and(|sealing| sealing.is_secret()),
        );
        if !records.is_genuine(&last) || is_secret && !is_sealed(records, &last) {
            return Err(altered(&paths));
        }
        let is_refuted = |master: &Secret| {
            let mut heads = disks.iter().filter_map(|(_, survey)| survey.head.as_ref());
            heads.any(|head| verified.refutes(history, master, head))
        };
        // The slots give the first of these keys, and the second has sealed the last record.
        let masters =
            sealing.iter().flat_map(|sealing| [Some(sealing.master()), sealing.master_of(file.epoch)]);
        if masters.flatten().any(is_refuted) {
            return Err(altered(&paths));
        }
        if self.source.demands_seal() && !is_secret {
            let reason = "a key is configured, but the pool is not encrypted; if it was before, somebody has \
                          altered its disks; if not, run `stratusfs apply` to encrypt it, or do without the key";
            return Err(with_dissent(lockout(reason.into(), None), verified, &paths));
        }
        history.sealing.clone_from(&sealing);
        self.current = sealing;
        Ok(())
    }
}

fn has_genuine_opening(head: &Head, records: Records) -> bool {
    head.opening_record(records.pool).is_some_and(|record| records.is_sealed_opening(&record))
}

/// Stricter than being genuine, which a plain record can be while the pool is being encrypted.
fn is_sealed(records: Records, record: &Record) -> bool {
    records.is_sealed_opening(record) || is_sealed_batch(record) && records.is_genuine(record)
}

/// Adds to a refusal that other disks have a journal which the key does open.
fn with_dissent(mut error: io::Error, verified: &Verified, newest: &[String]) -> io::Error {
    if let Some(lockout) = error.get_mut().and_then(|inner| inner.downcast_mut::<Lockout>())
        && verified.openings.values().any(|(_, sealing)| sealing.is_some())
    {
        let disks = newest.join(", ");
        lockout.reason += &format!(" (the newest journal is on {disks}, and the key opens only older ones)");
    }
    error
}
