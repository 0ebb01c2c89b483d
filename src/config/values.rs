//! Keywords, durations, names and paths, in the spellings that people use.

use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use super::address::{check_address, is_bucket, tidy_address};
use super::error::{ConfigError, quoted};

const MAX_NAME_BYTES: usize = 64;
/// Linux's `PATH_MAX` is 4096, and our own files go below these folders.
const MAX_PATH_BYTES: usize = 3800;

/// A word in its one proper spelling: `Reed_Solomon` and `reed solomon` are `reed-solomon`.
pub(super) fn keyword(written: &str) -> String {
    written.trim().to_lowercase().replace(['_', ' ', '–'], "-")
}

/// Reads a duration that is written as seconds alone, `h:mm:ss`, or numbers with units.
pub(super) fn parse_duration(spelling: &str) -> Option<Duration> {
    // Lower case also keeps `5M` from meaning five months.
    let spelling = spelling.to_lowercase();
    let with_units = match spelling.split(':').collect::<Vec<_>>()[..] {
        [hours, minutes, seconds] => format!("{hours}h {minutes}m {seconds}s"),
        _ if spelling.parse::<f64>().is_ok() => format!("{spelling}s"),
        _ => spelling,
    };
    // The parser skips spaces between digits, and would read `1 30s` as 130 seconds.
    let words: Vec<&str> = with_units.split_whitespace().collect();
    let is_digit = |character: char| character.is_ascii_digit();
    if words.windows(2).any(|pair| pair[0].ends_with(is_digit) && pair[1].starts_with(is_digit)) {
        return None;
    }
    humantime::parse_duration(&with_units).ok()
}

/// Reads a number of bytes. `kB` to `PB` count in thousands. `KiB` to `PiB` count in 1,024s, and so do the
/// lone letters, as they do for `du`.
pub(super) fn parse_size(spelling: &str) -> Option<u64> {
    let spelling = spelling.to_lowercase().replace('_', "");
    let (number, unit) = spelling.split_at(spelling.find(char::is_alphabetic).unwrap_or(spelling.len()));
    let unit_bytes: u64 = match unit {
        "" | "b" | "bytes" => 1,
        _ => {
            let power = "kmgtp".find(unit.get(..1)?)? as u32 + 1;
            match &unit[1..] {
                "b" => 1000u64.pow(power),
                "" | "i" | "ib" => 1024u64.pow(power),
                _ => return None,
            }
        }
    };
    let number = number.trim();
    let with_fraction = || {
        let bytes = number.parse::<f64>().ok()? * unit_bytes as f64;
        (0.0..u64::MAX as f64).contains(&bytes).then(|| bytes.round() as u64)
    };
    number.parse::<u64>().map_or_else(|_| with_fraction(), |whole| whole.checked_mul(unit_bytes))
}

/// Checks a pool's or a cloud's name. Names become folder names, command-line arguments and mount options.
pub(super) fn check_name(name: &str) -> Result<(), ConfigError> {
    let fault = if name.is_empty() {
        "is empty".to_owned()
    } else if name.len() > MAX_NAME_BYTES {
        format!("is longer than {MAX_NAME_BYTES} bytes")
    } else if name.starts_with(['.', '-']) {
        "starts with a dot or a dash".to_owned()
    } else if name.contains(['/', ',']) || crate::text::escape(name.as_bytes()) != name {
        "holds a slash, a backslash, a comma or a control character".to_owned()
    } else {
        return Ok(());
    };
    Err(ConfigError::new(format!("the name {} {fault}", quoted(name)), "choose a short word, such as `tank`"))
}

/// An absolute path without `.`, `..` or a trailing slash. No folder is looked at.
pub(super) fn resolve_path(written: &str, base: &Path) -> Result<PathBuf, ConfigError> {
    let refuse = |fault: &str, remedy: &str| {
        Err(ConfigError::new(format!("the path {} {fault}", quoted(written)), remedy))
    };
    let path = if written.trim().is_empty() {
        return refuse("is empty", "name a folder");
    } else if is_bucket(Path::new(written)) {
        return refuse("is a bucket, which only a [[cloud]] can have", "name a folder");
    } else if written.contains(char::is_control) {
        return refuse("holds a control character", "put a path with backslashes in 'single quotes'");
    } else if written.trim() != written {
        return refuse("starts or ends with a space", "remove it, or if it is meant, write `./name /`");
    } else if written == "~" || written.starts_with("~/") {
        match std::env::home_dir().filter(|home| home.is_absolute()) {
            Some(home) => home.join(written[1..].trim_start_matches('/')),
            None => return refuse("needs a home folder, and this user has none", "write the path in full"),
        }
    } else if written.starts_with(['~', '$']) {
        return refuse("is not expanded: only `~/` is", "write the path in full");
    } else {
        base.join(written)
    };
    if path.as_os_str().len() > MAX_PATH_BYTES {
        return refuse(&format!("is longer than {MAX_PATH_BYTES} bytes"), "use a shorter one");
    }
    Ok(normalise(&path))
}

/// A path from the command line, which starts at the working directory.
pub(super) fn absolute(path: &Path) -> Result<PathBuf, ConfigError> {
    if is_bucket(path) {
        return check_address(path);
    }
    std::path::absolute(path).map(|path| normalise(&path)).map_err(|error| {
        let cause = format!("cannot tell where {} is: {error}", quoted(&path.to_string_lossy()));
        ConfigError::new(cause, "give the path in full")
    })
}

/// The path without `.` and `..`. No folder is looked at.
pub fn normalise(path: &Path) -> PathBuf {
    if is_bucket(path) {
        return tidy_address(path);
    }
    let mut normal = PathBuf::new();
    for component in path.components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir => _ = normal.pop(),
            _ => normal.push(component),
        }
    }
    normal
}
