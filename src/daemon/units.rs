//! The systemd generator: orders each pool against the mounts that it lives on.
//!
//! At shutdown a pool must stop before its drives are unmounted, and drives marked `nofail` are
//! ordered against nothing. `After=` on the service would do it, but would also hold the pool up at
//! boot for as long as a drive is late. So the ordering is put on `stratusfs-drives@`, an empty unit
//! that the service starts out of turn, and that at shutdown stops between the two.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use super::{Result, cannot, mounts, within};
use crate::config::{self, Config};
use crate::text::escape_path;

const MAX_UNIT_NAME_BYTES: usize = 255;

/// Writes drop-ins below `output` for every pool in the configuration folder.
pub fn generate(output: &Path) -> Result<()> {
    let files = config::folders().into_iter().flat_map(|folder| fs::read_dir(folder).into_iter().flatten());
    for file in files.flatten().map(|entry| entry.path()) {
        let Some(pool) = file.file_name().and_then(|name| name.to_str()?.strip_suffix(".toml")) else {
            continue;
        };
        // The service reports a broken file when it starts.
        let Ok(config) = config::load(&file.to_string_lossy()) else { continue };
        write_drop_ins(output, pool, &config).map_err(cannot(format!("write to {}", escape_path(output))))?;
    }
    Ok(())
}

fn write_drop_ins(output: &Path, pool: &str, config: &Config) -> io::Result<()> {
    let disks = config.disks().filter(|disk| !config::is_bucket(disk)).cloned().collect();
    let key_file = config.encryption.as_ref().and_then(|encryption| encryption.key_file.as_deref()?.parent());
    let needed = [Some(&*config.state_dir), config.mountpoint.parent(), key_file]
        .into_iter()
        .flatten()
        .map(Into::into);
    let units = [("stratusfs-drives", mount_units(disks)), ("stratusfs", mount_units(needed.collect()))];
    // The owner may write a dash in the instance's name as it is, or as `systemd-escape` does.
    let escaped = escape_name(pool.as_bytes());
    for instance in BTreeSet::from([escaped.replace("\\x2d", "-"), escaped]) {
        for (unit, mounts) in &units {
            let folder = output.join(format!("{unit}@{instance}.service.d"));
            fs::create_dir_all(&folder)?;
            let order: String = mounts.iter().map(|mount| format!("After={mount}\n")).collect();
            fs::write(
                folder.join("mounts.conf"),
                format!("# Written by stratusfs-generator.\n[Unit]\n{order}"),
            )?;
        }
    }
    Ok(())
}

/// The units that would mount these paths or a folder above them. Naming one that does not exist is harmless.
fn mount_units(mut paths: Vec<PathBuf>) -> BTreeSet<String> {
    let written = paths.clone();
    let real = within(Duration::from_secs(1), move || {
        Vec::from_iter(written.iter().map(|path| mounts::real_path(path)))
    });
    paths.extend(real.into_iter().flatten());
    let folders =
        paths.iter().flat_map(|path| path.ancestors()).filter_map(|path| path.strip_prefix("/").ok());
    folders
        .filter(|folder| !folder.as_os_str().is_empty())
        .map(|folder| escape_name(folder.as_os_str().as_bytes()) + ".mount")
        .filter(|unit| unit.len() <= MAX_UNIT_NAME_BYTES)
        .collect()
}

/// Escapes a name for use in a unit's name, as `systemd-escape` does.
fn escape_name(name: &[u8]) -> String {
    let escape = |(index, &byte): (usize, &u8)| match byte {
        b'/' => "-".to_owned(),
        b'.' if index > 0 => ".".to_owned(),
        b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' | b':' | b'_' => char::from(byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    };
    name.iter().enumerate().map(escape).collect()
}

/// The pool that a unit's instance names. Unlike systemd's `%I`, this leaves dashes alone.
pub fn unescape_instance(instance: &str) -> Option<String> {
    let mut parts = instance.split("\\x");
    let mut bytes = parts.next()?.as_bytes().to_vec();
    for part in parts {
        let (digits, rest) = part.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(digits, 16).ok()?);
        bytes.extend(rest.as_bytes());
    }
    String::from_utf8(bytes).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_become_unit_names_that_cannot_break_out_of_a_line() {
        let units = mount_units(vec!["/no-such/é %i\n/.d".into()]);
        let expected = [
            r"no\x2dsuch-\xc3\xa9\x20\x25i\x0a-.d.mount",
            r"no\x2dsuch-\xc3\xa9\x20\x25i\x0a.mount",
            r"no\x2dsuch.mount",
        ];
        assert_eq!(Vec::from_iter(units), expected);
    }

    #[test]
    fn an_instance_names_its_pool_escaped_or_not() {
        assert_eq!(unescape_instance("my-pool").as_deref(), Some("my-pool"));
        assert_eq!(unescape_instance(&escape_name("my-café".as_bytes())).as_deref(), Some("my-café"));
        assert_eq!(unescape_instance(r"a\xz"), None);
    }
}
