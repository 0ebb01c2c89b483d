//! Users' keys on their way from a command to the daemon.
//!
//! A request's JSON has only their number. The daemon asks for them once it has read that, and they follow as
//! bare bytes, so that they pass through no buffer that is not wiped.

use std::io::{self, Write};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::io::AsyncReadExt;
use tokio::net::UnixStream;
use zeroize::Zeroizing;

use crate::crypt::{Key, MAX_KEY_BYTES};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Keys {
    count: usize,
    #[serde(skip)]
    keys: Vec<Arc<Key>>,
}

impl Keys {
    pub fn new(keys: Vec<Arc<Key>>) -> Self {
        Self { count: keys.len(), keys }
    }

    pub(super) fn all(&self) -> &[Arc<Key>] {
        &self.keys
    }

    pub(super) fn are_awaited(&self) -> bool {
        self.keys.len() < self.count
    }

    pub(super) fn send(&self, stream: &mut impl Write) -> io::Result<()> {
        self.keys.iter().try_for_each(|key| {
            stream.write_all(&(key.bytes().len() as u32).to_le_bytes())?;
            stream.write_all(key.bytes())
        })
    }

    pub(super) async fn receive(&mut self, stream: &mut UnixStream) -> io::Result<()> {
        while self.are_awaited() {
            let len = Some(stream.read_u32_le().await? as usize).filter(|len| *len <= MAX_KEY_BYTES);
            let mut bytes = Zeroizing::new(vec![0; len.ok_or(io::ErrorKind::InvalidData)?]);
            stream.read_exact(&mut bytes).await?;
            self.keys.push(Arc::new(Key::new(&bytes)?));
        }
        Ok(())
    }
}
