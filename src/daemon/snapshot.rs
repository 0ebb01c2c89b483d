//! What a command can ask about a pool's snapshots.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::options::Options;
use super::{Error, Result};
use crate::jobs::Runner;
use crate::jobs::diff::diff;
use crate::jobs::progress::Progress;
use crate::jobs::rollback::restore;
use crate::jobs::snapshot::{self, NewSnapshot, OWNER_HOLD};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum SnapshotJob {
    Create {
        name: Option<String>,
    },
    List,
    Delete {
        names: Vec<String>,
    },
    Hold {
        name: String,
        is_on: bool,
    },
    Diff {
        from: String,
        to: Option<String>,
    },
    Restore {
        name: String,
    },
    /// Only the daemon of a mounted pool can do this, so it takes the job out before [`SnapshotJob::run`].
    Mount {
        mountpoint: OsString,
        options: Options,
    },
}

impl SnapshotJob {
    pub(super) fn only_looks(&self) -> bool {
        matches!(self, Self::List | Self::Diff { .. })
    }

    /// Returns the report.
    pub(super) fn run(&self, runner: &Runner, progress: &Progress) -> Result<Value> {
        let pool = runner.pool();
        Ok(match self {
            Self::Create { name } => {
                json!(snapshot::describe(pool, snapshot::create(pool, NewSnapshot::now(name.as_deref())?)?))
            }
            Self::List => json!(snapshot::list(pool)?),
            Self::Delete { names } => json!(snapshot::delete(runner, names, Some(progress))?),
            Self::Hold { name, is_on } => json!(snapshot::set_hold(pool, name, OWNER_HOLD, *is_on)?),
            Self::Diff { from, to } => json!(diff(pool, from, to.as_deref(), progress)?),
            Self::Restore { name } => json!(restore(pool, name, progress)?),
            Self::Mount { .. } => return Err(Error::Failed("the pool is not mounted".into())),
        })
    }
}
