//! A TOML document whose every value knows its key and line.
//!
//! Deriving `Deserialize` would be shorter, but its errors offer no remedy, and which keys are
//! allowed depends on the family of the code.

use std::net::{Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::address::{check_address, is_bucket};
use super::error::{ConfigError, quoted, suggest};
use super::values::{check_name, keyword, parse_duration, parse_size, resolve_path};

/// The longest duration is far beyond any use, and small enough to add to a clock.
const MAX_DURATION: Duration = Duration::from_secs(366 * 24 * 3600);

/// The keys that belong at the top of the file, above any table.
pub(super) const SETTINGS: [&str; 12] = [
    "name",
    "id",
    "mountpoint",
    "state_dir",
    "compression",
    "disk_timeout",
    "heal_after",
    "wait_for_disks",
    "scrub_buckets_every",
    "metrics",
    "on_change",
    "draining",
];

pub(super) struct Document<'a> {
    root: DeTable<'a>,
    line_starts: Vec<usize>,
}

impl<'a> Document<'a> {
    pub fn parse(text: &'a str) -> Result<Self, ConfigError> {
        let line_starts = [0].into_iter().chain(text.match_indices('\n').map(|(at, _)| at + 1)).collect();
        let mut document = Self { root: DeTable::new(), line_starts };
        document.root = DeTable::parse(text).map(Spanned::into_inner).map_err(|error| {
            let line = error.span().map(|span| document.line_of(span.start));
            let source = line.and_then(|line| text.lines().nth(line - 1)).unwrap_or_default();
            let message = crate::text::escape(error.message().as_bytes());
            let place = match source.trim() {
                "" => String::new(),
                source => format!(" in {}", quoted(source)),
            };
            ConfigError::new(format!("invalid TOML{place}: {message}"), syntax_remedy(source, &message))
                .at(line)
        })?;
        Ok(document)
    }

    pub fn root(&self) -> Table<'_> {
        Table { document: self, entries: &self.root, key: None, line: 1 }
    }

    fn line_of(&self, offset: usize) -> usize {
        self.line_starts.partition_point(|&start| start <= offset)
    }
}

fn syntax_remedy(source: &str, message: &str) -> &'static str {
    if source.contains(['“', '”', '„', '‘', '’']) {
        "replace the curly quotes with straight ones"
    } else if source.contains(['\u{a0}', '\u{200b}', '\u{202f}', '\u{3000}', '\u{feff}']) {
        "retype the line, which holds an invisible character or an unusual space"
    } else if message.contains("duplicate") && source.trim_start().starts_with('[') {
        "write [code] once, and head each cloud with [[cloud]] and each group with [[group]]"
    } else if message.contains("duplicate") {
        "keep one of the two, or add the [[cloud]] line that is missing above"
    } else if source.contains('\\') {
        "put text that holds a backslash in 'single quotes'"
    } else {
        "write `key = value`, with text in \"quotes\" and lists as [\"one\", \"two\"]"
    }
}

#[derive(Clone, Copy)]
pub(super) struct Table<'a> {
    document: &'a Document<'a>,
    entries: &'a DeTable<'a>,
    /// The key that the table stands under, or None for the top of the file.
    key: Option<&'a str>,
    pub line: usize,
}

impl<'a> Table<'a> {
    /// The table's values, in the order of the file.
    pub fn values(&self) -> Vec<Value<'a>> {
        let mut entries: Vec<_> = self.entries.iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        entries.into_iter().map(|(key, value)| Value::new(self.document, key.get_ref(), value)).collect()
    }

    pub fn get(&self, key: &'a str) -> Option<Value<'a>> {
        self.entries.get(key).map(|value| Value::new(self.document, key, value))
    }

    /// The value of a key that must be there. `example` is a value that the key could have.
    pub fn require(&self, key: &'a str, example: &str) -> Result<Value<'a>, ConfigError> {
        self.get(key).ok_or_else(|| {
            let cause = format!("`{key}` is missing {}", self.place());
            ConfigError::new(cause, format!("add it, as in `{key} = {example}`")).at(self.line)
        })
    }

    /// Refuses the first key that is not `known`.
    pub fn allow(&self, known: &[&str]) -> Result<(), ConfigError> {
        let Some(stray) = self.values().into_iter().find(|value| !known.contains(&value.key)) else {
            return Ok(());
        };
        // A line appended to the file lands in its last table.
        let remedy = if self.key.is_some() && SETTINGS.contains(&stray.key) {
            "if it is the pool's, move it above the first [table]".to_owned()
        } else {
            suggest(stray.key, known)
        };
        Err(stray.error(format!("unknown key {} {}", quoted(stray.key), self.place()), remedy))
    }

    fn place(&self) -> String {
        match self.key {
            None => "at the top of the file".to_owned(),
            Some("code") => "in [code]".to_owned(),
            Some("fast") => "in [fast]".to_owned(),
            Some("snapshots") => "in [snapshots]".to_owned(),
            Some(key @ ("cloud" | "group")) => format!("in this [[{key}]]"),
            Some(key) => format!("in this entry of `{key}`"),
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Value<'a> {
    document: &'a Document<'a>,
    value: &'a DeValue<'a>,
    pub key: &'a str,
    pub line: usize,
}

impl<'a> Value<'a> {
    fn new(document: &'a Document<'a>, key: &'a str, value: &'a Spanned<DeValue<'a>>) -> Self {
        Self { document, key, value: value.get_ref(), line: document.line_of(value.span().start) }
    }

    pub fn error(&self, cause: impl Into<String>, remedy: impl Into<String>) -> ConfigError {
        ConfigError::new(cause, remedy).at(self.line)
    }

    /// The error for a value that is not `wanted`.
    pub fn is_not(&self, wanted: &str, remedy: impl Into<String>) -> ConfigError {
        let found = match self.value {
            DeValue::Array(_) => "a list".to_owned(),
            DeValue::Table(_) => "a table".to_owned(),
            _ => quoted(&self.spelling().unwrap_or_default()),
        };
        self.error(format!("`{}` must be {wanted}, not {found}", self.key), remedy)
    }

    /// Any single value as text, so that `4` and `"4"` mean the same.
    pub fn spelling(&self) -> Option<String> {
        match self.value {
            DeValue::String(text) => Some(text.trim().to_owned()),
            DeValue::Integer(number) => Some(
                i128::from_str_radix(number.as_str(), number.radix())
                    .map_or_else(|_| number.to_string(), |number| number.to_string()),
            ),
            DeValue::Float(number) => Some(number.to_string()),
            DeValue::Boolean(truth) => Some(truth.to_string()),
            DeValue::Datetime(moment) => Some(moment.to_string()),
            DeValue::Array(_) | DeValue::Table(_) => None,
        }
    }

    pub fn text(&self) -> Result<&'a str, ConfigError> {
        match self.value {
            DeValue::String(text) => Ok(text),
            _ => Err(self.is_not("text", "write one value in \"quotes\"")),
        }
    }

    /// The entries of a list. A lone value stands for a list of one.
    pub fn items(&self) -> Vec<Value<'a>> {
        match self.value {
            DeValue::Array(items) => {
                items.iter().map(|item| Value::new(self.document, self.key, item)).collect()
            }
            _ => vec![*self],
        }
    }

    /// The value as a table. `example` shows how such a table is written.
    pub fn table(&self, example: &str) -> Result<Table<'a>, ConfigError> {
        match self.value {
            DeValue::Table(entries) => {
                Ok(Table { document: self.document, entries, key: Some(self.key), line: self.line })
            }
            _ => Err(self.is_not("a table", format!("write it as {example}"))),
        }
    }

    pub fn tables(&self, example: &str) -> Result<Vec<Table<'a>>, ConfigError> {
        self.items().iter().map(|item| item.table(example)).collect()
    }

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

    pub fn size(&self) -> Result<u64, ConfigError> {
        let bytes = self.spelling().and_then(|spelling| parse_size(&spelling));
        bytes.ok_or_else(|| self.is_not("a size", "write it like \"500GB\", \"1.5 TiB\" or \"64M\""))
    }

    /// An address and port. Host names other than `localhost` are refused, since loading must never wait
    /// for a resolver.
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

    /// A folder, or a bucket's address.
    pub fn disk(&self, base: &Path) -> Result<PathBuf, ConfigError> {
        match Path::new(self.text()?.trim_start()) {
            address if is_bucket(address) => check_address(address).map_err(|error| error.at(self.line)),
            _ => self.path(base),
        }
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
