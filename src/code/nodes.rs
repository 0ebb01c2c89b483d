//! Sets of a code's nodes.

/// Bit `i` stands for node `i`.
pub type NodeSet = u64;

/// The nodes of a set, in ascending order.
pub fn members(set: NodeSet) -> impl Iterator<Item = usize> {
    (0..NodeSet::BITS as usize).filter(move |node| set >> node & 1 == 1)
}

pub fn node_set(nodes: impl IntoIterator<Item = usize>) -> NodeSet {
    nodes.into_iter().fold(0, |set, node| set | 1 << node)
}
