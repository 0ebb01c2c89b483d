//! Finds valid parameters close to refused ones.
//!
//! The constraints are mostly about divisibility, so no rounding rule serves all families. This
//! tries every change of one number, then walks at random from a small valid code of the family
//! towards the request. What it returns is always valid, and the same every time.

use super::dice::Dice;
use super::{CodeSpec, Design, Layer, MAX_NODES, MAX_SUB_CHUNKS, PyramidLevel, TreeLevel};

const RANDOM_TRIES: usize = 20_000;
/// Longer lists of levels or layers are cut to this before the search.
const MAX_LIST_LENGTH: usize = 8;

/// For any family but `cauchy`, whose refusals name their own remedy.
pub fn that_works(request: &CodeSpec) -> CodeSpec {
    let mut request = request.clone();
    truncate_list(&mut request, MAX_LIST_LENGTH);
    numbers(&mut request).into_iter().for_each(|number| *number = (*number).min(MAX_SUB_CHUNKS));
    let wanted = values(&request);
    let mut search = Search { best: smallest(&request), best_gap: f64::MAX, wanted: wanted.clone() };
    search.consider(search.best.clone());
    for (index, value) in (0..wanted.len()).flat_map(|index| (0..=MAX_NODES).map(move |value| (index, value)))
    {
        let mut candidate = request.clone();
        *numbers(&mut candidate)[index] = value;
        search.consider(candidate);
    }

    let mut dice = Dice::default();
    for _ in 0..RANDOM_TRIES {
        let from_request = dice.below(2) == 0;
        let mut candidate = if from_request { request.clone() } else { search.best.clone() };
        if dice.below(8) == 0 {
            truncate_list(&mut candidate, 1 + dice.below(MAX_LIST_LENGTH / 2));
        }
        let mut numbers = numbers(&mut candidate);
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

struct Search {
    wanted: Vec<usize>,
    best: CodeSpec,
    best_gap: f64,
}

impl Search {
    fn consider(&mut self, candidate: CodeSpec) {
        let values = values(&candidate);
        let first_layer = values.len() - 2 * candidate.layers().len();
        // Each changed number counts a little, and more as the change grows; a dropped one most.
        // Rows count least, since the numbers of nodes set the overhead and the losses survived.
        let change = |(index, (&a, &b)): (usize, (&usize, &usize))| {
            let is_rows = index > first_layer && (index - first_layer) % 2 == 1;
            let weight = if is_rows { 0.2 } else { 1.0 };
            if a == b { 0.0 } else { weight * (0.1 + a.abs_diff(b) as f64 / a.max(b) as f64) }
        };
        let dropped = values.len().abs_diff(self.wanted.len());
        let gap = values.iter().zip(&self.wanted).enumerate().map(change).sum::<f64>() + 1.1 * dropped as f64;
        if gap < self.best_gap && candidate.is_valid() {
            (self.best, self.best_gap) = (candidate, gap);
        }
    }
}

fn values(spec: &CodeSpec) -> Vec<usize> {
    numbers(&mut spec.clone()).into_iter().map(|number| *number).collect()
}

/// The list of levels or layers comes last, so that positions agree between lists of any length.
fn numbers(spec: &mut CodeSpec) -> Vec<&mut usize> {
    fn of_layers<'a>(mut numbers: Vec<&'a mut usize>, layers: &'a mut [Layer]) -> Vec<&'a mut usize> {
        numbers.extend(layers.iter_mut().flat_map(|layer| [&mut layer.data, &mut layer.rows]));
        numbers
    }
    match spec {
        CodeSpec::Cauchy(_) => Vec::new(),
        CodeSpec::ReedSolomon { data, parity } => vec![data, parity],
        CodeSpec::Pyramid { data, distance, levels } => {
            let levels = levels.iter_mut().flat_map(|level| [&mut level.data, &mut level.distance]);
            [data, distance].into_iter().chain(levels).collect()
        }
        CodeSpec::Tree { nodes, data, levels } => {
            let levels = levels.iter_mut().flat_map(|level| [&mut level.nodes, &mut level.data]);
            [nodes, data].into_iter().chain(levels).collect()
        }
        CodeSpec::FlexibleMds { nodes, layers } | CodeSpec::FlexibleMsr { nodes, layers } => {
            of_layers(vec![nodes], layers)
        }
        CodeSpec::FlexibleLrc { nodes, layers, locality } => of_layers(vec![nodes, locality], layers),
        CodeSpec::FlexiblePmds { nodes, layers, bad_symbols } => of_layers(vec![nodes, bad_symbols], layers),
        CodeSpec::Availability { data, locality, availability, global, .. } => {
            vec![data, locality, availability, global]
        }
    }
}

fn layers_mut(spec: &mut CodeSpec) -> Option<&mut Vec<Layer>> {
    match spec {
        CodeSpec::FlexibleMds { layers, .. }
        | CodeSpec::FlexibleLrc { layers, .. }
        | CodeSpec::FlexiblePmds { layers, .. }
        | CodeSpec::FlexibleMsr { layers, .. } => Some(layers),
        _ => None,
    }
}

fn truncate_list(spec: &mut CodeSpec, length: usize) {
    match spec {
        CodeSpec::Pyramid { levels, .. } => levels.truncate(length),
        CodeSpec::Tree { levels, .. } => levels.truncate(length),
        _ => layers_mut(spec).into_iter().for_each(|layers| layers.truncate(length)),
    }
}

/// Orders the layers and gives them the fewest rows that make their products equal.
fn balance_layers(spec: &mut CodeSpec) {
    let Some(layers) = layers_mut(spec) else { return };
    layers.sort_by_key(|layer| std::cmp::Reverse(layer.data));
    let Some(widest) = layers.first().map(|layer| layer.data).filter(|&data| data > 0) else { return };
    let suits_all = |product: &usize| layers.iter().all(|layer| product.is_multiple_of(layer.data));
    if let Some(product) = (1..=MAX_NODES).map(|rows| rows * widest).find(suits_all) {
        layers.iter_mut().for_each(|layer| layer.rows = product / layer.data);
    }
}

/// A valid code of the same family and, for `availability`, the same design.
fn smallest(request: &CodeSpec) -> CodeSpec {
    let layers = vec![Layer { data: 2, rows: 1 }];
    match *request {
        CodeSpec::Cauchy(_) | CodeSpec::ReedSolomon { .. } => CodeSpec::ReedSolomon { data: 2, parity: 1 },
        CodeSpec::Pyramid { .. } => {
            CodeSpec::Pyramid { data: 4, distance: 3, levels: vec![PyramidLevel { data: 2, distance: 2 }] }
        }
        CodeSpec::Tree { .. } => {
            CodeSpec::Tree { nodes: 8, data: 4, levels: vec![TreeLevel { nodes: 4, data: 3 }] }
        }
        CodeSpec::FlexibleMds { .. } => CodeSpec::FlexibleMds { nodes: 4, layers },
        CodeSpec::FlexibleLrc { .. } => CodeSpec::FlexibleLrc { nodes: 6, layers, locality: 2 },
        CodeSpec::FlexiblePmds { .. } => CodeSpec::FlexiblePmds { nodes: 4, layers, bad_symbols: 1 },
        CodeSpec::FlexibleMsr { .. } => CodeSpec::FlexibleMsr { nodes: 4, layers },
        CodeSpec::Availability { design, all_symbol, .. } => {
            let (data, locality) = match design {
                None | Some(Design::Grid) => (4, 2),
                Some(Design::Kirkman) => (15, 3),
                Some(Design::Zigzag) => (8, 2),
                Some(Design::Unital) => (9, 3),
            };
            CodeSpec::Availability { data, locality, availability: 2, global: 0, design, all_symbol }
        }
    }
}
