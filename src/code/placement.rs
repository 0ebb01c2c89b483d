//! Which cloud each node of a code goes to.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use super::blueprint::RepairGroup;
use super::dice::Dice;
use super::erasure_code::Code;
use super::nodes::{members, node_set};
use super::{CodeError, NodeSet};

/// Swaps to try for a code of one sub-chunk; larger codes get fewer, since each costs more.
const SWAP_TRIES: usize = 2000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Placement {
    /// Keep repair groups inside clouds where they fit.
    #[default]
    Local,
    /// Spread the groups over clouds if that lets the pool survive the loss of a whole cloud.
    Spread,
}

/// The cloud of each node, given each cloud's number of disks.
pub fn place(code: &Code, cloud_sizes: &[usize], placement: Placement) -> Result<Vec<usize>, CodeError> {
    let (nodes, disks) = (code.nodes(), cloud_sizes.iter().copied().fold(0, usize::saturating_add));
    if disks < nodes {
        return Err(CodeError::new(
            format!("the code needs {nodes} disks, and the pool has {disks}"),
            format!("add {}, or choose from `stratusfs codes --disks {disks}`", nodes - disks),
        ));
    }
    let local = keep_groups_together(code, cloud_sizes);
    if placement == Placement::Local || survives_cloud_loss(code, &local) {
        return Ok(local);
    }
    let spread = spread(code, cloud_sizes);
    let fatal_clouds = |node_clouds: &[usize]| {
        (0..cloud_sizes.len()).filter(|&cloud| !code.decodable(nodes_in_cloud(node_clouds, cloud))).count()
    };
    Ok(if fatal_clouds(&spread) < fatal_clouds(&local) { spread } else { local })
}

/// Whether any one cloud may be lost whole.
pub fn survives_cloud_loss(code: &Code, node_clouds: &[usize]) -> bool {
    node_clouds.iter().all(|&cloud| code.decodable(nodes_in_cloud(node_clouds, cloud)))
}

pub fn nodes_in_cloud(node_clouds: &[usize], cloud: usize) -> NodeSet {
    node_set((0..node_clouds.len()).filter(|&node| node_clouds[node] == cloud))
}

/// Whether all of a group's nodes are in one cloud.
pub fn is_inside_a_cloud(group: &RepairGroup, node_clouds: &[usize]) -> bool {
    let first = node_clouds[group.nodes.trailing_zeros() as usize];
    members(group.nodes).all(|node| node_clouds[node] == first)
}

/// Keeps groups inside clouds. Packing is hard in general, so this takes the best of a few greedy ways.
fn keep_groups_together(code: &Code, cloud_sizes: &[usize]) -> Vec<usize> {
    let deepest = code.groups().last().map_or(0, |group| group.depth);
    let ways = (0..=deepest).rev().flat_map(|depth| [(depth, false), (depth, true)]);
    let broken_by_depth = |node_clouds: &Vec<usize>| {
        let broken =
            |groups: &[RepairGroup]| groups.iter().filter(|g| !is_inside_a_cloud(g, node_clouds)).count();
        code.groups().chunk_by(|a, b| a.depth == b.depth).map(broken).collect::<Vec<_>>()
    };
    ways.map(|(depth, tightly)| pack(code, cloud_sizes, depth, tightly))
        .min_by_key(broken_by_depth)
        .unwrap_or_default()
}

/// Puts each group up to `depth`, largest first, into the cloud with the most room, or if
/// `tightly` the least that suffices. Other nodes even out how full the clouds are.
fn pack(code: &Code, cloud_sizes: &[usize], depth: usize, tightly: bool) -> Vec<usize> {
    let mut node_clouds = vec![None; code.nodes()];
    let mut room = cloud_sizes.to_vec();
    let mut groups: Vec<_> = code.groups().iter().filter(|group| group.depth <= depth).collect();
    groups.sort_by_key(|group| Reverse(group.nodes.count_ones()));
    for group in groups {
        let (homeless, placed): (Vec<_>, Vec<_>) =
            members(group.nodes).partition(|&node| node_clouds[node].is_none());
        let fits = |&cloud: &usize| {
            room[cloud] >= homeless.len() && placed.iter().all(|&node| node_clouds[node] == Some(cloud))
        };
        let preference = |&cloud: &usize| if tightly { room[cloud] } else { usize::MAX - room[cloud] };
        if let Some(cloud) = (0..room.len()).filter(fits).min_by_key(preference) {
            room[cloud] -= homeless.len();
            homeless.iter().for_each(|&node| node_clouds[node] = Some(cloud));
        }
    }
    let mut homes = Vec::new();
    for _ in node_clouds.iter().filter(|cloud| cloud.is_none()) {
        let fullness =
            |cloud: usize| ((cloud_sizes[cloud] - room[cloud]) as f64 + 0.5) / cloud_sizes[cloud] as f64;
        let with_room = (0..room.len()).filter(|&cloud| room[cloud] > 0);
        if let Some(cloud) = with_room.min_by(|&a, &b| fullness(a).total_cmp(&fullness(b))) {
            room[cloud] -= 1;
            homes.push(cloud);
        }
    }
    homes.sort_unstable();
    let mut homes = homes.into_iter();
    node_clouds.into_iter().filter_map(|cloud| cloud.or_else(|| homes.next())).collect()
}

/// Deals the nodes of each group to the clouds in turn, then swaps nodes for as long as some
/// cloud holds information that the others lack.
fn spread(code: &Code, cloud_sizes: &[usize]) -> Vec<usize> {
    let mut order: Vec<_> = (0..code.nodes()).collect();
    order.sort_by_key(|&node| code.groups().iter().position(|group| group.contains(node)));
    let turns = (0..code.nodes())
        .flat_map(|turn| (0..cloud_sizes.len()).filter(move |&cloud| cloud_sizes[cloud] > turn));
    let mut node_clouds = vec![0; code.nodes()];
    order.into_iter().zip(turns).for_each(|(node, cloud)| node_clouds[node] = cloud);

    let exposure =
        |node_clouds: &[usize], cloud: usize| code.missing_rank(nodes_in_cloud(node_clouds, cloud));
    let is_too_full = |&cloud: &usize| {
        let others = code.nodes() - nodes_in_cloud(&node_clouds, cloud).count_ones() as usize;
        others * code.sub_chunks() < code.data_chunks()
    };
    if node_clouds.iter().any(is_too_full) {
        return node_clouds;
    }
    let mut exposures: Vec<_> = (0..cloud_sizes.len()).map(|cloud| exposure(&node_clouds, cloud)).collect();
    let mut dice = Dice::default();
    for _ in 0..SWAP_TRIES / code.sub_chunks().pow(2) {
        if exposures.iter().all(|&missing| missing == 0) {
            break;
        }
        let (first, second) = (dice.below(code.nodes()), dice.below(code.nodes()));
        let (a, b) = (node_clouds[first], node_clouds[second]);
        if a == b {
            continue;
        }
        node_clouds.swap(first, second);
        let after = (exposure(&node_clouds, a), exposure(&node_clouds, b));
        if after.0 + after.1 <= exposures[a] + exposures[b] {
            (exposures[a], exposures[b]) = after;
        } else {
            node_clouds.swap(first, second);
        }
    }
    node_clouds
}
