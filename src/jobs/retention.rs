//! When the schedule takes a snapshot, and which of its snapshots it keeps. There is no I/O here.
//!
//! Snapshots are counted, and never judged by their age. So neither a long sleep nor a clock that jumps
//! ahead deletes anything. They are ordered as they were taken, whatever their times say, so a clock that
//! goes back neither stops the schedule nor makes new snapshots look old.

use std::collections::HashMap;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::config::Keep;

const HOUR_SECONDS: i64 = 3600;
const DAY_SECONDS: i64 = 24 * HOUR_SECONDS;
/// 1970 began on a Thursday, and weeks begin on Mondays.
const DAYS_AFTER_MONDAY: i64 = 3;

#[derive(Clone, Copy)]
enum Unit {
    Hour,
    Day,
    Week,
    Month,
}

/// Times are seconds since 1970.
pub struct Retention {
    /// How many periods of each unit keep a snapshot, with the shortest unit first. No count is zero.
    counts: Vec<(Unit, u32)>,
    zone: TimeZone,
}

impl Retention {
    /// None if there is no schedule.
    pub fn new(keep: Keep, zone: impl FnOnce() -> TimeZone) -> Option<Self> {
        let Keep { hourly, daily, weekly, monthly } = keep;
        let mut counts =
            vec![(Unit::Hour, hourly), (Unit::Day, daily), (Unit::Week, weekly), (Unit::Month, monthly)];
        counts.retain(|(_, count)| *count > 0);
        (!counts.is_empty()).then(|| Self { counts, zone: zone() })
    }

    /// A number that is the same for all times in one hour, day, week or month of the local calendar.
    fn period(&self, unit: Unit, seconds: i64) -> i64 {
        let time = Timestamp::from_second(seconds).unwrap_or_default();
        let local = time.as_second() + i64::from(self.zone.to_offset(time).seconds());
        match unit {
            // The hour that is repeated when summer time ends counts as two.
            Unit::Hour => time.as_second() - local.rem_euclid(HOUR_SECONDS),
            Unit::Day => local.div_euclid(DAY_SECONDS),
            Unit::Week => (local.div_euclid(DAY_SECONDS) + DAYS_AFTER_MONDAY).div_euclid(7),
            Unit::Month => {
                let date = self.zone.to_datetime(time);
                i64::from(date.year()) * 12 + i64::from(date.month())
            }
        }
    }

    /// Whether a pool that has changed gets a snapshot now. `last` is when the schedule took its last one.
    pub fn is_due(&self, last: Option<i64>, now: i64) -> bool {
        let (unit, _) = self.counts[0];
        last.is_none_or(|last| self.period(unit, last) != self.period(unit, now))
    }

    /// For each of the schedule's snapshots, in the order in which they were taken, whether it stays.
    pub fn kept(&self, times: &[i64]) -> Vec<bool> {
        let mut kept = vec![false; times.len()];
        for (rank, &(unit, count)) in self.counts.iter().enumerate() {
            let mut chosen = HashMap::new();
            for (index, time) in times.iter().enumerate().rev() {
                let period = self.period(unit, *time);
                // A longer period keeps its first snapshot, which reaches furthest back. The shortest has
                // several only after the clock went back, and then the newest is wanted.
                let takes_it = match chosen.contains_key(&period) {
                    true => rank > 0,
                    false => chosen.len() < count as usize,
                };
                if takes_it {
                    chosen.insert(period, index);
                }
            }
            chosen.into_values().for_each(|index| kept[index] = true);
        }
        kept
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: i64 = HOUR_SECONDS;
    const DAY: i64 = DAY_SECONDS;
    const USUAL: Keep = Keep { hourly: 24, daily: 7, weekly: 4, monthly: 3 };

    fn at(time: &str) -> i64 {
        time.parse::<Timestamp>().unwrap().as_second()
    }

    fn in_utc(keep: Keep) -> Retention {
        Retention::new(keep, || TimeZone::UTC).unwrap()
    }

    /// Runs the schedule of a pool that always changes, looking every ten minutes. Returns how many it took.
    fn live(retention: &Retention, times: &mut Vec<i64>, from: i64, seconds: i64) -> usize {
        let mut taken = 0;
        for now in (from..from + seconds).step_by(600) {
            if retention.is_due(times.last().copied(), now) {
                times.push(now);
                let mut kept = retention.kept(times).into_iter();
                times.retain(|_| kept.next().unwrap());
                assert_eq!(times.last(), Some(&now), "the newest snapshot was deleted");
                taken += 1;
            }
        }
        taken
    }

    /// The usual schedule after 100 days, which end on Friday, 10 April.
    fn settled() -> (Retention, Vec<i64>, i64) {
        let (retention, mut times, start) = (in_utc(USUAL), Vec::new(), at("2026-01-01T00:00Z"));
        assert_eq!(live(&retention, &mut times, start, 100 * DAY), 2400);
        (retention, times, start + 100 * DAY)
    }

    #[test]
    fn the_first_of_each_day_week_and_month_stays() {
        let (_, times, end) = settled();
        let days = ["02-01", "03-01", "03-16", "03-23", "03-30", "04-01"];
        let older = days.into_iter().map(|day| at(&format!("2026-{day}T00:00Z")));
        let last_week = (2..=7).rev().map(|days| end - days * DAY);
        let last_day = (1..=24).rev().map(|hours| end - hours * HOUR);
        assert_eq!(times, Vec::from_iter(older.chain(last_week).chain(last_day)));
    }

    #[test]
    fn without_counts_there_is_no_schedule_and_the_shortest_unit_sets_the_pace() {
        assert!(Retention::new(Keep::default(), || TimeZone::UTC).is_none());
        let weekly = in_utc(Keep { weekly: 2, monthly: 1, ..Keep::default() });
        assert_eq!(live(&weekly, &mut Vec::new(), at("2026-01-05T00:00Z"), 28 * DAY), 4);
    }

    #[test]
    fn after_a_sleep_of_years_one_is_taken_and_each_unit_gives_up_one_at_most() {
        let (retention, before, end) = settled();
        let mut times = before.clone();
        assert_eq!(live(&retention, &mut times, end + 3650 * DAY, HOUR), 1);
        assert!(before.iter().filter(|time| !times.contains(time)).count() <= 4);
    }

    #[test]
    fn a_reboot_within_the_hour_takes_none() {
        let (retention, mut times, end) = settled();
        assert_eq!(live(&retention, &mut times, end - HOUR / 2, HOUR / 2), 0);
    }

    #[test]
    fn the_schedule_goes_on_after_the_clock_went_back() {
        for back in [5 * HOUR, 3 * DAY, 4000 * DAY] {
            let (retention, mut times, end) = settled();
            let start = end - back + 60;
            assert_eq!(live(&retention, &mut times, start, 3 * HOUR), 3);
            assert_eq!(times[times.len() - 3..], [start, start + HOUR, start + 2 * HOUR]);
            assert!(times.contains(&at("2026-03-01T00:00Z")));
        }
    }

    #[test]
    fn a_snapshot_from_the_future_ages_like_any_other() {
        let (retention, mut times, end) = settled();
        live(&retention, &mut times, end + 3650 * DAY, HOUR);
        // It counts as a month of its own, so it lasts until three later months have begun.
        assert_eq!(live(&retention, &mut times, end, 90 * DAY), 90 * 24);
        assert!(times.iter().all(|time| *time < end + 90 * DAY));
    }

    #[test]
    fn a_box_that_always_boots_in_1970_keeps_its_months() {
        let (retention, mut times, end) = settled();
        for boot in 0..50 {
            live(&retention, &mut times, boot, 600);
            live(&retention, &mut times, end + boot * HOUR, HOUR);
        }
        assert!(times.contains(&at("2026-03-01T00:00Z")) && times.contains(&at("2026-04-01T00:00Z")));
    }

    #[test]
    fn days_and_hours_are_local_through_summer_time() {
        let in_zone = |keep, rule| Retention::new(keep, || TimeZone::posix(rule).unwrap()).unwrap();
        let (berlin, start) = ("CET-1CEST,M3.5.0,M10.5.0/3", at("2026-10-24T22:00Z"));
        assert_eq!(live(&in_zone(USUAL, berlin), &mut Vec::new(), start, 25 * HOUR), 25);
        let mut times = Vec::new();
        live(&in_zone(Keep { daily: 9, ..Keep::default() }, berlin), &mut times, start, 2 * DAY);
        assert_eq!(times, [start, start + 25 * HOUR]);
        assert!(in_zone(USUAL, "IST-5:30").is_due(Some(start), start + HOUR / 2));
    }

    #[test]
    fn times_beyond_the_calendar_do_no_harm() {
        assert_eq!(in_utc(USUAL).kept(&[i64::MIN, i64::MAX, 1 << 30]).last(), Some(&true));
    }
}
