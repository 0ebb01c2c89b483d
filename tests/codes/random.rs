//! Seeded property tests over random parameters of every family.

use fastrand::Rng;
use stratusfs::code::{CauchySpec, CloudShape, CodeSpec, Design, analyse, node_set};

use crate::oracle::*;
use crate::specs::*;

const CODES_PER_FAMILY: usize = 40;
const MAX_PATTERNS: usize = 150;

/// Checks everything that a code claims about itself against the rank test.
pub fn check(spec: &CodeSpec, rng: &mut Rng) {
    // Shown if a check fails.
    println!("{spec:?}");
    let code = spec.build().unwrap();
    let (nodes, stripe) = (all_nodes(&code), Stripe::new(&code, 3, rng));
    let samples = MAX_PATTERNS.min(2000 / code.data_chunks());
    for row in 0..code.data_chunks() {
        assert_eq!(
            stripe.columns[code.data_column(row)],
            stripe.data.iter().map(|data| data[row]).collect::<Vec<_>>()
        );
    }
    stripe.check(code.encoder());

    let margin = code.margin(0).unwrap();
    assert!(margin >= 1);
    for lost in patterns(rng, nodes, margin, samples, samples) {
        assert!(stripe.check_loss(&code, lost), "{lost:b}");
    }
    for group in code.groups() {
        assert!(patterns(rng, group.nodes, group.tolerance, 4, 4).into_iter().all(|lost| repairs(
            &code,
            group.nodes,
            lost
        )));
    }
    for _ in 0..samples / 5 {
        let size = rng.usize(..=code.nodes());
        stripe.check_loss(&code, random_subset(rng, nodes, size));
        stripe.check_random_read(&code, rng);
    }

    if code.nodes() * code.sub_chunks() <= 32 && code.nodes() <= 13 {
        let true_margin = |lost: u64| {
            let fatal =
                |size: &usize| subsets(nodes & !lost, *size).any(|more| !survives(&code, lost | more));
            (0..=code.nodes()).find(fatal).unwrap().checked_sub(1)
        };
        let rating = analyse(spec, &code);
        assert_eq!((Some(rating.distance - 1), rating.distance_exact), (true_margin(0), true));
        assert_eq!(margin + 1, rating.distance);
        assert!(rating.distance <= rating.bound.distance);
        let size = rng.usize(1..=margin + 1);
        let lost = random_subset(rng, nodes, size);
        assert_eq!(code.margin(lost), true_margin(lost), "{lost:b}");
    }

    for (layer, quorum) in spec.layers().iter().zip(quorums(spec)) {
        let width = code.sub_chunks() / spec.layers().last().unwrap().rows;
        let bad_symbols =
            if let CodeSpec::FlexiblePmds { bad_symbols, .. } = spec { *bad_symbols } else { 0 };
        for answered in patterns(rng, nodes, quorum, 4, 4) {
            let mut read = columns(&code, answered);
            read.retain(|column| column % code.sub_chunks() < layer.rows * width);
            let good = rng.choose_multiple(read.chunks(width), read.len() / width - bad_symbols).concat();
            let costs: Vec<_> =
                columns(&code, nodes).iter().map(|column| good.contains(column).then_some(0)).collect();
            let data: Vec<_> = (0..code.data_chunks()).map(|row| code.data_column(row)).collect();
            stripe.check(&code.plan(&data, &costs).expect("a satisfied layer decodes"));
        }
    }

    if let CodeSpec::Availability { availability, locality, .. } = *spec {
        let column = rng.usize(..code.data_chunks());
        let mut used = 1 << (column / code.sub_chunks());
        assert_eq!(code.spare_routes(column).len(), availability);
        for route in code.spare_routes(column) {
            let helpers = node_set(route.inputs().iter().map(|input| input / code.sub_chunks()));
            assert!(helpers & used == 0 && helpers.count_ones() as usize <= locality);
            used |= helpers;
            stripe.check(route);
        }
    }
}

/// The nodes that each layer needs.
fn quorums(spec: &CodeSpec) -> Vec<usize> {
    let needed = |data: usize| match spec {
        CodeSpec::FlexibleLrc { locality, .. } => data + data / locality - 1,
        _ => data,
    };
    spec.layers().iter().map(|layer| needed(layer.data)).collect()
}

/// Draws until enough valid codes that are small enough for the scalar rank test have passed.
fn check_family(draw: impl Fn(&mut Rng) -> Option<CodeSpec>) {
    let mut rng = Rng::with_seed(4);
    let mut checked = Vec::new();
    for _ in 0..100_000 {
        let Some(spec) = draw(&mut rng).filter(|spec| spec.is_valid() && !checked.contains(spec)) else {
            continue;
        };
        if spec.build().unwrap().data_chunks() <= 128 {
            check(&spec, &mut rng);
            checked.push(spec);
        }
        if checked.len() == CODES_PER_FAMILY {
            return;
        }
    }
    panic!("only {} draws were valid", checked.len());
}

pub fn random_cloud(rng: &mut Rng) -> CloudShape {
    let parity = rng.usize(1..=4);
    CloudShape { data: rng.usize(1..=4), parity, shared: rng.usize(..parity) }
}

/// Up to three layers, whose `data` are multiples of `step`.
fn random_layers(rng: &mut Rng, nodes: usize, step: usize) -> Vec<(usize, usize)> {
    let mut data: Vec<_> =
        (0..rng.usize(1..=3)).map(|_| step * rng.usize(1..=(nodes / step).max(1))).collect();
    data.sort_unstable_by(|a, b| b.cmp(a));
    data.dedup();
    let product =
        (1..).find(|product| data.iter().all(|data| product % data == 0)).unwrap() * rng.usize(1..=2);
    data.into_iter().map(|data| (data, product / data)).collect()
}

#[test]
fn reed_solomon() {
    check_family(|rng| Some(CodeSpec::ReedSolomon { data: rng.usize(1..=40), parity: rng.usize(1..=8) }));
}

#[test]
fn cauchy_with_two_levels() {
    check_family(|rng| {
        let shapes: Vec<_> = (0..rng.usize(1..=4)).map(|_| random_cloud(rng)).collect();
        CauchySpec::two_level(&shapes).ok().map(CodeSpec::Cauchy)
    });
}

#[test]
fn cauchy_with_three_levels() {
    check_family(|rng| {
        let shared: Vec<_> = (0..rng.usize(1..=3)).map(|_| rng.usize(..=2)).collect();
        let cloud = |rng: &mut Rng| {
            let (shape, group) = (random_cloud(rng), rng.usize(..shared.len()));
            (CloudShape { parity: shape.shared + shared[group] + 1, ..shape }, group)
        };
        let clouds: Vec<_> = (0..rng.usize(2..=6)).map(|_| cloud(rng)).collect();
        CauchySpec::three_level(&clouds, &shared).ok().map(CodeSpec::Cauchy)
    });
}

#[test]
fn pyramids() {
    check_family(|rng| {
        let levels: Vec<_> = (0..rng.usize(1..=3)).map(|_| (rng.usize(1..=8), rng.usize(2..=4))).collect();
        Some(pyramid(rng.usize(1..=14), rng.usize(2..=6), &levels))
    });
}

#[test]
fn trees() {
    check_family(|rng| {
        let (mut nodes, mut data, mut levels) = (1, 1, Vec::new());
        for _ in 0..rng.usize(2..=4) {
            let factor = rng.usize(1..=5);
            (nodes, data) = (nodes * factor, rng.usize(1..=data * factor));
            levels.insert(0, (nodes, data));
        }
        Some(tree(nodes, data, &levels[1..]))
    });
}

#[test]
fn flexible_mds() {
    check_family(|rng| {
        let nodes = rng.usize(2..=9);
        Some(mds(nodes, &random_layers(rng, nodes, 1)))
    });
}

#[test]
fn flexible_lrc() {
    check_family(|rng| {
        let (locality, groups) = (rng.usize(1..=5), rng.usize(1..=4));
        Some(lrc(groups * (locality + 1), &random_layers(rng, groups * locality, locality), locality))
    });
}

#[test]
fn flexible_pmds() {
    check_family(|rng| {
        let nodes = rng.usize(2..=8);
        Some(pmds(nodes, &random_layers(rng, nodes, 1), rng.usize(..=3)))
    });
}

#[test]
fn flexible_msr() {
    check_family(|rng| {
        let nodes = rng.usize(2..=9);
        Some(msr(nodes, &random_layers(rng, nodes, 1)))
    });
}

#[test]
fn availability() {
    for all_symbol in [false, true] {
        check_family(|rng| {
            let locality = rng.usize(1..=6);
            let numbers = [locality * rng.usize(1..=6), locality, rng.usize(1..=4), rng.usize(..=6)];
            Some(available(numbers, Design::ALL.get(rng.usize(..6)).copied(), all_symbol))
        });
    }
}
