//! The one question that the journal asks of the layers above it.

use crate::disk::DiskId;

/// Decides whether a set of disks is enough to commit on.
pub trait Quorum {
    /// Fails, with the reason, if these disks are too few.
    fn check(&self, members: &[DiskId]) -> Result<(), String>;
    fn is_majority(&self, members: &[DiskId]) -> bool;
    /// Whether the owner has given up whatever the absent disks hold.
    fn is_forced(&self) -> bool;
    /// Those of the members that alone are to acknowledge commits. Empty if all must.
    fn deciders(&self, members: &[DiskId]) -> Vec<DiskId>;
}
