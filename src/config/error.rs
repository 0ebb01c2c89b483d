//! What is wrong with a configuration, where, and what to do about it.

use std::fmt;
use std::path::{Path, PathBuf};

use crate::text;

/// Shown as `FILE, line N: cause; remedy`. Users' text in `cause` and `remedy` is already escaped.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct ConfigError {
    pub file: Option<PathBuf>,
    /// The line of the file, counted from 1.
    pub line: Option<usize>,
    pub cause: String,
    pub remedy: String,
}

impl ConfigError {
    pub(super) fn new(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { file: None, line: None, cause: cause.into(), remedy: remedy.into() }
    }

    pub(super) fn at(self, line: impl Into<Option<usize>>) -> Self {
        Self { line: line.into(), ..self }
    }

    /// Drops the line, for text that the user has not seen and whose lines mean nothing to them.
    pub(super) fn without_place(self) -> Self {
        Self::new(self.cause, self.remedy)
    }

    pub(super) fn in_file(self, file: &Path) -> Self {
        Self { file: Some(file.to_owned()), ..self }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(out, "{}, line {line}: ", text::escape_path(file))?,
            (Some(file), None) => write!(out, "{}: ", text::escape_path(file))?,
            (None, _) => {}
        }
        write!(out, "{}; {}", self.cause, self.remedy)
    }
}

/// A user's word as it is shown in a message: quoted, escaped and of bounded length.
pub(super) fn quoted(word: &str) -> String {
    const SHOWN_CHARACTERS: usize = 80;
    let shown: String = word.chars().take(SHOWN_CHARACTERS).collect();
    let ellipsis = if shown.len() < word.len() { "…" } else { "" };
    format!("`{}{ellipsis}`", text::escape(shown.as_bytes()))
}

/// The candidate that `word` is probably a misspelling of.
pub(super) fn closest<'a>(word: &str, candidates: &[&'a str]) -> Option<&'a str> {
    // Edit distance is quadratic, and nothing this long is a slip of the finger.
    if word.len() > 100 {
        return None;
    }
    let word = word.to_lowercase();
    candidates
        .iter()
        .map(|candidate| (strsim::damerau_levenshtein(&word, &candidate.to_lowercase()), *candidate))
        .filter(|(distance, candidate)| *distance <= candidate.len().div_ceil(3))
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, candidate)| candidate)
}

/// The remedy for a word that is not one of `choices`.
pub(super) fn suggest(word: &str, choices: &[&str]) -> String {
    match closest(word, choices) {
        Some(choice) => format!("did you mean {}?", quoted(choice)),
        None => {
            let choices: Vec<String> = choices.iter().map(|choice| quoted(choice)).collect();
            format!("use one of {}", choices.join(", "))
        }
    }
}
