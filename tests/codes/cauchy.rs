//! The tolerances of hierarchical Cauchy codes, and adding and splitting clouds.

use fastrand::Rng;
use stratusfs::code::{
    CauchySpec, CloudShape, Code, Level, NodeSet, members, node_set, nodes_in_cloud, survives_cloud_loss,
};

use crate::oracle::*;
use crate::random::random_cloud;
use crate::specs::*;

/// Each cloud's local, group and global tolerance by the rank test, which the spec must also claim.
fn tolerances(spec: &CauchySpec) -> Vec<[usize; 3]> {
    let mut rng = Rng::with_seed(5);
    let (code, node_clouds, groups) = (cauchy(spec), spec.node_clouds(), spec.cloud_groups());
    let confirm = |(cloud, claim): (usize, stratusfs::code::CloudTolerance)| {
        let own = nodes_in_cloud(&node_clouds, cloud);
        let group = node_set((0..code.nodes()).filter(|&node| groups[node_clouds[node]] == groups[cloud]));
        let claims = [claim.local, claim.group.unwrap_or(claim.global), claim.global];
        for (consulted, losses) in [own, group, all_nodes(&code)].into_iter().zip(claims) {
            let holds = |lost: NodeSet| repairs(&code, consulted, lost);
            assert!(patterns(&mut rng, own, losses, 100, 100).into_iter().all(holds), "{spec:?} {cloud}");
            let is_alone = consulted == own && groups.len() == 1;
            assert!(is_alone || losses == own.count_ones() as usize || !subsets(own, losses + 1).all(holds));
        }
        claims
    };
    spec.tolerances().unwrap().into_iter().enumerate().map(confirm).collect()
}

#[test]
fn the_published_unequal_clouds() {
    assert_eq!(tolerances(&two_level(&[(6, 4, 1), (7, 4, 2)])), [[3, 6, 6], [2, 5, 5]]);
}

#[test]
fn three_levels_with_unequal_clouds_in_interleaved_groups() {
    let shapes = [(6, 4, 1), (7, 3, 1), (6, 5, 1), (7, 3, 1), (5, 4, 1)];
    let clouds: Vec<_> = shapes.into_iter().map(shape).zip([0, 1, 0, 1, 0]).collect();
    let expected = [[1, 6, 7], [1, 4, 7], [2, 7, 8], [1, 4, 7], [1, 6, 7]];
    assert_eq!(tolerances(&CauchySpec::three_level(&clouds, &[2, 1]).unwrap()), expected);
}

#[test]
fn the_published_split_weakens_the_halves() {
    let whole = two_level(&[(6, 5, 2), (4, 3, 1), (5, 3, 1)]);
    let (before, after) = (tolerances(&whole), tolerances(&whole.split_cloud(0, shape((3, 2, 1))).unwrap()));
    assert_eq!([before[0], after[0], after[1]], [[3, 7, 7], [1, 5, 5], [2, 6, 6]]);
    assert_eq!(before[1..], after[2..]);
}

#[test]
fn a_third_cloud_lets_old_data_survive_any_cloud() {
    let two = two_level(&[(2, 2, 1); 2]);
    assert!(!survives_cloud_loss(&cauchy(&two), &two.node_clouds()));
    let three = two.add_cloud(shape((2, 2, 1))).unwrap();
    let old_data = cauchy(&three).shortened(4).unwrap();
    assert!(survives_cloud_loss(&old_data, &three.node_clouds()));
    assert_eq!((0..12).filter(|&node| old_data.is_blank(node)).collect::<Vec<_>>(), [8, 9]);
    assert_eq!(old_data.encoder().outputs(), [2, 3, 6, 7, 10, 11]);
    assert_eq!(old_data.margin(0b11 << 8), old_data.margin(0));
    assert!(rebuild(&old_data, 0xf).unwrap().inputs().iter().all(|&node| !old_data.is_blank(node)));
    assert!(cauchy(&three).shortened(0).is_err() && cauchy(&three).shortened(7).is_err());
}

/// Checks that `old` can compute these nodes of `new`, and returns the nodes that it reads.
fn derive(old: &Code, new: &Code, nodes: NodeSet, rng: &mut Rng) -> (NodeSet, Level) {
    let targets: Vec<_> = members(nodes).map(|node| new.column(node).to_vec()).collect();
    let plan = old.plan_vectors(&targets, &costs_without(old, 0)).unwrap();
    let stripe = Stripe::new(old, 3, rng);
    assert_eq!(plan.outputs(), Vec::from_iter(0..targets.len()));
    assert_eq!(stripe.run(&plan), targets.iter().map(|target| stripe.bytes(target)).collect::<Vec<_>>());
    (node_set(plan.inputs().iter().copied()), plan.level())
}

#[test]
fn any_sequence_of_additions_and_splits_leaves_other_clouds_alone() {
    let mut rng = Rng::with_seed(6);
    let mut splits = 0;
    for _ in 0..12 {
        let mut spec = two_level(&[(7, 6, 3), (3, 3, 1)]);
        for _ in 0..6 {
            let old = cauchy(&spec);
            let cloud = rng.usize(..spec.shapes().len());
            let whole = spec.shapes()[cloud];
            let mut half = || CloudShape {
                data: rng.usize(..=whole.data),
                parity: rng.usize(..=whole.parity),
                shared: rng.usize(..=whole.shared),
            };
            if let Some(split) = (0..10).find_map(|_| spec.split_cloud(cloud, half()).ok()) {
                let (new, own) = (cauchy(&split), nodes_in_cloud(&spec.node_clouds(), cloud));
                assert!(members(all_nodes(&old) & !own).all(|node| old.column(node) == new.column(node)));
                let (read, level) = derive(&old, &new, own, &mut rng);
                assert_eq!((read & !own, level), (0, Level::Local));
                (spec, splits) = (split, splits + 1);
            } else {
                spec = spec.add_cloud(random_cloud(&mut rng)).unwrap();
                let new = cauchy(&spec).shortened(old.data_chunks()).unwrap();
                assert!((0..old.nodes()).all(|node| old.column(node) == new.column(node)));
                derive(&old, &new, all_nodes(&new) & !all_nodes(&old), &mut rng);
                let losses = new.margin(0).unwrap();
                let stripe = Stripe::new(&new, 3, &mut rng);
                assert!(stripe.check_loss(&new, random_subset(&mut rng, all_nodes(&new), losses)));
            }
        }
        tolerances(&spec);
    }
    assert!((20..60).contains(&splits), "{splits}");
}
