//! Reading everything as if some disks were gone, to show what the pool would survive.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;
use std::vec;

use super::damaged::name_ranges;
use super::job::{Job, Step};
use super::meter::Meter;
use super::progress::Progress;
use super::report::DrillReport;
use super::runner::Runner;
use crate::config::FAST_TIER_NAME;
use crate::disk::DiskId;
use crate::meta::extents::Reference;
use crate::meta::records::FAST_CLOUD;
use crate::pool::{Pool, Result, reads_of};
use crate::store::{Reader, Segment};

/// Does without the disks and clouds named in `lose`, all at once. With no names, it does without each
/// disk in turn, and then without each cloud, if there are several.
pub fn drill(runner: &Runner, lose: &[String], progress: &Progress) -> Result<Vec<DrillReport>> {
    runner.run(Drill { lose, cases: None, trial: None, reports: Vec::new() }, Some(progress))
}

struct Drill<'a> {
    lose: &'a [String],
    /// The cases that have not begun. None before the first step has listed them.
    cases: Option<VecDeque<Case>>,
    trial: Option<Trial>,
    reports: Vec<DrillReport>,
}

/// Disks to do without, and what the report calls them.
struct Case {
    names: Vec<String>,
    disks: Vec<DiskId>,
}

/// A case that is under way.
struct Trial {
    names: Vec<String>,
    loses_recent_changes: bool,
    reader: Reader,
    began: Instant,
    unread: vec::IntoIter<Arc<Segment>>,
    lost: Vec<Reference>,
}

impl Job for Drill<'_> {
    type Report = Vec<DrillReport>;

    fn name(&self) -> &'static str {
        "drill"
    }

    fn step(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<Self::Report>> {
        let Some(cases) = &mut self.cases else {
            let cases = list_cases(pool, self.lose)?;
            // Without a commit, the latest writes would be read from memory.
            let _ = pool.store.writing.commit();
            let live_bytes = pool.meta.read(|view| view.totals())?.live_bytes;
            meter.add_work(live_bytes.saturating_mul(cases.len() as u64));
            self.cases = Some(cases);
            return Ok(Step::Continue);
        };
        let Some(mut trial) = self.trial.take().or_else(|| Some(Trial::begin(pool, cases.pop_front()?)))
        else {
            return Ok(Step::Done(std::mem::take(&mut self.reports)));
        };
        match trial.unread.next() {
            Some(segment) => {
                trial.lost.extend(
                    pool.store
                        .reading
                        .unreadable_in(segment.id, &trial.reader, &|bytes| meter.pace(bytes))?,
                );
                self.trial = Some(trial);
            }
            None => self.reports.push(trial.report(pool)?),
        }
        Ok(Step::Continue)
    }
}

impl Trial {
    fn begin(pool: &Pool, Case { names, disks }: Case) -> Self {
        let is_lost = |id: &DiskId| disks.contains(id) || pool.disks.online_link(*id).is_none();
        let loses_recent_changes = pool
            .store
            .repair
            .health
            .holders_of_latest_changes()
            .is_some_and(|holders| holders.iter().all(is_lost));
        let (reader, unread) = (Reader::without(disks), pool.store.segments.all().into_iter());
        Self { names, loses_recent_changes, reader, began: Instant::now(), unread, lost: Vec::new() }
    }

    fn report(self, pool: &Pool) -> Result<DrillReport> {
        let reads = reads_of(&self.reader);
        let bytes = reads.direct + reads.local + reads.group + reads.global;
        Ok(DrillReport {
            lost: self.names,
            loses_recent_changes: self.loses_recent_changes,
            reads,
            bytes_per_second: (bytes as f64 / self.began.elapsed().as_secs_f64()) as u64,
            unreadable_bytes: self.lost.iter().map(|lost| lost.mapping.extent.len).sum(),
            damaged: name_ranges(pool, &self.lost)?,
        })
    }
}

fn list_cases(pool: &Pool, lose: &[String]) -> Result<VecDeque<Case>> {
    let record = &pool.store.segments.shape().record;
    let in_cloud = |name: &str| -> Vec<_> {
        let is_tier = name == FAST_TIER_NAME && record.clouds.iter().all(|cloud| cloud.name != name);
        let name = if is_tier { FAST_CLOUD } else { name };
        record.disks.iter().filter(|disk| disk.cloud == name).map(|disk| disk.id).collect()
    };
    if !lose.is_empty() {
        let disks_named = |name: &String| match in_cloud(name) {
            disks if disks.is_empty() => pool.find_disk(Path::new(name)).map(|disk| vec![disk]),
            disks => Ok(disks),
        };
        let disks = lose.iter().map(disks_named).collect::<Result<Vec<_>>>()?.concat();
        return Ok([Case { names: lose.to_vec(), disks }].into());
    }
    let (paths, case) = (pool.disk_paths(record), |name, disks| Case { names: vec![name], disks });
    let disks = record.disks.iter().map(|disk| case(paths[&disk.id].to_string_lossy().into(), vec![disk.id]));
    let clouds = record.clouds.iter().filter(|_| record.clouds.len() > 1);
    Ok(disks.chain(clouds.map(|cloud| case(cloud.name.clone(), in_cloud(&cloud.name)))).collect())
}
