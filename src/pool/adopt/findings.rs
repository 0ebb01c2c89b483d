//! What was last found at each path that has no working disk, for `status` to show.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use crate::disk::is_own_shortage;
use crate::text::escape_path;

const NO_ANSWER_YET: &str = "it has not answered yet";

/// What is at a path where no disk of ours is in use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finding {
    Missing(Option<String>),
    Faulted(String),
    Foreign(String),
    /// This process may not look into the path, which is no fault of the disk's.
    Forbidden,
}

#[derive(Default)]
pub struct Findings(Mutex<BTreeMap<PathBuf, Finding>>);

impl Findings {
    pub fn at(&self, path: &Path) -> Option<Finding> {
        self.0.lock().get(path).cloned()
    }

    pub fn first_forbidden(&self) -> Option<PathBuf> {
        self.0
            .lock()
            .iter()
            .find(|(_, finding)| **finding == Finding::Forbidden)
            .map(|(path, _)| path.clone())
    }

    pub fn keep_only(&self, paths: &BTreeSet<PathBuf>) {
        self.0.lock().retain(|path, _| paths.contains(path));
    }

    pub fn clear(&self, path: &Path) {
        self.0.lock().remove(path);
    }

    /// Notes that a look at this path is still under way, unless more than that is known of the path.
    pub fn note_slow(&self, path: &Path) {
        self.0.lock().entry(path.to_owned()).or_insert(Finding::Missing(Some(NO_ANSWER_YET.into())));
    }

    /// Calls a slow path faulted because it has outlasted the timeout once, so that nobody has to wait that
    /// timeout out again to learn so.
    pub fn note_silent(&self, path: &Path) {
        let slow = Finding::Missing(Some(NO_ANSWER_YET.into()));
        if let Some(finding) = self.0.lock().get_mut(path).filter(|finding| **finding == slow) {
            *finding = Finding::Faulted("it does not answer".into());
        }
    }

    pub fn report_failure(&self, path: &Path, error: &std::io::Error) {
        let finding = match error.kind() {
            _ if !is_own_shortage(error) => Finding::Faulted(error.to_string()),
            ErrorKind::PermissionDenied => Finding::Forbidden,
            _ => Finding::Missing(Some(format!("this process lacks the means to look at it: {error}"))),
        };
        self.report(path, finding);
    }

    pub fn report(&self, path: &Path, finding: Finding) {
        let before = self.0.lock().insert(path.to_owned(), finding.clone());
        if let (Finding::Foreign(reason), true) = (&finding, before.as_ref() != Some(&finding)) {
            log::debug!("{} is left untouched: {reason}", escape_path(path));
        }
    }
}
