//! When the history and the error counts go to the journal.
//!
//! They join whichever commit comes next. News gets a commit of its own, but ever more rarely while it
//! keeps coming, so that a loose cable or a dying drive causes no storm of commits.

use std::time::{Duration, Instant};

use super::duty::Duty;
use crate::event::Event;
use crate::jobs::runner::Runner;

const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// Room can come free with no event.
const LOOK_FOR_ROOM_AFTER: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Recording {
    /// When the last commit for news was made, and the pause that follows it.
    last: Option<(Instant, Duration)>,
}

impl Duty for Recording {
    /// An error that changes nothing else has no event. The daemon's regular look at the status finds it.
    fn events<'a>(&self, runner: &'a Runner) -> Vec<&'a Event> {
        let pool = runner.pool();
        vec![&pool.logbook.changed, &pool.disks.changed]
    }

    fn turn(&mut self, runner: &Runner) -> Option<Instant> {
        let (pool, now) = (runner.pool(), Instant::now());
        pool.observe_disks();
        pool.store.writability.check().ok()?;
        if !pool.logbook.save() {
            return Some(now + LOOK_FOR_ROOM_AFTER);
        }
        if !pool.logbook.has_news() {
            return None;
        }
        let pause = match self.last {
            Some((last, pause)) if now < last + pause => return Some(last + pause),
            Some((last, pause)) if now < last + 2 * pause => LONGEST_PAUSE.min(2 * pause),
            _ => SHORTEST_PAUSE,
        };
        self.last = Some((now, pause));
        pool.logbook.commit_news();
        None
    }
}
