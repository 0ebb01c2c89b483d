//! Every preset keeps the promise of its distance, and no more.

use fastrand::Rng;
use stratusfs::code::{Preset, Recommendation, analyse, node_set, presets, rate_presets};

use crate::oracle::*;

fn check(preset: &Preset) {
    let mut rng = Rng::with_seed(3);
    let code = preset.spec.build().unwrap();
    let (nodes, stripe) = (all_nodes(&code), Stripe::new(&code, 4, &mut rng));
    let rating = analyse(&preset.spec, &code);
    let distance = rating.distance;
    assert!(rating.distance_exact, "{}", preset.name);
    assert_eq!(code.margin(0), Some(distance - 1), "{}", preset.name);
    stripe.check(code.encoder());

    for lost in patterns(&mut rng, nodes, distance - 1, 100_000, 10_000) {
        assert!(stripe.check_loss(&code, lost), "{} without {lost:b}", preset.name);
    }
    // The nodes that depend on one data sub-chunk are the likeliest to be fatal, so go first.
    let dependents = |row: usize| {
        node_set(
            columns(&code, nodes)
                .into_iter()
                .filter(|&c| code.column(c)[row] != 0)
                .map(|c| c / code.sub_chunks()),
        )
    };
    let likely = (0..code.data_chunks()).map(dependents).filter(|set| set.count_ones() as usize == distance);
    let fatal = likely.chain(subsets(nodes, distance)).find(|&lost| !code.decodable(lost)).unwrap();
    assert!(!stripe.check_loss(&code, fatal), "{}", preset.name);

    for _ in 0..2000 / code.data_chunks() {
        let size = rng.usize(..=code.nodes());
        stripe.check_loss(&code, random_subset(&mut rng, nodes, size));
        stripe.check_random_read(&code, &mut rng);
    }
}

#[test]
fn small_presets() {
    presets().iter().filter(|preset| preset.spec.build().unwrap().nodes() < 24).for_each(check);
}

#[test]
fn large_presets() {
    presets().iter().filter(|preset| preset.spec.build().unwrap().nodes() >= 24).for_each(check);
}

#[test]
fn common_boxes_have_a_preset() {
    let codes: Vec<_> = presets().iter().map(|preset| preset.spec.build().unwrap()).collect();
    for disks in [3, 4, 5, 6, 8, 12, 18] {
        assert!(codes.iter().any(|code| code.nodes() == disks && code.overhead() < 1.7), "{disks}");
    }
    assert!(codes.is_sorted_by_key(|code| code.nodes()));
}

#[test]
fn the_manual_lists_every_preset_as_it_is() {
    let manual = include_str!("../../docs/codes.md");
    for (preset, code) in presets().iter().zip(rate_presets()) {
        let Recommendation { nodes, overhead, losses, repair_reads, .. } = code;
        let row = format!("| `{}` | {nodes} | {overhead:.2} | {losses} | {repair_reads} |", preset.name);
        assert!(manual.contains(&row), "{row}");
    }
}
