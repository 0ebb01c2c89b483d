//! Reading a stream into a pool, with the words for each way in which that can fail.

use std::io::Read;

use serde::{Deserialize, Serialize};

use super::holds::{RECEIVED, move_hold};
use super::stream::{Flaw, Header, Reader, Record};
use super::token::token;
use crate::fs::{self, Errno, Intake, Obstacle, Origin, Position, Receipt, Tree};
use crate::jobs::job::{Job, Step};
use crate::jobs::meter::Meter;
use crate::jobs::progress::Progress;
use crate::jobs::rollback::{make_durable, unfinished};
use crate::jobs::runner::Runner;
use crate::jobs::snapshot::{NewSnapshot, check_name};
use crate::meta::snapshots::Snapshot;
use crate::pool::{Error, Pool, Result};
use crate::text::{escape, shell_word, size};
use crate::{meta, store};

const RECORDS_PER_STEP: usize = 256;

#[derive(Debug, Serialize, Deserialize)]
pub struct Received {
    pub name: String,
}

pub fn receive(runner: &Runner, source: &mut dyn Read, progress: &Progress) -> Result<Received> {
    let pool = runner.pool();
    let nothing_done = |cause: String| Error::Refused(format!("nothing was received: {cause}"));
    let unusable = |flaw: Flaw| match flaw {
        Flaw::Cut | Flaw::Damaged => nothing_done(format!("{flaw}; send it again")),
        flaw => nothing_done(flaw.to_string()),
    };
    let mut reader = Reader::start(source).map_err(unusable)?;
    let Record::Begin(header) = reader.next_record().map_err(unusable)?.0 else {
        return Err(unusable(Flaw::Foreign));
    };
    let intake = admit(pool, &header).map_err(|error| nothing_done(error.to_string()))?;
    let job = Receiving { reader, header: &header, intake: Some(intake) };
    match runner.run(job, Some(progress)) {
        Ok(()) => {}
        Err(error) if pool.fs.transitions.is_unfinished() => return Err(unfinished(&error)),
        Err(Error::Fs(fs::Error::Store(store::Error::Meta(flaw @ meta::Error::Inconsistent(_))))) => {
            pool.fs.transitions.give_up()?;
            return Err(nothing_done(flaw.to_string()));
        }
        Err(error) => return Err(stopped(pool, &header, &error)),
    }
    // An older snapshot that keeps the hold only stays until the next stream.
    let _ = move_hold(pool, RECEIVED, &[&header.snapshot.name]);
    make_durable(pool)?;
    Ok(Received { name: header.snapshot.name })
}

/// Refuses, before any of its bytes are stored, a stream that could not be concluded as things stand.
fn admit<'a>(pool: &'a Pool, header: &Header) -> Result<Intake<'a>> {
    let Header { snapshot, time, scheduled, start, .. } = header.clone();
    check_name(&snapshot.name)?;
    pool.fs.check_writable()?;
    pool.fs.transitions.finish()?;
    let (all, name) = (pool.fs.snapshots.all()?, escape(snapshot.name.as_bytes()));
    let with_identity = |identity| all.iter().find(|own| own.record.identity == identity);
    if with_identity(snapshot.identity).is_some() {
        return Err(Error::Refused(format!("the pool has the snapshot {name} already")));
    }
    let base =
        header.base.as_ref().map(|base| with_identity(base.identity).ok_or_else(|| lacks(&base.name, &all)));
    let base = base.transpose()?.cloned();
    let obstacle = if all.iter().any(|own| own.record.name == snapshot.name) {
        Some(Obstacle::NameTaken)
    } else {
        pool.fs
            .transitions
            .has_changed_from(&base.clone().map_or(Tree::Empty, Tree::Of))?
            .then_some(Obstacle::Changed)
    };
    obstacle.map_or(Ok(()), |obstacle| Err(refusal(&obstacle, header)))?;
    if start > own_receipt(pool, header)?.map_or(Position::default(), |receipt| receipt.position) {
        let cause = format!("the stream goes on with {name} from a place that this pool has not come to");
        return Err(Error::Refused(format!(
            "{cause}; ask `stratusfs receive --token` again, or leave out --resume"
        )));
    }
    let (name, identity, holds) = (snapshot.name, snapshot.identity, vec![RECEIVED.into()]);
    let record = NewSnapshot { name, identity, time, holds, scheduled }.into_record();
    pool.fs.transitions.take_in(record, base).map_err(busy_or)
}

fn lacks(base: &str, all: &[Snapshot]) -> Error {
    let is_namesake = all.iter().any(|own| own.record.name == base);
    let lack =
        if is_namesake { "this pool's snapshot of that name is another" } else { "this pool lacks that" };
    let last = all.iter().rfind(|own| own.record.holds.iter().any(|hold| hold == RECEIVED));
    let remedy = last.map_or("leave out --since to send it in full".into(), |last| {
        format!("send it with --since {}, which this pool received last", shell_word(&last.record.name))
    });
    Error::Refused(format!(
        "the stream has the changes since {}, and {lack}; {remedy}",
        escape(base.as_bytes())
    ))
}

fn refusal(obstacle: &Obstacle, header: &Header) -> Error {
    Error::Refused(match (obstacle, &header.base) {
        (Obstacle::Changed, Some(base)) => format!(
            "the pool has changed since {}; `stratusfs snapshot diff` shows how, and \
             `stratusfs snapshot restore` puts it back and keeps the changes in a snapshot",
            escape(base.name.as_bytes())
        ),
        (Obstacle::Changed, None) => {
            "a full stream needs a pool with no files; empty this one, or send only the changes with --since"
                .into()
        }
        (Obstacle::NameTaken, _) => format!(
            "the pool has another snapshot called {}; delete that one first",
            escape(header.snapshot.name.as_bytes())
        ),
        (Obstacle::OpenOrphan, _) => {
            "a program has a deleted file of this pool open; close that first".into()
        }
    })
}

fn busy_or(error: fs::Error) -> Error {
    match error {
        fs::Error::Refused(Errno::BUSY) => {
            Error::Refused("another stream is coming in; wait for it, or stop it".into())
        }
        other => other.into(),
    }
}

fn own_receipt(pool: &Pool, header: &Header) -> Result<Option<Receipt>> {
    let stream = (header.snapshot.identity, header.base.as_ref().map(|base| base.identity));
    Ok(pool.fs.transitions.receipt()?.filter(|receipt| (receipt.snapshot.identity, receipt.base) == stream))
}

fn token_of(receipt: &Receipt) -> String {
    token((receipt.snapshot.identity, receipt.base), receipt.position)
}

fn stopped(pool: &Pool, header: &Header, error: &Error) -> Error {
    let cause = match error {
        Error::Store(store::Error::Cancelled) | Error::Fs(fs::Error::Store(store::Error::Cancelled)) => {
            "it was stopped".into()
        }
        other => other.to_string(),
    };
    let sequel = own_receipt(pool, header).ok().flatten().map(|receipt| {
        format!(
            "\nTo go on from there, send it again with `--resume {}`. Until then what has arrived takes {}, \
             which `stratusfs receive --abort` frees.",
            token_of(&receipt),
            size(receipt.spool_bytes)
        )
    });
    let name = escape(header.snapshot.name.as_bytes());
    Error::Refused(format!(
        "{name} was not received, and no file has changed: {cause}{}",
        sequel.unwrap_or_default()
    ))
}

/// What a sender needs to go on with the stream that has partly arrived, if one has.
pub fn resume_token(pool: &Pool) -> Result<Option<String>> {
    Ok(pool.fs.transitions.receipt()?.as_ref().map(token_of))
}

/// Frees what has arrived of a stream, and tells whether anything had.
pub fn give_up(pool: &Pool) -> Result<bool> {
    let had_any = pool.fs.transitions.receipt()?.is_some();
    pool.fs.transitions.give_up().map_err(busy_or)?;
    pool.fs.sync()?;
    Ok(had_any)
}

/// For `status`, if a stream has partly arrived and no more is coming.
pub fn unfinished_receive(pool: &Pool) -> Option<String> {
    let transitions = &pool.fs.transitions;
    let receipt = transitions
        .receipt()
        .ok()?
        .filter(|_| !transitions.is_receiving() && !transitions.is_unfinished())?;
    Some(format!(
        "{} of the snapshot {} have been received; send it again with `--resume {}`, \
         or free them with `stratusfs receive --abort`",
        size(receipt.spool_bytes),
        escape(receipt.snapshot.name.as_bytes()),
        token_of(&receipt)
    ))
}

struct Receiving<'a, 'source> {
    reader: Reader<'source>,
    header: &'a Header,
    /// None once the stream has ended.
    intake: Option<Intake<'a>>,
}

impl Job for Receiving<'_, '_> {
    type Report = ();

    fn name(&self) -> &'static str {
        "receive"
    }

    fn step(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<()>> {
        let flawed = |flaw: Flaw| Error::Refused(flaw.to_string());
        for _ in 0..RECORDS_PER_STEP {
            let (record, data) = self.reader.next_record().map_err(flawed)?;
            if let Some(intake) = self.intake.take_if(|_| record == Record::End) {
                self.reader.require_end().map_err(flawed)?;
                // A program may have stored through a mapping, and so changed the pool.
                pool.fs.snapshots.collect_stores().map_err(store::Error::Disk)?;
                let obstacle = pool.fs.transitions.conclude(intake, &|bytes| meter.advance(bytes))?;
                return obstacle.map_or(Ok(Step::Done(())), |obstacle| Err(refusal(&obstacle, self.header)));
            }
            self.intake.as_mut().map(|intake| stage(intake, record, data)).transpose()?;
            meter.advance(data.len() as u64)?;
        }
        Ok(Step::Continue)
    }

    /// The token must not name a place that a crash could take back. In a full pool the commit may have to wait.
    fn wind_up(&mut self, pool: &Pool) -> Result<()> {
        let _ = pool.store.writing.commit();
        Ok(())
    }
}

fn stage(intake: &mut Intake, record: Record, data: &[u8]) -> fs::Result<()> {
    match record {
        Record::Begin(_) | Record::End => Err(meta::Error::Inconsistent("it begins twice").into()),
        Record::Entry { directory, name, ino } => intake.entry(directory, &name, ino),
        Record::Gone { ino } => intake.gone(ino),
        Record::Inode { ino, attributes, target, is_new } => {
            intake.inode(ino, attributes.into(), &target, is_new)
        }
        Record::Xattr { ino, name, value } => intake.xattr(ino, &name, value.as_deref()),
        Record::Hole { at, len } => intake.hole(at, len),
        Record::Data { at, .. } => intake.write(at, data),
        Record::Share { at, len, source, is_in_base: true } => intake.share(at, len, Origin::InBase(source)),
        Record::Share { at, len, source, .. } => intake.share(at, len, Origin::Earlier(source)),
    }
}
