//! A pool and the work that keeps it whole.

pub mod progress;
pub mod report;
