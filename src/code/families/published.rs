//! The papers' examples that need a smaller field or a choice that the configuration does not
//! offer. They run through the same builders as the codes that store data.

use super::availability::{Availability, Base};
use super::cauchy::{CauchySpec, CloudShape, columns, three_level_points};
use super::design::Design;
use super::flexible_pmds::{Outer, Pmds};
use super::gabidulin::{Extension, MAX_WIDTH};
use super::layers::{Layer, Stack};
use super::tree::{Tower, TreeLevel, exponents};
use crate::code::blueprint::Blueprint;
use crate::code::erasure_code::Code;
use crate::code::field::{Field, Gf256};
use crate::code::linear::express;

/// The powers of β in GF(16), modulo x⁴+x+1.
const POWERS: [u8; 15] = [1, 2, 4, 8, 3, 6, 12, 11, 5, 10, 7, 14, 15, 13, 9];

struct Gf16;

impl Gf16 {
    fn log(a: u8) -> Option<usize> {
        POWERS.iter().position(|&power| power == a)
    }

    /// Elements written as exponents of β, with `-` for zero.
    fn parse(exponents: &str) -> Vec<u8> {
        exponents.split_whitespace().map(|word| word.parse().map_or(0, |e: usize| POWERS[e])).collect()
    }

    fn dot(a: &[u8], b: &[u8]) -> u8 {
        a.iter().zip(b).fold(0, |sum, (&a, &b)| sum ^ Self::mul(a, b))
    }
}

impl Field for Gf16 {
    fn mul(a: u8, b: u8) -> u8 {
        Self::log(a).zip(Self::log(b)).map_or(0, |(a, b)| POWERS[(a + b) % 15])
    }

    fn inv(a: u8) -> u8 {
        POWERS[(15 - Self::log(a).unwrap()) % 15]
    }
}

/// Rank over any field, without division: `cross(a, b, c, d)` is a·b - c·d.
fn rank(mut vectors: Vec<Vec<u8>>, cross: impl Fn(u8, u8, u8, u8) -> u8) -> usize {
    let mut rank = 0;
    while let Some(vector) = vectors.pop() {
        let Some(pivot) = vector.iter().position(|&entry| entry != 0) else { continue };
        rank += 1;
        for other in vectors.iter_mut().filter(|other| other[pivot] != 0) {
            let factor = other[pivot];
            other.iter_mut().zip(&vector).for_each(|(x, &y)| *x = cross(*x, vector[pivot], y, factor));
        }
    }
    rank
}

fn rank16(columns: &[Vec<u8>], nodes: u64) -> usize {
    let kept = (0..columns.len()).filter(|node| nodes >> node & 1 == 1).map(|node| columns[node].clone());
    rank(kept.collect(), |a, b, c, d| Gf16::mul(a, b) ^ Gf16::mul(c, d))
}

/// Every set of `size` among `count` nodes.
fn sets(count: usize, size: usize) -> impl Iterator<Item = u64> {
    let next = |&set: &u64| {
        let carried = set + (set & set.wrapping_neg());
        Some(carried | (set ^ carried) >> 2 >> set.trailing_zeros())
    };
    std::iter::successors(Some((1 << size) - 1), next).take_while(move |set| set >> count == 0)
}

/// The size of the smallest set for which `survives` is false.
fn fewest_fatal(count: usize, survives: impl Fn(u64) -> bool) -> usize {
    (1..=count).find(|&size| !sets(count, size).all(&survives)).unwrap()
}

/// The matrix on the paper's points; `is_group_slot` tells the slots that other groups feed.
fn cauchy16(spec: &CauchySpec, is_group_slot: fn(usize) -> bool) -> Vec<Vec<u8>> {
    let mut clouds = spec.points();
    for cloud in &mut clouds {
        (cloud.data, cloud.parity) = (Gf16::parse("1 2 3"), Gf16::parse("8 9 10"));
        cloud
            .held
            .iter_mut()
            .for_each(|(slot, point)| *point = POWERS[if is_group_slot(*slot) { 6 } else { 7 }]);
        cloud
            .fed
            .iter_mut()
            .for_each(|(slot, point)| *point = POWERS[if is_group_slot(*slot) { 12 } else { 11 }]);
    }
    columns::<Gf16>(&clouds)
}

/// The coefficients of three data rows in the parities of cloud 0.
fn block(columns: &[Vec<u8>], first_row: usize) -> Vec<u8> {
    (first_row..first_row + 3).flat_map(|row| columns[3..6].iter().map(move |column| column[row])).collect()
}

fn encode16(columns: &[Vec<u8>], data: &str) -> Vec<u8> {
    columns.iter().map(|column| Gf16::dot(column, &Gf16::parse(data))).collect()
}

/// Whether the consulted nodes rebuild the lost ones among them.
fn repairs(columns: &[Vec<u8>], consulted: u64, lost: u64) -> bool {
    rank16(columns, consulted & !lost) == rank16(columns, consulted)
}

const CLOUD: CloudShape = CloudShape { data: 3, parity: 3, shared: 1 };

#[test]
fn cauchy_with_two_levels_over_gf16() {
    let columns = cauchy16(&CauchySpec::two_level(&[CLOUD; 2]).unwrap(), |_| false);
    assert_eq!(block(&columns, 0), Gf16::parse("5 12 7  0 4 11  2 14 3"));
    assert_eq!(block(&columns, 3), Gf16::parse("13 9 3  10 6 0  14 10 4"));
    assert_eq!(encode16(&columns, "0 1 2  1 0 -"), Gf16::parse("0 1 2 14 - -  1 0 - 6 - 13"));
    assert!(repairs(&columns, 0x3f, 0b1010));
    assert!(!repairs(&columns, 0x3f, 0b11011) && repairs(&columns, 0xfff, 0b11011));
    assert_eq!(
        [0x3f, 0xfff].map(|consulted| fewest_fatal(6, |lost| repairs(&columns, consulted, lost))),
        [3, 5]
    );
    assert_eq!(fewest_fatal(12, |lost| rank16(&columns, !lost) == 6), 5);
}

#[test]
fn cauchy_with_three_levels_over_gf16() {
    let spec = CauchySpec::three_level(&[(CLOUD, 0), (CLOUD, 0), (CLOUD, 1), (CLOUD, 1)], &[1, 1]).unwrap();
    let columns = cauchy16(&spec, |slot| slot % 3 == 2);
    assert_eq!(block(&columns, 6), Gf16::parse("3 12 10  9 3 1  6 0 13"));
    assert_eq!(
        encode16(&columns, "0 1 2  1 0 -  2 - 1  - 1 0"),
        Gf16::parse("0 1 2 12 14 12  1 0 - 9 14 1  2 - 1 10 14 5  - 1 0 8 1 14")
    );
    let tolerance = |consulted| fewest_fatal(6, |lost| repairs(&columns, consulted, lost)) - 1;
    assert_eq!([0x3f, 0xfff, 0xff_ffff].map(tolerance), [1, 4, 5]);
    assert!(sets(24, 5).all(|lost| rank16(&columns, !lost) == 12));
    assert!(rank16(&columns, !0x3f) < 12);
}

/// With 89 nodes it is beyond what a pool may have, but not beyond the builder.
#[test]
fn cauchy_with_three_levels_and_mixed_clouds() {
    let shapes = [(6, 4, 1), (6, 5, 1), (7, 3, 1), (7, 3, 1), (9, 3, 1), (8, 4, 2), (9, 3, 1), (9, 3, 1)];
    let shapes = shapes.map(|(data, parity, shared)| CloudShape { data, parity, shared });
    let groups = [0, 0, 1, 1, 2, 2, 2, 2];
    let columns =
        columns::<Gf256>(&three_level_points(&Vec::from_iter(shapes.into_iter().zip(groups)), &[2, 1, 1]));
    let node_clouds: Vec<_> = (0..8).flat_map(|cloud| vec![cloud; shapes[cloud].nodes()]).collect();
    let distance = |cloud: usize, is_consulted: &dyn Fn(usize) -> bool| {
        let first = node_clouds.partition_point(|&other| other < cloud);
        fewest_fatal(shapes[cloud].nodes(), |lost| {
            let is_lost = |node: &usize| node_clouds[*node] == cloud && lost >> (node - first) & 1 == 1;
            let (lost, helpers): (Vec<_>, Vec<_>) =
                (0..columns.len()).filter(|&node| is_consulted(node_clouds[node])).partition(is_lost);
            let targets: Vec<_> = lost.iter().map(|&node| &columns[node][..]).collect();
            express(&targets, helpers.iter().map(|&node| (node, &columns[node][..])))
                .iter()
                .all(Option::is_some)
        })
    };
    let each = |distance: &dyn Fn(usize) -> usize| (0..8).map(distance).collect::<Vec<_>>();
    assert_eq!(each(&|cloud| distance(cloud, &|other| other == cloud)), [2, 3, 2, 2, 2, 2, 2, 2]);
    assert_eq!(
        each(&|cloud| distance(cloud, &|other| groups[other] == groups[cloud])),
        [6, 7, 5, 5, 8, 8, 8, 8]
    );
    assert_eq!(each(&|cloud| distance(cloud, &|_| true)), [9, 10, 9, 9, 11, 11, 11, 11]);
}

#[test]
fn tree_polynomials_and_points() {
    let largest = [
        ([4, 2], 256),
        ([6, 2], 126),
        ([6, 3], 90),
        ([9, 3], 36),
        ([12, 3], 24),
        ([8, 4], 256),
        ([12, 4], 252),
        ([16, 4], 256),
        ([10, 5], 60),
        ([15, 5], 255),
        ([12, 6], 24),
    ];
    for (sizes, points) in largest {
        assert_eq!(Tower::new(&sizes).unwrap().points.len(), points, "{sizes:?}");
    }
    assert_eq!(
        Tower::new(&[12, 4]).unwrap().points[..24],
        [
            2, 3, 212, 213, 100, 101, 178, 179, 102, 103, 176, 177, 4, 5, 210, 211, 122, 123, 172, 173, 126,
            127, 168, 169
        ]
    );
}

#[test]
fn tree_over_gf25() {
    let levels = [TreeLevel { nodes: 12, data: 8 }, TreeLevel { nodes: 4, data: 3 }];
    let exponents = exponents(24, 14, &levels).unwrap();
    assert_eq!(exponents[..2], [vec![0, 1, 2], vec![0, 1, 2, 4, 5, 6, 8, 9]]);
    assert_eq!(exponents[2], [0, 1, 2, 4, 5, 6, 8, 9, 12, 13, 14, 16, 17, 18]);

    // a + 5b stands for a + bβ, where β² = β + 3 makes β primitive.
    let mul = |x: u8, y: u8| {
        let (a, b, c, d) = (x % 5, x / 5, y % 5, y / 5);
        (a * c + 3 * b * d) % 5 + (a * d + b * c + b * d) % 5 * 5
    };
    let subtract = |x: u8, y: u8| (x + 25 - y) % 5 + (x / 5 + 5 - y / 5) % 5 * 5;
    let power = |exponent: usize| (0..exponent % 24).fold(1, |product, _| mul(product, 5));
    let point = |node: usize| node / 12 + node / 4 % 3 * 2 + node % 4 * 6;
    let columns: Vec<Vec<u8>> = (0..24)
        .map(|node| exponents[2].iter().map(|exponent| power(point(node) * exponent)).collect())
        .collect();
    let rank25 = |nodes: u64| {
        let kept = (0..24).filter(|node| nodes >> node & 1 == 1).map(|node| columns[node].clone());
        rank(kept.collect(), |a, b, c, d| subtract(mul(a, b), mul(c, d)))
    };
    for (nodes, dimension, distance) in [(4, 3, 2), (12, 8, 3), (24, 14, 6)] {
        let group = (1 << nodes) - 1;
        assert_eq!(rank25(group), dimension);
        assert!(sets(nodes, distance - 1).all(|lost| rank25(group & !lost) == dimension));
        assert!(sets(nodes, distance).any(|lost| rank25(group & !lost) < dimension));
    }
}

fn layers<const COUNT: usize>(layers: [(usize, usize); COUNT]) -> [Layer; COUNT] {
    layers.map(|(data, rows)| Layer { data, rows })
}

#[test]
fn extras_of_three_layers_fill_each_later_input_once() {
    let layers = layers([(6, 2), (4, 3), (3, 4)]);
    let stack = Stack::new(6, &layers).unwrap();
    assert_eq!(
        [(0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (1, 2), (2, 0)]
            .map(|(row, extra)| stack.destination(row, extra)),
        [(3, 0), (2, 0), (2, 1), (3, 1), (2, 2), (2, 3), (3, 2)]
    );
}

#[test]
fn flexible_mds_over_gf5() {
    let layers = layers([(3, 2), (2, 3)]);
    let rows = Stack::new(4, &layers).unwrap().encode(vec![1, 4, 2, 0, 3, 2], |_, inputs| match inputs[..] {
        [a, b, c] => vec![a, b, c, (a + b + c) % 5, (a + 2 * b + 3 * c) % 5],
        [a, b] => vec![a, b, (a + b) % 5, (a + 2 * b) % 5],
        _ => panic!("a row has {} inputs", inputs.len()),
    });
    assert_eq!(rows, [[1, 2, 3, 1], [4, 0, 2, 1], [4, 0, 4, 4]]);
}

#[test]
fn flexible_lrc_over_gf16() {
    let layers = layers([(6, 2), (4, 3)]);
    let points = [0, 5, 10, 1, 6, 11, 2, 7, 12, 3, 8, 13, 4, 9];
    // The inputs of rows 0 and 1, interleaved.
    let data = Gf16::parse("0 5  3 4  1 11  7 8  2 13  9 6");
    let rows = Stack::new(12, &layers).unwrap().encode(data, |row, inputs| {
        let (exponents, length) =
            if row < 2 { (&[0, 3, 6, 1, 4, 7][..], 14) } else { (&[0, 3, 1, 4][..], 12) };
        let monomials = |point: &usize| exponents.iter().map(|e| POWERS[point * e % 15]).collect::<Vec<_>>();
        points[..length].iter().map(|point| Gf16::dot(&inputs, &monomials(point))).collect()
    });
    let published =
        ["11 5 4 13 14 1 11 4 7 1 14 5", "12 - 2 9 4 - 14 6 0 2 8 4", "13 - 3 10 8 14 7 0 3 0 10 -"];
    assert_eq!(rows, published.map(Gf16::parse));
}

#[test]
fn flexible_pmds_with_each_outer_code() {
    let layers = layers([(4, 3), (3, 4)]);
    for (outer, width) in
        [(Outer::Gabidulin { bits: 8 }, 15), (Outer::Gabidulin { bits: 2 }, 4), (Outer::Searched, 1)]
    {
        let mut pmds = Pmds::new(5, &layers, 2).unwrap();
        pmds.outer = outer;
        let blueprint = pmds.blueprint();
        assert_eq!(blueprint.sub_chunks, 4 * width);
        // Taken as a code of 20 nodes, one for each symbol.
        let symbols = Code::new(Blueprint { sub_chunks: width, ..blueprint });
        for Layer { data, rows } in layers {
            for nodes in sets(5, data) {
                let read: Vec<_> =
                    (0..20).filter(|symbol| nodes >> (symbol / 4) & 1 == 1 && symbol % 4 < rows).collect();
                for bad in sets(read.len(), 2) {
                    let good =
                        (0..read.len()).filter(|index| bad >> index & 1 == 0).map(|index| 1 << read[index]);
                    assert!(symbols.decodable(!good.sum::<u64>()), "{outer:?} {nodes:b} {bad:b}");
                }
            }
        }
    }
}

#[test]
fn flexible_pmds_rows_over_gf4() {
    let layers = layers([(4, 3), (3, 4)]);
    let mut pmds = Pmds::new(5, &layers, 2).unwrap();
    pmds.outer = Outer::Gabidulin { bits: 2 };
    assert_eq!(pmds.row_parities(4), [[1, 1, 1, 1]]);
    assert_eq!(pmds.row_parities(3), [[1, 1, 1], [1, 214, 215]]);
}

#[test]
fn every_symbol_width_has_a_field() {
    assert!((2..=MAX_WIDTH).all(|degree| Extension::new(degree).is_field()));
    // (w + 1)² and w(w + 1).
    assert!(!Extension { modulus: vec![1, 0] }.is_field() && !Extension { modulus: vec![0, 1] }.is_field());
}

#[test]
fn designs() {
    let written = |design: Design, data, size, count| {
        let block = |block: &Vec<usize>| block.iter().map(usize::to_string).collect::<String>();
        let class = |class: &Vec<Vec<usize>>| class.iter().map(block).collect::<Vec<_>>().join(" ");
        design.classes(data, size, count).unwrap().iter().map(class).collect::<Vec<_>>().join(" / ")
    };
    assert_eq!(written(Design::Grid, 4, 2, 3), "01 23 / 02 13 / 03 12");
    assert_eq!(written(Design::Zigzag, 8, 2, 2), "04 15 26 37 / 16 07 34 25");
    assert_eq!(Design::Zigzag.classes(18, 2, 3).unwrap().len(), 3);
    assert_eq!(Design::Zigzag.classes(24, 3, 2).unwrap().len(), 2);

    let grids = [(3, 3, 4), (2, 3, 3), (2, 4, 4), (3, 4, 2), (4, 4, 3), (3, 5, 5)];
    let grids = grids.map(|(size, width, most)| (Design::Grid, size * width, size, most));
    let others = [(Design::Kirkman, 15, 3, 7), (Design::Unital, 9, 3, 4), (Design::Unital, 28, 4, 9)];
    for (design, data, size, most) in grids.into_iter().chain(others) {
        let classes = design.classes(data, size, most).unwrap();
        assert!(classes.iter().flatten().all(|block| block.len() == size));
        assert!(design.classes(data, size, most + 1).is_err(), "{design} {data} {size}");
    }
}

#[test]
fn availability_with_locality_for_all_nodes() {
    // Base, (n, k, r, t), global parities, sub-chunks, distance.
    let confirmed = [
        (Base::Gabidulin, (11, 4, 2, 2), 2, 1, 6),
        (Base::Gabidulin, (13, 4, 2, 3), 2, 1, 7),
        (Base::Gabidulin, (15, 6, 2, 2), 2, 2, 6),
        (Base::Gabidulin, (19, 9, 3, 2), 3, 2, 7),
        (Base::Tree, (11, 4, 2, 2), 2, 1, 6),
        (Base::Tree, (13, 4, 2, 3), 2, 1, 7),
        (Base::Tree, (19, 9, 3, 2), 3, 1, 7),
        (Base::Tree, (21, 6, 2, 3), 4, 1, 10),
        (Base::Tree, (22, 9, 3, 3), 3, 1, 8),
        (Base::Tree, (24, 12, 3, 2), 3, 1, 7),
    ];
    for (base, (nodes, data, locality, availability), global, sub_chunks, distance) in confirmed {
        let chosen = Availability::new(data, locality, availability, global, None, true).unwrap();
        let blueprint = Availability { base, ..chosen }.blueprint().unwrap();
        assert_eq!(blueprint.proven_distance, distance);
        // With nothing taken as proven, the search has to establish the distance.
        let code = Code::new(Blueprint { proven_distance: 1, ..blueprint });
        assert_eq!((code.nodes(), code.sub_chunks()), (nodes, sub_chunks));
        assert_eq!((code.distance().losses, code.distance().exact), (distance, true), "{base:?} {nodes}");
        assert_eq!(code.repair_reads(code.stored), Some(locality as f64));
    }
}

#[test]
fn the_availability_toy() {
    // (a, b, c, a, a+b, b+c, a+c)
    let columns =
        [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 0], [1, 1, 0], [0, 1, 1], [1, 0, 1]].map(Vec::from).to_vec();
    let code = Code::new(Blueprint {
        sub_chunks: 1,
        columns,
        data_columns: vec![0, 1, 2],
        proven_distance: 1,
        ..Blueprint::default()
    });
    assert_eq!(code.margin(0), Some(2));
    let routes: [(usize, [&[usize]; 2]); 3] =
        [(0, [&[3], &[1, 4]]), (1, [&[0, 4], &[2, 5]]), (2, [&[1, 5], &[0, 6]])];
    for (wanted, helpers) in routes.into_iter().flat_map(|(wanted, sets)| sets.map(|set| (wanted, set))) {
        let costs: Vec<_> = (0..7).map(|node| helpers.contains(&node).then_some(1)).collect();
        assert_eq!(code.plan(&[wanted], &costs).unwrap().inputs(), helpers);
    }
}
