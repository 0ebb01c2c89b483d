//! The latency model of Li, Wang, Lu and Jafarkhani for flexible codes.
//!
//! A node delivers its first `rows` rows after `X + rows · row_time`, where X is uniform on [0, 1]
//! and independent between nodes. A read ends when the first layer is satisfied.

use serde::Serialize;

const INTEGRATION_STEPS: usize = 400;

/// A layer is satisfied once this many nodes have delivered this many rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Quorum {
    pub nodes: usize,
    pub rows: usize,
}

/// The mean latency of a code that has only this layer.
pub fn fixed_latency(nodes: usize, quorum: Quorum, row_time: f64) -> f64 {
    quorum.nodes as f64 / (nodes + 1) as f64 + quorum.rows as f64 * row_time
}

/// The mean latency with all these layers, in order of rising rows.
pub fn flexible_latency(nodes: usize, quorums: &[Quorum], row_time: f64) -> f64 {
    // The first layer is satisfied within 1 of the earliest moment at which it can be.
    let start = quorums.first().map_or(0.0, |quorum| quorum.rows as f64 * row_time);
    let midpoint = |step: usize| start + (step as f64 + 0.5) / INTEGRATION_STEPS as f64;
    let waiting =
        (0..INTEGRATION_STEPS).map(|step| chance_of_waiting(nodes, quorums, row_time, midpoint(step)));
    start + waiting.sum::<f64>() / INTEGRATION_STEPS as f64
}

/// The chance that no layer is satisfied at `time`, which is less than 1 after the first can be.
fn chance_of_waiting(nodes: usize, quorums: &[Quorum], row_time: f64, time: f64) -> f64 {
    // chances[count]: exactly `count` nodes have X below `reached`, and no layer seen is satisfied.
    let mut chances = vec![1.0];
    let mut reached = 0.0;
    for quorum in quorums.iter().rev() {
        let limit = (time - quorum.rows as f64 * row_time).max(0.0);
        let arrives = (limit - reached) / (1.0 - reached);
        let mut next = vec![0.0; quorum.nodes];
        for (count, chance) in chances.iter().enumerate() {
            let mut binomial = (1.0 - arrives).powi((nodes - count) as i32);
            for (more, sum) in next.iter_mut().skip(count).enumerate() {
                *sum += chance * binomial;
                binomial *= (nodes - count - more) as f64 / (more + 1) as f64 * arrives / (1.0 - arrives);
            }
        }
        (chances, reached) = (next, limit);
    }
    chances.iter().sum()
}
