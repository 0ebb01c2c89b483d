//! Codes with names. A name always means the same matrix.

use std::sync::LazyLock;

use super::{CauchySpec, CloudShape, CodeSpec, Design, Layer, PyramidLevel, TreeLevel};

#[derive(Clone, Debug)]
pub struct Preset {
    pub name: &'static str,
    /// What the preset is good for.
    pub summary: &'static str,
    pub spec: CodeSpec,
}

pub fn preset(name: &str) -> Option<CodeSpec> {
    presets().iter().find(|preset| preset.name == name).map(|preset| preset.spec.clone())
}

/// The presets, in order of their number of nodes.
pub fn presets() -> &'static [Preset] {
    static PRESETS: LazyLock<Vec<Preset>> = LazyLock::new(all);
    &PRESETS
}

fn all() -> Vec<Preset> {
    use CodeSpec::{FlexibleLrc, FlexibleMds, FlexibleMsr, FlexiblePmds};
    let small_layers = || layers(&[(3, 2), (2, 3)]);
    let mut presets = Vec::new();
    let mut add = |name, summary, spec| presets.push(Preset { name, summary, spec });
    add("mirror-2", "two copies", reed_solomon(1, 1));
    add("mirror-3", "three copies", reed_solomon(1, 2));
    add("rs-2-1", "like RAID 5", reed_solomon(2, 1));
    add("rs-3-1", "like RAID 5", reed_solomon(3, 1));
    add("rs-2-2", "like RAID 6", reed_solomon(2, 2));
    add("flex-mds-4", "reads outrun slow disks", FlexibleMds { nodes: 4, layers: small_layers() });
    add("flex-msr-4", "light rebuilds, outruns slow disks", FlexibleMsr { nodes: 4, layers: small_layers() });
    add("rs-3-2", "like RAID 6", reed_solomon(3, 2));
    let pmds = FlexiblePmds { nodes: 5, layers: layers(&[(4, 3), (3, 4)]), bad_symbols: 2 };
    add("flex-pmds-5", "also two bad blocks per stripe", pmds);
    add("rs-4-2", "like RAID 6", reed_solomon(4, 2));
    add("flex-mds-6", "reads outrun slow disks", FlexibleMds { nodes: 6, layers: layers(&[(5, 4), (4, 5)]) });
    add("msr-6", "light rebuilds", FlexibleMsr { nodes: 6, layers: layers(&[(4, 1)]) });
    add("rs-6-2", "like RAID 6", reed_solomon(6, 2));
    add("rs-5-3", "triple parity", reed_solomon(5, 3));
    add("tree-8", "two groups of 4", tree(8, 5, &[(4, 3)]));
    add("avail-9", "three ways to each block", availability(4, 2, 1, None, false));
    add("avail-all-11", "three ways, all repairs local", availability(4, 2, 2, None, true));
    add("rs-9-3", "triple parity", reed_solomon(9, 3));
    add("cauchy-2x6", "two clouds of 6", cauchy(2, 4, 2));
    add("cauchy-12", "three clouds of 4; one may be lost", cauchy(3, 2, 2));
    add("pyramid-12", "two groups of 5, two global parities", pyramid(8, 4, &[(4, 2)]));
    let lrc = FlexibleLrc { nodes: 12, layers: layers(&[(6, 2), (4, 3)]), locality: 2 };
    add("flex-lrc-12", "local repair, outruns slow disks", lrc);
    add("pyramid-15", "groups of 3 within groups of 7", pyramid(8, 4, &[(4, 3), (2, 2)]));
    add("rs-14-4", "quadruple parity", reed_solomon(14, 4));
    add("pyramid-18", "two groups of 8, two global parities", pyramid(14, 4, &[(7, 2)]));
    add("cauchy-3x6", "three clouds of 6", cauchy(3, 4, 2));
    add("avail-all-19", "three ways, all repairs local", availability(9, 3, 3, None, true));
    add("tree-24", "groups of 4 within groups of 12", tree(24, 14, &[(12, 8), (4, 3)]));
    let clouds = [0, 0, 1, 1].map(|group| (CloudShape { data: 3, parity: 3, shared: 1 }, group));
    let three_levels = CauchySpec::three_level(&clouds, &[1, 1]).expect("the preset is valid");
    add("cauchy3-24", "two groups of two clouds of 6", CodeSpec::Cauchy(three_levels));
    add("kirkman-30", "three ways to each block", availability(15, 3, 5, Some(Design::Kirkman), false));
    presets
}

fn reed_solomon(data: usize, parity: usize) -> CodeSpec {
    CodeSpec::ReedSolomon { data, parity }
}

fn cauchy(clouds: usize, data: usize, parity: usize) -> CodeSpec {
    let shapes = vec![CloudShape { data, parity, shared: 1 }; clouds];
    CodeSpec::Cauchy(CauchySpec::two_level(&shapes).expect("the preset is valid"))
}

fn pyramid(data: usize, distance: usize, levels: &[(usize, usize)]) -> CodeSpec {
    let levels = levels.iter().map(|&(data, distance)| PyramidLevel { data, distance }).collect();
    CodeSpec::Pyramid { data, distance, levels }
}

fn tree(nodes: usize, data: usize, levels: &[(usize, usize)]) -> CodeSpec {
    CodeSpec::Tree {
        nodes,
        data,
        levels: levels.iter().map(|&(nodes, data)| TreeLevel { nodes, data }).collect(),
    }
}

fn layers(layers: &[(usize, usize)]) -> Vec<Layer> {
    layers.iter().map(|&(data, rows)| Layer { data, rows }).collect()
}

fn availability(
    data: usize,
    locality: usize,
    global: usize,
    design: Option<Design>,
    all_symbol: bool,
) -> CodeSpec {
    CodeSpec::Availability { data, locality, availability: 2, global, design, all_symbol }
}
