//! The log: one line per event, and bounded in rate, in size and in how long it can hold up a caller.

use std::collections::HashMap;
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{OnceLock, mpsc};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};
use std::{env, panic, process, thread};

use log::{Level, LevelFilter, Log, Metadata, Record};
use parking_lot::Mutex;
use systemd_journal_logger::JournalLog;

use crate::text::escape;
use crate::trust::is_trusted;

/// The file is renamed at this size, and one older file is kept.
const MAX_FILE_BYTES: u64 = 1 << 20;
const MAX_LINE_CHARACTERS: usize = 2000;
const MAX_QUEUED_LINES: usize = 1024;
/// Each place in the code may log this many lines at once, enough for a whole cloud of disks.
const BURST_LINES: u32 = 40;
/// After a burst, each place in the code may log one line in this time.
const REFILL: Duration = Duration::from_secs(30);

pub enum Sink {
    Stderr,
    Journal,
    File(PathBuf),
}

pub fn file_in(state_dir: &Path) -> PathBuf {
    state_dir.join("daemon.log")
}

enum Message {
    Line(Level, String),
    Switch(Sink),
    Flush(mpsc::Sender<()>),
}

struct Logger {
    queue: mpsc::SyncSender<Message>,
    /// The level that `STRATUSFS_LOG` names. At a level beyond the usual one, the rate is not limited.
    chosen_level: Option<LevelFilter>,
    sites: Mutex<HashMap<Site, Allowance>>,
}

type Site = (Option<&'static str>, Option<u32>);

static LOGGER: OnceLock<Logger> = OnceLock::new();
static NAMES_NO_FILES: AtomicBool = AtomicBool::new(false);

/// For an encrypted pool, since the log is not encrypted.
pub(super) fn name_no_files() {
    NAMES_NO_FILES.store(true, SeqCst);
}

pub(super) fn may_name_files() -> bool {
    !NAMES_NO_FILES.load(SeqCst)
}

/// For a pool that is being encrypted, whose log may name files from before.
pub(super) fn delete_files_in(state_dir: &Path) {
    let file = file_in(state_dir);
    let _ = (fs::remove_file(file.with_extension("log.1")), fs::remove_file(file));
}

/// Starts logging errors, and only errors, to standard error: a command reports everything else itself.
/// Also makes any panic end the process, since a pool with one thread dead would hang or stop committing
/// unnoticed.
pub fn start() {
    let (queue, messages) = mpsc::sync_channel(MAX_QUEUED_LINES);
    let chosen_level = env::var("STRATUSFS_LOG").ok().and_then(|level| level.parse().ok());
    let _ = thread::Builder::new().name("log".into()).spawn(move || write_all(&messages));
    let _ = log::set_logger(LOGGER.get_or_init(|| Logger { queue, chosen_level, sites: Mutex::default() }));
    log::set_max_level(chosen_level.unwrap_or(LevelFilter::Error));
    panic::set_hook(Box::new(|panic| {
        let thread = thread::current();
        log::error!(
            "stopping because of a bug: thread {} {panic}",
            thread.name().unwrap_or("without a name")
        );
        let backtrace = std::backtrace::Backtrace::capture();
        log::logger().flush();
        if backtrace.status() == std::backtrace::BacktraceStatus::Captured {
            let _ = writeln!(io::stderr(), "{backtrace}");
        }
        process::abort();
    }));
}

pub(super) fn start_for_daemon(sink: Sink) {
    if let Some(logger) = LOGGER.get() {
        let _ = logger.queue.send(Message::Switch(sink));
        log::set_max_level(logger.chosen_level.unwrap_or(LevelFilter::Info));
    }
}

impl Logger {
    fn is_verbose(&self) -> bool {
        self.chosen_level > Some(LevelFilter::Info)
    }
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        // The HTTP library would tell signed addresses, which hold credentials.
        if metadata.target().starts_with("ureq") {
            return false;
        }
        // The libraries narrate routine work, some of it as warnings.
        // That of FUSE names files in doing so.
        metadata.target().starts_with("stratusfs")
            || may_name_files() && (metadata.level() == Level::Error || self.is_verbose())
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let (site, now) = ((record.file_static(), record.line()), Instant::now());
        let admitted = self.sites.lock().entry(site).or_insert_with(|| Allowance::new(now)).admit(now);
        let line = match admitted {
            None if !self.is_verbose() => return,
            Some(dropped @ 1..) if !self.is_verbose() => {
                format!("{} (and {dropped} like it, not logged)", record.args())
            }
            _ => record.args().to_string(),
        };
        let _ = self.queue.try_send(Message::Line(record.level(), one_line(&line)));
    }

    fn flush(&self) {
        let (done, flushed) = mpsc::channel();
        if self.queue.try_send(Message::Flush(done)).is_ok() {
            let _ = flushed.recv_timeout(Duration::from_secs(1));
        }
    }
}

/// How many lines one place in the code may still log: a token bucket.
struct Allowance {
    lines: u32,
    refilled: Instant,
    dropped: u64,
}

impl Allowance {
    fn new(now: Instant) -> Self {
        Self { lines: BURST_LINES, refilled: now, dropped: 0 }
    }

    /// Returns None if no line may be logged now, and else how many were dropped since the last one.
    fn admit(&mut self, now: Instant) -> Option<u64> {
        let earned = now.duration_since(self.refilled).as_secs() / REFILL.as_secs();
        if earned > 0 {
            self.lines = (u64::from(self.lines) + earned).min(BURST_LINES.into()) as u32;
            self.refilled = now;
        }
        if self.lines == 0 {
            self.dropped += 1;
            return None;
        }
        self.lines -= 1;
        Some(std::mem::take(&mut self.dropped))
    }
}

/// Makes a message safe to log as one line. Our own messages are escaped already, so backslashes stay as
/// they are.
fn one_line(text: &str) -> String {
    let text: String = text.chars().take(MAX_LINE_CHARACTERS).collect();
    let parts: Vec<String> =
        text.replace('\n', " ").split('\\').map(|part| escape(part.as_bytes())).collect();
    parts.join("\\")
}

fn write_all(messages: &mpsc::Receiver<Message>) {
    let (mut file, mut journal) = (None, None);
    for message in messages {
        match message {
            Message::Switch(Sink::Stderr) => {}
            Message::Switch(Sink::File(path)) => file = Some(path),
            Message::Switch(Sink::Journal) => journal = JournalLog::new().ok(),
            Message::Flush(done) => drop(done),
            Message::Line(level, line) => {
                // There is nowhere to report a failure to log.
                let _ = match (&journal, &file) {
                    (Some(journal), _) => journal
                        .journal_send(&Record::builder().level(level).args(format_args!("{line}")).build()),
                    (_, Some(path)) => {
                        let time = humantime::format_rfc3339_seconds(SystemTime::now().max(UNIX_EPOCH));
                        append(path, &format!("{time} {}: {line}\n", word(level)))
                    }
                    _ => writeln!(io::stderr(), "{}: {line}", word(level)),
                };
            }
        }
    }
}

fn word(level: Level) -> String {
    if level == Level::Warn { "warning".into() } else { level.as_str().to_lowercase() }
}

/// Opens the file for each line, so that it can be deleted or rotated by anyone.
fn append(path: &Path, line: &str) -> io::Result<()> {
    if fs::metadata(path).is_ok_and(|file| file.len() >= MAX_FILE_BYTES) {
        fs::rename(path, path.with_extension("log.1"))?;
    }
    let mut options = OpenOptions::new();
    // Somebody else may have got to the name first, with a link, a FIFO or a file that they can read.
    options.append(true).create(true).mode(0o600).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    let (mut file, folder) = (options.open(path)?, path.parent().unwrap_or(path));
    let owner = file.metadata()?.uid();
    if !is_trusted(owner) && owner != folder.metadata()?.uid() {
        return Err(io::ErrorKind::PermissionDenied.into());
    }
    file.write_all(line.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_off_and_counted() {
        let start = Instant::now();
        let mut allowance = Allowance::new(start);
        assert_eq!((0..1000).filter_map(|_| allowance.admit(start)).count(), BURST_LINES as usize);
        assert_eq!(allowance.admit(start + REFILL), Some(1000 - u64::from(BURST_LINES)));
        assert_eq!(allowance.admit(start + REFILL), None);
    }

    #[test]
    fn a_message_is_one_line_and_is_not_escaped_twice() {
        assert_eq!(one_line("a\nb\x1b[2J c\\x0a"), "a b\\x1b[2J c\\x0a");
    }

    #[test]
    fn the_file_stays_bounded() {
        let folder = tempfile::tempdir().unwrap();
        let line = "x".repeat(100_000);
        (0..50).for_each(|_| append(&file_in(folder.path()), &line).unwrap());
        let sizes: Vec<u64> = fs::read_dir(folder.path())
            .unwrap()
            .map(|file| file.unwrap().metadata().unwrap().len())
            .collect();
        assert_eq!(sizes.len(), 2);
        assert!(sizes.iter().all(|&size| size < MAX_FILE_BYTES + 100_000), "{sizes:?}");
    }
}
