//! Hierarchical Cauchy codes of two and three levels, after Yang, Hareedy, Calderbank and Dolecek,
//! "Hierarchical Coding to Enable Scalability and Flexibility in Heterogeneous Cloud Storage".
//!
//! Each cloud stores its data, then its parities. A slot is a symbol that is never stored: other
//! clouds feed it from their data, and its holder mixes it into its own parities. All of a cloud's
//! coefficients come from one Cauchy matrix, in which slot `s` has the point `255 - s`.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::code::blueprint::{Blueprint, RepairGroup};
use crate::code::field::{Field, Gf256};
use crate::code::linear::unit;
use crate::code::nodes::node_set;
use crate::code::{CodeError, MAX_NODES};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CloudShape {
    pub data: usize,
    pub parity: usize,
    /// How many of the parities also protect the other clouds.
    pub shared: usize,
}

impl CloudShape {
    pub fn nodes(&self) -> usize {
        self.data.saturating_add(self.parity)
    }

    /// `group_shared` more of its parities serve the other groups.
    fn check(&self, group_shared: usize) -> Result<(), CodeError> {
        let Self { data, parity, shared } = *self;
        if data == 0 {
            return Err(CodeError::new("a cloud needs at least one data node", "use data = 1"));
        }
        let all_shared = shared.saturating_add(group_shared);
        if parity > all_shared {
            return Ok(());
        }
        let (limit, plus) = match group_shared {
            0 => ("`shared`", String::new()),
            _ => ("`shared` plus its group's `shared`", format!(" + {group_shared}")),
        };
        let less_shared = (parity.checked_sub(group_shared.saturating_add(1)))
            .map_or(String::new(), |most| format!("shared = {most}, or "));
        Err(CodeError::new(
            format!("a cloud's `parity` must exceed its {limit}, and {parity} is not above {shared}{plus}"),
            format!("the nearest that works is {less_shared}parity = {}", all_shared.saturating_add(1)),
        ))
    }
}

/// The losses in one cloud that each level repairs, while the other clouds need only themselves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct CloudTolerance {
    pub local: usize,
    /// What the cloud's group repairs, in a code of three levels.
    pub group: Option<usize>,
    pub global: usize,
}

/// Nodes and data rows go cloud by cloud, in the order of `shapes()`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CauchySpec(Levels);

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
enum Levels {
    Two(Vec<Cloud>),
    Three { clouds: Vec<(CloudShape, usize)>, group_shared: Vec<usize> },
}

/// A split leaves each half a run of the old points and slots, so their starts are recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Cloud {
    shape: CloudShape,
    first_data_point: usize,
    first_parity_point: usize,
    first_slot: usize,
}

impl Cloud {
    fn new(shape: CloudShape, first_slot: usize) -> Self {
        Self { shape, first_data_point: 0, first_parity_point: shape.data, first_slot }
    }

    fn slots(&self) -> Range<usize> {
        self.first_slot..self.first_slot.saturating_add(self.shape.shared)
    }
}

/// The points of one cloud's Cauchy matrix: `data` and `held` for rows, the others for columns.
pub(super) struct Points {
    pub data: Vec<u8>,
    pub parity: Vec<u8>,
    /// The slots that the cloud holds, each with its point.
    pub held: Vec<(usize, u8)>,
    pub fed: Vec<(usize, u8)>,
}

impl Points {
    fn new(cloud: &Cloud, held: impl Iterator<Item = usize>, fed: impl Iterator<Item = usize>) -> Self {
        let run = |first: usize, count: usize| (first..first + count).map(|point| point as u8).collect();
        let with_point = |slot: usize| (slot, 255 - slot as u8);
        Self {
            data: run(cloud.first_data_point, cloud.shape.data),
            parity: run(cloud.first_parity_point, cloud.shape.parity),
            held: held.map(with_point).collect(),
            fed: fed.map(with_point).collect(),
        }
    }
}

impl CauchySpec {
    pub fn two_level(shapes: &[CloudShape]) -> Result<Self, CodeError> {
        let mut next_slot = 0;
        let cloud = |&shape: &CloudShape| {
            let cloud = Cloud::new(shape, next_slot);
            next_slot = cloud.slots().end;
            cloud
        };
        Self(Levels::Two(shapes.iter().map(cloud).collect())).checked()
    }

    /// Each cloud comes with the index of its group, in any order. `group_shared` has each group's
    /// `shared`: how many parities of each of its clouds also protect the other groups.
    pub fn three_level(clouds: &[(CloudShape, usize)], group_shared: &[usize]) -> Result<Self, CodeError> {
        Self(Levels::Three { clouds: clouds.to_vec(), group_shared: group_shared.to_vec() }).checked()
    }

    pub fn shapes(&self) -> Vec<CloudShape> {
        match &self.0 {
            Levels::Two(clouds) => clouds.iter().map(|cloud| cloud.shape).collect(),
            Levels::Three { clouds, .. } => clouds.iter().map(|cloud| cloud.0).collect(),
        }
    }

    pub fn is_two_level(&self) -> bool {
        matches!(self.0, Levels::Two(_))
    }

    /// The group of each cloud; all 0 with two levels.
    pub fn cloud_groups(&self) -> Vec<usize> {
        match &self.0 {
            Levels::Two(clouds) => vec![0; clouds.len()],
            Levels::Three { clouds, .. } => clouds.iter().map(|cloud| cloud.1).collect(),
        }
    }

    /// Each group's `shared`; two levels count as one group that shares nothing.
    pub fn group_shared(&self) -> &[usize] {
        match &self.0 {
            Levels::Two(_) => &[0],
            Levels::Three { group_shared, .. } => group_shared,
        }
    }

    /// The cloud of each node.
    pub fn node_clouds(&self) -> Vec<usize> {
        let nodes = |(cloud, shape): (usize, CloudShape)| std::iter::repeat_n(cloud, shape.nodes());
        self.shapes().into_iter().enumerate().flat_map(nodes).take(MAX_NODES).collect()
    }

    /// Appends a cloud. The old generator matrix is the top-left block of the new one.
    pub fn add_cloud(&self, shape: CloudShape) -> Result<Self, CodeError> {
        let mut clouds = self.clouds_to_reshape()?;
        clouds.push(Cloud::new(shape, clouds.iter().map(|cloud| cloud.shape.shared).sum()));
        Self(Levels::Two(clouds)).checked()
    }

    /// Puts the halves of a cloud at `cloud` and `cloud + 1`. Data rows keep their order, and the
    /// columns of all other clouds stay as they are.
    pub fn split_cloud(&self, cloud: usize, first_half: CloudShape) -> Result<Self, CodeError> {
        let mut clouds = self.clouds_to_reshape()?;
        let Some(&whole) = clouds.get(cloud) else {
            let remedy = format!("the code has {} clouds", clouds.len());
            return Err(CodeError::new(format!("there is no cloud {cloud} to split"), remedy));
        };
        let CloudShape { data, parity, shared } = whole.shape;
        if first_half.data > data || first_half.parity > parity || first_half.shared > shared {
            let remedy =
                format!("divide data = {data}, parity = {parity}, shared = {shared} between the halves");
            return Err(
                CodeError::new("a half cannot exceed the cloud it is split from", remedy).in_cloud(cloud)
            );
        }
        let second_half = Cloud {
            shape: CloudShape {
                data: data - first_half.data,
                parity: parity - first_half.parity,
                shared: shared - first_half.shared,
            },
            first_data_point: whole.first_data_point + first_half.data,
            first_parity_point: whole.first_parity_point + first_half.parity,
            first_slot: whole.first_slot + first_half.shared,
        };
        clouds[cloud].shape = first_half;
        clouds.insert(cloud + 1, second_half);
        Self(Levels::Two(clouds)).checked()
    }

    fn clouds_to_reshape(&self) -> Result<Vec<Cloud>, CodeError> {
        self.check()?;
        match &self.0 {
            Levels::Two(clouds) => Ok(clouds.clone()),
            Levels::Three { .. } => Err(CodeError::new(
                "only a code of two levels can gain or split a cloud in place",
                "encode the data anew instead",
            )),
        }
    }

    fn checked(self) -> Result<Self, CodeError> {
        self.check().map(|()| self)
    }

    pub(in crate::code) fn check(&self) -> Result<(), CodeError> {
        let (shapes, groups) = (self.shapes(), self.cloud_groups());
        if shapes.is_empty() {
            return Err(CodeError::new("a cauchy code needs at least one cloud", "add a [[cloud]]"));
        }
        let nodes = shapes.iter().map(CloudShape::nodes).fold(0, usize::saturating_add);
        if nodes > MAX_NODES {
            return Err(CodeError::new(
                format!("the code would have {nodes} nodes, and the limit is {MAX_NODES}"),
                format!(
                    "lower `data` and `parity` by {} in all; a cloud may have more disks than nodes",
                    nodes - MAX_NODES
                ),
            ));
        }
        for (cloud, (shape, &group)) in shapes.iter().zip(&groups).enumerate() {
            let unknown = || CodeError::new("a cloud's group does not exist", "add its [[group]]");
            let shared = self.group_shared().get(group).ok_or_else(unknown);
            shared.and_then(|&shared| shape.check(shared)).map_err(|error| error.in_cloud(cloud))?;
        }
        for (group, &shared) in self.group_shared().iter().enumerate() {
            let Some(first) = groups.iter().position(|&other| other == group) else {
                return Err(CodeError::new("a group has no clouds", "remove it, or put a cloud in it"));
            };
            let size = groups.iter().filter(|&&other| other == group).count();
            let (problem, nearest) = match size {
                1 if shared > 0 => ("a group of one cloud cannot share parities with other groups", 0),
                _ if size * shared % 2 == 1 => {
                    ("a group with an odd number of clouds needs an even `shared`", shared - 1)
                }
                _ => continue,
            };
            let remedy = format!("the nearest that works is shared = {nearest} in its [[group]]");
            return Err(CodeError::new(problem, remedy).in_cloud(first));
        }
        match &self.0 {
            Levels::Two(clouds) if !have_distinct_points(clouds) => Err(CodeError::new(
                "the recorded points of a cauchy code collide",
                "the record is damaged, so use another copy of it",
            )),
            _ => Ok(()),
        }
    }

    /// The spec must have been checked.
    pub(super) fn points(&self) -> Vec<Points> {
        match &self.0 {
            Levels::Two(clouds) => {
                let slots = clouds.iter().map(|cloud| cloud.shape.shared).sum();
                let foreign = |own: Range<usize>| (0..own.start).chain(own.end..slots);
                clouds.iter().map(|cloud| Points::new(cloud, cloud.slots(), foreign(cloud.slots()))).collect()
            }
            Levels::Three { clouds, group_shared } => three_level_points(clouds, group_shared),
        }
    }

    /// What each level repairs in each cloud.
    pub fn tolerances(&self) -> Result<Vec<CloudTolerance>, CodeError> {
        self.check()?;
        let clouds = self.shapes().into_iter().zip(self.cloud_groups()).zip(self.points());
        let tolerance = |((shape, group), points): ((CloudShape, usize), Points)| {
            let in_group =
                self.shapes().into_iter().zip(self.cloud_groups()).filter(|other| other.1 == group);
            let sibling_slots = in_group.map(|other| other.0.shared).sum::<usize>() - shape.shared;
            CloudTolerance {
                local: shape.parity - points.held.len(),
                group: (!self.is_two_level()).then(|| shape.nodes().min(shape.parity + sibling_slots)),
                global: shape.nodes().min(shape.parity + points.fed.len()),
            }
        };
        Ok(clouds.map(tolerance).collect())
    }

    pub(in crate::code) fn blueprint(&self) -> Result<Blueprint, CodeError> {
        let tolerances = self.tolerances()?;
        let (shapes, cloud_groups, node_clouds) = (self.shapes(), self.cloud_groups(), self.node_clouds());
        let nodes_of = |clouds: &[usize]| {
            node_set((0..node_clouds.len()).filter(|&node| clouds.contains(&node_clouds[node])))
        };
        // Losses are fatal only if one cloud exceeds `reach`, or two exceed their local tolerance.
        let tolerance_of = |clouds: &[usize], reach: &dyn Fn(&CloudTolerance) -> usize| {
            let mut local: Vec<_> = clouds.iter().map(|&cloud| tolerances[cloud].local).collect();
            local.sort_unstable();
            let in_two = local.get(1).map(|second| local[0] + second + 1);
            let in_one = (clouds.iter().map(|&cloud| (reach(&tolerances[cloud]), shapes[cloud].nodes())))
                .filter_map(|(reach, nodes)| (reach < nodes).then_some(reach));
            in_one.chain(in_two).min().unwrap_or(0)
        };

        let all: Vec<_> = (0..shapes.len()).collect();
        let mut groups = Vec::new();
        let mut data_columns = Vec::new();
        for &cloud in &all {
            let nodes = nodes_of(&[cloud]);
            groups.push(RepairGroup { depth: 0, nodes, tolerance: tolerances[cloud].local });
            data_columns.extend((nodes.trailing_zeros() as usize..).take(shapes[cloud].data));
        }
        for group in (0..self.group_shared().len()).filter(|_| !self.is_two_level()) {
            let clouds: Vec<_> = all.iter().copied().filter(|&cloud| cloud_groups[cloud] == group).collect();
            let tolerance = tolerance_of(&clouds, &|cloud| cloud.group.unwrap_or(cloud.local));
            groups.push(RepairGroup { depth: 1, nodes: nodes_of(&clouds), tolerance });
        }
        Ok(Blueprint {
            sub_chunks: 1,
            columns: columns::<Gf256>(&self.points()),
            data_columns,
            groups,
            proven_distance: tolerance_of(&all, &|cloud| cloud.global) + 1,
            ..Blueprint::default()
        })
    }
}

/// Whether every slot has one holder, and each cloud's points differ from each other and the slots'.
fn have_distinct_points(clouds: &[Cloud]) -> bool {
    let slots: usize = clouds.iter().map(|cloud| cloud.shape.shared).sum();
    let has_one_holder = |slot| clouds.iter().filter(|cloud| cloud.slots().contains(&slot)).count() == 1;
    (0..slots).all(has_one_holder)
        && clouds.iter().all(|cloud| {
            cloud.first_slot <= slots
                && cloud.first_data_point.saturating_add(cloud.shape.data) <= cloud.first_parity_point
                && cloud.first_parity_point.saturating_add(cloud.shape.parity) <= 256 - slots
        })
}

/// Slots are numbered group by group: first those of its clouds, which their siblings feed, then
/// those of the group, which all other groups feed and two of its clouds hold.
pub(super) fn three_level_points(clouds: &[(CloudShape, usize)], group_shared: &[usize]) -> Vec<Points> {
    let mut held = vec![Vec::new(); clouds.len()];
    let mut fed = vec![Vec::new(); clouds.len()];
    let mut next_slot = 0;
    for (group, &shared) in group_shared.iter().enumerate() {
        let (inside, outside): (Vec<_>, Vec<_>) =
            (0..clouds.len()).partition(|&cloud| clouds[cloud].1 == group);
        for &holder in &inside {
            let slots = next_slot..next_slot + clouds[holder].0.shared;
            for &cloud in &inside {
                if cloud == holder { &mut held[cloud] } else { &mut fed[cloud] }.extend(slots.clone());
            }
            next_slot = slots.end;
        }
        let count = inside.len() * shared / 2;
        for (position, &cloud) in inside.iter().enumerate() {
            // An even `shared` overlaps each cloud with the next in a ring; an odd one pairs them.
            let start = if shared % 2 == 0 { position * shared / 2 } else { position / 2 * shared };
            held[cloud].extend((start..start + shared).map(|slot| next_slot + slot % count));
        }
        outside.iter().for_each(|&cloud| fed[cloud].extend(next_slot..next_slot + count));
        next_slot += count;
    }
    let points = |cloud: usize| {
        Points::new(&Cloud::new(clouds[cloud].0, 0), held[cloud].iter().copied(), fed[cloud].iter().copied())
    };
    (0..clouds.len()).map(points).collect()
}

/// The columns of the generator matrix.
pub(super) fn columns<F: Field>(clouds: &[Points]) -> Vec<Vec<u8>> {
    let rows = clouds.iter().map(|cloud| cloud.data.len()).sum();
    let entry = |row_point: u8, column_point: u8| F::inv(row_point ^ column_point);
    let coefficient = |source: &Points, data_point: u8, holder: &Points, parity_point: u8| {
        if std::ptr::eq(source, holder) {
            return entry(data_point, parity_point);
        }
        let through_slot = |&(slot, held_point): &(usize, u8)| {
            let &(_, fed_point) = source.fed.iter().find(|fed| fed.0 == slot)?;
            Some(F::mul(entry(data_point, fed_point), entry(held_point, parity_point)))
        };
        holder.held.iter().filter_map(through_slot).fold(0, |sum, term| sum ^ term)
    };
    let mut columns = Vec::new();
    let mut first_row = 0;
    for holder in clouds {
        columns.extend((first_row..first_row + holder.data.len()).map(|row| unit(rows, row)));
        first_row += holder.data.len();
        for &parity_point in &holder.parity {
            let data = clouds.iter().flat_map(|source| source.data.iter().map(move |&point| (source, point)));
            columns
                .push(data.map(|(source, point)| coefficient(source, point, holder, parity_point)).collect());
        }
    }
    columns
}
