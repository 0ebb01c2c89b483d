//! What a code costs and what it survives.

use serde::{Serialize, Serializer};

use super::erasure_code::Code;
use super::families::flexible_lrc::nodes_needed;
use super::latency::{Quorum, fixed_latency, flexible_latency};
use super::{CodeSpec, Layer, Level};

/// The figures that rate a code. Amounts read are in disks' worth, to rebuild one disk.
#[derive(Clone, Debug, Serialize)]
pub struct Analysis {
    pub nodes: usize,
    pub sub_chunks: usize,
    pub data_chunks: usize,
    /// Bytes stored per byte of data.
    #[serde(serialize_with = "plain_number")]
    pub overhead: f64,
    /// Any `distance - 1` disks may be lost.
    pub distance: usize,
    /// If false, `distance` is a proven lower bound.
    pub distance_exact: bool,
    pub bound: Bound,
    /// What each level repairs, from the innermost groups to the whole code.
    pub levels: Vec<LevelTolerance>,
    /// What rebuilding the dearest data disk reads.
    #[serde(serialize_with = "plain_number")]
    pub repair_reads: f64,
    /// What rebuilding the dearest disk that holds no data reads, if there is one.
    pub parity_repair_reads: Option<f64>,
    /// What a rebuild reads with Reed-Solomon on as many disks at the same overhead.
    #[serde(serialize_with = "plain_number")]
    pub reed_solomon_repair_reads: f64,
    /// What satisfies each layer. The list is empty unless the code is flexible.
    pub layers: Vec<Quorum>,
    /// Mean times to read a stripe. The list is empty unless there are two or more layers.
    pub latency: Vec<Latency>,
}

/// Writes 5 rather than 5.0, which scripts would compare as text.
fn plain_number<S: Serializer>(number: &f64, serializer: S) -> Result<S::Ok, S::Error> {
    if number.fract() == 0.0 {
        serializer.serialize_u64(*number as u64)
    } else {
        serializer.serialize_f64(*number)
    }
}

/// The published limit on the distance of any code with the same size and repair groups.
#[derive(Clone, Debug, Serialize)]
pub struct Bound {
    pub name: &'static str,
    pub distance: usize,
    /// `None` when the distance is not known well enough to tell.
    pub met: Option<bool>,
}

/// `groups` groups of `nodes` nodes each repair any `losses` of their own.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct LevelTolerance {
    pub level: Level,
    pub groups: usize,
    pub nodes: usize,
    pub losses: usize,
}

/// Mean times to read a stripe, in units of the longest wait for a disk to start.
#[derive(Clone, Debug, Serialize)]
pub struct Latency {
    pub row_time: f64,
    /// The times for a code that is fixed at each of the layers.
    pub fixed: Vec<f64>,
    pub flexible: f64,
}

/// Rates a code. `code` is what `spec` builds.
pub fn analyse(spec: &CodeSpec, code: &Code) -> Analysis {
    let distance = code.distance();
    let (name, limit) = bound(spec, code);
    let is_met = distance.losses >= limit;
    let data = code.data_chunks() as f64 / code.sub_chunks() as f64;
    let layers = quorums(spec);
    Analysis {
        nodes: code.nodes(),
        sub_chunks: code.sub_chunks(),
        data_chunks: code.data_chunks(),
        overhead: code.overhead(),
        distance: distance.losses,
        distance_exact: distance.exact || is_met,
        bound: Bound { name, distance: limit, met: (distance.exact || is_met).then_some(is_met) },
        levels: level_tolerances(code, distance.losses),
        repair_reads: code.repair_reads(code.data_nodes()).unwrap_or(data),
        parity_repair_reads: code.repair_reads(code.stored & !code.data_nodes()),
        reed_solomon_repair_reads: data,
        latency: latencies(code.nodes(), &layers),
        layers,
    }
}

fn bound(spec: &CodeSpec, code: &Code) -> (&'static str, usize) {
    let data = code.data_chunks().div_ceil(code.sub_chunks());
    let singleton = code.nodes() - data + 1;
    // Each level's largest dimension, innermost first.
    let dimensions: Vec<_> = match *spec {
        CodeSpec::Availability { locality, availability, .. } => {
            return ("availability", singleton + availability - (data * availability).div_ceil(locality));
        }
        CodeSpec::Cauchy(_) => {
            let clouds = code.groups().iter().filter(|group| group.depth == 0);
            clouds
                .map(|cloud| cloud.nodes.count_ones() as usize - cloud.tolerance)
                .max()
                .into_iter()
                .collect()
        }
        CodeSpec::Pyramid { ref levels, .. } => levels.iter().rev().map(|level| level.data).collect(),
        CodeSpec::Tree { ref levels, .. } => levels.iter().rev().map(|level| level.data).collect(),
        CodeSpec::FlexibleLrc { locality, .. } => vec![locality],
        _ => return ("Singleton", singleton),
    };
    let (mut limit, mut inner_tolerance) = (singleton, 0);
    for (dimension, groups) in dimensions.iter().zip(code.groups().chunk_by(|a, b| a.depth == b.depth)) {
        let tolerance = groups.iter().map(|group| group.tolerance).min().unwrap_or(0);
        limit -= (data.div_ceil(*dimension) - 1) * (tolerance - inner_tolerance);
        inner_tolerance = tolerance;
    }
    (if dimensions.len() > 1 { "hierarchical locality" } else { "locality" }, limit)
}

fn level_tolerances(code: &Code, distance: usize) -> Vec<LevelTolerance> {
    let mut kinds: Vec<_> = code
        .groups()
        .iter()
        .map(|group| (group.depth, group.nodes.count_ones(), group.tolerance, group.level()))
        .collect();
    kinds.sort_unstable();
    let of_groups = kinds.chunk_by(|a, b| a == b).map(|alike| {
        let (_, nodes, losses, level) = alike[0];
        LevelTolerance { level, groups: alike.len(), nodes: nodes as usize, losses }
    });
    let whole = LevelTolerance { level: Level::Global, groups: 1, nodes: code.nodes(), losses: distance - 1 };
    of_groups.chain([whole]).collect()
}

fn quorums(spec: &CodeSpec) -> Vec<Quorum> {
    let nodes = |layer: Layer| match *spec {
        CodeSpec::FlexibleLrc { locality, .. } => nodes_needed(layer, locality),
        _ => layer.data,
    };
    spec.layers().iter().map(|&layer| Quorum { nodes: nodes(layer), rows: layer.rows }).collect()
}

/// The latencies around the row time at which the first and last layers tie, where flexibility gains most.
fn latencies(nodes: usize, quorums: &[Quorum]) -> Vec<Latency> {
    let [first, .., last] = quorums else { return Vec::new() };
    let tie = (first.nodes - last.nodes) as f64 / ((nodes + 1) * (last.rows - first.rows)) as f64;
    let latency = |row_time: f64| Latency {
        row_time,
        fixed: quorums.iter().map(|&quorum| fixed_latency(nodes, quorum, row_time)).collect(),
        flexible: flexible_latency(nodes, quorums, row_time),
    };
    [0.0, 0.5, 1.0, 2.0].into_iter().map(|share| latency(share * tie)).collect()
}
