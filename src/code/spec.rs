//! The parameters of a code, as configured and as stored.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::families::availability::Availability;
use super::families::flexible_msr::Msr;
use super::families::flexible_pmds::Pmds;
use super::families::{flexible_lrc, flexible_mds, pyramid, reed_solomon, tree};
use super::limits::Checked;
use super::nearest::{self, Parameters};
use super::{CauchySpec, Code, CodeError, Design, Layer, PyramidLevel, TreeLevel};

/// A family and its parameters. Fields are named as in the configuration, and `levels` go from the outermost inwards.
///
/// It is stored with postcard: add variants at the end, and never change a variant or its matrix.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum CodeSpec {
    Cauchy(CauchySpec),
    ReedSolomon {
        data: usize,
        parity: usize,
    },
    Pyramid {
        data: usize,
        distance: usize,
        levels: Vec<PyramidLevel>,
    },
    Tree {
        nodes: usize,
        data: usize,
        levels: Vec<TreeLevel>,
    },
    FlexibleMds {
        nodes: usize,
        layers: Vec<Layer>,
    },
    FlexibleLrc {
        nodes: usize,
        layers: Vec<Layer>,
        locality: usize,
    },
    FlexiblePmds {
        nodes: usize,
        layers: Vec<Layer>,
        bad_symbols: usize,
    },
    FlexibleMsr {
        nodes: usize,
        layers: Vec<Layer>,
    },
    Availability {
        data: usize,
        locality: usize,
        availability: usize,
        global: usize,
        /// `None` takes the first of `Design::ALL` that fits.
        design: Option<Design>,
        all_symbol: bool,
    },
}

impl CodeSpec {
    /// None for the other families.
    pub fn reed_solomon_parity(&self) -> Option<usize> {
        if let Self::ReedSolomon { parity, .. } = self { Some(*parity) } else { None }
    }

    /// Builds the code. Any value is safe to build: one that no construction covers, or that exceeds a limit, is
    /// refused before its matrix is allocated.
    pub fn build(&self) -> Result<Code, CodeError> {
        let blueprint = match *self {
            Self::Cauchy(ref spec) => Ok(spec.blueprint()?),
            Self::ReedSolomon { data, parity } => reed_solomon::blueprint(data, parity),
            Self::Pyramid { data, distance, ref levels } => pyramid::blueprint(data, distance, levels),
            Self::Tree { nodes, data, ref levels } => tree::blueprint(nodes, data, levels),
            Self::FlexibleMds { nodes, ref layers } => flexible_mds::blueprint(nodes, layers),
            Self::FlexibleLrc { nodes, ref layers, locality } => {
                flexible_lrc::blueprint(nodes, layers, locality)
            }
            Self::FlexiblePmds { nodes, ref layers, bad_symbols } => {
                Pmds::new(nodes, layers, bad_symbols).map(|code| code.blueprint())
            }
            Self::FlexibleMsr { nodes, ref layers } => Msr::new(nodes, layers).map(|code| code.blueprint()),
            Self::Availability { data, locality, availability, global, design, all_symbol } => {
                Availability::new(data, locality, availability, global, design, all_symbol)
                    .and_then(|code| code.blueprint())
            }
        };
        blueprint.map(Code::new).map_err(|problem| {
            let keys = self.nearest().map(|nearest| nearest.keys()).unwrap_or_default();
            CodeError::new(problem, format!("the nearest that works is {}", keys.join(", ")))
        })
    }

    /// The valid parameters that a refusal of these proposes. None for `cauchy`, whose refusals name
    /// their own remedy.
    pub fn nearest(&self) -> Option<Self> {
        (!matches!(self, Self::Cauchy(_))).then(|| nearest::that_works(self))
    }

    /// Whether `build` would succeed, found without building.
    pub fn is_valid(&self) -> bool {
        let checked: Checked = match *self {
            Self::Cauchy(ref spec) => return spec.check().is_ok(),
            Self::ReedSolomon { data, parity } => reed_solomon::check(data, parity),
            Self::Pyramid { data, distance, ref levels } => pyramid::check(data, distance, levels),
            Self::Tree { nodes, data, ref levels } => tree::check(nodes, data, levels),
            Self::FlexibleMds { nodes, ref layers } => flexible_mds::check(nodes, layers).map(drop),
            Self::FlexibleLrc { nodes, ref layers, locality } => {
                flexible_lrc::check(nodes, layers, locality).map(drop)
            }
            Self::FlexiblePmds { nodes, ref layers, bad_symbols } => {
                Pmds::new(nodes, layers, bad_symbols).map(drop)
            }
            Self::FlexibleMsr { nodes, ref layers } => Msr::new(nodes, layers).map(drop),
            Self::Availability { data, locality, availability, global, design, all_symbol } => {
                Availability::new(data, locality, availability, global, design, all_symbol).map(drop)
            }
        };
        checked.is_ok()
    }

    /// The value of `family` in the configuration.
    pub fn family(&self) -> &'static str {
        match self {
            Self::Cauchy(_) => "cauchy",
            Self::ReedSolomon { .. } => "reed-solomon",
            Self::Pyramid { .. } => "pyramid",
            Self::Tree { .. } => "tree",
            Self::FlexibleMds { .. } => "flexible-mds",
            Self::FlexibleLrc { .. } => "flexible-lrc",
            Self::FlexiblePmds { .. } => "flexible-pmds",
            Self::FlexibleMsr { .. } => "flexible-msr",
            Self::Availability { .. } => "availability",
        }
    }

    /// The lines of `[code]` that follow `family`. Those of `cauchy` are on its clouds instead.
    pub fn keys(&self) -> Vec<String> {
        let key = |name: &str, value: &dyn fmt::Display| format!("{name} = {value}");
        let tables = |name: &str, [first, second]: [&str; 2], pairs: Vec<(usize, usize)>| {
            let tables: Vec<_> =
                pairs.iter().map(|(a, b)| format!("{{{first} = {a}, {second} = {b}}}")).collect();
            format!("{name} = [{}]", tables.join(", "))
        };
        let flexible =
            |nodes: &usize| vec![key("nodes", nodes), tables("layers", ["data", "rows"], self.pairs())];
        match self {
            Self::Cauchy(_) => Vec::new(),
            Self::ReedSolomon { data, parity } => vec![key("data", data), key("parity", parity)],
            Self::Pyramid { data, distance, .. } => {
                vec![
                    key("data", data),
                    key("distance", distance),
                    tables("levels", ["data", "distance"], self.pairs()),
                ]
            }
            Self::Tree { nodes, data, .. } => {
                vec![
                    key("nodes", nodes),
                    key("data", data),
                    tables("levels", ["nodes", "data"], self.pairs()),
                ]
            }
            Self::FlexibleMds { nodes, .. } | Self::FlexibleMsr { nodes, .. } => flexible(nodes),
            Self::FlexibleLrc { nodes, locality, .. } => {
                [flexible(nodes), vec![key("locality", locality)]].concat()
            }
            Self::FlexiblePmds { nodes, bad_symbols, .. } => {
                [flexible(nodes), vec![key("bad_symbols", bad_symbols)]].concat()
            }
            Self::Availability { data, locality, availability, global, design, all_symbol } => {
                let numbers = [
                    ("data", data),
                    ("locality", locality),
                    ("availability", availability),
                    ("global", global),
                ];
                (numbers.into_iter().map(|(name, value)| key(name, value)))
                    .chain(design.map(|design| format!("design = \"{design}\"")))
                    .chain(all_symbol.then(|| key("all_symbol", &true)))
                    .collect()
            }
        }
    }

    /// The layers of a flexible code; empty for the other families.
    pub fn layers(&self) -> &[Layer] {
        match self {
            Self::FlexibleMds { layers, .. }
            | Self::FlexibleLrc { layers, .. }
            | Self::FlexiblePmds { layers, .. }
            | Self::FlexibleMsr { layers, .. } => layers,
            _ => &[],
        }
    }

    /// The two numbers of each level or layer.
    fn pairs(&self) -> Vec<(usize, usize)> {
        match self {
            Self::Pyramid { levels, .. } => levels.iter().map(|level| (level.data, level.distance)).collect(),
            Self::Tree { levels, .. } => levels.iter().map(|level| (level.nodes, level.data)).collect(),
            _ => self.layers().iter().map(|layer| (layer.data, layer.rows)).collect(),
        }
    }
}

/// The family and its numbers in the order of their keys, such as `reed-solomon 4+2`.
impl fmt::Display for CodeSpec {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let pairs: String = self.pairs().iter().map(|(a, b)| format!(" ({a},{b})")).collect();
        let numbers = match self {
            Self::Cauchy(spec) => {
                let shapes = spec.shapes();
                let runs = shapes.chunk_by(|a, b| a == b).map(|run| {
                    let count = if run.len() > 1 { format!("{}x", run.len()) } else { String::new() };
                    format!("{count}({},{},{})", run[0].data, run[0].parity, run[0].shared)
                });
                let groups = (!spec.is_two_level()).then(|| match spec.group_shared().len() {
                    1 => "in 1 group".to_owned(),
                    groups => format!("in {groups} groups"),
                });
                runs.chain(groups).collect::<Vec<_>>().join(" ")
            }
            Self::ReedSolomon { data, parity } => format!("{data}+{parity}"),
            Self::Pyramid { data, distance, .. } => format!("k={data} d={distance}{pairs}"),
            Self::Tree { nodes, data, .. } => format!("n={nodes} k={data}{pairs}"),
            Self::FlexibleMds { nodes, .. } | Self::FlexibleMsr { nodes, .. } => format!("n={nodes}{pairs}"),
            Self::FlexibleLrc { nodes, locality, .. } => format!("n={nodes}{pairs} r={locality}"),
            Self::FlexiblePmds { nodes, bad_symbols, .. } => format!("n={nodes}{pairs} s={bad_symbols}"),
            Self::Availability { data, locality, availability, global, design, all_symbol } => {
                let design = design.map_or(String::new(), |design| format!(" {design}"));
                let all_symbol = if *all_symbol { " all-symbol" } else { "" };
                format!("k={data} r={locality} t={availability} g={global}{design}{all_symbol}")
            }
        };
        formatter.pad(&format!("{} {numbers}", self.family()))
    }
}

impl Parameters for CodeSpec {
    fn numbers(&mut self) -> Vec<&mut usize> {
        fn of_layers<'a>(mut numbers: Vec<&'a mut usize>, layers: &'a mut [Layer]) -> Vec<&'a mut usize> {
            numbers.extend(layers.iter_mut().flat_map(|layer| [&mut layer.data, &mut layer.rows]));
            numbers
        }
        match self {
            Self::Cauchy(_) => Vec::new(),
            Self::ReedSolomon { data, parity } => vec![data, parity],
            Self::Pyramid { data, distance, levels } => {
                let levels = levels.iter_mut().flat_map(|level| [&mut level.data, &mut level.distance]);
                [data, distance].into_iter().chain(levels).collect()
            }
            Self::Tree { nodes, data, levels } => {
                let levels = levels.iter_mut().flat_map(|level| [&mut level.nodes, &mut level.data]);
                [nodes, data].into_iter().chain(levels).collect()
            }
            Self::FlexibleMds { nodes, layers } | Self::FlexibleMsr { nodes, layers } => {
                of_layers(vec![nodes], layers)
            }
            Self::FlexibleLrc { nodes, layers, locality } => of_layers(vec![nodes, locality], layers),
            Self::FlexiblePmds { nodes, layers, bad_symbols } => of_layers(vec![nodes, bad_symbols], layers),
            Self::Availability { data, locality, availability, global, .. } => {
                vec![data, locality, availability, global]
            }
        }
    }

    fn layers_mut(&mut self) -> Option<&mut Vec<Layer>> {
        match self {
            Self::FlexibleMds { layers, .. }
            | Self::FlexibleLrc { layers, .. }
            | Self::FlexiblePmds { layers, .. }
            | Self::FlexibleMsr { layers, .. } => Some(layers),
            _ => None,
        }
    }

    fn truncate_list(&mut self, length: usize) {
        match self {
            Self::Pyramid { levels, .. } => levels.truncate(length),
            Self::Tree { levels, .. } => levels.truncate(length),
            _ => self.layers_mut().into_iter().for_each(|layers| layers.truncate(length)),
        }
    }

    fn smallest(&self) -> Self {
        let layers = vec![Layer { data: 2, rows: 1 }];
        match *self {
            Self::Cauchy(_) | Self::ReedSolomon { .. } => Self::ReedSolomon { data: 2, parity: 1 },
            Self::Pyramid { .. } => {
                Self::Pyramid { data: 4, distance: 3, levels: vec![PyramidLevel { data: 2, distance: 2 }] }
            }
            Self::Tree { .. } => {
                Self::Tree { nodes: 8, data: 4, levels: vec![TreeLevel { nodes: 4, data: 3 }] }
            }
            Self::FlexibleMds { .. } => Self::FlexibleMds { nodes: 4, layers },
            Self::FlexibleLrc { .. } => Self::FlexibleLrc { nodes: 6, layers, locality: 2 },
            Self::FlexiblePmds { .. } => Self::FlexiblePmds { nodes: 4, layers, bad_symbols: 1 },
            Self::FlexibleMsr { .. } => Self::FlexibleMsr { nodes: 4, layers },
            Self::Availability { design, all_symbol, .. } => {
                let (data, locality) = match design {
                    None | Some(Design::Grid) => (4, 2),
                    Some(Design::Kirkman) => (15, 3),
                    Some(Design::Zigzag) => (8, 2),
                    Some(Design::Unital) => (9, 3),
                };
                Self::Availability { data, locality, availability: 2, global: 0, design, all_symbol }
            }
        }
    }

    fn works(&self) -> bool {
        self.is_valid()
    }
}
