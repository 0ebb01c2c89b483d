//! The form that every job has.

use super::meter::Meter;
use crate::pool::{Pool, Result};
use crate::text::escape_path;

/// Long work, cut into steps. A job owns its place in the work, and has no loop, rest or listing of its
/// own: the runner calls [`Job::step`] until the job ends, and may drop the job between any two steps.
pub trait Job {
    type Report;

    /// What `status` calls the job.
    fn name(&self) -> &'static str;

    /// Other jobs whose work this one includes. In the background they give way to it.
    fn includes(&self) -> &'static [&'static str] {
        &[]
    }

    /// Does the next small piece of work, such as one segment, and counts its bytes on `meter`.
    fn step(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<Self::Report>>;

    /// Makes the finished steps durable, when a step has failed or the job is cancelled.
    fn wind_up(&mut self, _pool: &Pool) -> Result<()> {
        Ok(())
    }
}

/// What came of one step.
pub enum Step<Report> {
    /// There is more to do.
    Continue,
    Done(Report),
    /// The job has done all that is safe now, and `bytes` wait for a disk or for room. `status` shows
    /// that until the job has run again. Whoever asked for the job is given `outcome`.
    Waits {
        bytes: u64,
        outcome: Result<Report>,
    },
}

impl<Report> Step<Report> {
    /// The last step of a job for which leaving bytes for later is no failure.
    pub fn ending(report: Report, bytes_left: u64) -> Self {
        match bytes_left {
            0 => Self::Done(report),
            bytes => Self::Waits { bytes, outcome: Ok(report) },
        }
    }
}

/// Bytes that a job has done, out of all that it has to do.
#[derive(Clone, Copy)]
pub struct Tally {
    pub done_bytes: u64,
    pub total_bytes: u64,
}

/// How `status` lists a job that resumes by itself, while that job is not running.
pub struct AtRest {
    pub name: &'static str,
    /// Works out the job's progress, from the pool and any bytes that the job last left waiting. It returns
    /// None if the job has nothing to do.
    pub tally: fn(&Pool, Option<u64>) -> Option<Tally>,
}

/// Why bytes cannot be moved or rebuilt now, with the remedy.
pub fn obstacle(pool: &Pool) -> String {
    let shape = pool.store.segments.shape();
    let paths = pool.disk_paths(&shape.record);
    let away =
        shape.record.disks.iter().filter(|disk| !disk.draining && pool.disks.online_link(disk.id).is_none());
    let away: Vec<_> = away.map(|disk| escape_path(&paths[&disk.id])).collect();
    if !away.is_empty() {
        let disks = away.join(", ");
        format!("a copy made without {disks} would survive fewer losses; bring that back, or replace it")
    } else if pool.store.repair.health.assess().is_ok_and(|found| !found.unreadable.is_empty()) {
        "some data is unreadable; `stratusfs damaged` names the files to restore or delete".into()
    } else {
        "a disk has no room for the copies; delete files, or add disks".into()
    }
}
