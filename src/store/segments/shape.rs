//! What the pool is made of: its disks, its clouds and its codes.

use std::ops::Deref;
use std::sync::Arc;

use crate::code::{Code, MAX_NODES, NodeSet, code_across, code_name, node_set};
use crate::disk::DiskId;
use crate::meta::journal::Quorum;
use crate::meta::records::{CodeRecord, DiskRecord, FAST_CLOUD, MatrixRecord, PoolRecord};
use crate::store::error::Result;

/// A code, with the number that the pool's records know it by.
pub struct NamedCode {
    pub number: u32,
    pub record: CodeRecord,
    code: Code,
}

impl NamedCode {
    pub fn build(number: u32, record: CodeRecord) -> Result<Arc<Self>> {
        let (code, rows) = (record.spec.build()?, record.data_rows as usize);
        let code = if rows == code.data_chunks() { code } else { code.shortened(rows)? };
        Ok(Arc::new(Self { number, record, code }))
    }

    pub fn matrix(&self) -> MatrixRecord {
        let data_columns: Vec<_> = (0..self.data_chunks()).map(|row| self.data_column(row)).collect();
        let others = (0..self.nodes() * self.sub_chunks()).filter(|column| !data_columns.contains(column));
        let parities = others.map(|column| self.column(column).to_vec()).collect();
        MatrixRecord { sub_chunks: self.sub_chunks(), data_columns, parities }
    }
}

impl Deref for NamedCode {
    type Target = Code;

    fn deref(&self) -> &Code {
        &self.code
    }
}

/// The pool's record at one moment, with the code that it names.
pub struct Shape {
    pub record: PoolRecord,
    /// With an automatic width this is the narrowest code, which decides how few disks can be written to.
    pub code: Arc<NamedCode>,
    /// After a forced mount, this many disks are enough although they are under half.
    pub forced_quorum: Option<usize>,
}

impl Shape {
    pub fn new(record: PoolRecord, code: Arc<NamedCode>, forced_quorum: Option<usize>) -> Result<Self> {
        let shape = Self { record, code, forced_quorum };
        let PoolRecord { clouds, node_clouds, .. } = &shape.record;
        let fits = |cloud: usize| shape.nodes_in(cloud).count() <= shape.disks_in(cloud).count();
        let is_sound = node_clouds.len() == shape.code.nodes()
            && node_clouds.iter().all(|cloud| *cloud < clouds.len() && fits(*cloud))
            && shape
                .auto_parity()
                .is_none_or(|parity| clouds.len() == 1 && shape.code.record.spec == code_across(0, parity));
        if is_sound { Ok(shape) } else { Err(crate::meta::Error::Malformed.into()) }
    }

    /// The parity of every new segment, if each is as wide as the disks with room allow.
    pub fn auto_parity(&self) -> Option<usize> {
        Some(self.record.auto_parity as usize).filter(|parity| *parity > 0)
    }

    pub fn code_name(&self) -> String {
        code_name(&self.code.record.spec, self.auto_parity().is_some())
    }

    /// The nodes of the widest segment that could be written.
    pub fn most_nodes(&self) -> usize {
        match self.auto_parity() {
            Some(_) => self.disks_in(0).count().min(MAX_NODES),
            None => self.code.nodes(),
        }
    }

    /// How many nodes' worth of that segment is data.
    pub fn most_data_nodes(&self) -> usize {
        let fixed = self.code.data_chunks() / self.code.sub_chunks();
        self.auto_parity().map_or(fixed, |parity| self.most_nodes() - parity)
    }

    /// The cloud of a node of the pool's code, or with an automatic width of any of its codes.
    pub fn cloud_of(&self, node: usize) -> usize {
        if self.auto_parity().is_some() { 0 } else { self.record.node_clouds[node] }
    }

    pub fn nodes_in(&self, cloud: usize) -> impl Iterator<Item = usize> {
        (0..self.code.nodes()).filter(move |node| self.record.node_clouds[*node] == cloud)
    }

    pub fn disks_in(&self, cloud: usize) -> impl Iterator<Item = &DiskRecord> {
        self.record.active_disks(&self.record.clouds[cloud].name)
    }

    /// A disk for each node: in each cloud, the disks that rank lowest, in their configured order.
    pub fn place<R: Ord>(&self, rank: impl Fn(DiskId) -> R) -> Vec<DiskId> {
        let mut disks = vec![DiskId(0); self.code.nodes()];
        for cloud in 0..self.record.clouds.len() {
            let mut chosen: Vec<_> = self.disks_in(cloud).map(|disk| disk.id).enumerate().collect();
            chosen.sort_by_cached_key(|(_, id)| rank(*id));
            chosen.truncate(self.nodes_in(cloud).count());
            chosen.sort_unstable();
            self.nodes_in(cloud).zip(chosen).for_each(|(node, (_, id))| disks[node] = id);
        }
        disks
    }

    /// The nodes that a new segment would lack, with only these disks.
    pub fn unplaced(&self, online: &[DiskId]) -> NodeSet {
        let disks = self.place(|id| !online.contains(&id));
        node_set((0..disks.len()).filter(|node| !online.contains(&disks[*node])))
    }

    /// The fast disks that are to stay in the pool, whether or not they are here.
    pub fn fast_disks(&self) -> impl Iterator<Item = DiskId> {
        self.record.active_disks(FAST_CLOUD).map(|disk| disk.id)
    }

    pub fn count_members(&self, members: &[DiskId]) -> usize {
        self.record.disks.iter().filter(|disk| members.contains(&disk.id)).count()
    }

    fn check_count(
        &self,
        members: &[DiskId],
        forced_quorum: Option<usize>,
    ) -> std::result::Result<(), String> {
        let (present, all) = (self.count_members(members), self.record.disks.len());
        if present < all.div_ceil(2).min(forced_quorum.unwrap_or(usize::MAX)) {
            return Err(format!(
                "only {present} of {all} disks can be written, and a commit needs half; bring disks back"
            ));
        }
        Ok(())
    }
}

impl Quorum for Shape {
    fn check(&self, members: &[DiskId]) -> std::result::Result<(), String> {
        self.check_count(members, self.forced_quorum)?;
        let (present, all) = (self.count_members(members), self.record.disks.len());
        if !self.code.decodable(self.unplaced(members)) {
            return Err(format!(
                "only {present} of {all} disks can be written, and new data could not be decoded from them; bring disks back or replace them"
            ));
        }
        Ok(())
    }

    fn is_majority(&self, members: &[DiskId]) -> bool {
        2 * self.count_members(members) > self.record.disks.len()
    }

    fn is_forced(&self) -> bool {
        self.forced_quorum.is_some()
    }

    /// One fast disk alone would be a single copy, so the slow disks then take the commits.
    fn deciders(&self, members: &[DiskId]) -> Vec<DiskId> {
        let fast = Vec::from_iter(self.fast_disks().filter(|id| members.contains(id)));
        if fast.len() > 1 { fast } else { Vec::new() }
    }
}

/// A commit that changes the set of disks needs half of the old set too, or the rest of that set
/// could go on without knowing of it.
pub(in crate::store) struct Transition<'a> {
    pub before: &'a Shape,
    pub after: &'a Shape,
}

impl Quorum for Transition<'_> {
    fn check(&self, members: &[DiskId]) -> std::result::Result<(), String> {
        self.before.check_count(members, self.after.forced_quorum)?;
        self.after.check(members)
    }

    fn is_majority(&self, members: &[DiskId]) -> bool {
        self.before.is_majority(members) && self.after.is_majority(members)
    }

    fn is_forced(&self) -> bool {
        self.after.is_forced()
    }

    fn deciders(&self, members: &[DiskId]) -> Vec<DiskId> {
        self.after.deciders(&self.before.deciders(members))
    }
}
