//! Making a new tree from the last one and a sorted batch of changes.
//!
//! Only the nodes that change are written, each once, and to free pages. Neighbours that both change are
//! cut anew together, and a node that has become scant joins its neighbour. So deleted keys leave nothing behind.

use std::io;

use super::file::{Address, pages_for};
use super::interface::Change;
use super::node::{Draft, Node};
use super::room::Room;
use super::tree::Tree;
use crate::meta::encoding::encode;

pub struct Merge<'a> {
    pub tree: &'a Tree,
    pub room: &'a mut Room,
}

impl Merge<'_> {
    /// Returns the new tree's top.
    pub fn run(&mut self, top: Option<Address>, changes: &[Change]) -> io::Result<Option<Address>> {
        let (mut draft, mut height) = (Draft::default(), 0);
        if let Some(top) = top {
            let node = self.tree.load(top)?;
            let Some(changed) = self.change(&node, changes)? else { return Ok(Some(top)) };
            self.retire(top);
            (draft, height) = (changed, node.height());
        } else {
            changes.iter().for_each(|(key, value)| value.iter().for_each(|value| draft.push(key, value)));
        }
        while height == 0 || draft.count() > 1 {
            let mut above = Draft::default();
            self.write(&draft, height, &mut above)?;
            (draft, height) = (above, height + 1);
        }
        let Some(mut top) = draft.last_child() else { return Ok(None) };
        loop {
            let node = self.tree.load(top)?;
            if node.height() == 0 || node.count() > 1 {
                return Ok(Some(top));
            }
            self.retire(std::mem::replace(&mut top, node.child(0)?));
        }
    }

    /// The node's entries after the changes, or None if they are as before.
    fn change(&mut self, node: &Node, changes: &[Change]) -> io::Result<Option<Draft>> {
        if node.height() == 0 { Ok(change_leaf(node, changes)) } else { self.change_branch(node, changes) }
    }

    fn change_branch(&mut self, branch: &Node, mut changes: &[Change]) -> io::Result<Option<Draft>> {
        let (mut children, mut has_changed) = (Draft::default(), false);
        // The entries of the latest children, as long as each of those has been replaced.
        let mut loose = Draft::default();
        for at in 0..branch.count() {
            let is_own = |(key, _): &Change| at + 1 == branch.count() || *key < branch.key(at + 1);
            let (own, later) = changes.split_at(changes.partition_point(is_own));
            changes = later;
            let changed = match own {
                [] => None,
                _ => self.change(&*self.tree.load_child(branch, at)?, own)?,
            };
            if let Some(changed) = changed {
                self.retire(branch.child(at)?);
                loose.append(changed);
                has_changed = true;
            } else if loose.is_scant() && branch.child(at)?.pages() == 1 {
                loose.append(self.dissolve(branch.child(at)?)?);
            } else {
                self.write(&std::mem::take(&mut loose), branch.height() - 1, &mut children)?;
                children.push_from(branch, at..at + 1);
            }
        }
        if let Some(before) = children.last_child().filter(|before| loose.is_scant() && before.pages() == 1) {
            children.remove_last();
            let scant = std::mem::replace(&mut loose, self.dissolve(before)?);
            loose.append(scant);
        }
        self.write(&loose, branch.height() - 1, &mut children)?;
        Ok(has_changed.then_some(children))
    }

    /// Takes a node's entries, for another node to hold.
    fn dissolve(&mut self, address: Address) -> io::Result<Draft> {
        let (node, mut entries) = (self.tree.load(address)?, Draft::default());
        entries.push_from(&node, 0..node.count());
        self.retire(address);
        Ok(entries)
    }

    fn retire(&mut self, address: Address) {
        self.tree.uncache(address);
        self.room.note_replaced(address);
    }

    /// Stores the entries as nodes of this height, and adds those to their parent.
    fn write(&mut self, entries: &Draft, height: usize, parent: &mut Draft) -> io::Result<()> {
        for node in entries.nodes(height) {
            let (first_key, page) = (node.key(0).to_vec(), self.room.take(pages_for(node.bytes().len())));
            parent.push(&first_key, &encode(&self.tree.store(page, node)?));
        }
        Ok(())
    }
}

/// Many changes change nothing: a checkpoint that is replayed, or a key that came and went between two saves.
fn change_leaf(leaf: &Node, changes: &[Change]) -> Option<Draft> {
    let (mut draft, mut copied, mut has_changed) = (Draft::default(), 0, false);
    for &(key, value) in changes {
        let at = leaf.count_while(|other| other < key);
        let old = (at < leaf.count() && leaf.key(at) == key).then(|| leaf.value(at));
        if old != value {
            draft.push_from(leaf, copied..at);
            value.iter().for_each(|value| draft.push(key, value));
            (copied, has_changed) = (at + usize::from(old.is_some()), true);
        }
    }
    has_changed.then(|| {
        draft.push_from(leaf, copied..leaf.count());
        draft
    })
}
