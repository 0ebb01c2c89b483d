//! A master key, wrapped for one of the user's keys.

use serde::{Deserialize, Serialize};

use super::cipher::{Salt, fresh_salt, open_envelope, seal_envelope};
use super::key::{Cost, Key};
use super::secret::{Random, Secret};

const PURPOSE: &str = "master";

/// Nothing in a slot is secret. It is stored with postcard, so the order of fields is the format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slot {
    /// What the user calls the key.
    pub number: u32,
    /// In seconds since 1970.
    pub added: u64,
    cost: Option<Cost>,
    salt: Salt,
    envelope: Vec<u8>,
}

impl Slot {
    /// The slot opens only with the same `context`.
    pub fn new(
        (number, added): (u32, u64),
        key: &Key,
        master: &Secret,
        context: &[u8],
        random: Random,
    ) -> Self {
        let (cost, salt) = (key.cost(), fresh_salt(random));
        let wrapper = key.wrapper(cost, &salt).expect("a key suits its own cost");
        let envelope = seal_envelope(&wrapper, (PURPOSE, context), &fresh_salt(random), master.bytes());
        Self { number, added, cost, salt, envelope }
    }

    pub fn open(&self, key: &Key, context: &[u8]) -> Option<Secret> {
        let wrapper = key.wrapper(self.cost, &self.salt)?;
        Secret::from_bytes(&open_envelope(&wrapper, (PURPOSE, context), &self.envelope)?)
    }

    pub fn is_for_passphrase(&self) -> bool {
        self.cost.is_some()
    }
}
