//! Writing a stream. Records are planned a batch ahead, so that the disks read one batch while another is sent.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::holds::{SENDING, SENT, move_hold};
use super::sharing::{Lead, Sharing};
use super::stream::{DATA_BYTES, Header, Label, Record, Writer};
use super::token::parse_token;
use crate::fs::{Change, Comparison, Position, Tree};
use crate::jobs::job::{Job, Step};
use crate::jobs::meter::Meter;
use crate::jobs::progress::Progress;
use crate::jobs::runner::Runner;
use crate::jobs::snapshot::find;
use crate::meta;
use crate::meta::eras::in_snapshot;
use crate::meta::records::{Era, Extent, Ino};
use crate::meta::snapshots::Snapshot;
use crate::pool::{Error, Pool, Result};
use crate::store::{Reader, Streak};
use crate::text::escape;

/// A batch ends at so many bytes of files and attributes, or at so many records. The first ones have fewer
/// bytes, since nothing is sent until the first has been read.
const FIRST_BATCH_BYTES: u64 = 4 << 20;
const BATCH_BYTES: u64 = 32 << 20;
const BATCH_RECORDS: usize = 8192;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SendRequest {
    pub name: String,
    pub base: Option<String>,
    /// From a receiver that has part of this stream.
    pub token: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Sent {
    pub stream_bytes: u64,
    pub warnings: Vec<String>,
}

pub fn send(
    runner: &Runner,
    request: &SendRequest,
    sink: &mut (dyn Write + Send),
    progress: &Progress,
) -> Result<Sent> {
    let pool = runner.pool();
    if pool.has_lost_changes() {
        let cause = "the pool's journal has lost changes, so a snapshot may not be whole";
        return Err(Error::Refused(format!(
            "{cause}; bring back the missing disks, or run `stratusfs repair`"
        )));
    }
    let snapshot = find(pool, &request.name)?;
    let base = request.base.as_deref().map(|name| find(pool, name)).transpose()?;
    let header = header(&snapshot, base.as_ref(), request.token.as_deref())?;
    let names: Vec<&str> = [&request.name].into_iter().chain(&request.base).map(String::as_str).collect();
    // A pool that takes no writes deletes nothing either, until it does again.
    let _ = move_hold(pool, SENDING, &names);

    let (base, era, sent) = (base.map_or(Tree::Empty, Tree::Of), snapshot.era, Tree::Of(snapshot));
    let comparison = Some(pool.fs.transitions.compare(base.clone(), sent.clone(), header.start));
    let planner = Planner { comparison, changes: VecDeque::new(), base, sent, sharing: Sharing::default() };
    let stream_bytes = std::thread::scope(|scope| {
        let mut writer = Writer::start(scope, sink).map_err(unwritable)?;
        let batch = vec![Record::Begin(header)];
        let job = Sending {
            planner,
            era,
            reader: Reader::default(),
            batch,
            batch_bytes: FIRST_BATCH_BYTES,
            writer: &mut writer,
        };
        let ran = runner.run(job, Some(progress));
        // What was read before a failure is still sent, so that the receiver can go on from there.
        let written = writer.finish().map_err(unwritable);
        ran.and(written)
    })?;
    let held = move_hold(pool, SENT, &names).and_then(|()| move_hold(pool, SENDING, &[]));
    let warning = held
        .and_then(|()| Ok(pool.fs.sync()?))
        .err()
        .filter(|_| pool.config().snapshots.keep != Default::default());
    let warning =
        warning.map(|error| format!("the schedule may delete this snapshot, unless you hold it: {error}"));
    Ok(Sent { stream_bytes, warnings: Vec::from_iter(warning) })
}

fn unwritable(error: io::Error) -> Error {
    Error::Refused(format!("the stream cannot be written: {error}; see what its receiver says"))
}

fn header(snapshot: &Snapshot, base: Option<&Snapshot>, token: Option<&str>) -> Result<Header> {
    let label =
        |Snapshot { record, .. }: &Snapshot| Label { name: record.name.clone(), identity: record.identity };
    let shown = |snapshot: &Snapshot| escape(snapshot.record.name.as_bytes());
    if let Some(base) = base.filter(|base| base.era >= snapshot.era) {
        let (base, snapshot) = (shown(base), shown(snapshot));
        return Err(Error::Refused(format!(
            "{base} is not older than {snapshot}; give --since an earlier snapshot"
        )));
    }
    let stream = (snapshot.record.identity, base.map(|base| base.record.identity));
    let start = match token.filter(|token| !token.trim().is_empty()) {
        None => Position::default(),
        Some(token) => parse_token(stream, token).ok_or_else(|| {
            Error::Refused(format!(
                "{} is no token of this stream; name the same snapshot and base as before, or leave out --resume",
                escape(token.as_bytes())
            ))
        })?,
    };
    let (time, scheduled) = (snapshot.record.time, snapshot.record.scheduled);
    Ok(Header { snapshot: label(snapshot), time, scheduled, base: base.map(label), start })
}

#[derive(Default)]
struct Batch {
    records: Vec<Record>,
    /// Where the bytes of its data records are now.
    extents: Vec<Extent>,
    bytes: u64,
}

struct Planner {
    /// None once the end has been planned.
    comparison: Option<Comparison>,
    changes: VecDeque<(Ino, Change)>,
    base: Tree,
    sent: Tree,
    sharing: Sharing,
}

impl Planner {
    fn next_batch(&mut self, pool: &Pool, most_bytes: u64) -> Result<Batch> {
        let mut batch = Batch::default();
        while batch.bytes < most_bytes && batch.records.len() < BATCH_RECORDS {
            let Some((ino, change)) = self.changes.pop_front() else {
                let Some(comparison) = &mut self.comparison else { break };
                match comparison.next_page()? {
                    Some(page) => self.changes.extend(page),
                    None => batch.records.extend(self.comparison.take().map(|_| Record::End)),
                }
                continue;
            };
            let record = match change {
                Change::Entry { name, now, .. } => Record::Entry { directory: ino, name, ino: now },
                Change::Gone => Record::Gone { ino },
                Change::Inode { was, now, target } => {
                    let is_new = was.is_none_or(|was| was.generation != now.generation);
                    Record::Inode { ino, attributes: (&now).into(), target, is_new }
                }
                Change::Xattr { name, value } => {
                    batch.bytes += value.as_ref().map_or(0, |value| value.len() as u64);
                    Record::Xattr { ino, name, value }
                }
                Change::Bytes { range, source: None } => {
                    Record::Hole { at: Position { ino, offset: range.start }, len: range.end - range.start }
                }
                Change::Bytes { range, source: Some((number, _)) } => {
                    self.lead(pool, (ino, number), range, &mut batch)?
                }
            };
            batch.records.push(record);
        }
        Ok(batch)
    }

    /// The record for the first bytes of a range. The rest of the range comes next.
    fn lead(
        &mut self,
        pool: &Pool,
        (ino, number): (Ino, Ino),
        range: Range<u64>,
        batch: &mut Batch,
    ) -> Result<Record> {
        let (extent, lead) = pool.meta.read(|view| {
            let first = view.extents_in(number, range.clone())?.first().copied();
            let first = first.filter(|first| first.start == range.start).ok_or(meta::Error::Malformed)?;
            meta::Result::Ok((first.extent, self.sharing.lead(view, (&self.base, &self.sent), ino, first)?))
        })?;
        let at = Position { ino, offset: range.start };
        let (record, len) = match lead {
            Lead::Shared { len, source, is_in_base } => (Record::Share { at, len, source, is_in_base }, len),
            Lead::Data { len } => {
                let len = len.min(DATA_BYTES as u64);
                batch.extents.push(extent.part(0, len));
                batch.bytes += len;
                (Record::Data { at, len }, len)
            }
        };
        let rest = range.start + len..range.end;
        if !rest.is_empty() {
            self.changes.push_front((ino, Change::Bytes { source: Some((number, rest.start)), range: rest }));
        }
        Ok(record)
    }
}

struct Sending<'a, 'scope> {
    planner: Planner,
    era: Era,
    reader: Reader,
    /// The batch to send next, which is being read ahead.
    batch: Vec<Record>,
    batch_bytes: u64,
    writer: &'a mut Writer<'scope>,
}

impl Job for Sending<'_, '_> {
    type Report = ();

    fn name(&self) -> &'static str {
        "send"
    }

    fn step(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<()>> {
        let next = self.planner.next_batch(pool, self.batch_bytes)?;
        self.batch_bytes = BATCH_BYTES.min(2 * self.batch_bytes);
        pool.store.reading.read_ahead(&self.reader, Streak::default(), next.extents.into_iter());
        let mut unpaced_bytes = 0;
        for record in std::mem::replace(&mut self.batch, next.records) {
            let is_taken = self.writer.add(&record, |into| {
                let Record::Data { at, .. } = record else { return Ok(()) };
                // With the largest size, the store fetches no neighbours of a small file, which is read ahead.
                let file = (in_snapshot(self.era, at.ino), u64::MAX);
                pool.store.reading.read_file(&self.reader, file, at.offset, into)
            })?;
            if !is_taken {
                return Ok(Step::Done(()));
            }
            unpaced_bytes += record.data_bytes();
            if unpaced_bytes >= DATA_BYTES as u64 {
                meter.pace(std::mem::take(&mut unpaced_bytes))?;
            }
        }
        meter.pace(unpaced_bytes)?;
        Ok(if self.batch.is_empty() { Step::Done(()) } else { Step::Continue })
    }
}
