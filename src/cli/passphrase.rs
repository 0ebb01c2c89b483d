//! Getting a key from the user: with `--key-file`, on the terminal, or through systemd.

use std::env;
use std::error::Error;
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use zeroize::Zeroizing;

use super::output;
use super::pool::absolute;
use crate::config::Config;
use crate::crypt::Key;
use crate::pool::{self, keys};
use crate::text::escape;

/// Reads a key file that the command line names. `-` is the standard input.
pub fn read_file(file: &Path) -> Result<Arc<Key>, String> {
    if file != Path::new("-") {
        return keys::read_file(file)
            .inspect(|_| keys::exposure_of(file).into_iter().for_each(output::warning));
    }
    // The standard library's own buffer for this input is never wiped.
    let read = io::stdin().as_fd().try_clone_to_owned().and_then(|input| Key::read(&mut File::from(input)));
    read.map(Arc::new).map_err(|error| format!("the key on the standard input cannot be used: {error}"))
}

/// Acts on `--key-file`.
pub fn use_file(file: &Path) -> Result<(), String> {
    let is_lasting = file != Path::new("-") && file.is_file();
    read_file(file).map(|key| keys::give(key, is_lasting.then(|| absolute(file))))
}

/// None if there is no terminal. The input may be a stream, as for `receive`.
pub fn ask_on_terminal(question: &str) -> Option<Result<Key, String>> {
    let ask = || Key::new(Zeroizing::new(rpassword::prompt_password(format!("{question} "))?).as_bytes());
    (io::stdin().is_terminal() || io::stderr().is_terminal())
        .then(|| ask().map_err(|error| format!("nothing was changed, since there is no passphrase: {error}")))
}

/// For `mount`, which systemd may have started at boot, from the service or from `/etc/fstab`.
pub fn ask_on_terminal_or_through_systemd(question: &str) -> Option<Result<Key, String>> {
    let is_in_unit = ["NOTIFY_SOCKET", "INVOCATION_ID"].iter().any(|name| env::var_os(name).is_some());
    ask_on_terminal(question).or_else(|| {
        is_in_unit.then(|| {
            ask_through_systemd(question).map_err(|error| {
                format!("the pool's key is missing, since systemd-ask-password gave none: {error}; set `key_file`, or mount again")
            })
        })
    })
}

fn ask_through_systemd(question: &str) -> io::Result<Key> {
    let mut command = Command::new("systemd-ask-password");
    command.args(["--icon=drive-harddisk", "--id=stratusfs"]);
    // The service has a time limit of its own, which is long enough for somebody to come to the machine.
    command.args(env::var_os("NOTIFY_SOCKET").map(|_| "--timeout=0"));
    let mut child = command
        .arg(question)
        .env_remove("NOTIFY_SOCKET")
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()?;
    let key =
        child.stdout.take().map_or(Err(io::ErrorKind::BrokenPipe.into()), |mut pipe| Key::read(&mut pipe));
    match child.wait()? {
        status if status.success() => key,
        status => Err(io::Error::other(status.to_string())),
    }
}

pub fn warn_if_short(key: &Key) {
    if key.is_short() {
        output::warning("that passphrase is short, and whoever has a disk can try any number of guesses");
    }
}

/// Asks twice, since a slip of the finger would lose the pool. None if there is no terminal.
pub fn ask_for_new(config: &Config) -> Option<Result<Arc<Key>, String>> {
    let first = ask_on_terminal(&format!("New passphrase for the pool {}:", escape(config.name.as_bytes())))?;
    Some(first.and_then(|first| match ask_on_terminal("The same again:").transpose()? {
        Some(second) if second.bytes() == first.bytes() => Ok(Arc::new(first)),
        _ => Err("nothing was changed: the two passphrases differ".into()),
    }))
}

/// The first key of a pool that is to be encrypted. It is also the key that this process uses from now on.
pub fn first_key(config: &Config) -> Result<Arc<Key>, Box<dyn Error>> {
    if keys::file_for(config).is_none()
        && keys::given().is_none()
        && let Some(new) = ask_for_new(config)
    {
        keys::give(new?, None);
    }
    let key = keys::first_key(config)?;
    warn_if_short(&key);
    Ok(key)
}

/// For a command with no configuration, which learns only from the disks that it needs a passphrase.
pub fn asking_if_locked<T>(attempt: impl Fn() -> pool::Result<T>) -> Result<T, Box<dyn Error>> {
    match attempt() {
        Err(pool::Error::Locked(_))
            if keys::given().is_none()
                && let Some(key) = ask_on_terminal("Passphrase for the pool:") =>
        {
            keys::give(Arc::new(key?), None);
            Ok(attempt()?)
        }
        outcome => Ok(outcome?),
    }
}
