//! Numbers, durations, addresses, names and paths, in the spellings that people use.

use std::net::{Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use super::document::Value;
use super::error::{ConfigError, quoted, suggest};

/// Far beyond any use, and small enough to add to a clock.
const MAX_DURATION: Duration = Duration::from_secs(366 * 24 * 3600);
const MAX_NAME_BYTES: usize = 64;
/// Linux's `PATH_MAX` is 4096, and our own files go below these folders.
const MAX_PATH_BYTES: usize = 3800;

impl Value<'_> {
    pub fn number(&self, range: RangeInclusive<u32>) -> Result<u32, ConfigError> {
        let spelling = self.spelling().unwrap_or_default();
        let number = spelling.strip_suffix(".0").unwrap_or(&spelling).parse().ok();
        number.filter(|number| range.contains(number)).ok_or_else(|| {
            let wanted = format!("a whole number from {} to {}", range.start(), range.end());
            self.is_not(&wanted, "write one in that range, in digits")
        })
    }

    pub fn flag(&self) -> Result<bool, ConfigError> {
        match self.spelling().unwrap_or_default().to_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Ok(true),
            "false" | "no" | "off" | "0" => Ok(false),
            _ => Err(self.is_not("true or false", format!("write `{} = true` or leave it out", self.key))),
        }
    }

    /// One of a fixed set of words.
    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, ConfigError> {
        let word = keyword(self.text()?);
        let chosen = choices.iter().find(|(name, _)| *name == word).map(|(_, choice)| *choice);
        chosen.ok_or_else(|| self.is_none_of(&choices.iter().map(|(name, _)| *name).collect::<Vec<_>>()))
    }

    /// The error for a word that is not one of `names`.
    pub fn is_none_of(&self, names: &[&str]) -> ConfigError {
        let written = self.spelling().unwrap_or_default();
        self.error(format!("unknown {} {}", self.key, quoted(&written)), suggest(&keyword(&written), names))
    }

    pub fn duration(&self) -> Result<Duration, ConfigError> {
        let duration = self.spelling().and_then(|spelling| parse_duration(&spelling));
        duration.filter(|duration| *duration <= MAX_DURATION).ok_or_else(|| {
            self.is_not("a duration of at most a year", "write it like \"500ms\", \"30s\" or \"1h 30m\"")
        })
    }

    /// Host names other than `localhost` are refused, since loading must never wait for a resolver.
    pub fn address(&self) -> Result<SocketAddr, ConfigError> {
        let spelling = self.spelling().unwrap_or_default().to_lowercase();
        let address = match spelling.strip_prefix("localhost:").unwrap_or(&spelling).parse::<u16>() {
            Ok(port) => Ok((Ipv4Addr::LOCALHOST, port).into()),
            Err(_) => spelling.parse(),
        };
        address.map_err(|_| {
            self.is_not(
                "an IP address and a port",
                "write \"127.0.0.1:9477\" for this machine alone, or \"0.0.0.0:9477\" for the network",
            )
        })
    }

    pub fn name(&self) -> Result<String, ConfigError> {
        let name = self.text()?.trim();
        check_name(name).map_err(|error| error.at(self.line))?;
        Ok(name.to_owned())
    }

    pub fn path(&self, base: &Path) -> Result<PathBuf, ConfigError> {
        resolve_path(self.text()?, base).map_err(|error| error.at(self.line))
    }

    /// A program and its arguments. A program without a slash is left for `PATH` to find.
    pub fn command(&self, base: &Path) -> Result<Vec<String>, ConfigError> {
        let items = self.items();
        let mut words: Vec<String> =
            items.iter().map(|item| item.text().map(str::to_owned)).collect::<Result<_, _>>()?;
        let remedy = "write it like [\"/usr/local/bin/notify\", \"--urgent\"]";
        if words.iter().any(|word| word.contains('\0')) {
            return Err(self.error(format!("`{}` holds a zero byte", self.key), remedy));
        }
        let Some(program) = words.first_mut().filter(|program| !program.trim().is_empty()) else {
            return Err(self.error(format!("`{}` names no program", self.key), remedy));
        };
        if program.contains('/') {
            *program = items[0].path(base)?.into_os_string().into_string().map_err(|_| {
                self.error("the program's folder has a name that is not UTF-8", "move it to another folder")
            })?;
        }
        Ok(words)
    }
}

/// `Reed_Solomon` and `reed solomon` are `reed-solomon`.
pub(super) fn keyword(written: &str) -> String {
    written.trim().to_lowercase().replace(['_', ' ', '–'], "-")
}

/// Seconds alone, `h:mm:ss`, or numbers with units.
fn parse_duration(spelling: &str) -> Option<Duration> {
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

/// Names become folder names, command-line arguments and mount options.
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
    std::path::absolute(path).map(|path| normalise(&path)).map_err(|error| {
        let cause = format!("cannot tell where {} is: {error}", quoted(&path.to_string_lossy()));
        ConfigError::new(cause, "give the path in full")
    })
}

/// Without `.` and `..`. No folder is looked at.
pub fn normalise(path: &Path) -> PathBuf {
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
