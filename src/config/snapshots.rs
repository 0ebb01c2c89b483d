//! The `[snapshots]` table.

use std::fmt;

use super::document::Value;
use super::error::ConfigError;

const DEFAULT_FOLDER: &str = ".snapshots";
/// Linux's limit on a file's name.
const MAX_FOLDER_BYTES: usize = 255;
/// This is over a year of hours.
const MAX_KEPT: u32 = 10_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshots {
    pub keep: Keep,
    /// The name in the pool's root under which the snapshots appear. It is a valid name for a file.
    pub folder: String,
}

/// How many hours, days, weeks and months keep a snapshot. With all at zero there is no schedule.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Keep {
    pub hourly: u32,
    pub daily: u32,
    pub weekly: u32,
    pub monthly: u32,
}

impl fmt::Display for Keep {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { hourly, daily, weekly, monthly } = self;
        let counts = [(hourly, "hourly"), (daily, "daily"), (weekly, "weekly"), (monthly, "monthly")];
        let kept = counts.iter().filter(|(count, _)| **count > 0);
        let kept: Vec<_> = kept.map(|(count, unit)| format!("{count} {unit}")).collect();
        out.write_str(&if kept.is_empty() { "none".into() } else { kept.join(", ") })
    }
}

impl Snapshots {
    pub(super) fn read(value: Option<Value>) -> Result<Self, ConfigError> {
        let Some(table) = value.map(|value| value.table("[snapshots]")).transpose()? else {
            return Ok(Self { keep: Keep::default(), folder: DEFAULT_FOLDER.into() });
        };
        table.allow(&["hourly", "daily", "weekly", "monthly", "folder"])?;
        let count = |key| table.get(key).map_or(Ok(0), |count| count.number(0..=MAX_KEPT));
        let keep = Keep {
            hourly: count("hourly")?,
            daily: count("daily")?,
            weekly: count("weekly")?,
            monthly: count("monthly")?,
        };
        Ok(Self { keep, folder: table.get("folder").map_or(Ok(DEFAULT_FOLDER), folder)?.into() })
    }
}

fn folder(value: Value<'_>) -> Result<&str, ConfigError> {
    let name = value.text()?.trim().trim_end_matches('/');
    let is_one_name = !matches!(name, "" | "." | "..") && !name.contains(|c| c == '/' || char::is_control(c));
    if is_one_name && name.len() <= MAX_FOLDER_BYTES {
        return Ok(name);
    }
    Err(value.is_not("one name of at most 255 bytes, with no slash", "write one such as \".snapshots\""))
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::super::document::Document;
    use super::*;

    fn read(lines: &str) -> Result<Snapshots, ConfigError> {
        let text = format!("[snapshots]\n{lines}");
        Snapshots::read(Document::parse(&text)?.root().get("snapshots"))
            .map_err(|error| error.in_file(Path::new("/p.toml")))
    }

    #[test]
    fn every_key_is_optional() {
        assert_eq!(read(""), Snapshots::read(None));
        let snapshots = read("daily = '30'\nmonthly = 12\nfolder = 'past/'").unwrap();
        assert_eq!(
            (snapshots.keep.to_string().as_str(), &*snapshots.folder),
            ("30 daily, 12 monthly", "past")
        );
    }

    #[test]
    fn mistakes_are_named() {
        assert_eq!(read("dayly = 3").unwrap_err().remedy, "did you mean `daily`?");
        for lines in ["daily = -1", "hourly = 1e9", "folder = 'a/b'", "folder = '..'", "folder = ''"] {
            assert!(read(lines).unwrap_err().to_string().contains("must be"), "{lines}");
        }
    }
}
