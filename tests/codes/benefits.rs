//! What each family gains: which columns its plans read.

use std::sync::Arc;

use fastrand::Rng;
use stratusfs::code::{CodeSpec, Level, Quorum, analyse, fixed_latency, flexible_latency, members, node_set};

use crate::oracle::*;
use crate::specs::*;

#[test]
fn a_healthy_read_decodes_nothing() {
    let code = named("cauchy-12");
    let plan = code.plan(&[0, 5], &costs_without(&code, 0b10)).unwrap();
    assert_eq!((plan.level(), plan.inputs(), plan.outputs()), (Level::Direct, &[][..], &[][..]));
}

#[test]
fn a_read_climbs_one_level_at_a_time() {
    let climbs = [
        ("cauchy3-24", [(0b1, 0x3f), (0b11, 0xfff), (0b1_1111, 0xff_ffff)]),
        ("tree-24", [(0b1, 0xf), (0b11, 0xfff), (0b111, 0xff_ffff)]),
        ("pyramid-15", [(0b1, 0x103), (0b11, 0x130f), (0b1_0000_0011, 0x7fff)]),
    ];
    for (name, steps) in climbs {
        let code = named(name);
        for ((lost, reach), level) in steps.into_iter().zip([Level::Local, Level::Group, Level::Global]) {
            let plan = rebuild(&code, lost).unwrap();
            assert_eq!(
                (plan.level(), node_set(plan.inputs().iter().copied()) & !reach),
                (level, 0),
                "{name}"
            );
        }
    }
}

#[test]
fn of_two_middle_levels_the_inner_one_serves() {
    let code = tree(32, 13, &[(16, 8), (8, 5), (4, 3)]).build().unwrap();
    for (lost, reach) in [(0b11, 8), (0b1111, 16)] {
        let plan = rebuild(&code, lost).unwrap();
        assert_eq!(plan.level(), Level::Group);
        assert!(plan.inputs().iter().all(|&node| node < reach));
    }
}

#[test]
fn each_loss_is_repaired_at_its_own_level() {
    let code = named("cauchy-12");
    let plan = rebuild(&code, 0x011).unwrap();
    assert_eq!((plan.level(), plan.inputs()), (Level::Local, &[1, 2, 3, 5, 6, 7][..]));
    let plan = rebuild(&code, 0x031).unwrap();
    assert_eq!([0, 1, 2].map(|index| plan.output_level(index)), [Level::Local, Level::Global, Level::Global]);
}

#[test]
fn cost_chooses_between_equal_plans_but_never_the_level() {
    let helpers = |name: &str, dear: u64, wanted: &[usize]| {
        let code = named(name);
        let mut costs = costs_without(&code, 1);
        members(dear).for_each(|node| costs[node] = Some(u32::MAX));
        code.plan(wanted, &costs).unwrap().inputs().to_vec()
    };
    assert_eq!(helpers("rs-4-2", 0, &[0]), [1, 2, 3, 4]);
    assert_eq!(helpers("rs-4-2", 0b100, &[0]), [1, 3, 4, 5]);
    // A dear column that is wanted anyway costs nothing more.
    assert_eq!(helpers("rs-4-2", 0b100, &[0, 2]), [1, 2, 3, 4]);
    assert_eq!(helpers("avail-9", 0b10, &[0]), [2, 7]);
    assert_eq!(helpers("avail-9", 0b100, &[0]), [1, 5]);
    assert_eq!(helpers("cauchy-12", 0b1110, &[0]), [1, 2, 3]);
}

#[test]
fn helpers_go_by_rank_not_by_count() {
    let code = named("tree-24");
    assert!(subsets(0xfff, 8).any(|nodes| rank(&code, members(nodes)) == 6));
    assert!(subsets(0xfff, 10).all(|nodes| rank(&code, members(nodes)) == 8));
    let stripe = Stripe::new(&code, 1, &mut Rng::with_seed(7));
    assert!(stripe.columns.chunks(4).all(|group| group.iter().fold(0, |sum, node| sum ^ node[0]) == 0));
}

#[test]
fn a_plan_is_made_once_per_pattern() {
    let code = named("rs-4-2");
    assert!(Arc::ptr_eq(&rebuild(&code, 0b11).unwrap(), &rebuild(&code, 0b11).unwrap()));
}

#[test]
fn only_the_data_of_availability_codes_has_spare_routes() {
    let code = named("avail-9");
    let routes: Vec<_> = code.spare_routes(0).iter().map(|route| route.inputs()).collect();
    assert_eq!(routes, [[1, 5], [2, 7]]);
    assert!(code.spare_routes(5).is_empty() && named("tree-24").spare_routes(0).is_empty());
}

#[test]
fn msr_rebuilds_from_a_fraction_of_each_other_node() {
    let shapes = [
        (msr(4, &[(3, 2), (2, 3)]), 48, 2),
        (msr(5, &[(4, 3), (3, 4)]), 128, 2),
        (msr(4, &[(4, 3), (3, 4), (2, 6)]), 96, 2),
        (msr(6, &[(4, 1)]), 64, 2),
        (msr(5, &[(2, 1)]), 243, 3),
    ];
    let mut rng = Rng::with_seed(8);
    for (spec, sub_chunks, parities) in shapes {
        let code = spec.build().unwrap();
        let stripe = Stripe::new(&code, 2, &mut rng);
        assert_eq!(code.sub_chunks(), sub_chunks);
        for lost in 0..code.nodes() {
            let plan = rebuild(&code, 1 << lost).unwrap();
            assert_eq!(plan.inputs().len(), (code.nodes() - 1) * sub_chunks / parities, "{spec}");
            stripe.check(&plan);
        }
        for lost in subsets(all_nodes(&code), parities) {
            stripe.check(&rebuild(&code, lost).unwrap());
        }
    }
}

#[test]
fn a_lost_sub_chunk_of_a_flexible_code_is_decoded_from_its_row() {
    for (name, layer_rows) in [("flex-mds-6", [4, 5]), ("flex-pmds-5", [3, 4])] {
        let code = named(name);
        assert_eq!(code.layer_rows(), layer_rows);
        let plan = code.plan(&[2], &costs_without(&code, 1)).unwrap();
        assert_eq!(
            plan.inputs(),
            (1..code.nodes()).map(|node| node * code.sub_chunks() + 2).collect::<Vec<_>>()
        );
    }
    assert_eq!(named("flex-msr-4").layer_rows(), [32, 48]);
    assert!(named("msr-6").layer_rows().is_empty());
}

#[test]
fn published_codes_meet_their_bounds() {
    let published = [
        (pyramid(12, 4, &[(6, 2)]), 16, 4),
        (pyramid(8, 4, &[(4, 3), (2, 2)]), 15, 4),
        (pyramid(14, 5, &[(8, 3), (3, 2)]), 23, 5),
        (tree(24, 14, &[(12, 8), (4, 3)]), 24, 6),
        (lrc(12, &[(6, 2), (4, 3)], 2), 12, 8),
        (available([15, 3, 2, 5], None, false), 30, 8),
        (available([28, 4, 2, 0], Some(stratusfs::code::Design::Unital), false), 42, 3),
        (CodeSpec::ReedSolomon { data: 40, parity: 24 }, 64, 25),
    ];
    for (spec, nodes, distance) in published {
        let rating = analyse(&spec, &spec.build().unwrap());
        assert_eq!(
            (rating.nodes, rating.distance, rating.bound.distance),
            (nodes, distance, distance),
            "{spec}"
        );
        assert_eq!(rating.bound.met, Some(true));
    }
    let spec = CodeSpec::Cauchy(two_level(&[(2, 2, 1); 3]));
    let bound = analyse(&spec, &spec.build().unwrap()).bound;
    assert_eq!((bound.distance, bound.met), (6, Some(false)));
}

#[test]
fn the_latency_model_gives_the_reference_table() {
    let layers = [Quorum { nodes: 15, rows: 4 }, Quorum { nodes: 12, rows: 5 }];
    let table = [
        (0.0, [0.8824, 0.7059, 0.7059]),
        (0.05, [1.0824, 0.9559, 0.9553]),
        (0.1, [1.2824, 1.2059, 1.1994]),
        (0.15, [1.4824, 1.4559, 1.4332]),
        (3.0 / 17.0, [1.5882, 1.5882, 1.5524]),
        (0.2, [1.6824, 1.7059, 1.6559]),
        (0.3, [2.0824, 2.2059, 2.0765]),
        (0.5, [2.8824, 3.2059, 2.8823]),
    ];
    for (row_time, expected) in table {
        let [first, second] = layers.map(|layer| fixed_latency(16, layer, row_time));
        let computed = [first, second, flexible_latency(16, &layers, row_time)];
        assert!(
            computed.iter().zip(expected).all(|(a, b)| (a - b).abs() < 0.00006),
            "{row_time} {computed:?}"
        );
    }
}
