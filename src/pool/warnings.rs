//! The warnings that `status` shows for as long as their causes last.

use parking_lot::Mutex;

pub struct Warnings(Mutex<Vec<String>>);

impl Warnings {
    pub fn new(warnings: Vec<String>) -> Self {
        Self(warnings.into())
    }

    /// Withdraws the warnings that begin with `subject`, and gives `warning` in their place.
    pub fn replace(&self, subject: &str, warning: Option<String>) {
        let mut warnings = self.0.lock();
        warnings.retain(|other| !other.starts_with(subject));
        warnings.extend(warning);
    }

    pub fn all(&self) -> Vec<String> {
        self.0.lock().clone()
    }
}
