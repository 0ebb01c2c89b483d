//! What a command can ask of a pool, whether the daemon has it or the command opens it itself.
//!
//! On a socket each message is a line of JSON: the server's [`Greeting`], one [`Request`], and
//! [`Reply`]s until one ends the exchange. Paths are `OsString`s, because they need not be UTF-8.

use std::ffi::OsString;
use std::fs;
use std::io::Read;
use std::os::fd::OwnedFd;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::keys::Keys;
use super::logging;
use super::pipe::JobEnd;
use super::snapshot::SnapshotJob;
use super::{Error, Result, cannot};
use crate::config::{self, Config};
use crate::jobs::absorb::{self, NamedFolder};
use crate::jobs::keys::{KeyChange, change_keys, list_keys};
use crate::jobs::progress::Progress;
use crate::jobs::transfer::{self, SendRequest};
use crate::jobs::{self, Runner};
use crate::pool::{Goal, Rewriting, Widening};
use crate::text::escape_path;

pub const MAX_REQUEST_BYTES: u64 = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    /// A command has the pool open, and nothing is mounted.
    Command,
    Starting,
    Mounted,
    /// Unmounted here, but the kernel has not ended the session: it is about to, or still has users.
    Detached,
    Closing,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Greeting {
    pub pid: u32,
    pub phase: Phase,
    pub pool: String,
    pub file: OsString,
    pub mountpoint: OsString,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    Status,
    Unmount { force: bool },
    Job(Job),
}

impl Request {
    /// The pipe that travels beside the request's text.
    pub(super) fn pipe(&self) -> Option<&JobEnd> {
        match self {
            Self::Job(Job::Send { pipe, .. } | Job::Receive { pipe }) => Some(pipe),
            _ => None,
        }
    }

    pub(super) fn with_pipe(mut self, end: Option<OwnedFd>) -> Self {
        if let (Self::Job(Job::Send { pipe, .. } | Job::Receive { pipe }), Some(end)) = (&mut self, end) {
            *pipe = end.into();
        }
        self
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Job {
    Heal,
    Scrub {
        share: f64,
        #[serde(default)]
        buckets: bool,
    },
    Gc,
    Flush,
    Damaged,
    Drill {
        lose: Vec<String>,
    },
    Explain {
        path: OsString,
    },
    Offline {
        disk: OsString,
    },
    Online {
        disk: OsString,
    },
    Replace {
        disk: OsString,
        new: Option<OsString>,
    },
    History,
    Snapshot(SnapshotJob),
    Send {
        request: SendRequest,
        #[serde(skip)]
        pipe: JobEnd,
    },
    Receive {
        #[serde(skip)]
        pipe: JobEnd,
    },
    ResumeToken,
    AbortReceive,
    Clear {
        disk: Option<OsString>,
    },
    PlanAbsorb(Vec<NamedFolder>),
    Absorb(Vec<NamedFolder>),
    PlanReshape(Edit),
    Reshape(Edit),
    /// Plans as if the file held `text`.
    PlanProposal {
        edit: Edit,
        text: String,
    },
    /// Takes note of the file, and applies none of it.
    Reread(Edit),
    /// Lists the pool's keys, after the change if there is one.
    Keys {
        change: Option<KeyChange>,
        keys: Keys,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Progress {
        done_bytes: u64,
        total_bytes: u64,
    },
    /// The command is to send the request's [`Keys`] now.
    SendKeys,
    /// The next line is the report.
    Done,
    Failed(String),
}

/// A configuration file as it was at one moment, so that what is applied is what was agreed to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Edit {
    file: OsString,
    digest: [u8; 32],
    #[serde(default)]
    widening: Widening,
    /// The first key, if the edit is to encrypt the pool.
    #[serde(default)]
    keys: Keys,
    #[serde(default)]
    rewriting: Rewriting,
}

impl Edit {
    pub fn of(file: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        fs::File::open(file)
            .and_then(|file| file.take(config::MAX_FILE_BYTES as u64).read_to_end(&mut bytes))
            .map_err(cannot(format!("read {}", escape_path(file))))?;
        Ok(Self {
            file: file.into(),
            digest: blake3::hash(&bytes).into(),
            widening: Widening::default(),
            keys: Keys::default(),
            rewriting: Rewriting::default(),
        })
    }

    pub fn with_rewriting(self, rewriting: Rewriting) -> Self {
        Self { rewriting, ..self }
    }

    pub fn with_keys(self, keys: Keys) -> Self {
        Self { keys, ..self }
    }

    pub fn with_widening(self, widening: Widening) -> Self {
        Self { widening, ..self }
    }

    /// The edited configuration, and a warning for each setting that a running pool cannot take. `proposed`
    /// is a text to take in place of the file's.
    fn load(&self, proposed: Option<&str>, running: &Config) -> Result<(Config, Vec<String>)> {
        let file = Path::new(&self.file);
        let mut edited = match proposed {
            Some(text) => config::parse(text, file)?,
            None => config::load(&file.to_string_lossy())?,
        };
        if Self::of(file)?.digest != self.digest {
            let file = escape_path(file);
            return Err(Error::Failed(format!("{file} has changed meanwhile; run `stratusfs apply` again")));
        }
        let settings = [
            ("mountpoint", edited.mountpoint != running.mountpoint),
            ("state_dir", edited.state_dir != running.state_dir),
            ("disk_timeout", edited.disk_timeout != running.disk_timeout),
            ("heal_after", edited.heal_after != running.heal_after),
            ("metrics", edited.metrics != running.metrics),
            ("on_change", edited.on_change != running.on_change),
        ];
        let warnings = settings
            .iter()
            .filter(|(_, differs)| *differs)
            .map(|(key, _)| format!("the new `{key}` takes effect at the next mount"))
            .collect();
        edited.mountpoint.clone_from(&running.mountpoint);
        edited.state_dir.clone_from(&running.state_dir);
        Ok((edited, warnings))
    }
}

impl Request {
    pub(super) fn keys(&mut self) -> Option<&mut Keys> {
        match self {
            Self::Job(Job::Keys { keys, .. } | Job::Reshape(Edit { keys, .. })) => Some(keys),
            _ => None,
        }
    }
}

impl Job {
    /// Whether the job is `apply`'s, and so may find the pool encrypted otherwise than its file says.
    pub(super) fn applies(&self) -> bool {
        matches!(self, Self::PlanReshape(_) | Self::Reshape(_))
    }

    pub fn only_looks(&self) -> bool {
        if let Self::Snapshot(job) = self {
            return job.only_looks();
        }
        matches!(
            self,
            Self::Damaged
                | Self::History
                | Self::Keys { change: None, .. }
                | Self::ResumeToken
                | Self::Drill { .. }
                | Self::Explain { .. }
                | Self::PlanAbsorb(_)
                | Self::PlanReshape(_)
                | Self::PlanProposal { .. }
        )
    }

    /// Returns the report as JSON. `config` is what the pool was opened with.
    pub(super) fn run(&self, runner: &Runner, config: &Config, progress: &Progress) -> Result<String> {
        let pool = runner.pool();
        let plan = |edit: &Edit, proposed: Option<&str>| {
            let (edited, warnings) = edit.load(proposed, config)?;
            let mut plan = jobs::plan_reshape(
                pool,
                Goal { config: &edited, widening: edit.widening, rewriting: edit.rewriting },
            )?;
            plan.warnings.extend(warnings);
            to_json(&plan)
        };
        let report = match self {
            Self::Heal => to_json(&jobs::heal(runner, progress)?),
            Self::Scrub { share, buckets: false } => to_json(&jobs::scrub(runner, *share, progress)?),
            Self::Scrub { share, buckets: true } => {
                to_json(&jobs::scrub_with_buckets(runner, *share, progress)?)
            }
            Self::Gc => to_json(&jobs::gc(runner, progress)?),
            Self::Flush => to_json(&jobs::flush(runner, progress)?),
            Self::Damaged => to_json(&jobs::damaged(runner, progress)?),
            Self::Drill { lose } => to_json(&jobs::drill(runner, lose, progress)?),
            Self::Explain { path } => to_json(&pool.explain(Path::new(path))?),
            Self::Offline { disk } => pool.offline(Path::new(disk)).map(|()| to_json(&()))?,
            Self::Online { disk } => pool.online(Path::new(disk)).map(|()| to_json(&()))?,
            Self::Replace { disk, new } => {
                to_json(&jobs::replace(runner, Path::new(disk), new.as_deref().map(Path::new), progress)?)
            }
            // A restore or a receive that has begun to change the files ends, even if it is cancelled.
            Self::Snapshot(job @ SnapshotJob::Restore { .. }) => return to_json(&job.run(runner, progress)?),
            Self::Snapshot(job) => to_json(&job.run(runner, progress)?),
            Self::Receive { pipe } => {
                return to_json(&transfer::receive(runner, &mut pipe.open(progress)?, progress)?);
            }
            Self::Send { request, pipe } => {
                to_json(&transfer::send(runner, request, &mut pipe.open(progress)?, progress)?)
            }
            Self::ResumeToken => to_json(&transfer::resume_token(pool)?),
            Self::AbortReceive => to_json(&transfer::give_up(pool)?),
            Self::History => to_json(&pool.history()),
            Self::Keys { change: None, keys } => to_json(&list_keys(pool, keys.all())?),
            Self::Keys { change: Some(change), keys } => to_json(&change_keys(pool, *change, keys.all())?),
            Self::Clear { disk } => to_json(&pool.clear_errors(disk.as_deref().map(Path::new))?),
            Self::PlanAbsorb(folders) => to_json(&absorb::plan(runner, config, folders, progress)?),
            Self::Absorb(folders) => to_json(&absorb::run(runner, config, folders, progress)?),
            Self::PlanReshape(edit) => plan(edit, None),
            Self::PlanProposal { edit, text } => plan(edit, Some(text)),
            Self::Reread(edit) => {
                pool.reread(&edit.load(None, config)?.0);
                to_json(&())
            }
            Self::Reshape(edit) => {
                let goal = Goal {
                    config: &edit.load(None, config)?.0,
                    widening: edit.widening,
                    rewriting: edit.rewriting,
                };
                if goal.config.encryption.is_some() && !pool.meta.is_encrypting() {
                    logging::name_no_files();
                    logging::delete_files_in(&config.state_dir);
                    edit.keys.all().iter().try_for_each(|key| jobs::begin_encrypting(pool, key))?;
                }
                jobs::reshape(runner, goal, progress).map(|()| to_json(&()))?
            }
        };
        // A job that stopped early must not pass for one that found nothing wrong.
        if progress.is_cancelled() {
            let message = "interrupted before the end; nothing is lost, so run the command again to go on";
            return Err(Error::Failed(message.into()));
        }
        report
    }
}

pub(super) fn to_json(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(cannot("encode a message"))
}

pub(super) fn from_json<T: serde::de::DeserializeOwned>(text: &str) -> Result<T> {
    serde_json::from_str(text).map_err(|error| {
        Error::Failed(format!(
            "the command and the daemon do not understand each other ({error}); \
             after an upgrade, stop the daemon and mount the pool again"
        ))
    })
}
