//! `stratusfs key`.

use std::error::Error;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use super::exit::{self, Outcome};
use super::pool::{self, PoolArg, absolute, shell_word};
use super::{confirm, output, passphrase, table};
use crate::config::Config;
use crate::crypt::Key;
use crate::daemon::keys::Keys;
use crate::daemon::request::Job;
use crate::jobs::keys::{KeyChange, KeyReport};
use crate::meta::journal::survey::KeySource;
use crate::pool::keys::{self, Holder, LOST_KEY};
use crate::text::escape_path;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Write a random key to a new file that only its owner can read
    Generate { file: PathBuf },
    /// List a pool's keys
    List {
        #[command(flatten)]
        pool: PoolArg,
        /// Print the keys as a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Give a pool one more key
    Add {
        #[command(flatten)]
        pool: PoolArg,
        /// The file with the new key, or - for the standard input [default: ask for a passphrase]
        file: Option<PathBuf>,
    },
    /// Take a key from a pool
    Remove {
        #[command(flatten)]
        pool: PoolArg,
        /// The key's number in `key list`, or a file that has the key
        key: PathBuf,
        /// Do not ask
        #[arg(short, long)]
        yes: bool,
    },
    /// Replace the master key, so that removed keys cannot read what is written from now on
    Rotate {
        #[command(flatten)]
        pool: PoolArg,
        /// Another key that is to stay; repeat for each. The key in use always stays
        #[arg(long, value_name = "FILE")]
        keep: Vec<PathBuf>,
        /// Ask for another passphrase that is to stay; repeat for each
        #[arg(long, action = clap::ArgAction::Count)]
        keep_passphrase: u8,
        /// Do not ask before dropping the other keys
        #[arg(short, long)]
        yes: bool,
    },
}

pub fn run(args: Args) -> Outcome {
    match args.command {
        Command::Generate { file } => generate(&file),
        Command::List { pool, json } => list(&pool.load()?, json),
        Command::Add { pool, file } => add(&pool.load()?, file.as_deref()),
        Command::Remove { pool, key, yes } => remove(&pool.load()?, &key, yes),
        Command::Rotate { pool, keep, keep_passphrase, yes } => {
            rotate(&pool.load()?, &keep, keep_passphrase, yes)
        }
    }
    .map(|()| exit::SUCCESS)
}

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn generate(path: &Path) -> Result<()> {
    let (key, path) = (Key::generate()?, absolute(path));
    let write = || {
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
        let written =
            file.write_all(key.bytes()).and_then(|()| file.write_all(b"\n")).and_then(|()| file.sync_all());
        written.inspect_err(|_| drop(std::fs::remove_file(&path)))?;
        // A pool may rest on this key at once, so its name must outlive a power cut too.
        File::open(path.parent().unwrap_or(&path))?.sync_all()
    };
    let shown = escape_path(&path);
    write().map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => {
            format!("{shown} exists, and may be some pool's only key; name a new file")
        }
        _ => format!("cannot write {shown}: {error}; choose a folder that exists, and that you may write to"),
    })?;
    output::line(format!("Wrote a new key to {shown}."));
    keys::exposure_of(&path).into_iter().for_each(output::warning);
    output::warning(LOST_KEY);
    Ok(())
}

fn look(config: &Config, keys: &[Arc<Key>]) -> Result<KeyReport> {
    Ok(pool::run(config, "Looking", Job::Keys { change: None, keys: Keys::new(keys.to_vec()) })?)
}

fn change(config: &Config, change: KeyChange, keys: Vec<Arc<Key>>) -> Result<KeyReport> {
    let report: KeyReport =
        pool::run(config, "Changing", Job::Keys { change: Some(change), keys: Keys::new(keys) })?;
    report.warnings.iter().for_each(output::warning);
    Ok(report)
}

/// The key that the next mount will use, if it is in a file that can be read now.
fn configured_key(config: &Config) -> Option<Arc<Key>> {
    keys::read_file(&keys::file_for(config)?).ok()
}

/// A key that the pool has, which every change needs.
fn key_in_use(config: &Config) -> Result<Arc<Key>> {
    if config.encryption.is_none() {
        let file = escape_path(&config.file);
        return Err(format!("{file} has no [encryption]; add that, and run `stratusfs apply`").into());
    }
    Ok(Holder::of(Some(config)).key()?)
}

fn list(config: &Config, json: bool) -> Result<()> {
    let report = look(config, configured_key(config).as_slice())?;
    if json {
        return Ok(output::json(&report.keys)?);
    }
    let mut rows = vec![["Key", "Kind", "Added", "File"].map(String::from).into()];
    for key in &report.keys {
        let time =
            humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(key.added.min(1 << 37)));
        let file = keys::file_for(config).filter(|_| report.numbers.contains(&Some(key.number)));
        let file = file.map_or("-".into(), |file| escape_path(&file));
        rows.push(vec![key.number.to_string(), key.kind.clone(), time.to_string(), file]);
    }
    table::print("", &rows);
    Ok(())
}

fn add(config: &Config, file: Option<&Path>) -> Result<()> {
    let own = key_in_use(config)?;
    let new = file.map(passphrase::read_file).or_else(|| passphrase::ask_for_new(config));
    let new =
        new.ok_or("there is no terminal to ask for a passphrase on; name a file that has the new key")??;
    passphrase::warn_if_short(&new);
    let report = change(config, KeyChange::Add, vec![own, new])?;
    output::line(format!("Added key {}.", report.keys.last().map_or(0, |key| key.number)));
    Ok(())
}

fn remove(config: &Config, key: &Path, yes: bool) -> Result<()> {
    let own = key_in_use(config)?;
    let number = match key.to_str().and_then(|digits| digits.parse().ok()) {
        Some(number) => number,
        None => look(config, &[passphrase::read_file(key)?])?.numbers.pop().flatten().ok_or_else(|| {
            format!(
                "{} has none of the pool's keys; `stratusfs key list` shows their numbers",
                escape_path(key)
            )
        })?,
    };
    let before = look(config, configured_key(config).as_slice())?;
    let is_one_of_several = before.keys.len() > 1 && before.keys.iter().any(|key| key.number == number);
    if is_one_of_several && before.numbers.contains(&Some(number)) {
        let file = escape_path(&config.file);
        return Err(format!(
            "nothing was changed: mounts use key {number}; name another `key_file` in {file} first"
        )
        .into());
    }
    // Otherwise the pool refuses, and says why.
    if is_one_of_several {
        confirm::ask(&format!("Remove key {number} for good?"), yes)?;
    }
    change(config, KeyChange::Remove(number), vec![own])?;
    let file = shell_word(&config.file.to_string_lossy());
    output::line(format!(
        "Removed key {number}. If somebody else may have it, also run: stratusfs key rotate {file}"
    ));
    Ok(())
}

fn rotate(config: &Config, files: &[PathBuf], passphrases: u8, yes: bool) -> Result<()> {
    let mut kept = vec![key_in_use(config)?];
    for file in files {
        kept.push(passphrase::read_file(file)?);
    }
    for _ in 0..passphrases {
        let asked = passphrase::ask_on_terminal("A passphrase that is to stay:");
        kept.push(Arc::new(
            asked.ok_or("there is no terminal to ask on; give the passphrase with --keep FILE")??,
        ));
    }
    let named = kept.len();
    kept.extend(configured_key(config));
    let before = look(config, &kept)?;
    if before.numbers.iter().take(named).any(Option::is_none) {
        return Err("nothing was changed: wrong key: one of those that are to stay is not the pool's".into());
    }
    let dropped = before.keys.iter().filter(|key| !before.numbers.contains(&Some(key.number)));
    let dropped: Vec<_> = dropped.map(|key| key.number.to_string()).collect();
    if !dropped.is_empty() {
        output::note(format!(
            "Only keys that are at hand can wrap the new master key, so these will be dropped: {}.\n\
             To keep them, name them with --keep or --keep-passphrase.",
            dropped.join(", ")
        ));
        confirm::ask("Drop them?", yes)?;
    }
    let left = output::count(change(config, KeyChange::Rotate, kept)?.keys.len() as u64, "key");
    output::line(format!("The pool has a new master key, and {left}. No data was rewritten."));
    Ok(())
}
