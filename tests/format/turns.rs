//! The tests of this crate take turns.
//!
//! They open pools in this process, and also start programs. Until it runs, a program that is being started
//! has copies of our descriptors, and with them the locks of a pool that another test has just closed.

use parking_lot::{Mutex, MutexGuard};

pub fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock()
}
