//! Asking before stored data is rewritten.

use std::error::Error;
use std::io::{self, IsTerminal, Write};

/// Asks on the terminal, and fails unless the answer is yes. `yes` is the flag that answers in advance.
pub fn ask(question: &str, yes: bool) -> Result<(), Box<dyn Error>> {
    if yes {
        return Ok(());
    }
    if !io::stdin().is_terminal() {
        return Err("nothing was changed: there is no terminal to ask on; add --yes to go ahead".into());
    }
    write!(io::stderr(), "{question} [y/N] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err("nothing was changed".into()),
    }
}
