//! Bytes that must never change, because stored data depends on them.

use fastrand::Rng;
use stratusfs::code::{CauchySpec, Code, CodeSpec, Design, analyse, preset, presets};

use crate::oracle::{Stripe, columns};
use crate::specs::*;

/// Node by node, for the data 11, 48, 85, …, as the engine encodes it.
fn codeword(code: &Code) -> Vec<u8> {
    let data: Vec<_> = (0..code.data_chunks()).map(|row| (11 + 37 * row) as u8).collect();
    let mut parities = vec![0; code.encoder().outputs().len()];
    code.encoder()
        .apply(&data.chunks(1).collect::<Vec<_>>(), &mut parities.chunks_mut(1).collect::<Vec<_>>());
    let mut word = vec![0; code.nodes() * code.sub_chunks()];
    data.iter().enumerate().for_each(|(row, &byte)| word[code.data_column(row)] = byte);
    code.encoder().outputs().iter().zip(parities).for_each(|(&column, byte)| word[column] = byte);
    word
}

/// Name, n, K, α, d, reads for a data node and for the worst node, and the codeword or its CRC-32.
const REFERENCE: &str = "
    mirror-2      2  1  1 2   1   1 0b0b
    flex-mds-4    4  6  3 3   2   2 0b306e557a929fc4b2c9e998
    flex-msr-4    4 96 48 3 1.5 1.5 548e4937
    flex-pmds-5   5 10  4 3 2.5 2.5 0b9f334c30c458e755e9a60e7a0e733c67d77625
    flex-mds-6    6 20  5 3   4   4 0b30557a0e9fc4e90e1733587da235c7ec11362f5b80a5ca9c29e481edc6
    avail-9       9  4  1 4   2   4 0b30557a67a9462bfa
    avail-all-11 11  4  1 6   2   2 0b30557a9dcb11315e4a56
    flex-lrc-12  12 12  3 8   2   2 0b30db557ac42796c39fc461e90e2ebab96b3358c57da2d7a0d195b97cf91cd56a94d024
    cauchy-12    12  6  1 4   3   3 0b301899557a19c99fc4f5e7
    pyramid-15   15  8  1 4   2   8 0b30557a9fc4e90e8449aa08f5bf77
    avail-all-19 19  9  1 7   3   3 0b30557a9fc4e90e331956a3cfe1c498a1a2ec
    tree-24      24 14  1 6   3   3 0b30556e7a9fc421e90eff1833587d16a2c7ec89ab156bd5
    cauchy3-24   24 12  1 6   5   5 0b305551bae97a9fc4f71268e90e33791ef0587da2c600e9
    kirkman-30   30 15  1 8   3  15 0b30557a9fc4e90e33587da2c7ec118261a3b7fc05f978122adc3274d009";

#[test]
fn presets_match_the_reference_vectors() {
    for line in REFERENCE.trim().lines() {
        let expected: Vec<_> = line.split_whitespace().collect();
        let spec = preset(expected[0]).unwrap();
        let code = spec.build().unwrap();
        let (rating, word) = (analyse(&spec, &code), codeword(&code));
        let word = match word.len() {
            ..100 => word.iter().map(|byte| format!("{byte:02x}")).collect(),
            _ => format!("{:08x}", crc32fast::hash(&word)),
        };
        let (n, k, alpha, d) = (code.nodes(), code.data_chunks(), code.sub_chunks(), rating.distance);
        let worst = rating.parity_repair_reads.unwrap_or(0.0).max(rating.repair_reads);
        assert_eq!(
            format!("{n} {k} {alpha} {d} {} {worst} {word}", rating.repair_reads),
            expected[1..].join(" "),
            "{spec}"
        );
        assert!(rating.distance_exact);
    }
}

/// Codes that take each choice that the builders make, beyond those of the presets.
fn other_constructions() -> Vec<CodeSpec> {
    let reshaped = two_level(&[(6, 5, 2), (4, 3, 1)]).split_cloud(0, shape((3, 2, 1))).unwrap();
    let ring = [0, 1, 0, 1, 0].map(|group| (shape((2, 4, 1)), group));
    vec![
        CodeSpec::Cauchy(reshaped.add_cloud(shape((2, 2, 1))).unwrap()),
        CodeSpec::Cauchy(CauchySpec::three_level(&ring, &[2, 1]).unwrap()),
        pyramid(14, 5, &[(8, 3), (3, 2)]),
        tree(24, 7, &[(12, 5), (6, 3), (3, 2)]),
        tree(34, 20, &[(17, 15)]),
        tree(20, 11, &[(10, 7), (5, 4)]),
        mds(7, &[(6, 2), (4, 3), (3, 4)]),
        lrc(12, &[(9, 2), (6, 3)], 3),
        pmds(6, &[(5, 2)], 1),
        pmds(5, &[(4, 3), (3, 4)], 1),
        pmds(8, &[(6, 2), (4, 3)], 2),
        pmds(18, &[(15, 1)], 1),
        msr(4, &[(3, 1), (1, 3)]),
        available([8, 2, 2, 1], Some(Design::Zigzag), false),
        available([9, 3, 3, 0], Some(Design::Unital), false),
        available([28, 4, 3, 4], Some(Design::Unital), true),
        available([15, 3, 7, 1], None, false),
        available([36, 6, 2, 6], None, true),
    ]
}

/// Each line of the file has CRC-32s of a stored spec, and of its matrix with the data's places.
#[test]
fn stored_specs_and_their_matrices_are_pinned() {
    let specs = presets().iter().map(|preset| preset.spec.clone()).chain(other_constructions());
    let line = |spec: CodeSpec| {
        let stored = postcard::to_stdvec(&spec).unwrap();
        let code = postcard::from_bytes::<CodeSpec>(&stored).unwrap().build().unwrap();
        let coefficients = columns(&code, !0).into_iter().flat_map(|column| code.column(column).to_vec());
        let places = (0..code.data_chunks()).flat_map(|row| (code.data_column(row) as u16).to_le_bytes());
        let matrix: Vec<_> = coefficients.chain(places).collect();
        format!("{:08x} {:08x} {spec}\n", crc32fast::hash(&stored), crc32fast::hash(&matrix))
    };
    let lines: String = specs.map(line).collect();
    assert!(lines == include_str!("pinned.txt"), "the codes now give:\n{lines}");
}

#[test]
fn the_other_constructions_decode_up_to_their_distance() {
    let mut rng = Rng::with_seed(1);
    other_constructions().iter().for_each(|spec| crate::random::check(spec, &mut rng));
}

#[test]
fn encoding_agrees_with_the_scalar_field_at_every_length() {
    let mut rng = Rng::with_seed(2);
    for code in ["rs-4-2", "cauchy-2x6", "flex-mds-6", "pyramid-15"].map(named) {
        for length in (0..=130).chain([4095, 16400]) {
            Stripe::new(&code, length, &mut rng).check(code.encoder());
        }
    }
}
