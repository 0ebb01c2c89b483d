//! How long work in the store makes way for programs, without knowing of jobs.
//!
//! Each drive shares out its own time (`disk/turns.rs`), which is all that occasional reads and writes need.
//! A program that makes one call after another would still find the job ahead of it on every drive that it
//! comes to, and would compete with it for the processor. For such programs a job also rests.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::error::Result;
use crate::disk::Floor;
use crate::event::{Event, wait_until};

/// The least and the most that one call counts for. The least stands for the kernel's part in it. The most
/// is about a seek, so that the time which a call spent behind a job is not taken for the program's own.
const CALL_COUNTS_FOR: (Duration, Duration) = (Duration::from_micros(500), Duration::from_millis(10));
/// Programs press once their calls have taken this much longer than their pauses.
const PRESSING: Duration = Duration::from_millis(20);
const MAX_PRESSURE: Duration = Duration::from_millis(50);
/// A job may hold the maintenance lock while it rests, so it rests for no more work than this at a time.
const LONGEST_STEP: Duration = Duration::from_millis(20);

/// Long work calls this with the bytes of each small step. It may rest, or end the work with an error.
pub type Pacer<'a> = dyn Fn(u64) -> Result<()> + 'a;

pub fn unpaced(_: u64) -> Result<()> {
    Ok(())
}

/// The time that programs have lately spent in calls, less the time in which none was in one.
#[derive(Default)]
struct Pressure {
    level: Duration,
    calls: usize,
    idle_since: Option<Instant>,
}

impl Pressure {
    fn at(&self, now: Instant) -> Duration {
        self.level.saturating_sub(self.idle_since.map_or(Duration::ZERO, |since| now - since))
    }

    fn begin_call(&mut self, now: Instant) {
        (self.level, self.calls, self.idle_since) = (self.at(now), self.calls + 1, None);
    }

    fn end_call(&mut self, began: Instant, now: Instant) {
        self.level = MAX_PRESSURE.min(self.level + (now - began).clamp(CALL_COUNTS_FOR.0, CALL_COUNTS_FOR.1));
        self.calls -= 1;
        self.idle_since = (self.calls == 0).then_some(now);
    }
}

/// How hard programs are using the pool.
#[derive(Default)]
pub struct Activity {
    is_mounted: AtomicBool,
    pressure: Mutex<Pressure>,
    waiting_for_room: AtomicUsize,
    room_wanted: Event,
}

/// A program's read, write or sync, which lasts until this is dropped.
pub struct Use<'a> {
    activity: &'a Activity,
    began: Instant,
}

impl Drop for Use<'_> {
    fn drop(&mut self) {
        self.activity.pressure.lock().end_call(self.began, Instant::now());
    }
}

/// A program's wait for room, which lasts until this is dropped.
pub(super) struct WaitForRoom<'a>(&'a Activity);

impl Drop for WaitForRoom<'_> {
    fn drop(&mut self) {
        self.0.waiting_for_room.fetch_sub(1, SeqCst);
    }
}

impl Activity {
    /// Until this is called, reads and writes are a command's own, and long work need not make way for them.
    pub fn note_mounted(&self) {
        self.is_mounted.store(true, SeqCst);
    }

    #[must_use]
    pub fn begin_use(&self) -> Use<'_> {
        let began = Instant::now();
        self.pressure.lock().begin_call(began);
        Use { activity: self, began }
    }

    #[must_use]
    pub(super) fn begin_wait_for_room(&self) -> WaitForRoom<'_> {
        self.waiting_for_room.fetch_add(1, SeqCst);
        self.room_wanted.signal();
        WaitForRoom(self)
    }

    /// Whether a program waits for room, and so for any job that holds the maintenance lock.
    pub(super) fn is_room_awaited(&self) -> bool {
        self.waiting_for_room.load(SeqCst) > 0
    }

    /// How long programs would have to pause for a job to go on. It is zero if they are not pressing.
    fn pause_needed(&self) -> Duration {
        if !self.is_mounted.load(SeqCst) || self.is_room_awaited() {
            return Duration::ZERO;
        }
        self.pressure.lock().at(Instant::now()).saturating_sub(PRESSING)
    }

    /// Whether programs are making one call after another, so that long work should make way.
    pub fn is_in_use(&self) -> bool {
        !self.pause_needed().is_zero()
    }

    /// Whether a job with this floor would rest now.
    pub(super) fn makes_rest(&self, floor: Floor) -> bool {
        !floor.rest_after(LONGEST_STEP).is_zero() && self.is_in_use()
    }

    /// Rests after a step of work for as long as programs press, and the job's floor allows.
    pub fn make_way(&self, worked: Duration, floor: Floor) {
        let latest = Instant::now() + floor.rest_after(worked.min(LONGEST_STEP));
        loop {
            let (now, pause) = (Instant::now(), self.pause_needed());
            if now >= latest || pause.is_zero() {
                return;
            }
            // The pressure stands still while a call is under way, so very short waits would be many.
            let look_again = now + pause.max(CALL_COUNTS_FOR.1 / 2);
            wait_until(&[&self.room_wanted], Some(latest.min(look_again)), || self.is_room_awaited());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 200 calls, each of `call` microseconds and followed by a `pause`, leave programs pressing.
    fn pressing_calls(call: u64, pause: u64) -> usize {
        let (mut pressure, mut now) = (Pressure::default(), Instant::now());
        let presses = |_: &u32| {
            let (began, ended) = (now, now + Duration::from_micros(call));
            pressure.begin_call(began);
            pressure.end_call(began, ended);
            now = ended + Duration::from_micros(pause);
            pressure.at(ended) > PRESSING
        };
        (0..200).filter(presses).count()
    }

    #[test]
    fn calls_press_only_if_they_follow_each_other_closely() {
        // A trickle on an SSD, on an idle spinning drive, and on one where it waits behind the job.
        for (call, pause) in [(100, 5_000), (8_000, 42_000), (35_000, 15_000)] {
            assert_eq!(pressing_calls(call, pause), 0, "{call} {pause}");
        }
        for (call, pause) in [(10, 50), (8_000, 1_000), (200_000, 100)] {
            assert!(pressing_calls(call, pause) > 150, "{call} {pause}");
        }
    }

    #[test]
    fn a_pressed_job_rests_unless_a_writer_waits_for_it_or_no_margin_is_left() {
        let activity = Activity::default();
        activity.note_mounted();
        let _under_way = activity.begin_use();
        (0..100).for_each(|_| drop(activity.begin_use()));
        assert!(activity.makes_rest(Floor::at_margin(1)) && !activity.makes_rest(Floor::at_margin(0)));
        let began = Instant::now();
        activity.make_way(Duration::from_millis(10), Floor::at_margin(1));
        assert!(began.elapsed() > Duration::from_millis(49));
        let _waiting = activity.begin_wait_for_room();
        assert!(!activity.makes_rest(Floor::ROUTINE));
    }
}
