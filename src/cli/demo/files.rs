//! The demo's files: choosing them, copying them in, and checking what comes back.

use std::error::Error;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use crate::cli::progress::Bar;
use crate::jobs::progress::Progress;
use crate::text::escape_path;

const SAMPLE_FOLDER: &str = "/usr/share/doc";
const SAMPLE_ITEMS: usize = 1500;
const SAMPLE_FILE_BYTES: u64 = 256 << 10;

enum Kind {
    Folder,
    Link(PathBuf),
    File { from: PathBuf, bytes: u64 },
}

pub struct Source {
    pub origin: String,
    /// What to copy, each with its path in the pool. A folder comes before what is in it.
    items: Vec<(PathBuf, Kind)>,
    unlisted: u64,
}

enum Expected {
    Folder,
    Link(PathBuf),
    File(blake3::Hash),
}

pub struct Copy {
    items: Vec<(PathBuf, Expected)>,
    pub bytes: u64,
    pub skipped: u64,
}

impl Source {
    pub fn folder(root: &Path) -> Result<Self, String> {
        let origin = escape_path(root);
        fs::read_dir(root)
            .map_err(|error| format!("cannot list {origin}: {error}; give a folder to copy"))?;
        let source = Self::list(root, usize::MAX);
        if source.bytes() == 0 {
            return Err(format!(
                "{origin} holds no data to read back; give another folder, or none for samples"
            ));
        }
        Ok(source)
    }

    /// Chooses small real files, if this machine has them, and one large file that every machine has.
    pub fn samples() -> Self {
        let mut source = Self::list(Path::new(SAMPLE_FOLDER), SAMPLE_ITEMS);
        source
            .items
            .retain(|(_, kind)| !matches!(kind, Kind::File { bytes, .. } if *bytes > SAMPLE_FILE_BYTES));
        source.origin =
            if source.items.is_empty() { "" } else { "the machine's documentation and " }.to_owned();
        source.origin += "this program";
        let from = PathBuf::from("/proc/self/exe");
        let bytes = fs::metadata(&from).map_or(0, |file| file.len());
        source.items.push(("stratusfs.bin".into(), Kind::File { from, bytes }));
        source
    }

    fn list(root: &Path, limit: usize) -> Self {
        let mut source = Self { origin: escape_path(root), items: Vec::new(), unlisted: 0 };
        let mut folders = vec![PathBuf::new()];
        while let Some(folder) = folders.pop().filter(|_| source.items.len() < limit) {
            let entries = fs::read_dir(root.join(&folder)).inspect_err(|_| source.unlisted += 1);
            for entry in entries.into_iter().flatten().flatten() {
                let path = folder.join(entry.file_name());
                let kind = entry.metadata().ok().and_then(|metadata| match metadata.file_type() {
                    kind if kind.is_dir() => Some(Kind::Folder),
                    kind if kind.is_file() => Some(Kind::File { from: entry.path(), bytes: metadata.len() }),
                    _ => fs::read_link(entry.path()).ok().map(Kind::Link),
                });
                if matches!(kind, Some(Kind::Folder)) {
                    folders.push(path.clone());
                }
                source.unlisted += u64::from(kind.is_none());
                source.items.extend(kind.map(|kind| (path, kind)));
            }
        }
        source
    }

    pub fn bytes(&self) -> u64 {
        self.items.iter().map(|(_, kind)| if let Kind::File { bytes, .. } = kind { *bytes } else { 0 }).sum()
    }

    pub fn copy_to(&self, root: &Path, bar: &Bar, interrupt: &Progress) -> Result<Copy, Box<dyn Error>> {
        let mut pump = Pump::new(self.bytes(), bar, interrupt);
        let mut copy = Copy { items: Vec::new(), bytes: 0, skipped: self.unlisted };
        for (path, kind) in &self.items {
            let to = root.join(path);
            let made = match kind {
                Kind::Folder => fs::create_dir(to).map(|()| Expected::Folder),
                Kind::Link(target) => {
                    std::os::unix::fs::symlink(target, to).map(|()| Expected::Link(target.clone()))
                }
                Kind::File { from, bytes } => {
                    let Ok(from) = File::open(from) else {
                        copy.skipped += 1;
                        continue;
                    };
                    File::create_new(to).and_then(|to| pump.run(from.take(*bytes), to)).map(Expected::File)
                }
            };
            let made = made.map_err(|error| format!("cannot copy {}: {error}", escape_path(path)))?;
            copy.items.push((path.clone(), made));
        }
        Ok(Copy { bytes: pump.done_bytes, ..copy })
    }
}

impl Copy {
    pub fn files(&self) -> usize {
        self.items.iter().filter(|(_, expected)| matches!(expected, Expected::File(_))).count()
    }

    pub fn verify(&self, root: &Path, bar: &Bar, interrupt: &Progress) -> Result<(), Box<dyn Error>> {
        let mut pump = Pump::new(self.bytes, bar, interrupt);
        for (path, expected) in &self.items {
            let found = root.join(path);
            let matches = match expected {
                Expected::Folder => fs::symlink_metadata(found).map(|found| found.is_dir()),
                Expected::Link(target) => fs::read_link(found).map(|found| found == *target),
                Expected::File(hash) => {
                    File::open(found).and_then(|file| pump.run(file, io::sink())).map(|found| found == *hash)
                }
            };
            if !matches.map_err(|error| format!("cannot read {} back: {error}", escape_path(path)))? {
                return Err(format!(
                    "{} came back different, which is a bug in stratusfs",
                    escape_path(path)
                )
                .into());
            }
        }
        Ok(())
    }
}

/// Moves bytes while hashing them, showing progress and watching for Ctrl-C.
struct Pump<'a> {
    buffer: Vec<u8>,
    done_bytes: u64,
    total_bytes: u64,
    bar: &'a Bar,
    interrupt: &'a Progress,
}

impl<'a> Pump<'a> {
    fn new(total_bytes: u64, bar: &'a Bar, interrupt: &'a Progress) -> Self {
        Self { buffer: vec![0; 1 << 20], done_bytes: 0, total_bytes, bar, interrupt }
    }

    fn run(&mut self, mut from: impl Read, mut to: impl Write) -> io::Result<blake3::Hash> {
        let mut hasher = blake3::Hasher::new();
        while !self.interrupt.is_cancelled() {
            let length = from.read(&mut self.buffer)?;
            if length == 0 {
                return Ok(hasher.finalize());
            }
            hasher.update(&self.buffer[..length]);
            to.write_all(&self.buffer[..length])?;
            self.done_bytes += length as u64;
            self.bar.show(self.done_bytes, self.total_bytes);
        }
        Err(io::Error::other("interrupted"))
    }
}
