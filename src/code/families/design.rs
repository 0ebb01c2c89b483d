//! Designs for availability codes: several partitions of the data nodes into blocks, such that no
//! two nodes share more than one block.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::code::NodeSet;
use crate::code::limits::{Checked, require};
use crate::code::nodes::node_set;

/// One partition: its blocks, each in ascending order.
pub type Class = Vec<Vec<usize>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Design {
    Grid,
    Kirkman,
    Zigzag,
    Unital,
}

impl fmt::Display for Design {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(["grid", "kirkman", "zigzag", "unital"][*self as usize])
    }
}

/// Kirkman's fifteen schoolgirls: one hex digit each, counting from 1.
const KIRKMAN: [[u16; 5]; 7] = [
    [0x123, 0x678, 0xbcd, 0x49e, 0x5af],
    [0x156, 0x47b, 0x89c, 0x3ae, 0x2df],
    [0x26b, 0x45c, 0x9ad, 0x38f, 0x17e],
    [0x259, 0x37c, 0x18d, 0xbef, 0x46a],
    [0x35b, 0x248, 0x79f, 0x1ac, 0x6de],
    [0x57d, 0x2ce, 0x369, 0x8ab, 0x14f],
    [0x34d, 0x58e, 0x6cf, 0x19b, 0x27a],
];

impl Design {
    /// The designs, in the order in which they are tried when none is named.
    pub const ALL: [Self; 4] = [Self::Grid, Self::Kirkman, Self::Zigzag, Self::Unital];

    /// `count` classes of blocks of `size`, which divides `data`; all are between 1 and 64.
    pub(in crate::code) fn classes(self, data: usize, size: usize, count: usize) -> Checked<Vec<Class>> {
        let mut classes = match self {
            Self::Grid => grid(size, data / size, count),
            Self::Kirkman => {
                require!((data, size) == (15, 3), "the kirkman design needs data = 15 and locality = 3");
                let block =
                    |digits: u16| [8, 4, 0].map(|shift| usize::from(digits >> shift & 15) - 1).to_vec();
                KIRKMAN.iter().map(|class| class.map(block).to_vec()).collect()
            }
            Self::Zigzag => {
                require!(
                    count.checked_pow(size as u32) == Some(data / size),
                    "the zigzag design needs data = locality × availability^locality"
                );
                zigzag(size, count)
            }
            Self::Unital => {
                require!(
                    matches!((data, size), (9, 3) | (28, 4)),
                    "the unital design needs data = 9 and locality = 3, or data = 28 and locality = 4"
                );
                unital(size - 1)
            }
        };
        let usable = usable_classes(data, &classes);
        require!(
            count <= usable,
            "the {self} design on {data} data nodes in blocks of {size} has an availability of at most {usable}"
        );
        classes.truncate(count);
        Ok(classes)
    }
}

/// How many of the classes, from the first on, are partitions in which no pair meets twice.
fn usable_classes(data: usize, classes: &[Class]) -> usize {
    let mut met: Vec<NodeSet> = vec![0; data];
    let is_usable = |class: &&Class| {
        class.iter().map(Vec::len).sum::<usize>() == data
            && node_set(class.iter().flatten().copied()) == node_set(0..data)
            && class.iter().all(|block| {
                block.iter().all(|&node| {
                    let others = node_set(block.iter().copied()) & !(1 << node);
                    let is_new = met[node] & others == 0;
                    met[node] |= others;
                    is_new
                })
            })
    };
    classes.iter().take_while(is_usable).count()
}

/// Lines of each slope through a grid; in a square one, the rows come first.
fn grid(height: usize, width: usize, count: usize) -> Vec<Class> {
    let rows = (0..height).map(|row| (row * width..(row + 1) * width).collect()).collect();
    let line = |slope: usize, start: usize| {
        (0..height).map(|row| row * width + (start + slope * row) % width).collect()
    };
    let lines = (0..).map(|slope| (0..width).map(|start| line(slope, start)).collect());
    (height == width).then_some(rows).into_iter().chain(lines).take(count).collect()
}

/// Node `(digit, number)` is in the block whose number has the class added to that digit.
fn zigzag(size: usize, base: usize) -> Vec<Class> {
    let blocks = base.pow(size as u32);
    let member = |class: usize, block: usize, digit: usize| {
        let weight = base.pow(digit as u32);
        let value = block / weight % base;
        digit * blocks + block - value * weight + (value + base - class) % base * weight
    };
    let block = |class, block| (0..size).map(|digit| member(class, block, digit)).collect();
    (0..base).map(|class| (0..blocks).map(|number| block(class, number)).collect()).collect()
}

/// The Hermitian curve x^(q+1) = y^q + y over GF(q²), for q = 2 or 3, with the point at infinity
/// last. Each slope is a class: its secants, and the points of its tangents with infinity.
fn unital(q: usize) -> Vec<Class> {
    // The number a + b·q stands for a + b·i, where i² = i + 1 in both fields.
    let add = |x: usize, y: usize| (x + y) % q + (x / q + y / q) % q * q;
    let mul = |x: usize, y: usize| {
        let (a, b, c, d) = (x % q, x / q, y % q, y / q);
        (a * c + b * d) % q + (a * d + b * c + b * d) % q * q
    };
    let pow = |x: usize, exponent: usize| (0..exponent).fold(1, |product, _| mul(product, x));
    let plane = (0..q * q).flat_map(|x| (0..q * q).map(move |y| (x, y)));
    let points: Vec<_> = plane.filter(|&(x, y)| pow(x, q + 1) == add(pow(y, q), y)).collect();
    let class = |slope: usize| {
        let line = |offset: usize| -> Vec<usize> {
            (0..points.len()).filter(|&p| points[p].1 == add(mul(slope, points[p].0), offset)).collect()
        };
        let (mut blocks, tangents): (Class, Class) = (0..q * q).map(line).partition(|line| line.len() > 1);
        let mut last = [tangents.concat(), vec![points.len()]].concat();
        last.sort_unstable();
        blocks.push(last);
        blocks
    };
    (0..q * q).map(class).collect()
}
