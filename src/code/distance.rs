//! How many losses a code survives, found by search from the bound that its construction proves.
//!
//! Nodes may be lost together exactly when their columns of the parity-check matrix are
//! independent. Work is counted, not timed, so that answers do not depend on the machine.

use super::cache::Cache;
use super::field::{LANE_BYTES, add_scaled, inv, mul};
use super::generator::{Generator, PATTERN_CACHE_BYTES};
use super::linear::{Basis, is_zero};
use super::nodes::{NodeSet, members};

/// Work is measured in operations on short vectors, which take some 20 ns each.
const MARGIN_WORK: usize = 800_000;
const DISTANCE_WORK: usize = 25_000_000;
/// An operation on a long vector counts once more for each this many bytes.
const BYTES_PER_WORK: usize = 128;

/// Any `losses - 1` nodes may be lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Distance {
    pub losses: usize,
    /// Whether some set of `losses` nodes is known to be fatal.
    pub exact: bool,
}

/// Remembers the margins of one code, by the set of lost nodes. Every call must be given that code's generator.
pub(super) struct Margins(Cache<NodeSet, usize>);

impl Margins {
    pub fn new() -> Self {
        Self(Cache::new(PATTERN_CACHE_BYTES))
    }

    pub fn get(&self, code: &Generator, lost: NodeSet) -> Option<usize> {
        let lost = lost & code.stored;
        code.decodable(lost).then(|| {
            self.0.get_or_compute(lost, || {
                let distance = match lost {
                    0 => code.blueprint.proven_distance,
                    _ => self.get(code, 0).map_or(0, |margin| margin + 1),
                };
                let at_least = distance.saturating_sub(lost.count_ones() as usize).max(1);
                fewest_fatal(code, lost, at_least, known_fatal(code, lost), MARGIN_WORK).losses - 1
            })
        })
    }
}

pub(super) fn search(code: &Generator) -> Distance {
    let at_least = code.blueprint.proven_distance;
    let mut at_most = known_fatal(code, 0);
    let order: Vec<_> = members(code.stored).collect();
    // In codes of few data sub-chunks, look for light codewords in more places.
    for start in (0..order.len()).filter(|_| code.data_chunks() <= 64) {
        if at_most > at_least {
            at_most = at_most.min(fatal_beyond(code, order[start..].iter().chain(&order[..start])));
        }
    }
    fewest_fatal(code, 0, at_least, at_most, DISTANCE_WORK)
}

/// A number of further losses that can be fatal: all nodes that depend on one data sub-chunk,
/// or so many that the rest are too small to hold the data.
fn known_fatal(code: &Generator, lost: NodeSet) -> usize {
    let left = code.stored & !lost;
    let depends = |node: usize, row: usize| code.columns_of(node).any(|c| code.column(c)[row] != 0);
    let dependents = |row: usize| members(left).filter(|&node| depends(node, row)).count();
    let singleton = left.count_ones() as usize + 1 - code.data_chunks().div_ceil(code.sub_chunks());
    (0..code.data_chunks()).map(dependents).fold(singleton, usize::min)
}

/// Keeps each node in turn unless that would make the data decodable, and counts the others.
fn fatal_beyond<'a>(code: &Generator, order: impl Iterator<Item = &'a usize>) -> usize {
    let mut kept = Basis::default();
    let completes = |&&node: &&usize| {
        let rank = kept.rank();
        code.columns_of(node).for_each(|column| kept.insert(code.column(column).to_vec()));
        let is_complete = kept.rank() == code.data_chunks();
        if is_complete {
            kept.truncate(rank);
        }
        is_complete
    };
    order.filter(completes).count()
}

/// The fewest further losses that are fatal, which is known to lie in `at_least..=at_most`.
fn fewest_fatal(code: &Generator, lost: NodeSet, at_least: usize, at_most: usize, work: usize) -> Distance {
    if at_least >= at_most {
        return Distance { losses: at_most, exact: true };
    }
    let parities = code.parity_columns();
    let width = parities.len().next_multiple_of(LANE_BYTES);
    let mut search = Search { width, node_bytes: width * code.sub_chunks(), work, spare: Vec::new() };
    let Ok(checks) = search.without(code, &parities, lost) else {
        return Distance { losses: at_least, exact: false };
    };
    for losses in at_least..at_most {
        match search.has_fatal_set(&checks, losses) {
            Ok(false) => {}
            Ok(true) => return Distance { losses, exact: true },
            Err(OutOfWork) => return Distance { losses, exact: false },
        }
    }
    Distance { losses: at_most, exact: true }
}

struct OutOfWork;

/// Works on the parity-check columns of some nodes, laid end to end.
struct Search {
    /// Bytes per column, padded for the vector kernel.
    width: usize,
    node_bytes: usize,
    work: usize,
    /// Buffers to use again.
    spare: Vec<Vec<u8>>,
}

impl Search {
    fn spend(&mut self, vectors: usize) -> Result<(), OutOfWork> {
        self.work = self.work.checked_sub(vectors * (1 + self.width / BYTES_PER_WORK)).ok_or(OutOfWork)?;
        Ok(())
    }

    /// The columns of the remaining nodes, modulo those of the lost ones.
    fn without(&mut self, code: &Generator, parities: &[usize], lost: NodeSet) -> Result<Vec<u8>, OutOfWork> {
        self.spend(code.weights.len() * self.width / LANE_BYTES)?;
        let mut by_column = vec![0; code.weights.len() * self.width];
        for (check, &parity) in parities.iter().enumerate() {
            by_column[parity * self.width + check] = 1;
            for (row, &coefficient) in code.column(parity).iter().enumerate() {
                by_column[code.data_column(row) * self.width + check] = coefficient;
            }
        }
        let left = code.stored & !lost;
        let mut checks = Vec::new();
        for node in members(lost).chain(members(left)) {
            checks.extend_from_slice(&by_column[node * self.node_bytes..][..self.node_bytes]);
        }
        for _ in members(lost) {
            self.eliminate_first_node(&mut checks)?;
            checks.drain(..self.node_bytes);
        }
        Ok(checks)
    }

    /// Reduces all columns modulo those of the first node. False if those are dependent.
    fn eliminate_first_node(&mut self, checks: &mut [u8]) -> Result<bool, OutOfWork> {
        for start in (0..self.node_bytes).step_by(self.width) {
            self.spend((checks.len() - start) / self.width)?;
            let (column, later) = checks[start..].split_at_mut(self.width);
            let Some(pivot) = column.iter().position(|&entry| entry != 0) else { return Ok(false) };
            let inverse = inv(column[pivot]);
            for other in later.chunks_exact_mut(self.width) {
                add_scaled(other, mul(other[pivot], inverse), column);
            }
        }
        Ok(true)
    }

    fn has_fatal_set(&mut self, checks: &[u8], losses: usize) -> Result<bool, OutOfWork> {
        if losses == 1 && self.node_bytes == self.width {
            return Ok(checks.chunks_exact(self.width).any(is_zero));
        }
        let mut reduced = self.spare.pop().unwrap_or_default();
        for first in 0..(checks.len() / self.node_bytes + 1).saturating_sub(losses) {
            let from_first = &checks[first * self.node_bytes..];
            reduced.clear();
            reduced.extend_from_slice(if losses == 1 { &from_first[..self.node_bytes] } else { from_first });
            if !self.eliminate_first_node(&mut reduced)?
                || losses > 1 && self.has_fatal_set(&reduced[self.node_bytes..], losses - 1)?
            {
                return Ok(true);
            }
        }
        self.spare.push(reduced);
        Ok(false)
    }
}
