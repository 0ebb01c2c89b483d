//! Trying again when a slow machine, and not the product, has spoilt what a test set out to see.
//!
//! Only the named kinds of failure are tried again. An error or a wrong byte fails the test at once.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use super::TestPool;

const ROUTE_ATTEMPTS: usize = 5;
const SLOWDOWNS: [u32; 3] = [1, 3, 9];

/// Does `work`, and gives its result to `check`, which asserts which disks were read.
///
/// When the machine makes a disk late or busy, the pool rightly reads other disks instead. So if `check`
/// fails, this calls `start_over` and tries again. A plan that is wrong fails every time.
pub fn check_route<T>(mut work: impl FnMut() -> T, mut check: impl FnMut(T), mut start_over: impl FnMut()) {
    for attempt in 1.. {
        let result = work();
        match catch_unwind(AssertUnwindSafe(|| check(result))) {
            Ok(()) => return,
            Err(failure) if attempt == ROUTE_ATTEMPTS => resume_unwind(failure),
            Err(_) => println!("a disk may have been late, so trying again"),
        }
        start_over();
    }
}

impl TestPool {
    /// [`check_route`] for reads from a pool that has just been mounted. Mounting it anew starts over.
    pub fn check_reads(&self, read: impl FnMut(), mut check: impl FnMut()) {
        let remount = || {
            let options: &[&str] = if self.status()["writable"] == true { &[] } else { &["--read-only"] };
            self.umount();
            self.run("mount", options).ok();
        };
        check_route(read, |()| check(), remount);
    }
}

/// What [`caught_in_time`] unwinds with.
struct TooLate(String);

/// For a `scenario` that must catch a job halfway, and so holds a disk to a rate. If it comes too late, it
/// is run again with a larger number, by which it must divide that rate.
pub fn with_ever_slower_disks(scenario: impl Fn(u32)) {
    for slowdown in SLOWDOWNS {
        let Err(failure) = catch_unwind(AssertUnwindSafe(|| scenario(slowdown))) else { return };
        let Some(TooLate(what)) = failure.downcast_ref() else { resume_unwind(failure) };
        println!("with a slowdown of {slowdown}: {what}");
    }
    panic!("the job was never caught halfway, however slow the disk");
}

/// An assertion, inside [`with_ever_slower_disks`], that fails if the test falls behind the job.
pub fn caught_in_time(holds: bool, otherwise: impl ToString) {
    if !holds {
        resume_unwind(Box::new(TooLate(otherwise.to_string())));
    }
}
