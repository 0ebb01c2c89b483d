//! The one question that the journal asks of the layers above it.

use crate::disk::DiskId;

/// Decides whether a set of disks is enough to commit on.
pub trait Quorum {
    /// Fails, with the reason, if these disks are too few.
    fn check(&self, members: &[DiskId]) -> Result<(), String>;
    fn is_majority(&self, members: &[DiskId]) -> bool;
}
