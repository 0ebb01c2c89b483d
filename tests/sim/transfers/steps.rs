//! Restoring and sending among the main simulation's steps, where they meet its faults, codes and features.

use std::rc::Rc;

use stratusfs::jobs::snapshot::find;
use stratusfs::meta::eras::locate;
use stratusfs::meta::records::ROOT;
use stratusfs::store::unpaced;

use super::{Site, with_open_files};
use crate::model::{Model, Node};
use crate::portrait::portrait;
use crate::simulation::Simulation;
use crate::snapshots::{copy_of, record};
use crate::stream_parser::{receive, stream_of};

impl Simulation {
    /// The model has no state for a tree that is halfway, so the power stays on, and the pool must have the means.
    fn may_transfer(&mut self) -> bool {
        self.machine.lock().halt_after = None;
        !self.may_be_full() && self.must_be_writable() && self.sync()
    }

    pub fn restore_snapshot(&mut self) {
        if !self.may_transfer() {
            return;
        }
        let (pool, (name, copy)) = (self.pool(), self.rng.choice(&self.model.snapshots).unwrap().clone());
        let (target, undo) = (find(&pool, &name).unwrap(), record(&format!("undo{}", self.rng.u32(..))));
        pool.fs.transitions.restore(&target, &undo, &unpaced).unwrap();
        let mut snapshots = self.model.snapshots.clone();
        if let Some(undo) = pool.fs.snapshots.all().unwrap().get(snapshots.len()) {
            snapshots.push((undo.record.name.clone(), Rc::new(copy_of(&self.model, undo.root()))));
        }
        let live = |(ino, node): (&_, &Rc<Node>)| {
            let entries = node.entries.iter().map(|(name, ino)| (*name, locate(*ino).1)).collect();
            (locate(*ino).1, Rc::new(Node { entries, ..(**node).clone() }))
        };
        let restored = Model { root: ROOT, nodes: copy.nodes.iter().map(live).collect(), snapshots };
        self.model = with_open_files(restored, &self.model);
        self.sync();
        self.note("a snapshot is restored");
    }

    pub fn send_snapshot(&mut self) {
        if !self.may_transfer() {
            return;
        }
        let (pool, backup) = (self.pool(), Site::new(1, ("mirror-2", 2), 64 << 20));
        let mut base = None;
        for snapshot in pool.fs.snapshots.all().unwrap().into_iter().rev().take(2).rev() {
            receive(&backup.pool, &stream_of(&pool, &snapshot.record.name, base.as_deref(), None)).unwrap();
            assert_eq!(backup.live(), portrait(&pool.fs, snapshot.root()));
            base = Some(snapshot.record.name);
        }
        self.note("a snapshot is sent");
    }
}
