//! What a disk that is a bucket has cost since the pool was opened.

use serde::{Deserialize, Serialize};

/// Every try of a request counts. Field names are in the `--json` output, so they never change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Traffic {
    pub puts: u64,
    pub gets: u64,
    pub lists: u64,
    pub deletes: u64,
    /// How many of those repeated a request that had failed.
    pub retries: u64,
    /// The bodies of requests and of answers, with the journal and the listings.
    pub bytes_sent: u64,
    pub bytes_received: u64,
}

impl Traffic {
    pub fn plus(self, other: Self) -> Self {
        Self {
            puts: self.puts + other.puts,
            gets: self.gets + other.gets,
            lists: self.lists + other.lists,
            deletes: self.deletes + other.deletes,
            retries: self.retries + other.retries,
            bytes_sent: self.bytes_sent + other.bytes_sent,
            bytes_received: self.bytes_received + other.bytes_received,
        }
    }

    /// The counts of requests, by the names that providers' price lists have for them.
    pub fn requests(&self) -> [(&'static str, u64); 4] {
        [("PUT", self.puts), ("GET", self.gets), ("LIST", self.lists), ("DELETE", self.deletes)]
    }
}
