//! The keys to a bucket, from a file in the form of `~/.aws/credentials` or from the `AWS_` variables.
//!
//! They are never printed, so no error here repeats anything that the file holds.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use zeroize::Zeroizing;

use super::bucket::variable;
use super::error::{ConfigError, quoted};
use super::source::{MAX_FILE_BYTES, decode, tidy};
use crate::text::escape_path;

#[derive(PartialEq, Eq)]
pub struct Credentials {
    pub key: String,
    pub secret: Zeroizing<String>,
    pub token: Option<String>,
}

/// Reads the credentials as they are now. Nothing is looked for beyond `file` and the variables.
pub fn load_credentials(file: Option<&Path>) -> Result<Credentials, ConfigError> {
    let keys = variable(&["AWS_ACCESS_KEY_ID"]).zip(variable(&["AWS_SECRET_ACCESS_KEY"]));
    if let Some((key, secret)) = keys.filter(|_| file.is_none()) {
        return Ok(Credentials { key, secret: secret.into(), token: variable(&["AWS_SESSION_TOKEN"]) });
    }
    let file =
        file.map(PathBuf::from).or_else(|| variable(&["AWS_SHARED_CREDENTIALS_FILE"]).map(PathBuf::from));
    let file = file.ok_or_else(|| {
        ConfigError::new(
            "there are no credentials for the bucket",
            "name a credentials file, or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
        )
    })?;
    let unfit = |fault: String, remedy: &str| {
        ConfigError::new(format!("the credentials file {} {fault}", escape_path(&file)), remedy)
    };
    let mut bytes = Zeroizing::new(Vec::new());
    File::open(&file)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64).read_to_end(&mut bytes))
        .map_err(|error| unfit(format!("cannot be read: {error}"), "check its path and its owner"))?;
    let text = Zeroizing::new(decode(&bytes).map_err(|_| unfit("is not text".into(), "save it as UTF-8"))?);
    let profile = variable(&["AWS_PROFILE"]).unwrap_or_else(|| "default".into());
    parse(&Zeroizing::new(tidy(&text)), &profile).ok_or_else(|| {
        unfit(
            format!("has no keys in the section {}", quoted(&profile)),
            "write `aws_access_key_id = …` and `aws_secret_access_key = …` there",
        )
    })
}

/// The keys in the section `profile`, or in the only one that the file has.
fn parse(text: &str, profile: &str) -> Option<Credentials> {
    let (mut sections, mut section) = (BTreeMap::<_, BTreeMap<_, _>>::new(), "default");
    for line in text.lines().map(str::trim).filter(|line| !line.starts_with(['#', ';'])) {
        if let Some((name, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            section = name.trim().trim_start_matches("profile ").trim();
        } else if let Some((key, rest)) = line.split_once('=')
            // No key holds a space, so what follows one is a comment.
            && let Some(value) = rest.split_whitespace().next()
        {
            let value = value.trim_matches(['"', '\'']);
            sections.entry(section).or_default().insert(key.trim().to_lowercase(), value);
        }
    }
    let keys = sections.get(profile).or(sections.values().next().filter(|_| sections.len() == 1))?;
    let value = |key: &str| keys.get(key).map(|value| value.to_string());
    let (key, secret) = (value("aws_access_key_id")?, value("aws_secret_access_key")?);
    Some(Credentials { key, secret: secret.into(), token: value("aws_session_token") })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wanted_section_is_read_however_it_was_typed() {
        let keys = "AWS_Access_Key_ID=key # mine\n aws_secret_access_key = \"a/b+c=\"\n";
        let other = "[other]\naws_access_key_id = no\naws_secret_access_key = no\n";
        for text in [
            keys.to_owned(),
            format!("[profile lone]\n{keys}"),
            format!("{other}[ default ]\n; note\n{keys}"),
        ] {
            let found = parse(&text, "default").unwrap();
            assert_eq!((&found.key[..], &found.secret[..], found.token), ("key", "a/b+c=", None));
        }
        assert!(parse(&format!("{other}[second]\n{keys}"), "default").is_none());
    }
}
