//! Snapshots that a daemon serves beside its pool's own mount. Each lasts until it is unmounted, or the pool is.

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::mounts::{self, Attachment};
use super::options::Options;
use super::{Error, Result, cannot, fuse};
use crate::config::Config;
use crate::jobs::snapshot;
use crate::pool::Pool;
use crate::text::{escape, escape_path};
use crate::trust;

pub struct SideMounts {
    /// None once the pool is closing.
    attachments: Mutex<Option<Vec<Attachment>>>,
}

impl Default for SideMounts {
    fn default() -> Self {
        Self { attachments: Mutex::new(Some(Vec::new())) }
    }
}

impl SideMounts {
    /// Mounts the snapshot that `options` names, and returns the warnings.
    pub fn add(
        &self,
        pool: &Arc<Pool>,
        config: &Config,
        mountpoint: &Path,
        options: &Options,
    ) -> Result<Vec<String>> {
        let name = options.snapshot.as_deref().unwrap_or_default();
        let (root, shown) = (snapshot::find(pool, name)?.root(), escape_path(mountpoint));
        trust::check_links(mountpoint, &config.file).map_err(Error::Failed)?;
        mounts::clear_dead(mountpoint)?;
        let warnings = Vec::from_iter(mounts::prepare(mountpoint)?);
        let config = Config { mountpoint: mountpoint.to_owned(), ..config.clone() };
        fuse::mount_beside(&pool.fs, root, &config, options).map_err(cannot(format!("mount at {shown}")))?;
        let attachment = Attachment::at(mountpoint)?;
        let mut attachments = self.attachments.lock();
        let Some(attachments) = &mut *attachments else {
            return attachment
                .detach()
                .and(Err(Error::Failed("the pool is being unmounted; try again".into())));
        };
        attachments.retain(Attachment::is_in_place);
        attachments.push(attachment);
        log::info!("the snapshot {} is mounted at {shown}", escape(name.as_bytes()));
        Ok(warnings)
    }

    /// Takes them all away. Their users are cut off, which loses nothing, since they can only read.
    pub fn close(&self) {
        let attachments = self.attachments.lock().take();
        for attachment in attachments.into_iter().flatten() {
            if let Err(error) = attachment.unmount().or_else(|_| attachment.detach()) {
                log::error!("{error}");
            }
        }
    }
}
