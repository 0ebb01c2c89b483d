//! The disks of a pool, by identity, whether or not they are present.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::time::{Duration, Instant};

use parking_lot::RwLock;

use super::backend::Machine;
use super::counters::Counters;
use super::label::{self, DiskId, PoolId};
use super::latency::Pace;
use super::link::Link;
use super::queue::Lane;
use crate::event::Event;

pub struct Disk {
    pub id: DiskId,
    pub counters: Arc<Counters>,
    /// What a read costs, relative to other disks.
    pub cost: AtomicU32,
    link: RwLock<Option<Arc<Link>>>,
}

impl Disk {
    pub fn new(id: DiskId) -> Self {
        Self { id, counters: Arc::default(), cost: 1.into(), link: RwLock::default() }
    }

    /// The latest link, whatever has become of it.
    pub fn link(&self) -> Option<Arc<Link>> {
        self.link.read().clone()
    }

    pub fn online_link(&self) -> Option<Arc<Link>> {
        self.link().filter(|link| link.is_online())
    }

    pub fn sound_link(&self) -> Option<Arc<Link>> {
        self.link().filter(|link| link.is_sound())
    }
}

pub struct Disks {
    pub pool: PoolId,
    pub machine: Arc<dyn Machine>,
    pub timeout: Duration,
    by_id: RwLock<BTreeMap<DiskId, Arc<Disk>>>,
    deciders: RwLock<Vec<DiskId>>,
    /// Signalled whenever a disk comes, goes or changes its condition.
    pub changed: Arc<Event>,
}

impl Disks {
    pub fn new(pool: PoolId, machine: Arc<dyn Machine>, timeout: Duration) -> Arc<Self> {
        Arc::new(Self {
            pool,
            machine,
            timeout,
            by_id: RwLock::default(),
            deciders: RwLock::default(),
            changed: Arc::default(),
        })
    }

    pub fn get(&self, id: DiskId) -> Option<Arc<Disk>> {
        self.by_id.read().get(&id).cloned()
    }

    pub fn online_link(&self, id: DiskId) -> Option<Arc<Link>> {
        self.by_id.read().get(&id)?.online_link()
    }

    pub fn all(&self) -> Vec<Arc<Disk>> {
        self.by_id.read().values().cloned().collect()
    }

    pub fn sound_links(&self) -> Vec<Arc<Link>> {
        self.by_id.read().values().filter_map(|disk| disk.sound_link()).collect()
    }

    pub fn sound_ids(&self) -> Vec<DiskId> {
        self.by_id.read().values().filter(|disk| disk.sound_link().is_some()).map(|disk| disk.id).collect()
    }

    pub fn online_links(&self) -> Vec<(DiskId, Arc<Link>)> {
        self.by_id.read().values().filter_map(|disk| Some((disk.id, disk.online_link()?))).collect()
    }

    pub fn online_ids(&self) -> Vec<DiskId> {
        self.online_links().into_iter().map(|(id, _)| id).collect()
    }

    /// The fast disks that alone acknowledge commits now, while the others rest. Empty if all disks do.
    pub fn deciders(&self) -> Vec<DiskId> {
        self.deciders.read().clone()
    }

    pub fn has_deciders(&self) -> bool {
        !self.deciders.read().is_empty()
    }

    pub fn set_deciders(&self, deciders: &[DiskId]) {
        if std::mem::replace(&mut *self.deciders.write(), deciders.to_vec()) != deciders {
            self.note_change();
        }
    }

    /// Whether commits go on without the disk, so that nothing routine may touch it.
    pub fn is_resting(&self, id: DiskId) -> bool {
        let deciders = self.deciders.read();
        !deciders.is_empty() && !deciders.contains(&id)
    }

    /// The sound disks that are not resting.
    pub fn committing_links(&self) -> Vec<Arc<Link>> {
        self.all()
            .iter()
            .filter(|disk| !self.is_resting(disk.id))
            .filter_map(|disk| disk.sound_link())
            .collect()
    }

    pub fn resting_links(&self) -> Vec<Arc<Link>> {
        self.all()
            .iter()
            .filter(|disk| self.is_resting(disk.id))
            .filter_map(|disk| disk.online_link())
            .collect()
    }

    pub fn get_or_add(&self, id: DiskId) -> Arc<Disk> {
        self.by_id.write().entry(id).or_insert_with(|| Arc::new(Disk::new(id))).clone()
    }

    /// Forgets a disk, and leaves its link to the caller.
    pub fn remove(&self, id: DiskId) -> Option<Arc<Link>> {
        self.note_change();
        self.by_id.write().remove(&id)?.link()
    }

    /// A link to the disk's labelled folder below `path`. Nobody uses it until it is attached.
    pub fn connect(&self, disk: &Disk, path: &Path) -> Arc<Link> {
        let backend = self.machine.open(&path.join(label::folder_name(self.pool, disk.id)));
        Link::new(PathBuf::from(path), backend, self.timeout, disk.counters.clone(), self.changed.clone())
    }

    pub fn attach(&self, disk: &Disk, link: Arc<Link>) {
        let earlier = disk.link.write().replace(link);
        earlier.inspect(|earlier| earlier.cut());
        self.note_change();
    }

    /// Lets go of every disk, and waits a moment for the descriptors to close.
    pub fn release_all(&self) {
        let links: Vec<_> = self.all().iter().filter_map(|disk| disk.link()).collect();
        links.iter().for_each(|link| link.cut());
        let deadline = Instant::now() + Duration::from_secs(1);
        for link in links {
            link.wait_until_released(deadline.saturating_duration_since(Instant::now()));
        }
    }

    /// A count that grows whenever a disk comes, goes or changes its condition.
    pub fn changes(&self) -> u64 {
        self.changed.count()
    }

    pub fn note_change(&self) {
        self.changed.signal();
    }

    /// Measures every disk, but waits no longer than `limit` and not for one that is stuck.
    pub fn measure(&self, limit: Duration) {
        Self::measure_these(self.sound_links(), limit);
    }

    /// Like [`Disks::measure`], but a resting disk is asked only while shards are written to it, and is never
    /// waited for.
    pub fn measure_lightly(&self, limit: Duration) {
        let is_in_use = |link: &&Arc<Link>| link.gauge.has_unsynced_shards() && link.reads_outstanding() == 0;
        self.resting_links().iter().filter(is_in_use).for_each(|link| drop(link.measure()));
        Self::measure_these(self.committing_links(), limit);
    }

    fn measure_these(mut links: Vec<Arc<Link>>, limit: Duration) {
        let deadline = Instant::now() + limit;
        links.retain(|link| link.queue.stalled_for(Lane::Read) < limit);
        for ticket in links.iter().map(Link::measure).collect::<Vec<_>>() {
            ticket.wait_until(deadline);
        }
    }

    /// The median latency among the other drives that have been read.
    fn typical_latency(&self, except: &Arc<Link>) -> Option<Duration> {
        let mut peers = self.sound_links();
        peers.retain(|peer| {
            !Arc::ptr_eq(peer, except) && !peer.latency().is_zero() && !peer.profile.is_bucket
        });
        let mut latencies: Vec<_> = peers.iter().map(|peer| peer.latency()).collect();
        latencies.sort_unstable();
        latencies.get(latencies.len() / 2).copied()
    }

    pub fn pace(&self, link: &Arc<Link>) -> Pace {
        let (own, stalled) = (link.latency(), link.queue.stalled_for(Lane::Read));
        if link.profile.is_bucket {
            return if link.profile.is_stuck(stalled, Duration::ZERO) { Pace::Stuck } else { Pace::Distant };
        }
        if own.max(stalled) <= link.profile.noticeable {
            return Pace::Normal;
        }
        let typical = self.typical_latency(link).unwrap_or_default();
        // A third of the timeout is kept for going round a drive that never wakes, before it is given up.
        let spin_up = link.profile.spin_up.min(self.timeout / 3 * 2);
        let is_waking =
            (link.profile.late_after..spin_up).contains(&stalled) && link.sleep.may_have_slept(stalled);
        // Several reads may have waited for the spin-up, and the rest are not stuck when the first ends.
        let stalled = stalled.min(link.sleep.awake_for());
        if is_waking {
            Pace::Waking
        } else if link.profile.is_stuck(stalled, typical) {
            Pace::Stuck
        } else if link.profile.is_slow(own, typical) {
            Pace::Slow
        } else if !typical.is_zero() && link.profile.is_late(stalled, typical) {
            Pace::Late
        } else {
            Pace::Normal
        }
    }
}
