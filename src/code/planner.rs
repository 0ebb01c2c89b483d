//! Chooses what to read, for every family alike.
//!
//! Each target is decoded in the innermost group whose available columns span it, and otherwise
//! in the whole code. So a plan exists exactly when the matrix allows one.

use std::cmp::Ordering;
use std::sync::{Arc, OnceLock};

use smallvec::SmallVec;

use super::blueprint::RepairGroup;
use super::cache::Cache;
use super::generator::Generator;
use super::linear::{Terms, express, is_zero};
use super::nodes::members;
use super::plan::{Level, Plan, Recipe};

const PLAN_CACHE_BYTES: usize = 16 << 20;

/// Remembers the plans of one code. Every call must be given that code's generator.
pub(super) struct Planner {
    /// The plan for when nothing needs decoding.
    direct: Arc<Plan>,
    /// The spare routes of each column, in a code that has any.
    routes: Vec<OnceLock<Vec<Arc<Plan>>>>,
    plans: Cache<Vec<u32>, Option<Arc<Plan>>>,
}

impl Planner {
    pub fn new(code: &Generator) -> Self {
        let routed_columns = if code.blueprint.has_spare_routes { code.weights.len() } else { 0 };
        Self {
            direct: Arc::new(Plan::new(Vec::new())),
            routes: (0..routed_columns).map(|_| OnceLock::new()).collect(),
            plans: Cache::new(PLAN_CACHE_BYTES),
        }
    }

    pub fn plan(&self, code: &Generator, wanted: &[usize], costs: &[Option<u32>]) -> Option<Arc<Plan>> {
        assert_eq!(costs.len(), code.weights.len());
        if wanted.iter().all(|&column| costs[column].is_some()) {
            return Some(self.direct.clone());
        }
        // A cache key: each cost plus one, or 0 for none, followed by the missing columns.
        let mut key: SmallVec<[u32; 64]> =
            costs.iter().map(|cost| cost.map_or(0, |cost| cost.saturating_add(1))).collect();
        for &column in wanted {
            match costs[column] {
                Some(_) => key[column] = 1,
                None => key.push(column as u32),
            }
        }
        if let Some(plan) = self.plans.get(&key[..]) {
            return plan;
        }

        let (costs, missing) = key.split_at(costs.len());
        let mut seen = vec![false; costs.len()];
        let targets = (missing.iter().map(|&column| column as usize))
            .filter(|&column| !std::mem::replace(&mut seen[column], true))
            .map(|column| column_target(code, column));
        let costs = costs.iter().map(|cost| cost.checked_sub(1)).collect();
        let plan = Search::new(code, targets.collect(), costs).run();
        let bytes = size_of_val(&key[..]) + plan.as_ref().map_or(0, |plan| plan.size_bytes());
        self.plans.insert(key.to_vec(), plan.clone(), bytes);
        plan
    }

    pub fn spare_routes(&self, code: &Generator, column: usize) -> &[Arc<Plan>] {
        let Some(routes) = self.routes.get(column) else { return &[] };
        routes.get_or_init(|| {
            if !code.blueprint.data_columns.contains(&column) {
                return Vec::new();
            }
            let node = column / code.sub_chunks();
            let route = |group: &RepairGroup| {
                let is_helper = |other: usize| other != node && group.contains(other);
                let cost = |column: usize| is_helper(column / code.sub_chunks()).then_some(1);
                let costs = (0..code.weights.len()).map(cost).collect();
                Search::new(code, vec![column_target(code, column)], costs).run()
            };
            code.groups().iter().filter(|group| group.contains(node)).filter_map(route).collect()
        })
    }
}

pub(super) fn plan_vectors(
    code: &Generator,
    targets: &[Vec<u8>],
    costs: &[Option<u32>],
) -> Option<Arc<Plan>> {
    assert_eq!(costs.len(), code.weights.len());
    if targets.iter().any(|vector| vector.len() != code.data_chunks()) {
        return None;
    }
    let targets = targets.iter().enumerate().map(|(output, vector)| Target { output, vector, node: None });
    Search::new(code, targets.collect(), costs.to_vec()).run()
}

fn column_target(code: &Generator, column: usize) -> Target<'_> {
    Target { output: column, vector: code.column(column), node: Some(column / code.sub_chunks()) }
}

struct Target<'a> {
    output: usize,
    vector: &'a [u8],
    /// The node that the target is a column of, if any.
    node: Option<usize>,
}

impl Target<'_> {
    fn belongs_to(&self, group: &RepairGroup) -> bool {
        self.node.is_none_or(|node| group.contains(node))
    }
}

/// One way to decode some of the targets.
struct Offer {
    solutions: Vec<(usize, Terms)>,
    /// The total cost, the columns to read, and the columns to multiply.
    price: [u64; 3],
}

impl Offer {
    fn compare_price_per_target(&self, other: &Self) -> Ordering {
        let scaled = |offer: &Self, by: &Self| offer.price.map(|part| part * by.solutions.len() as u64);
        scaled(self, other).cmp(&scaled(other, self))
    }
}

struct Search<'a> {
    code: &'a Generator,
    targets: Vec<Target<'a>>,
    /// What each column costs. A helper's cost falls to zero once the helper is chosen.
    costs: Vec<Option<u32>>,
    recipes: Vec<Option<Recipe>>,
}

impl<'a> Search<'a> {
    fn new(code: &'a Generator, targets: Vec<Target<'a>>, costs: Vec<Option<u32>>) -> Self {
        let zeros = |target: &Target| {
            is_zero(target.vector).then(|| Recipe {
                output: target.output,
                level: Level::Direct,
                terms: vec![],
            })
        };
        Self { code, recipes: targets.iter().map(zeros).collect(), targets, costs }
    }

    fn run(mut self) -> Option<Arc<Plan>> {
        for groups in self.code.groups().chunk_by(|a, b| a.depth == b.depth) {
            self.decode_within(groups);
        }
        self.decode_globally();
        Some(Arc::new(Plan::new(self.recipes.into_iter().collect::<Option<_>>()?)))
    }

    fn unsolved(&self) -> impl Iterator<Item = usize> {
        (0..self.targets.len()).filter(|&target| self.recipes[target].is_none())
    }

    /// Takes the best offer among groups of one depth until none of them can decode any more.
    fn decode_within(&mut self, groups: &[RepairGroup]) {
        let mut groups: Vec<_> = groups.iter().collect();
        loop {
            let mut offers = Vec::new();
            groups.retain(|group| {
                let targets: Vec<_> =
                    self.unsolved().filter(|&t| self.targets[t].belongs_to(group)).collect();
                let columns = members(group.nodes).flat_map(|node| self.code.columns_of(node));
                self.best_offer(&targets, columns).map(|offer| offers.push(offer)).is_some()
            });
            let Some(offer) = offers.into_iter().min_by(Offer::compare_price_per_target) else { return };
            self.accept(offer, groups[0].level());
        }
    }

    fn decode_globally(&mut self) {
        let targets: Vec<_> = self.unsolved().collect();
        let is_complete = |offer: &Offer| offer.solutions.len() == targets.len();
        let Some(whole) = self.best_offer(&targets, 0..self.costs.len()).filter(is_complete) else { return };
        let holds_targets = |columns: &&Vec<usize>| {
            let mut targets = targets.iter().map(|&target| &self.targets[target]);
            targets.all(|target| target.node.is_some() && columns.binary_search(&target.output).is_ok())
        };
        let offers = (self.code.blueprint.shortcuts.iter().filter(holds_targets))
            .filter_map(|columns| self.best_offer(&targets, columns.iter().copied()))
            .filter(is_complete);
        if let Some(offer) = offers.chain([whole]).min_by(Offer::compare_price_per_target) {
            self.accept(offer, Level::Global);
        }
    }

    /// Decodes as many of the targets as these columns can.
    fn best_offer(&self, targets: &[usize], columns: impl Iterator<Item = usize>) -> Option<Offer> {
        if targets.is_empty() {
            return None;
        }
        let weights = &self.code.weights;
        let row = |column: usize| column % self.code.sub_chunks();
        let mut cheapest: Vec<_> = columns.filter(|&c| self.costs[c].is_some() && weights[c] > 0).collect();
        cheapest.sort_by_key(|&column| (self.costs[column], weights[column], row(column)));
        let first = self.offer(targets, &cheapest)?;

        // A cheap but dense parity can drag in many more helpers than a dear, sparse one.
        let mut sparsest = cheapest.clone();
        sparsest.sort_by_key(|&column| weights[column]);
        let second = (sparsest != cheapest).then(|| self.offer(targets, &sparsest)).flatten();
        [first].into_iter().chain(second).min_by(Offer::compare_price_per_target)
    }

    fn offer(&self, targets: &[usize], helpers: &[usize]) -> Option<Offer> {
        let vectors: Vec<_> = targets.iter().map(|&target| self.targets[target].vector).collect();
        let results = express(&vectors, helpers.iter().map(|&column| (column, self.code.column(column))));
        let solutions: Vec<_> =
            targets.iter().zip(results).filter_map(|(&target, terms)| Some((target, terms?))).collect();
        let mut counted = vec![false; self.costs.len()];
        let mut price = [0; 3];
        for &(column, _) in solutions.iter().flat_map(|(_, terms)| terms) {
            if !std::mem::replace(&mut counted[column], true) {
                let cost = u64::from(self.costs[column].unwrap_or(0));
                price = [price[0] + cost, price[1] + cost.min(1), price[2] + 1];
            }
        }
        (!solutions.is_empty()).then_some(Offer { solutions, price })
    }

    fn accept(&mut self, offer: Offer, level: Level) {
        for (target, terms) in offer.solutions {
            terms.iter().for_each(|&(column, _)| self.costs[column] = Some(0));
            self.recipes[target] = Some(Recipe { output: self.targets[target].output, level, terms });
        }
    }
}
