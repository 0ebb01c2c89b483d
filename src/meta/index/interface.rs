//! What every index does.

use std::io;
use std::ops::Range;

use crate::meta::key::Key;

/// A key and its new value; none deletes it.
pub type Change<'a> = (&'a [u8], Option<&'a [u8]>);
pub type Entries<'a> = Box<dyn Iterator<Item = io::Result<(Key, Vec<u8>)>> + 'a>;

pub trait Index: Send + Sync {
    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>>;
    /// A change that is applied during the scan may or may not be seen.
    fn range(&self, range: Range<Key>, descending: bool) -> Entries<'_>;
    /// Applies all of the changes or none. A crash may lose the latest calls.
    fn apply(&self, changes: &mut dyn Iterator<Item = Change>) -> io::Result<()>;
    /// Makes what has been applied outlive a crash. Nothing of a new index does until this is called.
    fn save(&self) -> io::Result<()> {
        Ok(())
    }
    /// Asks for a save, without waiting for it. If it fails, so does the next `apply`.
    fn save_soon(&self) {}
}
