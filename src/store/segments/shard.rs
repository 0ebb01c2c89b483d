//! A shard file's name and header. The header lets a file be identified without the journal.

use serde::{Deserialize, Serialize};

use super::geometry::HEADER_BYTES;
use crate::crypt::SegmentSecret;
use crate::disk::{PoolId, SHARD_FOLDER, frame};
use crate::meta::records::{SegmentId, Shard};
use crate::meta::{decode, encode};

const MAGIC: &[u8; 8] = b"STRATSHD";
const MAX_CODE_NAME_CHARS: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ShardName {
    pub segment: SegmentId,
    pub node: u32,
    pub generation: u64,
}

impl ShardName {
    pub fn new(segment: SegmentId, shard: &Shard) -> Self {
        Self { segment, node: shard.node, generation: shard.generation }
    }

    pub fn file_name(&self) -> String {
        format!("{:016x}-{}-{:x}", self.segment, self.node, self.generation)
    }

    pub fn path(&self) -> String {
        format!("{SHARD_FOLDER}/{}", self.file_name())
    }

    pub fn parse(file_name: &str) -> Option<Self> {
        let mut parts = file_name.split('-');
        let name = Self {
            segment: u64::from_str_radix(parts.next()?, 16).ok()?,
            node: parts.next()?.parse().ok()?,
            generation: u64::from_str_radix(parts.next()?, 16).ok()?,
        };
        (name.file_name() == file_name).then_some(name)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShardHeader {
    pub pool: PoolId,
    pub name: ShardName,
    pub salt: u64,
    pub cell_bytes: u32,
    /// The code that the shard was written for, by number and in words.
    pub code: u32,
    pub code_name: String,
    /// An encrypted segment's secret under the master key, in case the segment's record is lost.
    pub envelope: Vec<u8>,
}

impl ShardHeader {
    pub fn encode(mut self) -> Vec<u8> {
        self.code_name = self.code_name.chars().take(MAX_CODE_NAME_CHARS).collect();
        let mut body = encode(&self);
        body.resize(HEADER_BYTES as usize - MAGIC.len() - frame::HASH_BYTES, 0);
        frame::wrap(MAGIC, &body)
    }

    pub fn decode(page: &[u8]) -> Option<Self> {
        let header: Self = decode(frame::body(MAGIC, page)?).ok()?;
        [0, SegmentSecret::ENVELOPE_BYTES].contains(&header.envelope.len()).then_some(header)
    }
}
