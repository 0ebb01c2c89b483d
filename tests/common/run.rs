//! Running programs, with a time limit, and judging what they printed.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use super::PROGRAM;

/// Generous, as it only matters when a test is failing.
const RUN_LIMIT: Duration = Duration::from_secs(900);

#[derive(Debug)]
pub struct Ran {
    pub command: String,
    /// None if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> Self {
        self.exits(0)
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert!(self.code == Some(code), "expected exit code {code} from {self}");
        self
    }

    /// On either output.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.stdout.contains(text) || self.stderr.contains(text), "expected {text:?} from {self}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        let parsed = serde_json::from_str(&self.stdout);
        assert!(parsed.is_ok(), "expected JSON from {self}");
        parsed.unwrap()
    }
}

impl std::fmt::Display for Ran {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let Self { command, code, stdout, stderr } = self;
        write!(out, "{command}\nexit code: {code:?}\nstdout:\n{stdout}\nstderr:\n{stderr}")
    }
}

/// A running program, with no input. It is killed on drop.
pub struct Background {
    child: Child,
    command: String,
    outputs: [File; 2],
}

impl Background {
    #[track_caller]
    pub fn start(command: &mut Command) -> Self {
        // Files, as a pipe stays open while any process that was left behind has it.
        let outputs = [(); 2].map(|()| tempfile::tempfile().unwrap());
        command
            .stdin(Stdio::null())
            .stdout(outputs[0].try_clone().unwrap())
            .stderr(outputs[1].try_clone().unwrap());
        let child = command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        Self { child, command: format!("{command:?}"), outputs }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// What it has printed so far.
    pub fn so_far(&mut self) -> Ran {
        let code = self.child.try_wait().unwrap().and_then(|status| status.code());
        let [stdout, stderr] = self.outputs.each_ref().map(|file| {
            let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
            file.read_exact_at(&mut bytes, 0).unwrap();
            String::from_utf8_lossy(&bytes).into_owned()
        });
        Ran { command: self.command.clone(), code, stdout, stderr }
    }

    pub fn ends_within(&mut self, limit: Duration) -> bool {
        if self.child.try_wait().unwrap().is_none() {
            let process = pidfd_open(Pid::from_child(&self.child), PidfdFlags::empty()).unwrap();
            let limit = limit.try_into().unwrap();
            retry_on_intr(|| poll(&mut [PollFd::new(&process, PollFlags::IN)], Some(&limit))).unwrap();
        }
        self.child.try_wait().unwrap().is_some()
    }

    #[track_caller]
    pub fn finish(mut self) -> Ran {
        assert!(self.ends_within(RUN_LIMIT), "no end to {}", self.so_far());
        self.so_far()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.child.kill();
        self.ends_within(Duration::from_secs(5));
    }
}

#[track_caller]
pub fn run(command: &mut Command) -> Ran {
    Background::start(command).finish()
}

#[track_caller]
pub fn stratusfs(arguments: &[&str]) -> Ran {
    run(Command::new(PROGRAM).args(arguments))
}

/// Runs `script` in bash, which stops at the first failure. `arguments` are `$1` and so on, and
/// `stratusfs` is the program under test.
#[track_caller]
pub fn shell(script: &str, arguments: &[&dyn AsRef<OsStr>]) -> Ran {
    run(Command::new("bash").args(["-euo", "pipefail", "-c", script, "bash"]).args(arguments))
}
