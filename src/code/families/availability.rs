//! Codes in which each data node has several disjoint repair groups, after Rawat, Papailiopoulos,
//! Dimakis and Vishwanath, "Locality and Availability in Distributed Storage".
//!
//! Node order: data, global parities, one parity per block class by class, and with locality for
//! all nodes one parity per run of global parities.

use super::design::{Class, Design};
use super::gabidulin;
use super::tree::{Tower, one_level_exponents};
use crate::code::MAX_NODES;
use crate::code::blueprint::{Blueprint, RepairGroup};
use crate::code::limits::{Checked, check_range, check_size, require};
use crate::code::linear::{combine, identity, mds_parities, row_reduce, transpose};
use crate::code::nodes::node_set;

/// The code whose parities are cut into blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Base {
    /// The paper's Construction I: the global parities have no locality.
    Mds,
    /// The paper's Construction II, where the last class and the runs get plain sums.
    Gabidulin,
    /// A tree code with Construction II's groups and distance, always with one sub-chunk.
    Tree,
}

pub struct Availability {
    pub data: usize,
    pub locality: usize,
    pub global: usize,
    pub classes: Vec<Class>,
    pub base: Base,
}

impl Availability {
    pub fn new(
        data: usize,
        locality: usize,
        availability: usize,
        global: usize,
        design: Option<Design>,
        all_symbol: bool,
    ) -> Checked<Self> {
        check_range("data", data, 1, MAX_NODES)?;
        check_range("locality", locality, 1, data)?;
        check_range("availability", availability, 1, MAX_NODES)?;
        check_range("global", global, 0, MAX_NODES)?;
        require!(
            data.is_multiple_of(locality),
            "`locality` must divide `data`, and {locality} does not divide {data}"
        );
        require!(
            !all_symbol || global.is_multiple_of(locality),
            "with `all_symbol`, `locality` must divide `global`, and {locality} does not divide {global}"
        );
        let runs = if all_symbol { global / locality } else { 0 };
        check_size(data + global + availability * data / locality + runs, 1, data)?;

        let classes_of = |design: Design| design.classes(data, locality, availability);
        let classes = match design {
            Some(design) => classes_of(design)?,
            None => Design::ALL.into_iter().find_map(|design| classes_of(design).ok()).ok_or_else(|| {
                format!("no design gives {data} data nodes {availability} disjoint repair groups of {locality} each")
            })?,
        };
        let mut code = Self { data, locality, global, classes, base: Base::Mds };
        if all_symbol {
            let has_points = || Tower::new(&[locality + 1])?.check_points(code.tree_points());
            let needs_tree = gabidulin::width(code.base_length(), 1) > 1 && has_points().is_ok();
            code.base = if needs_tree { Base::Tree } else { Base::Gabidulin };
        }
        Ok(code)
    }

    /// With locality for all nodes: the data, the global parities, and the parities to cut up.
    fn base_length(&self) -> usize {
        self.data + self.global + self.classes.len() - 1
    }

    fn tree_points(&self) -> usize {
        self.base_length() + (self.data + self.global) / self.locality
    }

    /// The blocks of the last class, then the runs of global parities.
    fn summed_blocks(&self) -> Class {
        let globals: Vec<_> = (self.data..self.data + self.global).collect();
        let runs = globals.chunks(self.locality).map(<[usize]>::to_vec);
        self.classes[self.classes.len() - 1].iter().cloned().chain(runs).collect()
    }

    /// The columns of data, global parities, parities to cut up, and parities of summed blocks.
    fn base_columns(&self) -> Checked<Vec<Vec<u8>>> {
        let Self { data, locality, global, .. } = *self;
        match self.base {
            Base::Mds => Ok([identity(data), mds_parities(data, global + self.classes.len())].concat()),
            Base::Gabidulin => {
                let width = gabidulin::width(self.base_length(), 1);
                let mut columns = gabidulin::columns(self.base_length(), data, 1);
                for block in self.summed_blocks() {
                    for part in 0..width {
                        let terms: Vec<_> =
                            block.iter().map(|node| columns[node * width + part].clone()).collect();
                        columns.push(combine(&vec![1; locality], &terms));
                    }
                }
                Ok(columns)
            }
            Base::Tree => {
                let tower = Tower::new(&[locality + 1])?;
                tower.check_points(self.tree_points())?;
                let blocks = self.summed_blocks();
                let (fibres, spare) = tower.points.split_at(blocks.len() * (locality + 1));
                let mut points = vec![0; data + global];
                points.extend(&spare[..self.classes.len() - 1]);
                for (block, fibre) in blocks.iter().zip(fibres.chunks(locality + 1)) {
                    block.iter().zip(fibre).for_each(|(&node, &point)| points[node] = point);
                    points.push(fibre[locality]);
                }
                let mut rows = tower.rows(&one_level_exponents(locality, data), &points);
                row_reduce(&mut rows);
                Ok(transpose(&rows))
            }
        }
    }

    pub fn blueprint(&self) -> Checked<Blueprint> {
        let Self { data, locality, global, .. } = *self;
        let base = self.base_columns()?;
        let width = base[0].len() / data;
        let mut symbols = base.chunks(width);
        let mut columns: Vec<_> = symbols.by_ref().take(data + global).flatten().cloned().collect();
        let (cut_classes, summed_blocks, runs) = match self.base {
            Base::Mds => (self.classes.len(), Vec::new(), 0),
            _ => (self.classes.len() - 1, self.summed_blocks(), global / locality),
        };
        let mut groups = Vec::new();
        let mut add_parity = |block: &[usize], parity: Vec<Vec<u8>>| {
            let nodes = node_set(block.iter().copied().chain([columns.len() / width]));
            groups.push(RepairGroup { depth: 0, nodes, tolerance: 1 });
            columns.extend(parity);
        };
        for (class, parity) in self.classes[..cut_classes].iter().zip(symbols.by_ref()) {
            for block in class {
                let within_block = |column: &Vec<u8>| {
                    let entry = |row: usize| if block.contains(&(row / width)) { column[row] } else { 0 };
                    (0..column.len()).map(entry).collect()
                };
                add_parity(block, parity.iter().map(within_block).collect());
            }
        }
        summed_blocks.iter().zip(symbols).for_each(|(block, parity)| add_parity(block, parity.to_vec()));
        Ok(Blueprint {
            sub_chunks: width,
            columns,
            data_columns: (0..data * width).collect(),
            groups,
            has_spare_routes: true,
            proven_distance: global + runs + self.classes.len() + 1,
            ..Blueprint::default()
        })
    }
}
