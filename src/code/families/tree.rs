//! Tree codes, with locality for all nodes, after Sasidharan, Agarwal and Kumar, "Codes With
//! Hierarchical Locality".
//!
//! A codeword is a polynomial's values at the nodes' points. The paper groups points by cosets,
//! which in GF(256) allows only divisors of 255. Here a group is a fibre of a polynomial whose
//! degree is the group's size, which allows any size made of the primes 2, 3, 5 and 17.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::code::MAX_NODES;
use crate::code::blueprint::{Blueprint, RepairGroup};
use crate::code::field::{mul, pow};
use crate::code::limits::{Checked, check_range, require};
use crate::code::linear::{row_reduce, transpose};
use crate::code::nodes::node_set;

/// The primes that a group's size may be made of: 2 is the field's characteristic, and the others divide 255.
const PRIMES: [usize; 4] = [2, 3, 5, 17];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TreeLevel {
    /// Nodes in a group.
    pub nodes: usize,
    /// A group's dimension.
    pub data: usize,
}

/// A polynomial, as its value at each byte.
type Values = [u8; 256];

/// Nested polynomials, and the points that they sort into complete groups.
pub struct Tower {
    /// Group sizes with the polynomials of those degrees, outermost first.
    pub polynomials: Vec<(usize, Values)>,
    /// The points, in an order in which each group is a run.
    pub points: Vec<u8>,
}

impl Tower {
    /// The group sizes come outermost first, are at most `MAX_NODES` and divide each other.
    pub fn new(sizes: &[usize]) -> Checked<Arc<Self>> {
        // Looking for the nearest valid parameters asks again and again. There are only a few
        // hundred chains of distinct sizes, which bounds this table.
        static KNOWN: LazyLock<Mutex<HashMap<Vec<usize>, Arc<Tower>>>> = LazyLock::new(Mutex::default);
        let mut sizes = sizes.to_vec();
        sizes.dedup();
        require!(
            prime_factors(sizes[0]).iter().product::<usize>() == sizes[0],
            "a group of {} nodes is not possible over bytes: its size may have only the prime factors 2, 3, 5 and 17",
            sizes[0]
        );
        Ok(KNOWN.lock().entry(sizes).or_insert_with_key(|sizes| Arc::new(Self::search(sizes))).clone())
    }

    fn search(sizes: &[usize]) -> Self {
        let mut values: Values = std::array::from_fn(|point| point as u8);
        let mut degree = 1;
        let mut polynomials = Vec::new();
        for &size in sizes.iter().rev() {
            for prime in prime_factors(size / degree) {
                degree *= prime;
                let powers: Values = std::array::from_fn(|base| pow(base as u8, prime));
                let raised = |shift: u8| {
                    values
                        .map(|g| if prime == 2 { mul(g, g ^ shift) } else { powers[usize::from(g ^ shift)] })
                };
                // Of equals, `max_by_key` takes the last: the smallest shift.
                let best =
                    (0..=255).rev().max_by_key(|&shift| complete_points(&raised(shift), degree).count());
                values = raised(best.unwrap_or(0));
            }
            polynomials.insert(0, (size, values));
        }
        let mut points: Vec<_> = complete_points(&values, degree).collect();
        points.sort_by_cached_key(|&point| {
            let fibre = |(_, g): &(usize, Values)| g.iter().position(|&value| value == g[point as usize]);
            polynomials.iter().map(fibre).collect::<Vec<_>>()
        });
        Self { polynomials, points }
    }

    pub fn check_points(&self, needed: usize) -> Checked {
        require!(
            needed <= self.points.len(),
            "the code needs {needed} points in groups of {}, and bytes have only {}",
            self.polynomials[0].0,
            self.points.len()
        );
        Ok(())
    }

    /// One row for each exponent: a polynomial of that degree, evaluated at `points`.
    pub fn rows(&self, exponents: &[usize], points: &[u8]) -> Vec<Vec<u8>> {
        let evaluate = |mut exponent: usize, point: u8| {
            let mut product = 1;
            for (degree, values) in &self.polynomials {
                product = mul(product, pow(values[point as usize], exponent / degree));
                exponent %= degree;
            }
            mul(product, pow(point, exponent))
        };
        exponents.iter().map(|&exponent| points.iter().map(|&x| evaluate(exponent, x)).collect()).collect()
    }
}

/// A number's factors among `PRIMES`, ascending, with repeats.
fn prime_factors(mut number: usize) -> Vec<usize> {
    let mut factors = Vec::new();
    for prime in PRIMES {
        while number.is_multiple_of(prime) {
            factors.push(prime);
            number /= prime;
        }
    }
    factors
}

/// The points whose value the polynomial takes exactly `degree` times, ascending.
fn complete_points(values: &Values, degree: usize) -> impl Iterator<Item = u8> {
    let mut counts = [0; 256];
    values.iter().for_each(|&value| counts[value as usize] += 1);
    (0..=255).filter(move |&point| counts[values[point as usize] as usize] == degree)
}

/// The exponents of a code with one level: groups of `locality + 1`, and dimension `data`.
pub fn one_level_exponents(locality: usize, data: usize) -> Vec<usize> {
    (0..data).map(|index| index / locality * (locality + 1) + index % locality).collect()
}

/// The exponents of each level from the innermost outwards, and last those of the whole code.
pub fn exponents(nodes: usize, data: usize, levels: &[TreeLevel]) -> Checked<Vec<Vec<usize>>> {
    check_range("nodes", nodes, 2, MAX_NODES)?;
    require!((1..=MAX_NODES).contains(&levels.len()), "`levels` must have between 1 and {MAX_NODES} entries");
    let mut all: Vec<Vec<usize>> = Vec::new();
    let mut inner_nodes = 1;
    for level in levels.iter().rev().chain([&TreeLevel { nodes, data }]) {
        check_range("nodes", level.nodes, 2, MAX_NODES)?;
        require!(
            level.nodes.is_multiple_of(inner_nodes),
            "each level's `nodes` must divide the one around it, and {inner_nodes} does not divide {}",
            level.nodes
        );
        let possible: Vec<_> = match all.last() {
            None => (0..level.nodes - 1).collect(),
            Some(inner) => (0..level.nodes).filter(|e| inner.contains(&(e % inner_nodes))).collect(),
        };
        require!(
            (1..=possible.len()).contains(&level.data),
            "with their parities, these {} nodes take between 1 and {} for `data`, not {}",
            level.nodes,
            possible.len(),
            level.data
        );
        all.push(possible[..level.data].to_vec());
        inner_nodes = level.nodes;
    }
    Ok(all)
}

fn tower(nodes: usize, levels: &[TreeLevel]) -> Checked<Arc<Tower>> {
    let tower = Tower::new(&levels.iter().map(|level| level.nodes).collect::<Vec<_>>())?;
    tower.check_points(nodes)?;
    Ok(tower)
}

pub fn check(nodes: usize, data: usize, levels: &[TreeLevel]) -> Checked {
    exponents(nodes, data, levels)?;
    tower(nodes, levels).map(drop)
}

pub fn blueprint(nodes: usize, data: usize, levels: &[TreeLevel]) -> Checked<Blueprint> {
    let exponents = exponents(nodes, data, levels)?;
    let tower = tower(nodes, levels)?;
    let whole = &exponents[levels.len()];
    let mut rows = tower.rows(whole, &tower.points[..nodes]);
    let data_columns = row_reduce(&mut rows);
    let mut groups = Vec::new();
    for (depth, level) in levels.iter().rev().enumerate() {
        let tolerance = level.nodes - exponents[depth][level.data - 1] - 1;
        for first in (0..nodes).step_by(level.nodes) {
            groups.push(RepairGroup { depth, nodes: node_set(first..first + level.nodes), tolerance });
        }
    }
    Ok(Blueprint {
        sub_chunks: 1,
        columns: transpose(&rows),
        data_columns,
        groups,
        proven_distance: nodes - whole[data - 1],
        ..Blueprint::default()
    })
}
