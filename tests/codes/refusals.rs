//! Parameters that no construction covers.

use fastrand::Rng;
use stratusfs::code::{CauchySpec, CodeSpec, Design, presets};

use crate::specs::*;

#[test]
fn a_refusal_names_the_constraint_and_the_nearest_that_works() {
    let reed_solomon = |data, parity| CodeSpec::ReedSolomon { data, parity };
    let cases = [
        (reed_solomon(4, 0), "`parity` must be at least 1", reed_solomon(4, 1)),
        (reed_solomon(62, 4), "66 nodes, and the limit is 64", reed_solomon(60, 4)),
        (reed_solomon(usize::MAX, 2), "`data` must be at most 64", reed_solomon(62, 2)),
        (pyramid(8, 3, &[(4, 4)]), "between 2 and the 3 around it", pyramid(8, 4, &[(4, 4)])),
        (tree(14, 8, &[(7, 6)]), "prime factors 2, 3, 5 and 17", tree(16, 8, &[(8, 6)])),
        (tree(25, 14, &[(12, 8), (4, 3)]), "12 does not divide 25", tree(24, 14, &[(12, 8), (4, 3)])),
        (tree(36, 14, &[(12, 6), (3, 2)]), "bytes have only 24", tree(36, 14, &[(9, 6), (3, 2)])),
        (mds(4, &[(3, 2), (2, 4)]), "2 × 4 is not 3 × 2", mds(4, &[(3, 2), (2, 3)])),
        (lrc(13, &[(6, 2), (4, 3)], 2), "3 does not divide 13", lrc(12, &[(6, 2), (4, 3)], 2)),
        (pmds(5, &[(4, 1)], 4), "`bad_symbols` must be at most 3", pmds(5, &[(4, 2)], 4)),
        (msr(6, &[(3, 1)]), "3^6 sub-chunks per node, and the limit is 256", msr(5, &[(3, 1)])),
        (available([4, 2, 4, 1], None, false), "no design", available([4, 2, 3, 1], None, false)),
        (available([9, 3, 2, 4], None, true), "3 does not divide 4", available([9, 3, 2, 3], None, true)),
        (
            available([12, 3, 2, 1], Some(Design::Kirkman), false),
            "needs data = 15",
            available([15, 3, 2, 1], Some(Design::Kirkman), false),
        ),
    ];
    for (spec, problem, nearest) in cases {
        let error = spec.build().unwrap_err();
        assert!(error.problem.contains(problem), "{error}");
        assert_eq!(spec.nearest().as_ref(), Some(&nearest), "{error}");
        assert!(error.to_string().ends_with(&nearest.keys().join(", ")));
    }
}

#[test]
fn a_cauchy_refusal_names_the_cloud() {
    let cloud = shape((2, 4, 1));
    let cases = [
        (CauchySpec::two_level(&[cloud, shape((4, 2, 2))]), Some(1), "shared = 1, or parity = 3"),
        (CauchySpec::two_level(&[shape((0, 2, 1))]), Some(0), "data = 1"),
        (CauchySpec::two_level(&[]), None, "at least one cloud"),
        (CauchySpec::two_level(&[cloud; 11]), None, "66 nodes"),
        (CauchySpec::two_level(&[shape((usize::MAX, usize::MAX, usize::MAX)); 2]), None, "the limit is"),
        (CauchySpec::three_level(&[(cloud, 0), (cloud, 0)], &[3]), Some(0), "shared = 0, or parity = 5"),
        (
            CauchySpec::three_level(&[(cloud, 0), (cloud, 0), (cloud, 1)], &[1, 2]),
            Some(2),
            "group of one cloud",
        ),
        (CauchySpec::three_level(&[(cloud, 0); 3], &[1]), Some(0), "an even `shared`"),
        (CauchySpec::three_level(&[(cloud, 1)], &[0]), Some(0), "does not exist"),
        (
            CauchySpec::three_level(&[(cloud, 0)], &[0]).unwrap().add_cloud(cloud),
            None,
            "only a code of two levels",
        ),
        (two_level(&[(4, 4, 2)]).split_cloud(0, shape((2, 3, 1))), Some(1), "must exceed"),
        (two_level(&[(4, 4, 2)]).split_cloud(0, shape((5, 2, 1))), Some(0), "cannot exceed"),
        (two_level(&[(4, 4, 2)]).split_cloud(1, shape((2, 2, 1))), None, "no cloud 1"),
    ];
    for (result, cloud, words) in cases {
        let error = result.unwrap_err();
        assert!(error.cloud == cloud && error.to_string().contains(words), "{error:?}");
    }
}

/// A stored spec with a number changed either builds or is refused with a remedy that builds.
#[test]
fn no_stored_value_causes_a_panic() {
    let mut rng = Rng::with_seed(10);
    let huge = postcard::to_stdvec(&usize::MAX).unwrap();
    let (mut built, mut refused) = (0, 0);
    for preset in presets() {
        let stored = postcard::to_stdvec(&preset.spec).unwrap();
        for at in 0..stored.len() {
            for number in [&[0][..], &[rng.u8(1..12)], &[rng.u8(12..128)], &huge] {
                let changed = [&stored[..at], number, &stored[at + 1..]].concat();
                let Ok(spec) = postcard::from_bytes::<CodeSpec>(&changed) else { continue };
                assert!(spec.to_string().starts_with(spec.family()));
                if spec.is_valid() {
                    assert!(spec.build().unwrap().decodable(1), "{spec:?}");
                    built += 1;
                } else if matches!(spec, CodeSpec::Cauchy(_)) || rng.usize(..4) == 0 {
                    // Finding a remedy takes longer, so only some of those are tried.
                    assert!(
                        spec.build().is_err() && spec.nearest().is_none_or(|nearest| nearest.is_valid()),
                        "{spec:?}"
                    );
                    refused += 1;
                }
            }
        }
    }
    assert!(built > 50 && refused > 50);
}
