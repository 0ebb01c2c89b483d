//! Copying the files out of a pool's disks, with no mount, configuration or state directory.
//!
//! The names come from disks that may be anyone's. So everything is created anew, below a descriptor
//! of its parent, under a name that is a single component, and no link is ever followed.

mod access;

use std::collections::HashMap;
use std::fs::{DirBuilder, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::{self as sys, AtFlags, FileType, Mode, OFlags, ResolveFlags};

use self::access::Kept;
use super::damaged::merge;
use super::progress::Progress;
use super::report::{DamagedRange, ExtractReport};
use crate::config::BucketOptions;
use crate::disk::{Buffer, Machine, NetworkedMachine, is_out_of_room};
use crate::fs::{Errno, Filesystem, Node, Seek};
use crate::meta::Meta;
use crate::meta::records::{Ino, ROOT};
use crate::meta::snapshots::Snapshot;
use crate::pool::load_for_rescue;
use crate::pool::{Error, Result};
use crate::store::{Store, Streak};
use crate::text::{escape, escape_path};

const DISK_TIMEOUT: Duration = Duration::from_secs(30);
const PIECE_BYTES: u64 = 1 << 20;
const WINDOW_BYTES: u64 = 16 << 20;
const FOLDER: OFlags = OFlags::DIRECTORY.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

/// The disks to copy from, and the machine that reaches them.
pub struct Source<'a> {
    pub machine: Arc<dyn Machine>,
    pub disks: &'a [PathBuf],
}

impl<'a> Source<'a> {
    pub fn with_buckets(disks: &'a [PathBuf], buckets: &BucketOptions) -> Self {
        Self { machine: NetworkedMachine::with_options(buckets, DISK_TIMEOUT), disks }
    }
}

impl<'a, Paths: AsRef<[PathBuf]>> From<&'a Paths> for Source<'a> {
    fn from(disks: &'a Paths) -> Self {
        Self::with_buckets(disks.as_ref(), &BucketOptions::default())
    }
}

/// Copies the live files, or those of the named snapshot.
pub fn extract<'a>(
    dest: &Path,
    source: impl Into<Source<'a>>,
    snapshot: Option<&str>,
    progress: &Progress,
) -> Result<ExtractReport> {
    let Source { machine, disks } = source.into();
    let loaded = load_for_rescue(machine, disks, DISK_TIMEOUT)?;
    let mut report = ExtractReport {
        warnings: loaded.reservations.warnings,
        incomplete: loaded.reservations.has_gaps,
        ..ExtractReport::default()
    };
    for path in disks.iter().filter(|path| !loaded.surveys.values().any(|(link, _)| link.path == **path)) {
        report.warnings.push(format!(
            "{} was not used: it holds no disk of this pool, or one whose history has forked",
            escape_path(path)
        ));
    }
    loaded.surveys.values().for_each(|(link, _)| link.set_online());
    let (store, meta) = (Arc::new(loaded.store), loaded.meta);
    let copied = Filesystem::load(loaded.disks.pool, meta.clone(), store.clone())
        .map_err(Error::from)
        .and_then(|fs| {
            let top = choose_top(&fs, snapshot, &mut report)?;
            let totals = meta.read(|view| view.totals())?;
            // What a snapshot holds is not known without a walk, so its progress goes by the most that it can be.
            progress.add_work(totals.live_bytes.saturating_sub(snapshot.map_or(totals.held_bytes, |_| 0)));
            let mut copier = Copier::new((&fs, top), &store, &meta, dest, progress, report)?;
            copier.copy_tree()?;
            copier.open_up()?;
            sys::syncfs(&copier.root)
                .map_err(|error| Error::Refused(format!("the copy could not be synced: {error}")))?;
            Ok(copier.report)
        });
    meta.close();
    loaded.disks.release_all();
    copied
}

/// The directory to copy. Whoever takes the live files is told of the snapshots that stay behind.
fn choose_top(fs: &Filesystem, snapshot: Option<&str>, report: &mut ExtractReport) -> Result<Ino> {
    let all = fs.snapshots.all()?;
    let names =
        escape(all.iter().map(|each| &each.record.name[..]).collect::<Vec<_>>().join(", ").as_bytes());
    let Some(name) = snapshot else {
        let warning = format!("the pool's snapshots are not copied; --snapshot takes one of {names}");
        report.warnings.extend((!all.is_empty()).then_some(warning));
        return Ok(ROOT);
    };
    all.iter().find(|each| each.record.name == name).map(Snapshot::root).ok_or_else(|| {
        let names = if all.is_empty() { "none" } else { &names };
        Error::Refused(format!("the pool has no snapshot {}; it has {names}", escape(name.as_bytes())))
    })
}

/// Opens the destination, which must be new or empty. Also returns its mode, if it was there before.
fn open_empty(dest: &Path) -> Result<(OwnedFd, Option<u32>)> {
    let refusal = |why: String| {
        Error::Refused(format!(
            "cannot extract into {}: {why}; name a new or empty folder",
            escape_path(dest)
        ))
    };
    let earlier_mode = dest.metadata().ok().map(|found| found.mode());
    let listing = std::fs::create_dir_all(dest.parent().unwrap_or(dest))
        .and_then(|()| DirBuilder::new().recursive(true).mode(0o700).create(dest))
        .and_then(|()| dest.read_dir())
        .map_err(|error| refusal(error.to_string()))?;
    if listing.flatten().any(|entry| entry.file_name() != "lost+found") {
        return Err(refusal("it is not empty".into()));
    }
    File::open(dest).map(|root| (root.into(), earlier_mode)).map_err(|error| refusal(error.to_string()))
}

fn exposure(dest: &Path) -> String {
    format!(
        "other users cannot be kept out of {}; extract into a new folder on a Linux filesystem, or mount \
         this drive with umask=077 or below a folder that only you can enter",
        escape_path(dest)
    )
}

struct Copier<'a> {
    fs: &'a Filesystem,
    /// The directory that is copied: the pool's root, or a snapshot's.
    top: Ino,
    store: &'a Store,
    meta: &'a Meta,
    root: OwnedFd,
    dest: &'a Path,
    earlier_mode: Option<u32>,
    /// Nobody else can reach into the destination. If they can, only public files are copied.
    is_private: bool,
    /// How well permissions were kept, for the file that fared worst so far.
    kept: Kept,
    progress: &'a Progress,
    report: ExtractReport,
    /// Where each directory, and each file with several names, was first copied to.
    first_paths: HashMap<Ino, Vec<u8>>,
}

impl<'a> Copier<'a> {
    fn new(
        (fs, top): (&'a Filesystem, Ino),
        store: &'a Store,
        meta: &'a Meta,
        dest: &'a Path,
        progress: &'a Progress,
        report: ExtractReport,
    ) -> Result<Self> {
        let (root, earlier_mode) = open_empty(dest)?;
        let is_private = access::make_private(&root, dest);
        if !is_private && !access::is_public(fs, &fs.node(top)?) {
            return Err(Error::Refused(format!("cannot extract this private pool: {}", exposure(dest))));
        }
        let (kept, first_paths) = Default::default();
        Ok(Self {
            fs,
            top,
            store,
            meta,
            root,
            dest,
            earlier_mode,
            is_private,
            kept,
            progress,
            report,
            first_paths,
        })
    }

    /// Makes the destination like the pool's root, but no more open than it was.
    fn open_up(&mut self) -> Result<()> {
        let shown = escape_path(self.dest);
        if self.kept == Kept::Wider && self.is_private {
            let warning =
                format!("{shown} does not keep modes, so it is left closed to other users; keep it so");
            self.report.warnings.push(warning);
            return Ok(());
        }
        let allowed = self.earlier_mode.map_or(0o7777, |mode| mode | 0o7700);
        let kept = access::restore(self.fs, &self.root, b".", &self.fs.node(self.top)?, allowed);
        if self.kept.max(kept) == Kept::Narrower {
            self.report.warnings.push(format!(
                "some groups or ACLs could not be kept, so fewer people can use those files in {shown}; \
                 to keep them, extract as root onto a Linux filesystem"
            ));
        }
        Ok(())
    }

    fn restore_attributes(&mut self, folder: &OwnedFd, name: &[u8], node: &Node) {
        self.kept = self.kept.max(access::restore(self.fs, folder, name, node, 0o7777));
    }

    fn copy_tree(&mut self) -> Result<()> {
        let fs = self.fs;
        let root = self.root.try_clone().map_err(|error| Error::Refused(error.to_string()))?;
        self.first_paths.insert(self.top, Vec::new());
        let mut open = vec![(root, Vec::new(), None, fs.entries(self.top))];
        while let Some((folder, path, _, entries)) = open.last_mut() {
            let (name, node) = match entries.next() {
                Some(Ok(entry)) => entry,
                Some(Err(error)) => {
                    self.report.incomplete = true;
                    self.report
                        .warnings
                        .push(format!("{}/ could not be listed to its end: {error}", escape(path)));
                    continue;
                }
                None => {
                    // A folder gets its mode last, so that nobody else can reach into it while it fills.
                    if let (Some((_, _, Some((name, node)), _)), Some((parent, ..))) =
                        (open.pop(), open.last())
                    {
                        let (name, node): (Vec<u8>, Node) = (name, node);
                        self.restore_attributes(parent, &name, &node);
                    }
                    continue;
                }
            };
            let path = [path, &b"/"[..], &name].concat();
            if !self.is_private && !access::is_public(fs, &node) {
                self.report.unwritten += 1;
                self.report.warnings.push(format!(
                    "{} is private, and was left out: {}",
                    escape(&path),
                    exposure(self.dest)
                ));
                continue;
            }
            match self.copy_entry(folder, &name, &path, &node) {
                Ok(Some(child)) => open.push((child, path, Some((name, node.clone())), fs.entries(node.ino))),
                Ok(None) => {}
                Err(error) if self.progress.is_cancelled() || is_out_of_room(&error) => {
                    return Err(Error::Refused(format!(
                        "the copy stopped at {}: {error}; start again with an empty folder that has room",
                        escape(&path)
                    )));
                }
                // The pool's own errors come wrapped, so a bare errno is the destination's.
                Err(error) if error.raw_os_error().is_some() => {
                    self.report.unwritten += 1;
                    self.report.warnings.push(format!("{} could not be written: {error}", escape(&path)));
                }
                Err(error) => {
                    self.report.incomplete = true;
                    self.report.warnings.push(format!("{} was not copied: {error}", escape(&path)));
                    if node.inode.kind() == libc::S_IFREG {
                        self.report.damaged.push(DamagedRange::new(&path, 0..node.inode.size));
                    }
                }
            }
        }
        Ok(())
    }

    fn check_interruption(&self) -> io::Result<()> {
        if self.progress.is_cancelled() { Err(io::Error::other("it was interrupted")) } else { Ok(()) }
    }

    /// Copies one name. If that is a folder, its copy is returned open, to be filled.
    fn copy_entry(
        &mut self,
        folder: &OwnedFd,
        name: &[u8],
        path: &[u8],
        node: &Node,
    ) -> io::Result<Option<OwnedFd>> {
        self.check_interruption()?;
        if !crate::fs::is_valid_name(name) {
            return Err(io::Error::other("its name is not a valid one"));
        }
        let (inode, private) = (&node.inode, Mode::RUSR | Mode::WUSR);
        if let Some(first) = self.first_paths.get(&node.ino) {
            let split = first.iter().rposition(|byte| *byte == b'/').filter(|_| !inode.is_directory());
            let (parent, first_name) =
                first.split_at(split.ok_or(io::Error::other("it is a folder that has two names"))?);
            let beneath = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
            let parent = sys::openat2(
                &self.root,
                [b".", parent].concat(),
                FOLDER | OFlags::PATH,
                Mode::empty(),
                beneath,
            )?;
            sys::linkat(parent, &first_name[1..], folder, name, AtFlags::empty())?;
            return Ok(None);
        }
        match inode.kind() {
            // The destination may be a fresh drive, with a lost+found of its own.
            libc::S_IFDIR
                if path == b"/lost+found" && sys::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW).is_ok() => {
            }
            libc::S_IFDIR => sys::mkdirat(folder, name, Mode::RWXU)?,
            libc::S_IFREG => {
                let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
                let file = File::from(sys::openat(folder, name, flags, private)?);
                self.copy_contents(&file, path, node)?;
                self.report.files += 1;
            }
            libc::S_IFLNK => {
                sys::symlinkat(self.fs.read_link(node.ino).map_err(io::Error::other)?, folder, name)?
            }
            _ => {
                sys::mknodat(folder, name, FileType::from_raw_mode(inode.mode), private, inode.device.into())?
            }
        }
        if inode.is_directory() || inode.links > 1 {
            self.first_paths.insert(node.ino, path.to_vec());
        }
        if inode.is_directory() {
            let child = sys::openat(folder, name, FOLDER, Mode::empty())?;
            if path == b"/lost+found" {
                access::make_private(&child, self.dest);
            }
            return Ok(Some(child));
        }
        self.restore_attributes(folder, name, node);
        Ok(None)
    }

    fn copy_contents(&mut self, file: &File, path: &[u8], node: &Node) -> io::Result<()> {
        let (store, reader, size) = (self.store, &self.fs.reader, node.inode.size);
        let mut lost = Vec::new();
        let mut at = 0;
        file.set_len(size)?;
        loop {
            let start = match self.fs.seek(node.ino, at, Seek::Data) {
                Err(error) if error.errno() == Errno::NXIO => break,
                found => found.map_err(io::Error::other)?,
            };
            at = start.saturating_add(WINDOW_BYTES).min(size).max(at + 1);
            let mappings =
                self.meta.read(|view| view.extents_in(node.ino, start..at)).map_err(io::Error::other)?;
            store.reading.read_ahead(
                reader,
                Streak::default(),
                mappings.iter().map(|mapping| mapping.extent),
            );
            let pieces = mappings.iter().flat_map(|mapping| {
                (mapping.start..mapping.end())
                    .step_by(PIECE_BYTES as usize)
                    .filter_map(|from| mapping.within(&(from..from + PIECE_BYTES)))
            });
            for piece in pieces {
                let mut bytes = Buffer::dirty(piece.extent.len as usize);
                let gaps =
                    store.reading.salvage(reader, piece.extent, &mut bytes).map_err(io::Error::other)?;
                let mut from = 0;
                for gap in gaps.iter().chain([&(bytes.len()..bytes.len())]) {
                    file.write_all_at(&bytes[from..gap.start], piece.start + from as u64)?;
                    self.report.bytes += (gap.start - from) as u64;
                    from = gap.end;
                }
                lost.extend(
                    gaps.into_iter().map(|gap| piece.start + gap.start as u64..piece.start + gap.end as u64),
                );
                self.progress.advance(piece.extent.len);
                self.check_interruption()?;
            }
        }
        let named = |range| DamagedRange::new(path, range);
        self.report.damaged.extend(merge(lost).into_iter().map(named));
        Ok(())
    }
}
