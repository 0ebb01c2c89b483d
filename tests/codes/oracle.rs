//! A scalar field and a rank test of the tests' own, and checks built on them.

use std::sync::{Arc, LazyLock};

use fastrand::Rng;
use stratusfs::code::{Code, NodeSet, Plan, members, node_set};

static PRODUCTS: LazyLock<Vec<[u8; 256]>> = LazyLock::new(|| {
    let multiply = |a: usize, b: usize| {
        let product = (0..8).filter(|bit| b >> bit & 1 == 1).fold(0, |sum, bit| sum ^ a << bit);
        (0..8)
            .rev()
            .fold(product, |rest, bit| if rest >> (bit + 8) & 1 == 1 { rest ^ 0x11d << bit } else { rest })
    };
    (0..256).map(|a| std::array::from_fn(|b| multiply(a, b) as u8)).collect()
});

pub fn dot(a: &[u8], b: &[u8]) -> u8 {
    let products = &*PRODUCTS;
    a.iter().zip(b).fold(0, |sum, (&a, &b)| sum ^ products[a as usize][b as usize])
}

pub fn rank(code: &Code, columns: impl IntoIterator<Item = usize>) -> usize {
    let products = &*PRODUCTS;
    let mut vectors: Vec<_> = columns.into_iter().map(|column| code.column(column).to_vec()).collect();
    vectors.reverse();
    let mut rank = 0;
    while let Some(vector) = vectors.pop() {
        let Some(pivot) = vector.iter().position(|&entry| entry != 0) else { continue };
        let end = vector.iter().rposition(|&entry| entry != 0).unwrap() + 1;
        let inverse = products[vector[pivot] as usize].iter().position(|&product| product == 1).unwrap();
        rank += 1;
        for other in &mut vectors {
            let times = &products[products[inverse][other[pivot] as usize] as usize];
            for index in pivot..end {
                other[index] ^= times[vector[index] as usize];
            }
        }
    }
    rank
}

pub fn columns(code: &Code, nodes: NodeSet) -> Vec<usize> {
    members(nodes).filter(|&node| node < code.nodes()).flat_map(|node| code.columns_of(node)).collect()
}

/// Whether the consulted nodes determine the lost ones among them.
pub fn repairs(code: &Code, consulted: NodeSet, lost: NodeSet) -> bool {
    rank(code, columns(code, consulted & !lost)) == rank(code, columns(code, consulted))
}

pub fn survives(code: &Code, lost: NodeSet) -> bool {
    rank(code, columns(code, !lost)) == code.data_chunks()
}

pub fn costs_without(code: &Code, lost: NodeSet) -> Vec<Option<u32>> {
    (0..code.nodes() * code.sub_chunks())
        .map(|column| (lost >> (column / code.sub_chunks()) & 1 == 0).then_some(1))
        .collect()
}

/// The plan to rebuild whole nodes.
pub fn rebuild(code: &Code, lost: NodeSet) -> Option<Arc<Plan>> {
    code.plan(&columns(code, lost), &costs_without(code, lost))
}

/// Every subset of `size` nodes.
pub fn subsets(nodes: NodeSet, size: usize) -> impl Iterator<Item = NodeSet> {
    let nodes: Vec<_> = members(nodes).collect();
    let count = nodes.len();
    let next = |&set: &u128| {
        let carried = set + (set & set.wrapping_neg());
        (set != 0).then(|| carried | (set ^ carried) >> 2 >> set.trailing_zeros())
    };
    (std::iter::successors(Some((1 << size) - 1), next).take_while(move |set| set >> count == 0))
        .map(move |set| node_set(members(set as u64).map(|index| nodes[index])))
}

pub fn random_subset(rng: &mut Rng, nodes: NodeSet, size: usize) -> NodeSet {
    node_set(rng.choose_multiple(members(nodes), size))
}

/// Every subset of `size` nodes, or a sample of `sample` if there are more than `most`.
pub fn patterns(rng: &mut Rng, nodes: NodeSet, size: usize, most: usize, sample: usize) -> Vec<NodeSet> {
    let all: Vec<_> = subsets(nodes, size).take(most + 1).collect();
    if all.len() <= most { all } else { (0..sample).map(|_| random_subset(rng, nodes, size)).collect() }
}

pub fn all_nodes(code: &Code) -> NodeSet {
    node_set(0..code.nodes())
}

/// The bytes of every column, for random data.
pub struct Stripe {
    pub data: Vec<Vec<u8>>,
    pub columns: Vec<Vec<u8>>,
}

impl Stripe {
    pub fn new(code: &Code, length: usize, rng: &mut Rng) -> Self {
        let data = (0..length).map(|_| (0..code.data_chunks()).map(|_| rng.u8(..)).collect()).collect();
        let mut stripe = Self { data, columns: Vec::new() };
        stripe.columns =
            columns(code, !0).into_iter().map(|column| stripe.bytes(code.column(column))).collect();
        stripe
    }

    /// The bytes of the column with these coefficients.
    pub fn bytes(&self, coefficients: &[u8]) -> Vec<u8> {
        self.data.iter().map(|data| dot(coefficients, data)).collect()
    }

    pub fn run(&self, plan: &Plan) -> Vec<Vec<u8>> {
        let inputs: Vec<_> = plan.inputs().iter().map(|&column| &self.columns[column][..]).collect();
        let mut outputs = vec![vec![0xa5; self.data.len()]; plan.outputs().len()];
        plan.apply(&inputs, &mut outputs.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>());
        outputs
    }

    pub fn check(&self, plan: &Plan) {
        for (bytes, &column) in self.run(plan).iter().zip(plan.outputs()) {
            assert_eq!(*bytes, self.columns[column], "column {column} of {plan:?}");
        }
    }

    /// Checks that the engine rebuilds the lost nodes exactly when their rank allows, and says if so.
    pub fn check_loss(&self, code: &Code, lost: NodeSet) -> bool {
        let (possible, plan) = (survives(code, lost), rebuild(code, lost));
        assert_eq!((plan.is_some(), code.decodable(lost)), (possible, possible), "{code:?} without {lost:b}");
        if let Some(plan) = plan {
            assert_eq!(plan.outputs(), columns(code, lost));
            assert!(plan.inputs().iter().all(|column| !plan.outputs().contains(column)));
            self.check(&plan);
        }
        possible
    }

    /// Loses random sub-chunks, and asks for a few at random costs.
    pub fn check_random_read(&self, code: &Code, rng: &mut Rng) {
        let (count, loss_rate) = (self.columns.len(), rng.f32() * 0.7);
        let costs: Vec<_> = (0..count).map(|_| (rng.f32() >= loss_rate).then(|| rng.u32(..4))).collect();
        let wanted: Vec<_> = (0..rng.usize(1..=3)).map(|_| rng.usize(..count)).collect();
        let available = || (0..count).filter(|&column| costs[column].is_some());
        let possible = rank(code, available()) == rank(code, available().chain(wanted.clone()));
        let plan = code.plan(&wanted, &costs);
        assert_eq!(plan.is_some(), possible, "{code:?} {wanted:?} {costs:?}");
        if let Some(plan) = plan {
            assert!(plan.inputs().iter().all(|&column| costs[column].is_some()));
            assert!(wanted.iter().all(|column| plan.outputs().contains(column) == costs[*column].is_none()));
            self.check(&plan);
        }
    }
}
