//! Records as bytes. The encoding is postcard's, and bytes after a record's last field are ignored.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::{Error, Result};

pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    postcard::to_extend(value, Vec::with_capacity(24)).expect("records can always be encoded")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(|_| Error::Malformed)
}
