//! The address of a disk that is a bucket: `s3://BUCKET/PREFIX`. It goes wherever a disk's path does.

use std::path::{Path, PathBuf};

use super::error::{ConfigError, quoted};

const SCHEME: &str = "s3://";
/// S3 allows 1,024 bytes in a key, and the pool's own names go below the prefix.
const MAX_PREFIX_BYTES: usize = 800;
const MAX_NAME_BYTES: usize = 255;

pub fn is_bucket(path: &Path) -> bool {
    let start = path.as_os_str().as_encoded_bytes().get(..SCHEME.len());
    start.is_some_and(|start| start.eq_ignore_ascii_case(SCHEME.as_bytes()))
}

/// The bucket's name and the prefix, which may be empty. None for the path of a folder.
pub fn split_address(path: &Path) -> Option<(&str, &str)> {
    let rest = path.to_str().filter(|_| is_bucket(path))?[SCHEME.len()..].trim_matches('/');
    Some(rest.split_once('/').unwrap_or((rest, "")))
}

/// The address in its one spelling, without doubled or trailing slashes.
pub(super) fn tidy_address(path: &Path) -> PathBuf {
    let Some((bucket, prefix)) = split_address(path) else { return path.to_owned() };
    let parts = [bucket].into_iter().chain(prefix.split('/')).filter(|part| !part.is_empty());
    format!("{SCHEME}{}", Vec::from_iter(parts).join("/")).into()
}

/// Whether this could be the name of a bucket, a host or a region.
pub(super) fn is_plain_name(name: &str) -> bool {
    name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.len() <= MAX_NAME_BYTES
        && name.chars().all(|letter| letter.is_ascii_alphanumeric() || "._-".contains(letter))
}

/// Refuses an address that would not name the same objects on every server.
pub fn check_address(path: &Path) -> Result<PathBuf, ConfigError> {
    let refuse = |fault: &str, remedy: &str| {
        let shown = quoted(&path.to_string_lossy());
        Err(ConfigError::new(format!("the address {shown} {fault}"), remedy))
    };
    match split_address(path) {
        // What stands before an `@` may be a secret, so it is not repeated.
        Some((bucket, prefix)) if bucket.contains('@') || bucket.contains(':') && prefix.contains('@') => {
            Err(ConfigError::new(
                "an s3:// address must not hold credentials",
                "put them in the `credentials_file`, or in the AWS_ variables",
            ))
        }
        Some((bucket, _)) if !is_plain_name(bucket) => refuse(
            "does not begin with a bucket's name",
            "write it like s3://bucket/tank, and give the server as `endpoint`",
        ),
        Some((_, prefix)) if prefix.contains(char::is_control) || prefix.trim_end() != prefix => {
            refuse("holds a control character, or ends with a space", "remove it")
        }
        Some((_, prefix)) if prefix.split('/').any(|part| part == "." || part == "..") => {
            refuse("has a part that is `.` or `..`", "write the prefix in full")
        }
        Some((_, prefix)) if prefix.len() > MAX_PREFIX_BYTES => {
            refuse(&format!("has a prefix of over {MAX_PREFIX_BYTES} bytes"), "use a shorter one")
        }
        Some(_) => Ok(tidy_address(path)),
        None => refuse("is not UTF-8", "type it again"),
    }
}
