//! The long work that keeps a pool whole: heal, scrub, gc, reshape, replace, drill and damaged.
//!
//! Every job has the form in `job.rs`, and is one file. The one [`Runner`] of a pool steps, paces,
//! cancels and lists them, and `background` starts those that need no command. `extract` is the
//! exception: it runs with no open pool, so it shares only [`progress`].
//!
//! What always holds:
//! - A job keeps whatever it must remember in the pool's own records, so it can be stopped or killed
//!   anywhere, and resumed by being run again.
//! - A job holds no lock between two steps.
//! - No job makes a byte less safe. What cannot be done safely now is left waiting, and `status` says why.

pub mod absorb;
mod account;
mod arrange;
mod background;
mod bucket_schedule;
mod damaged;
pub mod diff;
mod drill;
mod extract;
mod flush;
mod gc;
mod heal;
mod job;
pub mod keys;
mod meter;
pub mod progress;
mod recompress;
mod replace;
pub mod report;
mod reshape;
mod retention;
pub mod rollback;
mod runner;
pub mod schedule;
mod scrub;
mod sequence;
pub mod snapshot;
pub mod transfer;

pub use self::account::{heal, replace, scrub, scrub_with_buckets};
pub use self::background::start_background;
pub use self::damaged::damaged;
pub use self::drill::drill;
pub use self::extract::{Source, extract};
pub use self::flush::{flush, flush_if_due};
pub use self::gc::{collect_in_background, gc};
pub use self::reshape::{begin_encrypting, plan_reshape, reshape};
pub use self::runner::Runner;
use crate::pool::report::Status;

/// The pool's status, with the jobs that are running or will resume by themselves.
pub fn status(runner: &Runner) -> Status {
    let jobs = runner.jobs(&[
        flush::AT_REST,
        gc::AT_REST,
        heal::AT_REST,
        reshape::AT_REST,
        reshape::ENCRYPTING,
        reshape::DECRYPTING,
        recompress::AT_REST,
    ]);
    let mut status = Status { jobs, ..runner.pool().status() };
    status.warnings.extend(reshape::what_is_still_plain(runner.pool()));
    status.warnings.extend(runner.pool().fs.transitions.warning());
    status.warnings.extend(transfer::unfinished_receive(runner.pool()));
    status
}
