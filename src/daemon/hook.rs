//! Runs the `on_change` command: once per change, in order, with the details in its environment.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal};
use tokio::process::Command;
use tokio::sync::mpsc;

use super::change::{Change, name, sentence};
use crate::config::Config;
use crate::pool::report::{DiskStatus, Status};
use crate::text::escape;

const RUN_LIMIT: Duration = Duration::from_secs(60);
const MAX_QUEUED_CHANGES: usize = 1024;

type Environment = Vec<(&'static str, String)>;

pub struct Hook(mpsc::Sender<Environment>);

impl Hook {
    pub fn start(command: Vec<String>, config: &Config) -> Self {
        let (sender, mut queue) = mpsc::channel(MAX_QUEUED_CHANGES);
        let folder: PathBuf = config.file.parent().unwrap_or(Path::new("/")).into();
        tokio::spawn(async move {
            let Some((program, arguments)) = command.split_first() else { return };
            while let Some(environment) = queue.recv().await {
                if let Err(problem) = run(program, arguments, &folder, environment).await {
                    log::warn!("the on_change command {} {problem}", escape(program.as_bytes()));
                }
            }
        });
        Self(sender)
    }

    pub(super) fn queue(&self, change: &Change, now: &Status) {
        let mut environment = vec![
            ("STRATUSFS_POOL", now.pool.clone()),
            ("STRATUSFS_HEALTH", name(now.health)),
            ("STRATUSFS_MARGIN", now.margin.to_string()),
            ("STRATUSFS_WRITABLE", now.writable.to_string()),
            ("STRATUSFS_MESSAGE", sentence(change, now)),
        ];
        environment.extend(match change {
            Change::Disk { disk, old } => {
                [about(disk), vec![("STRATUSFS_EVENT", "disk".into()), ("STRATUSFS_OLD_STATE", name(old))]]
                    .concat()
            }
            Change::Failing(disk) => [about(disk), vec![("STRATUSFS_EVENT", "errors".into())]].concat(),
            Change::Health { old } => {
                vec![("STRATUSFS_EVENT", "health".into()), ("STRATUSFS_OLD_HEALTH", name(old))]
            }
            Change::Writable => vec![("STRATUSFS_EVENT", "writable".into())],
        });
        if self.0.try_send(environment).is_err() {
            log::warn!("the on_change command is too far behind, and misses a change");
        }
    }
}

fn about(disk: &DiskStatus) -> Environment {
    vec![
        ("STRATUSFS_DISK", disk.path.clone()),
        ("STRATUSFS_CLOUD", disk.cloud.clone()),
        ("STRATUSFS_STATE", name(disk.state)),
        ("STRATUSFS_DEVICE", disk.device.clone().unwrap_or_default()),
        ("STRATUSFS_SERIAL", disk.serial.clone().unwrap_or_default()),
        ("STRATUSFS_ERRORS", disk.errors_since_clear.to_string()),
    ]
}

async fn run(
    program: &str,
    arguments: &[String],
    folder: &Path,
    environment: Environment,
) -> Result<(), String> {
    let mut child = Command::new(program)
        .args(arguments)
        .current_dir(if folder.is_dir() { folder } else { Path::new("/") })
        .envs(environment)
        .env_remove("NOTIFY_SOCKET")
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .process_group(0)
        .spawn()
        .map_err(|error| format!("cannot be run: {error}"))?;
    match tokio::time::timeout(RUN_LIMIT, child.wait()).await {
        Ok(Ok(status)) if status.success() => Ok(()),
        Ok(Ok(status)) => Err(format!("failed ({status})")),
        Ok(Err(error)) => Err(format!("was lost: {error}")),
        Err(_) => {
            if let Some(group) = child.id().and_then(|pid| Pid::from_raw(pid.try_into().ok()?)) {
                let _ = rustix::process::kill_process_group(group, Signal::KILL);
            }
            Err(format!("was killed after {} s", RUN_LIMIT.as_secs()))
        }
    }
}
