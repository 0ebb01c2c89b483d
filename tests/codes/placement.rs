//! Nodes into clouds, and codes for a given box.

use fastrand::Rng;
use stratusfs::code::{
    CodeSpec, Placement, is_inside_a_cloud, place, presets, recommend, survives_cloud_loss,
};

use crate::specs::named;

#[test]
fn any_grouping_with_enough_disks_is_accepted() {
    let mut rng = Rng::with_seed(9);
    for preset in presets() {
        let code = preset.spec.build().unwrap();
        for placement in [Placement::Local, Placement::Spread].repeat(4) {
            let mut sizes = vec![0; rng.usize(1..=6)];
            for _ in 0..code.nodes() + rng.usize(..3) {
                let cloud = rng.usize(..sizes.len());
                sizes[cloud] += 1;
            }
            let node_clouds = place(&code, &sizes, placement).unwrap();
            assert_eq!(node_clouds.len(), code.nodes());
            assert!(node_clouds.iter().all(|&cloud| node_clouds.iter().filter(|&&other| other == cloud).count() <= sizes[cloud]));
        }
        let error = place(&code, &[code.nodes() - 1], Placement::Local).unwrap_err();
        assert!(error.to_string().contains(&format!("needs {} disks", code.nodes())));
    }
}

#[test]
fn repair_groups_stay_inside_clouds_where_they_fit() {
    let whole_groups = |name: &str, sizes: &[usize]| {
        let code = named(name);
        let node_clouds = place(&code, sizes, Placement::Local).unwrap();
        code.groups().iter().filter(|group| is_inside_a_cloud(group, &node_clouds)).count()
    };
    assert_eq!(whole_groups("tree-24", &[12, 12]), 6 + 2);
    assert_eq!(whole_groups("tree-24", &[8, 12, 4]), 6 + 1);
    assert_eq!(whole_groups("tree-24", &[6, 6, 6, 6]), 4);
    assert_eq!(whole_groups("pyramid-15", &[7, 8]), 4 + 2);
    assert_eq!(whole_groups("pyramid-15", &[4, 4, 4, 3]), 4);
    assert_eq!(whole_groups("avail-9", &[3, 3, 3]), 2);
    assert_eq!(
        place(&named("cauchy-12"), &[4, 4, 4], Placement::Local).unwrap(),
        [0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2]
    );
    assert_eq!(place(&named("rs-4-2"), &[3, 3, 3], Placement::Local).unwrap(), [0, 0, 1, 1, 2, 2]);
}

#[test]
fn spreading_buys_the_loss_of_a_cloud() {
    let cases: [(&str, &[usize]); 5] = [
        ("tree-24", &[8, 8, 8]),
        ("pyramid-15", &[7, 4, 4, 3]),
        ("cauchy-12", &[8, 6, 2]),
        ("kirkman-30", &[16, 10, 10]),
        ("rs-4-2", &[10, 2, 2]),
    ];
    for (name, sizes) in cases {
        let code = named(name);
        let survives = |placement| survives_cloud_loss(&code, &place(&code, sizes, placement).unwrap());
        assert_eq!((survives(Placement::Local), survives(Placement::Spread)), (false, true), "{name}");
    }
}

#[test]
fn locality_is_kept_where_spreading_buys_nothing() {
    let code = named("tree-24");
    assert_eq!(
        place(&code, &[12, 12], Placement::Spread).unwrap(),
        place(&code, &[12, 12], Placement::Local).unwrap()
    );
}

#[test]
fn recommendations_fit_and_put_safety_first() {
    assert!(recommend(&[1]).is_empty() && recommend(&[]).is_empty());
    for (disks, losses) in [(2, 1), (3, 1), (4, 2), (7, 2), (12, 3), (100, 3)] {
        let ranked = recommend(&[disks]);
        assert!(ranked.iter().all(|code| code.nodes <= disks));
        assert!(ranked[0].losses >= losses);
    }
    assert_eq!(recommend(&[6])[0].spec, CodeSpec::ReedSolomon { data: 4, parity: 2 });
    assert!(recommend(&[4, 4, 4])[0].survives_cloud_loss);
}
