//! A progress bar with the time left. It is drawn on standard error, and only on a terminal.

use indicatif::{ProgressBar, ProgressStyle};

use crate::meta;

pub struct Bar(ProgressBar);

impl Bar {
    /// Nothing is drawn before the first [`Bar::show`], so a quick job leaves no flicker.
    pub fn new(label: &str) -> Self {
        Self::styled(label, "{prefix} [{wide_bar}] {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left")
    }

    /// For work whose size is not known.
    pub fn counting(label: &str) -> Self {
        Self::styled(label, "{prefix} {bytes}, {bytes_per_sec}")
    }

    fn styled(label: &str, template: &str) -> Self {
        let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
        Self(ProgressBar::no_length().with_style(style.progress_chars("=> ")).with_prefix(label.to_owned()))
    }

    pub fn show(&self, done_bytes: u64, total_bytes: u64) {
        // With no work known yet, the bar would be drawn full.
        if total_bytes > 0 {
            self.0.update(|state| {
                state.set_len(total_bytes);
                state.set_pos(done_bytes);
            });
        }
    }
}

/// Any command that opens a pool may have to rebuild its index first.
pub fn show_rebuilds_of_the_index() {
    let mut bar = None;
    meta::progress::observe(move |done_bytes, total_bytes| {
        bar.get_or_insert_with(|| Bar::new("Indexing")).show(done_bytes, total_bytes);
        bar.take_if(|_| done_bytes == total_bytes);
    });
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
