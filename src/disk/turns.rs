//! Sharing one drive's time between programs and long jobs. No I/O.
//!
//! Programs go first, and a job has whatever time they leave. While both want the drive, the programs'
//! calls run up a debt to the job, which is paid off in turns of the job's own. So a job has its [`Floor`]
//! whatever programs do. Turns last some tens of milliseconds, since each change of turn costs a seek.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// A job's turn begins when it is owed this much, and ends when it is owed nothing. A job that has had the
/// drive to itself is at most this far ahead.
const TURN_SECONDS: f32 = 0.02;
/// No more of the programs' time than this is made up for in one turn, which bounds their wait.
const LONGEST_DEBT_SECONDS: f32 = 0.25;
/// A job that has not read for this long has gone, and a call that has run this long is taken to hang.
const PATIENCE: Duration = Duration::from_millis(500);

/// The share of each drive's time that a job has, however busy programs are.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Floor(f32);

impl Floor {
    /// For work that no byte's safety waits for.
    pub const ROUTINE: Self = Self(1. / 8.);
    /// It is well over a half, since a job's time includes seeking back to where it was.
    const URGENT: Self = Self(0.7);

    /// For rebuilding bytes that can lose only `margin` more disks.
    pub fn at_margin(margin: usize) -> Self {
        match margin {
            0 => Self::URGENT,
            1 => Self(1. / 6.),
            _ => Self::ROUTINE,
        }
    }

    /// The longest that a job may rest after working this long. An urgent job does not rest, and leaves
    /// programs only their turns on the drives.
    pub fn rest_after(self, work: Duration) -> Duration {
        if self == Self::URGENT { Duration::ZERO } else { work.mul_f32((1. - self.0) / self.0) }
    }
}

/// On what terms a job reads.
#[derive(Clone, Copy)]
pub struct Terms {
    pub floor: Floor,
    /// No other read of a job runs beside this one. A drive serves neighbouring requests first, so with two
    /// of them always queued it would serve nobody else.
    pub goes_alone: bool,
}

/// A call that has been let through. Hand it to [`Turns::end`].
pub enum Call {
    Job,
    Program { began: Instant },
}

/// The reads of shards that wait for one drive, and the account of whose turn it is.
pub struct Turns<Read> {
    program_reads: VecDeque<Read>,
    /// The highest floor comes first.
    job_reads: VecDeque<(Terms, Read)>,
    /// When each of the programs' running calls began.
    running_for_programs: Vec<Instant>,
    running_for_jobs: usize,
    /// The floor of the job that reads, and when it last did.
    job: Option<(Floor, Instant)>,
    owed_seconds: f32,
    is_jobs_turn: bool,
    counted_until: Instant,
}

impl<Read> Turns<Read> {
    pub fn new() -> Self {
        Self {
            program_reads: VecDeque::new(),
            job_reads: VecDeque::new(),
            running_for_programs: Vec::new(),
            running_for_jobs: 0,
            job: None,
            owed_seconds: 0.,
            is_jobs_turn: false,
            counted_until: Instant::now(),
        }
    }

    /// A read with no terms is a program's.
    pub fn add(&mut self, read: Read, terms: Option<Terms>) {
        let Some(terms) = terms else { return self.program_reads.push_back(read) };
        let place = self.job_reads.partition_point(|(other, _)| other.floor >= terms.floor);
        self.job_reads.insert(place, (terms, read));
    }

    pub fn waiting(&self) -> usize {
        self.program_reads.len() + self.job_reads.len()
    }

    pub fn take_all(&mut self) -> Vec<Read> {
        self.program_reads.drain(..).chain(self.job_reads.drain(..).map(|(_, read)| read)).collect()
    }

    /// Whether calls may have been held back, so that the end of one can let others begin.
    pub fn holds_calls(&self) -> bool {
        self.job.is_some()
    }

    /// The read that may begin now, if any may.
    pub fn begin_read(&mut self, now: Instant) -> Option<(Read, Call)> {
        self.count(now);
        let is_in_use = self.programs_run_until().is_some_and(|until| now < until);
        let has_a_place = |(terms, _): &mut (Terms, Read)| !terms.goes_alone || self.running_for_jobs == 0;
        if (self.is_jobs_turn || self.program_reads.is_empty() && !is_in_use)
            && let Some((_, read)) = self.job_reads.pop_front_if(has_a_place)
        {
            self.running_for_jobs += 1;
            return Some((read, Call::Job));
        }
        // Short turns keep the drives in step, which a job that reads from all of them needs for its floor.
        let goes_singly = self.job.is_some_and(|(floor, _)| floor == Floor::URGENT);
        if self.program_reads.is_empty() || is_in_use && goes_singly {
            return None;
        }
        let call = self.begin_program_call(now)?;
        Some((self.program_reads.pop_front()?, call))
    }

    /// Lets a sync or a read begin for a program, unless the drive is the job's for now.
    pub fn begin_program_call(&mut self, now: Instant) -> Option<Call> {
        self.count(now);
        if self.is_jobs_turn && self.running_for_jobs + self.job_reads.len() > 0 {
            return None;
        }
        self.running_for_programs.push(now);
        Some(Call::Program { began: now })
    }

    pub fn end(&mut self, call: Call, now: Instant) {
        self.count(now);
        match call {
            Call::Job => self.running_for_jobs -= 1,
            Call::Program { began } => {
                if let Some(position) = self.running_for_programs.iter().position(|other| *other == began) {
                    self.running_for_programs.swap_remove(position);
                }
            }
        }
    }

    /// Until when the programs' running calls count as using the drive. One that hangs uses nothing, and
    /// would otherwise make it the job's turn for ever.
    fn programs_run_until(&self) -> Option<Instant> {
        self.running_for_programs.iter().max().map(|began| *began + PATIENCE)
    }

    /// Brings the account up to `now`. Time in which both had calls running counts as the programs'.
    fn count(&mut self, now: Instant) {
        let since = std::mem::replace(&mut self.counted_until, now);
        let running = self.job.map(|(floor, _)| floor).filter(|_| self.running_for_jobs > 0);
        self.job = match self.job_reads.front().map(|(terms, _)| terms.floor).or(running) {
            Some(floor) => Some((floor, now)),
            None => self.job.filter(|(_, last_read)| now - *last_read < PATIENCE),
        };
        let Some((Floor(floor), _)) = self.job else {
            (self.owed_seconds, self.is_jobs_turn) = (0., false);
            return;
        };
        let for_programs = self.programs_run_until().map_or(Duration::ZERO, |until| until.min(now) - since);
        let for_job = if running.is_some() { now - since - for_programs } else { Duration::ZERO };
        let change = for_programs.as_secs_f32() * floor - for_job.as_secs_f32() * (1. - floor);
        self.owed_seconds = (self.owed_seconds + change).clamp(-TURN_SECONDS, LONGEST_DEBT_SECONDS * floor);
        self.is_jobs_turn = self.owed_seconds > if self.is_jobs_turn { 0. } else { TURN_SECONDS };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const THREADS: usize = 4;
    const MILLISECONDS: u32 = 20_000;

    /// Runs a drive with one head, and a job that always has reads waiting. Programs keep `depth` reads of
    /// `cost` milliseconds going, but begin at most one in each `period`. Returns the job's share of the
    /// time, and the longest that a program waited for a read.
    fn share(floor: Floor, (depth, cost, period): (usize, u32, u32), has_hung_sync: bool) -> (f32, u32) {
        let (mut turns, began) = (Turns::new(), Instant::now());
        let terms = Some(Terms { floor, goes_alone: true });
        let _never_ends = has_hung_sync.then(|| turns.begin_program_call(began));
        let (mut at_drive, mut asked) = (VecDeque::new(), VecDeque::new());
        let (mut for_job, mut longest_wait) = (0, 0);
        (0..3).for_each(|_| turns.add(25, terms));
        for tick in 0..MILLISECONDS {
            let now = began + Duration::from_millis(tick.into());
            match at_drive.pop_front_if(|(left, _)| *left == 0) {
                Some((_, Call::Job)) => {
                    turns.end(Call::Job, now);
                    turns.add(25, terms);
                }
                Some((_, call)) => {
                    turns.end(call, now);
                    longest_wait = longest_wait.max(tick - asked.pop_front().unwrap());
                }
                None => {}
            }
            if asked.len() < depth && tick % period == 0 {
                asked.push_back(tick);
                turns.add(cost, None);
            }
            while at_drive.len() < THREADS
                && let Some(read) = turns.begin_read(now)
            {
                at_drive.push_back(read);
            }
            if let Some((left, call)) = at_drive.front_mut() {
                *left -= 1;
                for_job += u32::from(matches!(call, Call::Job));
            }
        }
        (for_job as f32 / MILLISECONDS as f32, longest_wait)
    }

    #[test]
    fn a_job_has_the_time_that_a_trickle_leaves_and_holds_it_up_by_one_read() {
        let (share, longest_wait) = share(Floor::ROUTINE, (1, 8, 50), false);
        assert!(share > 0.8 && longest_wait <= 2 * 25 + 8, "{share} {longest_wait}");
    }

    #[test]
    fn beside_heavy_readers_a_job_has_its_floor_and_little_more() {
        for load in [(32, 8, 1), (8, 28, 1), (2, 8, 1)] {
            let shares = [2, 1, 0].map(|margin| share(Floor::at_margin(margin), load, false).0);
            assert!(shares[0] > 0.12 && shares[0] < shares[1] && shares[1] < 0.35, "{load:?} {shares:?}");
            assert!((0.65..0.85).contains(&shares[2]), "{load:?} {shares:?}");
        }
    }

    #[test]
    fn a_sync_that_hangs_stops_neither_the_job_nor_the_readers() {
        let (share, longest_wait) = share(Floor::at_margin(0), (2, 8, 1), true);
        assert!((0.65..0.85).contains(&share) && longest_wait < 1500, "{share} {longest_wait}");
    }
}
