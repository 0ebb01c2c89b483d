//! Reads beyond the cheapest plan, spent to save time where the code or a slow disk invites them.
//! None of them wakes a drive that the read could do without.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::requests::{Requests, Slot, Standing, Urgency};
use crate::code::Plan;
use crate::disk::{Link, Pace};

/// On fast disks a flexible read gives the first layer this head start, to spare the others' reads.
const FIRST_LAYER_LEAD: Duration = Duration::from_millis(50);

/// Of a busy or slow column's disjoint repair groups, the one that would answer first.
pub fn quicker_route(requests: &Requests, wanted: &[usize]) -> Option<Arc<Plan>> {
    let &[column] = wanted else { return None };
    let routes = requests.layout.code.spare_routes(column);
    if routes.is_empty() || requests.urgency > Urgency::Demand {
        return None;
    }
    let usable = |column| {
        let source = requests.source(requests.node_of(column));
        source.filter(|(_, standing, _)| *standing == Standing::Usable(Pace::Normal))
    };
    let direct_wait = match usable(column) {
        Some((link, ..))
            if link.reads_outstanding() == 0 || link.expected_wait() < link.profile.busy_wait =>
        {
            return None;
        }
        Some((link, ..)) => link.expected_wait(),
        None => Duration::MAX,
    };
    // Groups with no queue are equally quick. Of such groups the cheapest goes first, then the least used.
    let rank = |route: &Arc<Plan>| {
        let (mut wait, mut is_busy, mut cost, mut used) = (Duration::ZERO, false, 0, 0);
        for helper in route.inputs() {
            let (link, _, helper_cost) = usable(*helper).filter(|(link, ..)| !link.may_be_asleep())?;
            wait = wait.max(link.expected_wait());
            is_busy |= link.expected_wait().saturating_sub(link.latency()) >= link.profile.busy_wait;
            cost += helper_cost;
            used += link.counters.bytes_read.load(Relaxed);
        }
        let delay = if is_busy { wait } else { Duration::ZERO };
        (wait < direct_wait).then_some((delay, cost, used))
    };
    let ranked = routes.iter().filter_map(|route| Some((rank(route)?, route)));
    ranked.min_by_key(|(rank, _)| *rank).map(|(_, route)| route.clone())
}

/// Gives an idle slow disk a read that nobody waits for, or we would never learn that it is well.
pub fn probe_slow_disks(requests: &mut Requests, wanted: &[usize]) {
    for &column in wanted {
        if let Some((link, Standing::Usable(Pace::Slow), _)) = requests.source(requests.node_of(column))
            && link.reads_outstanding() == 0
        {
            requests.ask(&[column]);
        }
    }
}

/// For flexible codes: streams rows from every node, a layer at a time, and takes the first plan that
/// what has arrived allows.
pub struct LayerRace {
    began: Instant,
    is_on: bool,
}

impl LayerRace {
    pub fn begin() -> Self {
        Self { began: Instant::now(), is_on: false }
    }

    /// A race reads whole layers, so it pays only if a program waits for most of the stripe.
    pub fn suits(&self, requests: &Requests, wanted: &[usize]) -> bool {
        !requests.layout.code.layer_rows().is_empty()
            && requests.urgency <= Urgency::Demand
            && 2 * wanted.len() > requests.layout.geometry.rows
    }

    /// Asks each idle node for its next layer. Returns a plan once the layers in hand are enough.
    pub fn advance(
        &mut self,
        requests: &mut Requests,
        wanted: &[usize],
        worst: Standing,
    ) -> Option<Arc<Plan>> {
        let layout = requests.layout.clone();
        let layers = layout.code.layer_rows();
        let is_slow = |column: &usize| {
            requests
                .source(requests.node_of(*column))
                .is_some_and(|(link, ..)| link.latency() > link.profile.noticeable)
        };
        self.is_on = self.is_on || self.began.elapsed() > FIRST_LAYER_LEAD || wanted.iter().all(is_slow);
        if !self.is_on {
            return None;
        }
        for (node, _) in layout.shards() {
            let columns = layout.code.columns_of(node);
            let slots = &requests.slots[columns.clone()];
            let next = slots.iter().position(|slot| matches!(slot, Slot::Unasked));
            let layer_end = next.and_then(|next| layers.iter().find(|end| **end > next));
            let is_idle = !slots.iter().any(|slot| matches!(slot, Slot::Asked(_)));
            let can_race =
                |(link, standing, _): (Arc<Link>, _, _)| standing <= worst && !link.may_be_asleep();
            if let Some(end) = layer_end.filter(|_| is_idle && requests.source(node).is_some_and(can_race)) {
                requests.ask(&columns.take(*end).collect::<Vec<_>>());
            }
        }
        // Only whole layers count. Planning for every row that arrives costs more than it gains.
        let mut in_hand = vec![None; requests.slots.len()];
        for columns in (0..layout.code.nodes()).map(|node| layout.code.columns_of(node)) {
            let slots = requests.slots[columns.clone()].iter();
            let answered = slots.take_while(|slot| matches!(slot, Slot::Have(_) | Slot::Bad)).count();
            let whole = layers.iter().rfind(|end| **end <= answered).map_or(0, |end| *end);
            columns.take(whole).for_each(|column| in_hand[column] = requests.has(column).then_some(0));
        }
        let is_enough = in_hand.iter().flatten().count() >= layout.geometry.rows;
        is_enough.then(|| layout.code.plan(wanted, &in_hand)).flatten()
    }
}
