//! The `[encryption]` table.

use std::path::{Path, PathBuf};

use super::document::Value;
use super::error::ConfigError;
use crate::text::escape_path;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Encryption {
    /// Without one, the key is a systemd credential, or a passphrase that is asked for.
    pub key_file: Option<PathBuf>,
}

impl Encryption {
    pub(super) fn read(value: Value, base: &Path, mountpoint: &Path) -> Result<Self, ConfigError> {
        let table = value.table("[encryption], on a line of its own")?;
        table.allow(&["key_file"])?;
        let Some(written) = table.get("key_file") else { return Ok(Self::default()) };
        let file = written.path(base)?;
        if file.starts_with(mountpoint) {
            let cause = format!("the key file {} is inside the pool that it is to open", escape_path(&file));
            return Err(
                written.error(cause, "keep it on the system's drive, or on one that can be unplugged")
            );
        }
        Ok(Self { key_file: Some(file) })
    }
}
