//! Reed-Solomon codes of changing width, for `data = "auto"`, and how much they hold on unequal disks.
//!
//! Every stripe has the same parity, and no two of its nodes share a disk. So the `parity` largest disks can
//! at best hold all the parity, and the others all the data. That is reached if those disks, and the next
//! largest, have a part of every stripe.

use super::{CodeSpec, MAX_NODES};

/// The code of a stripe on so many disks, or on as many of them as a code can span.
pub fn code_across(disks: usize, parity: usize) -> CodeSpec {
    CodeSpec::ReedSolomon { data: disks.min(MAX_NODES).saturating_sub(parity).max(1), parity }
}

/// What a pool's code is called. With an automatic width, `spec` is the narrowest of its codes.
pub fn code_name(spec: &CodeSpec, is_auto_width: bool) -> String {
    match spec.reed_solomon_parity().filter(|_| is_auto_width) {
        Some(parity) => format!("{} auto+{parity}", spec.family()),
        None => spec.to_string(),
    }
}

/// The largest shard total that `nodes` nodes can have on these disks, no two on one.
pub fn fill_level(mut free: Vec<u64>, nodes: usize) -> u64 {
    free.sort_unstable();
    let mut nodes = nodes.min(free.len()) as u128;
    let mut sum: u128 = free.iter().map(|bytes| u128::from(*bytes)).sum();
    // A disk with more than its share serves one node throughout, and the rest of it goes unused.
    while let Some(largest) = free.pop_if(|largest| nodes > 1 && u128::from(*largest) * nodes > sum) {
        (sum, nodes) = (sum - u128::from(largest), nodes - 1);
    }
    sum.checked_div(nodes).map_or(u64::MAX, |level| level.min(u64::MAX.into()) as u64)
}

/// How stripes of changing width fill some disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Filling {
    /// What a disk holds that has a part of every stripe. No disk can hold more.
    pub level: u64,
    pub data_bytes: u64,
}

impl Filling {
    /// With no more disks than `parity`, each stripe is copied to all of them, and lacks the rest of its parity.
    pub fn of(mut free: Vec<u64>, parity: usize) -> Self {
        free.sort_unstable();
        let parity = parity.min(free.len().saturating_sub(1));
        let mut level = free.iter().rev().nth(parity).copied().unwrap_or(0);
        if free.len() > MAX_NODES {
            level = level.max(fill_level(free.clone(), MAX_NODES));
        }
        let stored: u128 = free.iter().map(|bytes| u128::from(level.min(*bytes))).sum();
        let stored = stored.min(u128::from(level) * MAX_NODES as u128);
        let data_bytes = stored.saturating_sub(u128::from(level) * parity as u128);
        Self { level, data_bytes: data_bytes.min(u64::MAX.into()) as u64 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mixed_disks_count_only_as_far_as_nodes_can_be_kept_apart() {
        assert_eq!(fill_level(vec![100, 100, 200], 2), 200);
        assert_eq!(fill_level(vec![100, 100, 900], 2), 200);
        assert_eq!(fill_level(vec![100, 300, 900], 3), 100);
        assert_eq!(fill_level(vec![100, 100, 100], 2), 150);
        assert_eq!(fill_level(vec![100, 300], 1), 400);
    }

    #[test]
    fn changing_widths_hold_all_but_the_largest_disks() {
        let holds = |free: &[u64], parity| Filling::of(free.to_vec(), parity).data_bytes;
        assert_eq!(holds(&[100, 150, 250, 300, 400, 400, 500], 2), 1200);
        assert_eq!(holds(&[100, 900], 1), 100);
        assert_eq!(holds(&[100, 900], 2), 100);
        assert_eq!(holds(&[], 2), 0);
        // No stripe spans more than 64 disks, so each 64 have their own parity.
        assert_eq!(holds(&[100; 128], 2), 124 * 100);
    }
}
