//! Ranks the codes that fit some disks.

use super::{CauchySpec, CloudShape, CodeSpec, MAX_NODES, Placement, place, presets, survives_cloud_loss};

/// In ranking, each disk's worth read by a rebuild weighs as much as this much overhead.
const OVERHEAD_PER_REPAIR_READ: f64 = 0.05;
/// Sub-chunks make reads smaller and more numerous, which weighs this much.
const OVERHEAD_OF_SUB_CHUNKS: f64 = 0.1;
/// Surviving a whole cloud comes before cost, up to the overhead of a mirror.
const MAX_OVERHEAD_FOR_CLOUD_LOSS: f64 = 2.0;

#[derive(Clone, Debug)]
pub struct Recommendation {
    /// If `None`, configure `spec.family()` with `spec.keys()`, or for `cauchy` with its shapes,
    /// which match the clouds in order.
    pub preset: Option<&'static str>,
    pub spec: CodeSpec,
    pub placement: Placement,
    pub nodes: usize,
    pub overhead: f64,
    /// Any this many disks may be lost.
    pub losses: usize,
    pub repair_reads: f64,
    pub survives_cloud_loss: bool,
    cost: f64,
}

/// The losses that a pool of this many disks should survive.
pub fn advised_losses(disks: usize) -> usize {
    match disks {
        0..=3 => 1,
        4..=11 => 2,
        _ => 3,
    }
}

/// The presets that fit clouds of these sizes and some codes cut to fit them, best first: those
/// that survive the advised losses, then those that survive a cloud, then the cheapest in space
/// and rebuild reads. Empty for fewer than two disks.
pub fn recommend(cloud_sizes: &[usize]) -> Vec<Recommendation> {
    let disks = cloud_sizes.iter().copied().fold(0, usize::saturating_add);
    let mut candidates: Vec<_> =
        presets().iter().map(|preset| (Some(preset.name), preset.spec.clone())).collect();
    for spec in tailored(cloud_sizes, disks.min(MAX_NODES)) {
        if candidates.iter().all(|known| known.1 != spec) {
            candidates.push((None, spec));
        }
    }
    let mut ranked: Vec<_> =
        candidates.into_iter().filter_map(|(name, spec)| rate(name, spec, cloud_sizes)).collect();
    let safety = |code: &Recommendation| {
        let affords_cloud_loss = code.survives_cloud_loss && code.overhead <= MAX_OVERHEAD_FOR_CLOUD_LOSS;
        (code.losses.min(advised_losses(disks)), affords_cloud_loss)
    };
    ranked.sort_by(|a, b| {
        safety(b).cmp(&safety(a)).then(a.cost.total_cmp(&b.cost)).then(b.losses.cmp(&a.losses))
    });
    ranked
}

/// Reed-Solomon with so many data nodes, which are in the first clouds, and a parity on each other disk.
pub fn across_all_disks(data: usize, cloud_sizes: &[usize]) -> Option<Recommendation> {
    let parity = cloud_sizes.iter().sum::<usize>().checked_sub(data)?;
    rate(None, CodeSpec::ReedSolomon { data, parity }, cloud_sizes)
}

/// Every preset, in order, on a single cloud that is large enough.
pub fn rate_presets() -> Vec<Recommendation> {
    presets().iter().filter_map(|preset| rate(Some(preset.name), preset.spec.clone(), &[MAX_NODES])).collect()
}

/// Reed-Solomon across all the disks, and `cauchy` codes whose clouds are the given ones.
fn tailored(cloud_sizes: &[usize], nodes: usize) -> Vec<CodeSpec> {
    let largest_cloud = cloud_sizes.iter().copied().max().unwrap_or(0);
    let parities = [advised_losses(nodes), advised_losses(nodes) + 1, largest_cloud];
    let reed_solomon = |parity: usize| CodeSpec::ReedSolomon { data: nodes.saturating_sub(parity), parity };
    let cauchy = |(parity, shared): (usize, usize)| {
        let shape = |&size: &usize| CloudShape { data: size.saturating_sub(parity), parity, shared };
        let shapes: Vec<_> = cloud_sizes.iter().map(shape).collect();
        CauchySpec::two_level(&shapes).ok().filter(|_| shapes.len() > 1).map(CodeSpec::Cauchy)
    };
    let hierarchical = [(2, 1), (3, 1), (3, 2)].into_iter().filter_map(cauchy);
    parities.into_iter().map(reed_solomon).filter(CodeSpec::is_valid).chain(hierarchical).collect()
}

fn rate(preset: Option<&'static str>, spec: CodeSpec, cloud_sizes: &[usize]) -> Option<Recommendation> {
    let code = spec.build().ok()?;
    let survives = |placement| Some(survives_cloud_loss(&code, &place(&code, cloud_sizes, placement).ok()?));
    let (placement, survives_cloud_loss) = match &spec {
        CodeSpec::Cauchy(cauchy) if preset.is_none() => {
            (Placement::Local, survives_cloud_loss(&code, &cauchy.node_clouds()))
        }
        _ if survives(Placement::Local)? => (Placement::Local, true),
        _ if survives(Placement::Spread)? => (Placement::Spread, true),
        _ => (Placement::Local, false),
    };
    let (overhead, repair_reads) = (code.overhead(), code.repair_reads(code.data_nodes())?);
    let penalty = if code.sub_chunks() > 1 { OVERHEAD_OF_SUB_CHUNKS } else { 0.0 };
    Some(Recommendation {
        preset,
        spec,
        placement,
        nodes: code.nodes(),
        overhead,
        losses: code.margin(0)?,
        repair_reads,
        survives_cloud_loss,
        cost: overhead + OVERHEAD_PER_REPAIR_READ * repair_reads + penalty,
    })
}
