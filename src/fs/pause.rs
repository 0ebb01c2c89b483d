//! Keeping programs out while a restore or a receive changes the whole tree, which takes many transactions.
//!
//! Every use of the metadata holds a [`Pass`]. Passes nest, so a thread that has one never waits for another.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::store;

const UNFINISHED: &str = "a restore or a receive is unfinished; it goes on by itself once the pool has its \
                          disks and some room, which deleting a snapshot makes";

thread_local! {
    static HAS_PASS: Cell<bool> = const { Cell::new(false) };
}

#[derive(Default)]
pub struct Pause {
    lock: RwLock<()>,
    /// The tree is halfway between two states, so programs may not change it.
    is_halfway: AtomicBool,
}

pub struct Pass<'a> {
    shared: Option<RwLockReadGuard<'a, ()>>,
    sole: Option<RwLockWriteGuard<'a, ()>>,
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        if self.shared.is_some() || self.sole.is_some() {
            HAS_PASS.set(false);
        }
    }
}

impl Pause {
    /// Waits for a pause to end.
    pub fn enter(&self) -> Pass<'_> {
        Pass { shared: (!HAS_PASS.replace(true)).then(|| self.lock.read()), sole: None }
    }

    /// None during a pause. The caller must hold no pass.
    pub fn try_enter(&self) -> Option<Pass<'_>> {
        let shared = Some(self.lock.try_read()?);
        HAS_PASS.set(true);
        Some(Pass { shared, sole: None })
    }

    /// Like [`Pause::enter`], but fails if the last pause has left the tree halfway.
    pub fn enter_to_change(&self) -> store::Result<Pass<'_>> {
        let pass = self.enter();
        if pass.shared.is_some() {
            self.require_whole()?;
        }
        Ok(pass)
    }

    pub fn require_whole(&self) -> store::Result<()> {
        if self.is_halfway() { Err(store::Error::ReadOnly(UNFINISHED.into())) } else { Ok(()) }
    }

    /// Waits until all other threads are out, and keeps them out. The caller must hold no pass.
    pub fn begin(&self) -> Pass<'_> {
        let sole = Some(self.lock.write());
        HAS_PASS.set(true);
        Pass { shared: None, sole }
    }

    pub fn is_on(&self) -> bool {
        self.lock.is_locked_exclusive()
    }

    pub fn is_halfway(&self) -> bool {
        self.is_halfway.load(SeqCst)
    }

    pub fn set_halfway(&self, is_halfway: bool) {
        self.is_halfway.store(is_halfway, SeqCst);
    }

    /// For `status`, if the tree has been left halfway.
    pub fn warning(&self) -> Option<String> {
        (self.is_halfway() && !self.is_on())
            .then(|| format!("the pool's own files are a mix of two states, since {UNFINISHED}"))
    }
}
