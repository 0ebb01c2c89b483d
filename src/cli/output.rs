//! Printing. Reports go to standard output, and everything else to standard error.
//!
//! `println!` panics when the reader has gone, as in `stratusfs status tank | head -1`. Here that is
//! no error, and any other failure to write, such as a full disk, fails the command at its end.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use parking_lot::Mutex;
use serde::Serialize;

pub use crate::text::count;

static WRITE_ERROR: Mutex<Option<io::Error>> = Mutex::new(None);

/// Prints text with no newline added.
pub fn text(text: impl Display) {
    let mut stdout = io::stdout().lock();
    if let Err(error) = write!(stdout, "{text}").and_then(|()| stdout.flush()) {
        WRITE_ERROR.lock().get_or_insert(error);
    }
}

pub fn line(line: impl Display) {
    text(format_args!("{line}\n"));
}

/// Prints one JSON value on one line.
pub fn json(value: &impl Serialize) -> serde_json::Result<()> {
    line(serde_json::to_string(value)?);
    Ok(())
}

/// Prints a remark on standard error, so that it stays out of a report that is piped.
pub fn note(message: impl Display) {
    let _ = writeln!(io::stderr(), "{message}");
}

pub fn warning(message: impl Display) {
    note(format_args!("warning: {message}"));
}

pub fn error(message: impl Display) {
    note(format_args!("error: {message}"));
}

/// Whether standard output has failed or lost its reader, so that printing more is pointless.
pub fn is_closed() -> bool {
    WRITE_ERROR.lock().is_some()
}

/// Fails if some output was lost while its reader was still there.
pub fn finish() -> Result<(), String> {
    match WRITE_ERROR.lock().take() {
        Some(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(format!("cannot write the output: {error}"))
        }
        _ => Ok(()),
    }
}

#[derive(Clone, Copy)]
pub enum Style {
    Bold = 1,
    Dim = 2,
    Red = 31,
    Green = 32,
    Yellow = 33,
    Blue = 34,
    Magenta = 35,
    Cyan = 36,
}

/// Whether standard output is a terminal that understands escape sequences.
pub fn is_terminal() -> bool {
    io::stdout().is_terminal() && std::env::var_os("TERM").is_none_or(|term| term != "dumb")
}

/// Colours text for a terminal, and leaves it plain for a pipe or under `NO_COLOR`.
pub fn paint(style: Style, text: impl Display) -> String {
    if is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()) {
        format!("\x1b[{}m{text}\x1b[0m", style as u8)
    } else {
        text.to_string()
    }
}
