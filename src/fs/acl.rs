//! POSIX ACLs in Linux's attribute format. The kernel enforces them; we keep them and the mode in
//! step, and pass them on to new files.

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u8 = 0x01;
const OWNING_GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;

/// Each entry is a 16-bit tag, 16 bits of permissions and a 32-bit id.
pub struct Acl {
    entries: Vec<[u8; 8]>,
    /// The entries that the mode's owner, group and other bits mirror.
    classes: [usize; 3],
}

impl Acl {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (entries, []) = bytes.strip_prefix(&VERSION)?.as_chunks::<8>() else { return None };
        let find = |tag: u8| entries.iter().position(|entry| entry[..2] == [tag, 0]);
        let classes = [find(OWNER)?, find(MASK).or(find(OWNING_GROUP))?, find(OTHERS)?];
        Some(Self { entries: entries.to_vec(), classes })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [&VERSION, self.entries.as_flattened()].concat()
    }

    /// Whether the ACL says more than a mode can.
    pub fn is_extended(&self) -> bool {
        self.entries.len() > 3
    }

    pub fn permissions(&self) -> u32 {
        self.classes.iter().fold(0, |mode, class| mode << 3 | u32::from(self.entries[*class][2] & 7))
    }

    pub fn set_permissions(&mut self, mode: u32) {
        for (class, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.entries[class][2] = (mode >> shift & 7) as u8;
        }
    }
}
