//! Short ways to write parameters.

use stratusfs::code::{
    CauchySpec, CloudShape, Code, CodeSpec, Design, Layer, PyramidLevel, TreeLevel, preset,
};

pub fn named(name: &str) -> Code {
    preset(name).unwrap().build().unwrap()
}

pub fn shape((data, parity, shared): (usize, usize, usize)) -> CloudShape {
    CloudShape { data, parity, shared }
}

pub fn two_level(shapes: &[(usize, usize, usize)]) -> CauchySpec {
    CauchySpec::two_level(&shapes.iter().copied().map(shape).collect::<Vec<_>>()).unwrap()
}

pub fn cauchy(spec: &CauchySpec) -> Code {
    CodeSpec::Cauchy(spec.clone()).build().unwrap()
}

pub fn pyramid(data: usize, distance: usize, levels: &[(usize, usize)]) -> CodeSpec {
    let levels = levels.iter().map(|&(data, distance)| PyramidLevel { data, distance }).collect();
    CodeSpec::Pyramid { data, distance, levels }
}

pub fn tree(nodes: usize, data: usize, levels: &[(usize, usize)]) -> CodeSpec {
    CodeSpec::Tree {
        nodes,
        data,
        levels: levels.iter().map(|&(nodes, data)| TreeLevel { nodes, data }).collect(),
    }
}

pub fn layers(layers: &[(usize, usize)]) -> Vec<Layer> {
    layers.iter().map(|&(data, rows)| Layer { data, rows }).collect()
}

pub fn mds(nodes: usize, pairs: &[(usize, usize)]) -> CodeSpec {
    CodeSpec::FlexibleMds { nodes, layers: layers(pairs) }
}

pub fn lrc(nodes: usize, pairs: &[(usize, usize)], locality: usize) -> CodeSpec {
    CodeSpec::FlexibleLrc { nodes, layers: layers(pairs), locality }
}

pub fn pmds(nodes: usize, pairs: &[(usize, usize)], bad_symbols: usize) -> CodeSpec {
    CodeSpec::FlexiblePmds { nodes, layers: layers(pairs), bad_symbols }
}

pub fn msr(nodes: usize, pairs: &[(usize, usize)]) -> CodeSpec {
    CodeSpec::FlexibleMsr { nodes, layers: layers(pairs) }
}

pub fn available(
    [data, locality, availability, global]: [usize; 4],
    design: Option<Design>,
    all_symbol: bool,
) -> CodeSpec {
    CodeSpec::Availability { data, locality, availability, global, design, all_symbol }
}
