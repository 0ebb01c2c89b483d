//! Why a code is refused, and what to do about it.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{problem}; {remedy}")]
pub struct CodeError {
    /// The constraint that is broken.
    pub problem: String,
    pub remedy: String,
    /// The cloud at fault in a `cauchy` code, by its position.
    pub cloud: Option<usize>,
}

impl CodeError {
    pub(super) fn new(problem: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { problem: problem.into(), remedy: remedy.into(), cloud: None }
    }

    pub(super) fn in_cloud(self, cloud: usize) -> Self {
        Self { cloud: Some(cloud), ..self }
    }
}
