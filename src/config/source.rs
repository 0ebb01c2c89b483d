//! Finding a pool's file, and turning its bytes into text however an editor saved them.

use std::collections::BTreeMap;
use std::env;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::error::{ConfigError, closest, quoted};
use crate::text::escape_path;

pub const MAX_FILE_BYTES: usize = 1 << 20;

const SYSTEM_FOLDER: &str = "/etc/stratusfs";

/// An XDG base folder. The specification says to ignore a relative one.
fn xdg_folder(variable: &str, below_home: &str) -> Option<PathBuf> {
    let from_variable = env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    let from_home = || env::home_dir().filter(|home| home.is_absolute()).map(|home| home.join(below_home));
    Some(from_variable.or_else(from_home)?.join("stratusfs"))
}

pub(super) fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// Where pools are looked up by name, in order. New files belong in the first.
pub fn folders() -> Vec<PathBuf> {
    let own = if is_root() { None } else { xdg_folder("XDG_CONFIG_HOME", ".config") };
    own.into_iter().chain([SYSTEM_FOLDER.into()]).collect()
}

/// The files in [`folders`] that a pool's name can stand for, in the order of those names.
pub fn configured() -> Result<Vec<PathBuf>, ConfigError> {
    files_in(&folders())
}

/// A folder that cannot be listed is an error only if no other has a file.
fn files_in(folders: &[PathBuf]) -> Result<Vec<PathBuf>, ConfigError> {
    let (mut by_name, mut failure) = (BTreeMap::new(), None);
    for folder in folders {
        let entries = fs::read_dir(folder).inspect_err(|error| {
            if error.kind() != io::ErrorKind::NotFound {
                let cause = format!("cannot list {}: {error}", escape_path(folder));
                failure = Some(ConfigError::new(cause, "run this as the user who owns the pools"));
            }
        });
        for entry in entries.into_iter().flatten().flatten() {
            let file = entry.file_name().to_string_lossy().into_owned();
            // Editors keep their locks and drafts under hidden names.
            if let Some(name) = file.strip_suffix(".toml").filter(|_| !file.starts_with('.')) {
                by_name.entry(name.to_owned()).or_insert_with(|| entry.path());
            }
        }
    }
    failure.filter(|_| by_name.is_empty()).map_or_else(|| Ok(by_name.into_values().collect()), Err)
}

pub(super) fn default_state_dir(pool: &str) -> Option<PathBuf> {
    let parent =
        if is_root() { "/var/lib/stratusfs".into() } else { xdg_folder("XDG_STATE_HOME", ".local/state")? };
    Some(parent.join(pool))
}

/// The file that `pool` stands for.
///
/// A bare name is tried in `folders` before the working directory, where a pool's name is often
/// that of its mountpoint, which may be hung.
pub(super) fn find(pool: &str, folders: &[PathBuf]) -> Result<PathBuf, ConfigError> {
    if pool.contains('/') {
        return Ok(pool.into());
    }
    let in_folders = |file: &str| folders.iter().map(|folder| folder.join(file)).collect::<Vec<_>>();
    let candidates = if pool.ends_with(".toml") {
        [vec![pool.into()], in_folders(pool)].concat()
    } else {
        let file = format!("{pool}.toml");
        [in_folders(&file), vec![file.into(), pool.into()]].concat()
    };
    // A file that we may not look at is reported as that, unless a later candidate is there.
    let is_forbidden =
        |path: &&PathBuf| fs::metadata(path).is_err_and(|e| e.kind() == io::ErrorKind::PermissionDenied);
    let found = candidates.iter().find(|path| path.is_file());
    found.or_else(|| candidates.iter().find(is_forbidden)).cloned().ok_or_else(|| not_found(pool, folders))
}

fn not_found(pool: &str, folders: &[PathBuf]) -> ConfigError {
    let files = files_in(folders).unwrap_or_default();
    let names: Vec<&str> = files.iter().filter_map(|file| file.file_stem()?.to_str()).collect();
    let searched: Vec<String> = folders.iter().map(|folder| escape_path(folder)).collect();
    ConfigError::new(
        format!("no configuration for {} in {} or the working directory", quoted(pool), searched.join(", ")),
        match closest(pool, &names) {
            Some(name) => format!("did you mean {}?", quoted(name)),
            None => "give the path of its file, or write one with `stratusfs new`".to_owned(),
        },
    )
}

pub(super) fn read_bytes(file: &Path) -> Result<Vec<u8>, ConfigError> {
    let mut bytes = Vec::new();
    File::open(file).and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)).map_err(
        |error| {
            let remedy = match error.kind() {
                io::ErrorKind::NotFound => "check the path, or write the file with `stratusfs new`",
                io::ErrorKind::PermissionDenied => "run this as the user who owns the pool",
                _ => "give the pool's name or the path of its TOML file",
            };
            ConfigError::new(format!("cannot read the configuration: {error}"), remedy)
        },
    )?;
    check_size(bytes.len())?;
    Ok(bytes)
}

pub(super) fn check_size(bytes: usize) -> Result<(), ConfigError> {
    if bytes > MAX_FILE_BYTES {
        return Err(ConfigError::new(
            "the file is over 1 MiB, the limit for a configuration",
            "check that this is the pool's TOML file",
        ));
    }
    Ok(())
}

#[derive(Clone, Copy)]
pub(super) enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
    Utf32Le,
    Utf32Be,
}

impl Encoding {
    /// UTF-16 and UTF-32 are told by their byte-order mark, or else by the zeros around the first
    /// character, which in TOML is ASCII.
    pub fn of(bytes: &[u8]) -> Self {
        match bytes {
            [0xff, 0xfe, 0, 0, ..] | [1..=0x7f, 0, 0, 0, ..] => Self::Utf32Le,
            [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0x7f, ..] => Self::Utf32Be,
            [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Self::Utf16Le,
            [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Self::Utf16Be,
            _ => Self::Utf8,
        }
    }

    pub fn encode(self, text: &str) -> Vec<u8> {
        match self {
            Self::Utf8 => text.into(),
            Self::Utf16Le => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            Self::Utf16Be => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            Self::Utf32Le => text.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
            Self::Utf32Be => text.chars().map(u32::from).flat_map(u32::to_be_bytes).collect(),
        }
    }
}

/// The text, with any byte-order mark. Legacy code pages cannot be told apart, so they are refused: a wrong
/// guess would name another folder.
pub(super) fn decode(bytes: &[u8]) -> Result<String, ConfigError> {
    let characters: Vec<Option<char>> = match Encoding::of(bytes) {
        Encoding::Utf32Le => utf32(bytes, u32::from_le_bytes),
        Encoding::Utf32Be => utf32(bytes, u32::from_be_bytes),
        Encoding::Utf16Le => utf16(bytes, u16::from_le_bytes),
        Encoding::Utf16Be => utf16(bytes, u16::from_be_bytes),
        Encoding::Utf8 => bytes
            .utf8_chunks()
            .flat_map(|chunk| chunk.valid().chars().map(Some).chain(undecodable(chunk.invalid())))
            .collect(),
    };
    let text: String = characters.iter().map_while(|character| *character).collect();
    if characters.contains(&None) {
        let line = tidy(&text).matches('\n').count() + 1;
        return Err(ConfigError::new("this is not UTF-8 or UTF-16 text", "save the file as UTF-8").at(line));
    }
    Ok(text)
}

fn undecodable(bytes: &[u8]) -> Option<Option<char>> {
    (!bytes.is_empty()).then_some(None)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Vec<Option<char>> {
    let (units, rest) = bytes.as_chunks();
    char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok).chain(undecodable(rest)).collect()
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Vec<Option<char>> {
    let (units, rest) = bytes.as_chunks();
    units.iter().copied().map(unit).map(char::from_u32).chain(undecodable(rest)).collect()
}

/// Drops byte-order marks and DOS's end-of-file mark, and makes every line end `\n`.
pub(super) fn tidy(text: &str) -> String {
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a');
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_looked_up_in_each_folder_in_turn() {
        let root = tempfile::tempdir().unwrap();
        let folders = [root.path().join("own"), root.path().join("system")];
        for (folder, file) in [(0, "tank.toml"), (1, "tank.toml"), (1, "vault.toml")] {
            fs::create_dir_all(&folders[folder]).unwrap();
            fs::write(folders[folder].join(file), "").unwrap();
        }
        fs::write(folders[0].join(".#tank.toml"), "").unwrap();
        assert_eq!(files_in(&folders), Ok(vec![folders[0].join("tank.toml"), folders[1].join("vault.toml")]));
        assert_eq!(find("tank", &folders), Ok(folders[0].join("tank.toml")));
        assert_eq!(find("vault", &folders), Ok(folders[1].join("vault.toml")));
        assert_eq!(find("vault.toml", &folders), Ok(folders[1].join("vault.toml")));
        assert_eq!(find("./tank", &folders), Ok("./tank".into()));
        assert_eq!(find("valut", &folders).unwrap_err().remedy, "did you mean `vault`?");
        assert!(find("other", &folders).unwrap_err().remedy.contains("stratusfs new"));
    }
}
