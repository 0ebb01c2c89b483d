//! The exit codes. Scripts rely on them, so they never change.

/// What a command ends with: its exit code, or an error that exits with [`FAILURE`].
pub type Outcome = Result<u8, Box<dyn std::error::Error>>;

pub const SUCCESS: u8 = 0;
pub const FAILURE: u8 = 1;
pub const USAGE: u8 = 2;
pub const DEGRADED: u8 = 3;
pub const DAMAGED: u8 = 4;
