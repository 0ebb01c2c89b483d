//! Users' text and quantities, made safe and readable for terminals, logs and JSON.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// One printable line from any bytes. Backslashes, control characters and invalid UTF-8 become
/// `\\` and `\xNN`, so the original can be recovered (`printf %b` does it).
pub fn escape(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    let hex = |text: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(text, "\\x{byte:02x}");
        }
    };
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            let reorders_text = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if character == '\\' {
                text.push_str("\\\\");
            } else if character.is_control() || reorders_text {
                hex(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                text.push(character);
            }
        }
        hex(&mut text, chunk.invalid());
    }
    text
}

pub fn escape_path(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

/// Text that was escaped before it was stored. It is escaped again only if what came back is not safe.
pub fn printable(stored: &str) -> String {
    stored.split('\\').map(|part| escape(part.as_bytes())).collect::<Vec<_>>().join("\\")
}

/// One word of a command line that can be pasted into a shell.
pub fn shell_word(word: &str) -> String {
    let escaped = escape(word.as_bytes());
    if escaped != word {
        format!("$'{}'", escaped.replace('\'', "\\'"))
    } else if !word.is_empty() && word.chars().all(|c| c.is_alphanumeric() || "/._-+:@,".contains(c)) {
        escaped
    } else {
        format!("'{}'", word.replace('\'', "'\\''"))
    }
}

/// A number with its noun, as in `1 disk` and `2 disks`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// A size in binary units, such as `1.5 GiB`.
pub fn size(bytes: u64) -> String {
    const UNITS: [&str; 6] = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    match bytes.checked_ilog(1024) {
        None | Some(0) => format!("{bytes} B"),
        Some(power) => {
            format!("{:.1} {}", bytes as f64 / 1024f64.powi(power as i32), UNITS[power as usize - 1])
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hostile_names_stay_on_one_line() {
        assert_eq!(escape("é\n\x1b[2J\\".as_bytes()), "é\\x0a\\x1b[2J\\\\");
        assert_eq!(escape(b"a\xff"), "a\\xff");
    }

    #[test]
    fn stored_text_is_not_escaped_twice_and_not_trusted() {
        assert_eq!(printable("a\\x0a\\\\ \x1b"), "a\\x0a\\\\ \\x1b");
    }

    #[test]
    fn a_shell_reads_back_the_word_that_was_quoted() {
        for word in ["/mnt/a1", "", "my pool", "it's $(x) `y`", "a\nb\\'c"] {
            let script = format!("printf %s {}", shell_word(word));
            assert!(!script.contains('\n'));
            let output = std::process::Command::new("bash").args(["-c", &script]).output().unwrap();
            assert_eq!(output.stdout, word.as_bytes());
        }
    }

    #[test]
    fn sizes_take_the_largest_unit() {
        assert_eq!([size(0), size(1536), size(u64::MAX)], ["0 B", "1.5 KiB", "16.0 EiB"]);
    }
}
