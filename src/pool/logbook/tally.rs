//! One disk's lasting record, and the judgement of when its drive keeps erring. There is no I/O here.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::meta::records::Time;
use crate::pool::probe::Nameplate;
use crate::text::count;

/// One bad sector is met a few times before it is healed, and is no reason to pull a drive. This many
/// errors are, and so are fewer that keep coming back.
const ERRORS_TO_FAIL: u64 = 10;
const OCCASIONS_TO_FAIL: u64 = 3;
/// Errors after a pause of this length are a new occasion, as are those after a remount or a scrub.
const PAUSE_BETWEEN_OCCASIONS: Duration = Duration::from_secs(3600);
/// Within one occasion, the history is told again only when the count has grown by this factor. So a
/// million errors make ten events, and a dead drive that is retried for ever lets the others sleep.
const GROWTH_TO_TELL: u64 = 4;

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    checksum_errors: u64,
    io_errors: u64,
    cleared: Option<Time>,
    pub nameplate: Nameplate,
    occasions: u64,
}

#[derive(Default)]
pub struct Tally {
    pub record: Record,
    /// The disk's counters of checksum and I/O errors, as far as they have been added to the record.
    counted: [u64; 2],
    /// The record's two counts as the history last heard of them.
    told: [u64; 2],
    /// None between occasions.
    last_error: Option<Instant>,
}

impl Tally {
    pub fn new(record: Record) -> Self {
        Self { told: [record.checksum_errors, record.io_errors], record, ..Self::default() }
    }

    pub fn errors(&self) -> u64 {
        self.record.checksum_errors.saturating_add(self.record.io_errors)
    }

    pub fn is_failing(&self) -> bool {
        self.errors() >= ERRORS_TO_FAIL || self.record.occasions >= OCCASIONS_TO_FAIL
    }

    /// Takes in the counters, which began at zero when the pool was opened. Tells whether that is news.
    pub fn count(&mut self, counters: [u64; 2], now: Instant) -> bool {
        let [checksum, io] = [0, 1].map(|kind| counters[kind].saturating_sub(self.counted[kind]));
        self.counted = counters;
        if [checksum, io] == [0, 0] {
            return false;
        }
        let is_new_occasion =
            self.last_error.replace(now).is_none_or(|last| now - last >= PAUSE_BETWEEN_OCCASIONS);
        let record = &mut self.record;
        record.checksum_errors = record.checksum_errors.saturating_add(checksum);
        record.io_errors = record.io_errors.saturating_add(io);
        record.occasions = record.occasions.saturating_add(is_new_occasion.into());
        is_new_occasion || self.errors() / GROWTH_TO_TELL >= self.told[0].saturating_add(self.told[1])
    }

    /// Words for the errors that the history has not heard of, which it is then taken to have.
    pub fn tell(&mut self) -> Option<String> {
        let now = [self.record.checksum_errors, self.record.io_errors];
        let before = std::mem::replace(&mut self.told, now);
        let kinds = [(now[0] - before[0], "checksum error"), (now[1] - before[1], "I/O error")];
        let new: Vec<_> =
            kinds.iter().filter(|(new, _)| *new > 0).map(|(new, kind)| count(*new, kind)).collect();
        (!new.is_empty()).then(|| format!("{}, which makes {} in all", new.join(" and "), self.errors()))
    }

    pub fn end_occasion(&mut self) {
        self.last_error = None;
    }

    pub fn clear(&mut self) {
        let nameplate = std::mem::take(&mut self.record.nameplate);
        let record = Record { cleared: Some(Time::now()), nameplate, ..Record::default() };
        *self = Self { counted: self.counted, ..Self::new(record) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_storm_of_errors_is_news_only_a_few_times() {
        let (mut tally, now) = (Tally::default(), Instant::now());
        let news = (1..=100_000).filter(|errors| tally.count([0, *errors], now) && tally.tell().is_some());
        assert_eq!(news.count(), 9);
        assert_eq!(tally.tell().unwrap(), "34464 I/O errors, which makes 100000 in all");
    }

    #[test]
    fn a_few_errors_at_once_are_forgiven_but_not_if_they_keep_coming() {
        let (mut tally, now) = (Tally::default(), Instant::now());
        (1..=5).for_each(|errors| _ = tally.count([errors, 0], now));
        tally.count([5, 1], now + PAUSE_BETWEEN_OCCASIONS);
        assert!(!tally.is_failing());
        let mut remounted = Tally::new(tally.record.clone());
        remounted.count([1, 0], now);
        assert!(remounted.is_failing() && remounted.errors() == 7);

        remounted.clear();
        remounted.count([2, 0], now);
        assert!(!remounted.is_failing() && remounted.errors() == 1);
    }
}
