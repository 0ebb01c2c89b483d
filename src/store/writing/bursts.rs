//! Telling the long sequential writes, which go straight to the slow disks, from logs that merely grow long.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::disk::{Disks, Lane};
use crate::meta::records::Ino;

/// A file is followed once so much of it has been written in sequence.
const FOLLOWED_FROM_BYTES: u64 = 1 << 20;
/// A burst of this length goes past the tier. So much is worth a wait for the slow disks at each `fsync`.
const LONG_BYTES: u64 = 8 << 20;
/// Only a burst of this length is worth spinning the drives up for.
const WAKING_BYTES: u64 = 32 << 20;
/// A writer that adds less than this in a span of this length is a trickle, and its burst ends.
const TRICKLE: (u64, Duration) = (1 << 20, Duration::from_secs(3));
const PAUSE: Duration = Duration::from_secs(10);

struct Burst {
    bytes: u64,
    /// The bytes since the last `fsync` of any file, which would have waited for them.
    since_sync: u64,
    /// The bytes of the present span, and when that began.
    span: (u64, Instant),
    last_write: Instant,
    is_direct: bool,
}

#[derive(Default)]
pub struct Bursts(Mutex<BTreeMap<Ino, Burst>>);

impl Bursts {
    /// Notes a write of `len` bytes, with which `streak` bytes of the file have been written in sequence.
    pub fn note_write(&self, disks: &Disks, ino: Ino, streak: u64, len: u64) {
        let (mut bursts, now) = (self.0.lock(), Instant::now());
        if streak <= FOLLOWED_FROM_BYTES
            || bursts.get(&ino).is_some_and(|burst| now - burst.last_write > PAUSE)
        {
            bursts.remove(&ino);
            return;
        }
        let bytes = (streak - len).min(FOLLOWED_FROM_BYTES);
        let begun = Burst { bytes, since_sync: bytes, span: (0, now), last_write: now, is_direct: false };
        let burst = bursts.entry(ino).or_insert(begun);
        (burst.bytes, burst.since_sync, burst.span.0) =
            (burst.bytes + len, burst.since_sync + len, burst.span.0 + len);
        burst.last_write = now;
        // A file's first write is not counted, and the answer must be there when the file leaves the stage.
        let is_long = burst.bytes + FOLLOWED_FROM_BYTES >= LONG_BYTES;
        burst.is_direct = burst.is_direct || is_long && are_awake(disks, burst.bytes > WAKING_BYTES);
    }

    /// Ends the bursts that have turned out to be slow, or to be synced in small pieces.
    pub fn note_commit(&self, is_awaited: bool) {
        let now = Instant::now();
        self.0.lock().retain(|_, burst| {
            let is_synced_often =
                is_awaited && (1..LONG_BYTES).contains(&std::mem::take(&mut burst.since_sync));
            // With no bytes at all, the writer may just be waiting for the disks.
            let has_span_ended = burst.span.0 > 0 && now - burst.span.1 >= TRICKLE.1;
            let is_trickle = has_span_ended && std::mem::replace(&mut burst.span, (0, now)).0 < TRICKLE.0;
            !is_synced_often && !is_trickle && now - burst.last_write <= PAUSE
        });
    }

    pub fn is_direct(&self, ino: Ino) -> bool {
        self.0.lock().get(&ino).is_some_and(|burst| burst.is_direct)
    }
}

/// Whether every slow disk has answered lately. With `wakes`, the others are made to spin up, and nobody
/// waits for that. Only a synced write is sure to reach the drive.
fn are_awake(disks: &Disks, wakes: bool) -> bool {
    let mut asleep = disks.resting_links();
    asleep.retain(|link| link.may_be_asleep());
    for link in asleep.iter().filter(|link| wakes && !link.is_busy()) {
        link.run(Lane::Sync, |backend| {
            backend.replace("trial", &[0; 512]).and_then(|()| backend.remove("trial"))
        });
    }
    asleep.is_empty()
}
