//! A TOML document whose every value knows its key and line.
//!
//! Deriving `Deserialize` would be shorter, but its errors offer no remedy, and which keys are
//! allowed depends on the family of the code.

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::{ConfigError, quoted, suggest};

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
    /// None for the top of the file.
    key: Option<&'a str>,
    pub line: usize,
}

impl<'a> Table<'a> {
    /// In the order of the file.
    pub fn values(&self) -> Vec<Value<'a>> {
        let mut entries: Vec<_> = self.entries.iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        entries.into_iter().map(|(key, value)| Value::new(self.document, key.get_ref(), value)).collect()
    }

    pub fn get(&self, key: &'a str) -> Option<Value<'a>> {
        self.entries.get(key).map(|value| Value::new(self.document, key, value))
    }

    /// `example` is a value that the key could have.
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
        let remedy = if self.key.is_some() && super::pool::SETTINGS.contains(&stray.key) {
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

    /// `example` shows how such a table is written.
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
}
