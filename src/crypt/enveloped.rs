//! A secret that is kept together with an envelope of itself.

use std::fmt;

use serde::{Deserialize, Serialize};
use zeroize::Zeroize;

use super::cipher::ENVELOPE_OVERHEAD_BYTES;
use super::secret::{SECRET_BYTES, Secret};

/// A segment's secret, and then the envelope that its shards' headers show. Empty for a plain segment.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SegmentSecret(Vec<u8>);

impl SegmentSecret {
    pub const ENVELOPE_BYTES: usize = SECRET_BYTES + ENVELOPE_OVERHEAD_BYTES;

    pub fn new(secret: &Secret, envelope: &[u8]) -> Self {
        Self([secret.bytes(), envelope].concat())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_well_formed(&self) -> bool {
        self.is_empty() || self.envelope().len() == Self::ENVELOPE_BYTES
    }

    pub fn secret(&self) -> Option<Secret> {
        Secret::from_bytes(self.0.get(..SECRET_BYTES)?)
    }

    pub fn envelope(&self) -> &[u8] {
        self.0.get(SECRET_BYTES..).unwrap_or_default()
    }
}

impl Drop for SegmentSecret {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

impl fmt::Debug for SegmentSecret {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(if self.is_empty() { "Plain" } else { "Secret" })
    }
}
