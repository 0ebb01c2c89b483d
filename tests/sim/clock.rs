//! Simulated time, so that timestamps can be predicted and nothing depends on the machine's speed.
//!
//! The standard library asks `clock_gettime`, and the linker prefers the one defined here.

use std::cell::Cell;
use std::time::Duration;

thread_local! {
    static NOW: Cell<Option<Duration>> = const { Cell::new(None) };
}

/// From now on, this thread's time stands still between calls of [`advance`].
pub fn restart() {
    NOW.set(Some(Duration::from_secs(1_700_000_000)));
}

pub fn advance(by: Duration) {
    NOW.set(NOW.get().map(|now| now + by));
}

// SAFETY: it has the signature and the contract of the C function that it stands in for.
#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: libc::clockid_t, time: *mut libc::timespec) -> libc::c_int {
    let Some(now) = NOW.get() else {
        // SAFETY: the caller's arguments go to the kernel as they are.
        return unsafe { libc::syscall(libc::SYS_clock_gettime, clock, time) } as libc::c_int;
    };
    // SAFETY: the caller provides room for a `timespec`.
    unsafe { ((*time).tv_sec, (*time).tv_nsec) = (now.as_secs() as _, now.subsec_nanos() as _) };
    0
}
