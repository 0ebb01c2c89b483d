//! Finds valid parameters close to refused ones.
//!
//! The constraints are mostly about divisibility, so no rounding rule serves all families. This
//! tries every change of one number, then walks at random from a small valid code of the family
//! towards the request. What it returns is always valid, and the same every time.

use super::dice::Dice;
use super::families::layers::Layer;
use super::limits::{MAX_NODES, MAX_SUB_CHUNKS};

const RANDOM_TRIES: usize = 20_000;
/// Longer lists of levels or layers are cut to this before the search.
const MAX_LIST_LENGTH: usize = 8;

/// What the search needs of a code's parameters.
pub trait Parameters: Clone {
    /// The numbers that may be changed. The list of levels or layers comes last, so that positions
    /// agree between lists of any length.
    fn numbers(&mut self) -> Vec<&mut usize>;
    fn layers_mut(&mut self) -> Option<&mut Vec<Layer>>;
    /// Cuts the list of levels or layers to this length.
    fn truncate_list(&mut self, length: usize);
    /// A small valid code of the same family and, for `availability`, the same design.
    fn smallest(&self) -> Self;
    fn works(&self) -> bool;
}

pub fn that_works<P: Parameters>(request: &P) -> P {
    let mut request = request.clone();
    request.truncate_list(MAX_LIST_LENGTH);
    request.numbers().into_iter().for_each(|number| *number = (*number).min(MAX_SUB_CHUNKS));
    let wanted = values(&request);
    let mut search = Search { best: request.smallest(), best_gap: f64::MAX, wanted: wanted.clone() };
    search.consider(search.best.clone());
    for (index, value) in (0..wanted.len()).flat_map(|index| (0..=MAX_NODES).map(move |value| (index, value)))
    {
        let mut candidate = request.clone();
        *candidate.numbers()[index] = value;
        search.consider(candidate);
    }

    let mut dice = Dice::default();
    for _ in 0..RANDOM_TRIES {
        let from_request = dice.below(2) == 0;
        let mut candidate = if from_request { request.clone() } else { search.best.clone() };
        if dice.below(8) == 0 {
            candidate.truncate_list(1 + dice.below(MAX_LIST_LENGTH / 2));
        }
        let mut numbers = candidate.numbers();
        for _ in 0..=dice.below(4) {
            let index = dice.below(numbers.len());
            let (now, goal) = (*numbers[index], wanted.get(index).copied().unwrap_or(1));
            *numbers[index] = match dice.below(4) {
                0 => goal,
                1 => dice.below(goal.min(MAX_NODES) + 2),
                _ => (now + dice.below(7)).saturating_sub(3),
            };
        }
        if dice.below(2) == 0 {
            balance_layers(&mut candidate);
        }
        search.consider(candidate);
    }
    search.best
}

struct Search<P> {
    wanted: Vec<usize>,
    best: P,
    best_gap: f64,
}

impl<P: Parameters> Search<P> {
    fn consider(&mut self, mut candidate: P) {
        let values = values(&candidate);
        let first_layer = values.len() - 2 * candidate.layers_mut().map_or(0, |layers| layers.len());
        // Each changed number counts a little, and more as the change grows; a dropped one most.
        // Rows count least, since the numbers of nodes set the overhead and the losses survived.
        let change = |(index, (&a, &b)): (usize, (&usize, &usize))| {
            let is_rows = index > first_layer && (index - first_layer) % 2 == 1;
            let weight = if is_rows { 0.2 } else { 1.0 };
            if a == b { 0.0 } else { weight * (0.1 + a.abs_diff(b) as f64 / a.max(b) as f64) }
        };
        let dropped = values.len().abs_diff(self.wanted.len());
        let gap = values.iter().zip(&self.wanted).enumerate().map(change).sum::<f64>() + 1.1 * dropped as f64;
        if gap < self.best_gap && candidate.works() {
            (self.best, self.best_gap) = (candidate, gap);
        }
    }
}

fn values(spec: &impl Parameters) -> Vec<usize> {
    spec.clone().numbers().into_iter().map(|number| *number).collect()
}

/// Orders the layers and gives them the fewest rows that make their products equal.
fn balance_layers(spec: &mut impl Parameters) {
    let Some(layers) = spec.layers_mut() else { return };
    layers.sort_by_key(|layer| std::cmp::Reverse(layer.data));
    let Some(widest) = layers.first().map(|layer| layer.data).filter(|&data| data > 0) else { return };
    let suits_all = |product: &usize| layers.iter().all(|layer| product.is_multiple_of(layer.data));
    if let Some(product) = (1..=MAX_NODES).map(|rows| rows * widest).find(suits_all) {
        layers.iter_mut().for_each(|layer| layer.rows = product / layer.data);
    }
}
