//! Reads beyond the cheapest plan, spent to save time where the code or a slow disk invites them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Gather, Slot, Standing, Urgency};
use crate::code::Plan;
use crate::disk::{NOTICEABLE, Pace};
use crate::store::Store;

/// A disk with this much work ahead is busy enough to use its other repair groups.
const BUSY: Duration = Duration::from_millis(1);
/// On fast disks a flexible read gives the first layer this head start, to spare the others' reads.
const FIRST_LAYER_LEAD: Duration = Duration::from_millis(50);

impl Gather {
    /// Of a busy or slow column's disjoint repair groups, the one that would answer first.
    pub(super) fn quicker_route(&self, store: &Store) -> Option<Arc<Plan>> {
        let &[column] = &self.wanted[..] else { return None };
        let routes = self.layout.code.spare_routes(column);
        if routes.is_empty() || self.urgency > Urgency::Demand {
            return None;
        }
        let usable = |column| {
            let source = self.source(store, self.node_of(column));
            source.filter(|(_, standing, _)| *standing == Standing::Usable(Pace::Normal))
        };
        let direct_wait = match usable(column) {
            Some((link, ..)) if link.reads_outstanding() == 0 || link.expected_wait() < BUSY => return None,
            Some((link, ..)) => link.expected_wait(),
            None => Duration::MAX,
        };
        // Groups with no queue are equally quick. Of those the cheapest goes first, then the least used.
        let rank = |route: &Arc<Plan>| {
            let (mut wait, mut queue, mut cost, mut used) = (Duration::ZERO, Duration::ZERO, 0, 0);
            for helper in route.inputs() {
                let (link, _, helper_cost) = usable(*helper)?;
                wait = wait.max(link.expected_wait());
                queue = queue.max(link.expected_wait().saturating_sub(link.latency()));
                cost += helper_cost;
                used += link.counters.bytes_read.load(Relaxed);
            }
            let delay = if queue < BUSY { Duration::ZERO } else { wait };
            (wait < direct_wait).then_some((delay, cost, used))
        };
        let ranked = routes.iter().filter_map(|route| Some((rank(route)?, route)));
        ranked.min_by_key(|(rank, _)| *rank).map(|(_, route)| route.clone())
    }

    /// Gives an idle slow disk a read that nobody waits for, or we would never learn that it is well.
    pub(super) fn retry_slow_disks(&mut self, store: &Store) {
        if self.plan.is_none() {
            return;
        }
        for column in self.wanted.clone() {
            if let Some((link, Standing::Usable(Pace::Slow), _)) = self.source(store, self.node_of(column))
                && link.reads_outstanding() == 0
            {
                self.ask(store, &[column]);
            }
        }
    }

    /// Flexible codes: streams rows from every node, a layer at a time, and takes the first plan
    /// that what has arrived allows.
    pub(super) fn race_layers(&mut self, store: &Store) {
        let layout = self.layout.clone();
        let layers = layout.code.layer_rows();
        if layers.is_empty()
            || self.urgency > Urgency::Demand
            || 2 * self.wanted.len() <= layout.geometry.rows
            || self.needed().iter().all(|column| self.has(*column))
        {
            return;
        }
        let is_slow = |column: &usize| {
            self.source(store, self.node_of(*column)).is_some_and(|(link, ..)| link.latency() > NOTICEABLE)
        };
        self.racing_layers =
            self.racing_layers || self.began.elapsed() > FIRST_LAYER_LEAD || self.wanted.iter().all(is_slow);
        if !self.racing_layers {
            return;
        }
        for (node, _) in layout.shards() {
            let columns = layout.code.columns_of(node);
            let slots = &self.slots[columns.clone()];
            let next = slots.iter().position(|slot| matches!(slot, Slot::Unasked));
            let layer_end = next.and_then(|next| layers.iter().find(|end| **end > next));
            let is_idle = !slots.iter().any(|slot| matches!(slot, Slot::Asked(_)));
            if let Some(end) = layer_end.filter(|_| is_idle && self.is_within_plan(store, columns.start)) {
                self.ask(store, &columns.take(*end).collect::<Vec<_>>());
            }
        }
        // Only whole layers count. Planning for every row that arrives costs more than it gains.
        let mut in_hand = vec![None; self.slots.len()];
        for columns in (0..layout.code.nodes()).map(|node| layout.code.columns_of(node)) {
            let slots = self.slots[columns.clone()].iter();
            let answered = slots.take_while(|slot| matches!(slot, Slot::Have(_) | Slot::Bad)).count();
            let whole = layers.iter().rfind(|end| **end <= answered).map_or(0, |end| *end);
            columns.take(whole).for_each(|column| in_hand[column] = self.has(column).then_some(0));
        }
        if in_hand.iter().flatten().count() >= layout.geometry.rows
            && let Some(plan) = layout.code.plan(&self.wanted, &in_hand)
        {
            self.plan = Some(plan);
        }
    }
}
