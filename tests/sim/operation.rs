//! Random POSIX operations, valid and not, and how each is put to the real filesystem.

use fastrand::Rng;
use libc::{S_IFCHR, S_IFDIR, S_IFIFO, S_IFLNK, S_IFREG};
use stratusfs::fs::{
    self, Allocation, AttributeChange, Filesystem, MAX_FILE_BYTES, NewNode, Privileges, RenameMode, Seek,
    XattrMode,
};
use stratusfs::meta::records::{Ino, ROOT, Time};

use crate::contents::Bytes;
use crate::model::{Model, Node};

const NAMES: [&[u8]; 7] = [b"a", b"b", b"c", b"d", b"e", b"\xff\n ", &[b'n'; 255]];
const XATTRS: [&str; 5] = ["user.a", "user.a", "trusted.b", "security.capability", "unknown.c"];

/// A directory, and a name in it.
#[derive(Clone, Copy)]
pub struct Place(pub Ino, pub &'static [u8]);

impl std::fmt::Debug for Place {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{}/{}", self.0, self.1[..self.1.len().min(4)].escape_ascii())
    }
}

#[derive(Clone, Debug)]
pub enum Operation {
    Create { place: Place, new: NewNode<'static>, keep_open: bool },
    CreateUnnamed(Ino, NewNode<'static>),
    Open(Ino),
    Close(Ino),
    Lookup(Place),
    Link(Ino, Place),
    Remove { place: Place, is_directory: bool },
    Rename(Place, Place, RenameMode),
    Write(Ino, u64, Bytes, Privileges),
    Read(Ino, u64, usize),
    Allocate(Ino, u64, u64, Allocation),
    Seek(Ino, u64, Seek),
    Copy { source: (Ino, u64), target: (Ino, u64), len: u64 },
    Change(Ino, AttributeChange),
    SetXattr(Ino, &'static str, Bytes, XattrMode),
    GetXattr(Ino, &'static str),
    RemoveXattr(Ino, &'static str),
}

#[derive(PartialEq, Eq)]
pub enum Answer {
    Done,
    Number(u64),
    Bytes(Vec<u8>),
}

pub fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

pub fn chance(rng: &mut Rng, percent: u8) -> bool {
    rng.u8(..100) < percent
}

/// Small numbers as often as large ones.
pub fn up_to_bits(rng: &mut Rng, bits: u32) -> u32 {
    let bits = rng.u32(1..=bits);
    rng.u32(..1 << bits)
}

struct Chooser<'a> {
    rng: &'a mut Rng,
    model: &'a Model,
}

impl Chooser<'_> {
    fn node(&mut self, suits: impl Fn(&Node) -> bool) -> Ino {
        let suitable: Vec<_> =
            self.model.nodes.iter().filter(|(_, node)| suits(node)).map(|(ino, _)| *ino).collect();
        self.rng.choice(suitable).unwrap_or(ROOT)
    }

    fn file(&mut self) -> Ino {
        let any = chance(self.rng, 3);
        self.node(|node| any || node.kind() == S_IFREG)
    }

    fn place(&mut self) -> Place {
        let name = if chance(self.rng, 2) { &[b'n'; 256] } else { pick(self.rng, &NAMES) };
        Place(self.node(|node| node.kind() == S_IFDIR), name)
    }

    /// Mostly one that exists.
    fn taken_place(&mut self) -> Place {
        let directory = self.node(|node| !node.entries.is_empty());
        let name = self.rng.choice(self.model.nodes[&directory].entries.keys());
        name.filter(|_| chance(self.rng, 90)).map_or_else(|| self.place(), |name| Place(directory, name))
    }

    fn offset(&mut self, ino: Ino) -> u64 {
        let node = &self.model.nodes[&ino];
        let near = self.rng.choice(node.contents.runs()).unwrap_or(0..0);
        match self.rng.u8(..40) {
            0 => MAX_FILE_BYTES - self.rng.u64(..5000),
            1 => self.rng.u64(1 << 20..1 << 40),
            2..6 => 0,
            6..16 => node.attributes.size,
            16..20 => near.end + self.rng.u64(..9000),
            _ => self.rng.u64(near.start..=near.end),
        }
        .min(MAX_FILE_BYTES)
    }

    fn len(&mut self) -> usize {
        let bits = if chance(self.rng, 10) { 18 } else { 15 };
        match self.rng.u8(..8) {
            0 => 4096 * self.rng.usize(1..10),
            1..4 => self.rng.usize(1..1 << bits),
            _ => 1 + up_to_bits(self.rng, bits) as usize,
        }
    }

    fn new_node(&mut self, kind: u32) -> NewNode<'static> {
        let rng = &mut *self.rng;
        NewNode {
            mode: kind | if kind == S_IFLNK { 0o777 } else { rng.u32(..0o10000) },
            umask: pick(rng, &[0, 0o22, 0o77]),
            uid: rng.u32(..3),
            gid: rng.u32(..3),
            device: if kind == S_IFCHR { rng.u32(..) } else { 0 },
            target: if kind == S_IFLNK { pick(rng, &[&b"../a"[..], b"/\xfe", b"b"]) } else { b"" },
        }
    }

    fn change(&mut self, ino: Ino) -> AttributeChange {
        let size = chance(self.rng, 50).then(|| self.offset(ino) + u64::from(chance(self.rng, 10)));
        let rng = &mut *self.rng;
        let mut time = || {
            chance(rng, 20).then(|| Time { seconds: rng.i64(-9..1 << 40), nanos: rng.u32(..1_000_000_000) })
        };
        AttributeChange {
            atime: time(),
            mtime: time(),
            mode: chance(rng, 25).then(|| rng.u32(..0o10000)),
            uid: chance(rng, 15).then(|| rng.u32(..)),
            gid: chance(rng, 15).then(|| rng.u32(..)),
            size,
            privileges: Privileges::Keep,
        }
    }
}

impl Operation {
    pub fn random(rng: &mut Rng, model: &Model) -> Self {
        loop {
            let operation = Self::any(rng, model);
            if operation.passes_the_kernel(model) {
                return operation;
            }
        }
    }

    fn passes_the_kernel(&self, model: &Model) -> bool {
        let is_file = |ino| model.nodes[&ino].kind() == S_IFREG;
        match *self {
            Self::Seek(ino, ..) | Self::Allocate(ino, ..) => is_file(ino),
            Self::Rename(_, to, _) => model.is_named(to.0),
            Self::Copy { source, target, len } => {
                let is_apart = source.1.abs_diff(target.1) >= len
                    && source.1 + len <= model.nodes[&source.0].attributes.size;
                is_file(source.0) && is_file(target.0) && (source.0 != target.0 || is_apart)
            }
            _ => true,
        }
    }

    fn any(rng: &mut Rng, model: &Model) -> Self {
        let (roll, xattr) = (rng.u8(..100), pick(rng, &XATTRS));
        let mut choose = Chooser { rng, model };
        let (file, any) = (choose.file(), choose.node(|_| true));
        let (offset, len) = (choose.offset(file), choose.len());
        match if model.nodes.len() < 3 { 0 } else { roll } {
            0..13 => {
                let kinds = [
                    S_IFREG, S_IFREG, S_IFREG, S_IFREG, S_IFREG, S_IFDIR, S_IFDIR, S_IFDIR, S_IFLNK, S_IFIFO,
                    S_IFCHR,
                ];
                let (kind, mut place) = (pick(choose.rng, &kinds), choose.place());
                place.0 = if chance(choose.rng, 4) { any } else { place.0 };
                Self::Create { place, new: choose.new_node(kind), keep_open: chance(choose.rng, 30) }
            }
            13 => Self::CreateUnnamed(choose.node(|node| node.kind() == S_IFDIR), choose.new_node(S_IFREG)),
            14..16 => Self::Open(any),
            16..18 => Self::Close(choose.node(|node| node.opens > 0)),
            18..20 => Self::Lookup(choose.taken_place()),
            20..23 => Self::Link(any, choose.place()),
            23..29 => Self::Remove { place: choose.taken_place(), is_directory: chance(choose.rng, 35) },
            29..37 => {
                let modes =
                    [RenameMode::Replace, RenameMode::Replace, RenameMode::NoReplace, RenameMode::Exchange];
                let to = if choose.rng.bool() { choose.place() } else { choose.taken_place() };
                Self::Rename(choose.taken_place(), to, pick(choose.rng, &modes))
            }
            37..66 => {
                let privileges = pick(choose.rng, &[Privileges::Keep, Privileges::Drop]);
                Self::Write(file, offset, Bytes::random(choose.rng, len), privileges)
            }
            66..76 => Self::Read(file, offset, len),
            76..80 => {
                let how = Allocation { clear: chance(choose.rng, 70), keep_size: choose.rng.bool() };
                Self::Allocate(file, offset, len as u64, how)
            }
            80..83 => Self::Seek(file, offset, pick(choose.rng, &[Seek::Data, Seek::Hole])),
            83..88 => {
                let target = choose.file();
                Self::Copy {
                    source: (file, offset),
                    target: (target, choose.offset(target)),
                    len: len as u64,
                }
            }
            88..93 => {
                let ino = pick(choose.rng, &[file, file, any]);
                Self::Change(ino, choose.change(ino))
            }
            93..97 => {
                let mode = pick(choose.rng, &[XattrMode::Create, XattrMode::Replace, XattrMode::Either]);
                Self::SetXattr(any, xattr, Bytes::random(choose.rng, (len - 1) % 70_000), mode)
            }
            97 => Self::GetXattr(choose.node(|node| !node.xattrs.is_empty()), xattr),
            _ => Self::RemoveXattr(choose.node(|node| !node.xattrs.is_empty()), xattr),
        }
    }

    pub fn perform(&self, fs: &Filesystem) -> fs::Result<Answer> {
        match *self {
            Self::Create { place, new, keep_open } => {
                let ino = fs.create(place.0, Some(place.1), new)?.ino;
                fs.release(ino, u64::from(!keep_open));
                return Ok(Answer::Number(ino));
            }
            Self::CreateUnnamed(directory, new) => {
                return Ok(Answer::Number(fs.create(directory, None, new)?.ino));
            }
            Self::Lookup(place) => return Ok(Answer::Number(fs.lookup(place.0, place.1)?.ino)),
            Self::Read(ino, offset, len) => return Ok(Answer::Bytes(fs.read(ino, offset, len)?.to_vec())),
            Self::Seek(ino, offset, target) => return fs.seek(ino, offset, target).map(Answer::Number),
            Self::Copy { source, target, len } => {
                return fs.copy_range(source, target, len).map(Answer::Number);
            }
            Self::GetXattr(ino, name) => return fs.get_xattr(ino, name.as_bytes()).map(Answer::Bytes),
            Self::Open(ino) => fs.hold(ino),
            Self::Close(ino) => fs.release(ino, 1),
            Self::Link(ino, place) => _ = fs.link(ino, place.0, place.1)?,
            Self::Remove { place, is_directory } => fs.remove(place.0, place.1, is_directory)?,
            Self::Rename(from, to, mode) => fs.rename((from.0, from.1), (to.0, to.1), mode)?,
            Self::Write(ino, offset, bytes, privileges) => fs.write(ino, offset, bytes.0, privileges)?,
            Self::Allocate(ino, offset, len, how) => fs.allocate(ino, offset, len, how)?,
            Self::Change(ino, change) => _ = fs.change_attributes(ino, change)?,
            Self::SetXattr(ino, name, value, mode) => {
                fs.set_xattr(ino, name.as_bytes(), value.0, mode, |_| true)?
            }
            Self::RemoveXattr(ino, name) => fs.remove_xattr(ino, name.as_bytes())?,
        }
        Ok(Answer::Done)
    }
}
