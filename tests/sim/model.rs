//! A plain filesystem in memory: what each operation must answer, and what it must leave.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use libc::{S_IFDIR, S_IFLNK, S_IFMT, S_IFREG, S_ISGID, S_ISUID, S_IXGRP};
use stratusfs::fs::{
    AttributeChange, Errno, MAX_FILE_BYTES, NewNode, Privileges, RenameMode, Seek, XattrMode,
};
use stratusfs::meta::records::{Ino, Inode, ROOT, Time};

use crate::contents::{Bytes, Contents};
use crate::operation::{Answer, Operation, Place};

/// When several errors apply, POSIX lets any of them be returned.
type Verdict<T> = Result<T, Vec<Errno>>;

fn refuse_if(reasons: &[(bool, Errno)]) -> Verdict<()> {
    let errors: Vec<_> = reasons.iter().filter(|(applies, _)| *applies).map(|(_, errno)| *errno).collect();
    if errors.is_empty() { Ok(()) } else { Err(errors) }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    /// Zero for a directory.
    pub size: u64,
    pub generation: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
}

impl From<&Inode> for Attributes {
    fn from(inode: &Inode) -> Self {
        let Inode { mode, uid, gid, device, generation, atime, mtime, ctime, .. } = *inode;
        let size = if inode.is_directory() { 0 } else { inode.size };
        Self { mode, uid, gid, device, size, generation, atime, mtime, ctime }
    }
}

#[derive(Clone, Default)]
pub struct Node {
    pub attributes: Attributes,
    pub contents: Contents,
    pub entries: BTreeMap<&'static [u8], Ino>,
    pub xattrs: BTreeMap<&'static str, Bytes>,
    pub target: &'static [u8],
    pub opens: u32,
}

impl Node {
    pub fn kind(&self) -> u32 {
        self.attributes.mode & S_IFMT
    }

    fn touch(&mut self) {
        (self.attributes.mtime, self.attributes.ctime) = (Time::now(), Time::now());
    }

    fn drop_privileges(&mut self, privileges: Privileges) {
        if self.kind() != S_IFDIR {
            self.xattrs.remove("security.capability");
            let mode = &mut self.attributes.mode;
            if privileges == Privileges::Drop {
                *mode &= !(S_ISUID | if *mode & S_IXGRP == 0 { 0 } else { S_ISGID });
            }
        }
    }

    fn store(&mut self, range: Range<u64>, pieces: Vec<(u64, &'static [u8])>) {
        self.attributes.size = self.attributes.size.max(range.end);
        self.contents.replace(range, pieces);
        self.touch();
    }
}

#[derive(Clone)]
pub struct Model {
    pub root: Ino,
    pub nodes: BTreeMap<Ino, Rc<Node>>,
    /// A plain copy for each snapshot, the oldest first, under the numbers that its files have there.
    pub snapshots: Vec<(String, Rc<Model>)>,
}

impl Model {
    pub fn new(root: &Inode) -> Self {
        let nodes = [(ROOT, Rc::new(Node { attributes: root.into(), ..Node::default() }))].into();
        Self { root: ROOT, nodes, snapshots: Vec::new() }
    }

    fn node(&mut self, ino: Ino) -> &mut Node {
        Rc::make_mut(self.nodes.get_mut(&ino).expect("operations name nodes that exist"))
    }

    /// The directory of each of its names.
    pub fn parents(&self, ino: Ino) -> impl Iterator<Item = Ino> {
        self.nodes.iter().flat_map(move |(parent, node)| {
            node.entries.values().filter(move |child| **child == ino).map(|_| *parent)
        })
    }

    pub fn is_named(&self, ino: Ino) -> bool {
        ino == ROOT || self.parents(ino).next().is_some()
    }

    fn is_directory(&self, ino: Ino) -> bool {
        self.nodes[&ino].kind() == S_IFDIR
    }

    fn is_within(&self, directory: Ino, ancestor: Ino) -> bool {
        directory == ancestor || self.parents(directory).any(|parent| self.is_within(parent, ancestor))
    }

    fn find(&self, place: Place) -> Option<Ino> {
        self.nodes[&place.0].entries.get(place.1).copied()
    }

    pub fn allocated(&self) -> u64 {
        self.nodes.values().map(|node| node.contents.allocated()).sum()
    }

    /// The most that the snapshots can hold beyond that.
    pub fn allocated_in_snapshots(&self) -> u64 {
        self.snapshots.iter().map(|(_, copy)| copy.allocated()).sum()
    }

    fn forget_unreachable(&mut self) {
        let gone = self.nodes.iter().filter(|(ino, node)| node.opens == 0 && !self.is_named(**ino));
        for ino in gone.map(|(ino, _)| *ino).collect::<Vec<_>>() {
            self.nodes.remove(&ino);
        }
    }

    /// What a crash or an unmount does.
    pub fn close_all(&mut self) {
        self.nodes.values_mut().filter(|node| node.opens > 0).for_each(|node| Rc::make_mut(node).opens = 0);
        self.forget_unreachable();
    }

    fn set_entry(&mut self, place: Place, ino: Option<Ino>) {
        let directory = self.node(place.0);
        directory.touch();
        let before = match ino {
            Some(ino) => directory.entries.insert(place.1, ino),
            None => directory.entries.remove(place.1),
        };
        before.into_iter().chain(ino).for_each(|ino| self.node(ino).attributes.ctime = Time::now());
    }

    fn check_vacant(&self, place: Place, other: (bool, Errno)) -> Verdict<()> {
        refuse_if(&[
            other,
            (place.1.len() > 255, Errno::NAMETOOLONG),
            (!self.is_directory(place.0), Errno::NOTDIR),
            (!self.is_named(place.0), Errno::NOENT),
            (self.find(place).is_some(), Errno::EXIST),
        ])
    }

    fn existing(&self, place: Place) -> Verdict<Ino> {
        self.find(place).ok_or(vec![if place.1.len() > 255 { Errno::NAMETOOLONG } else { Errno::NOENT }])
    }

    /// Each is a file, an offset and a length.
    fn check_ranges(&self, ranges: &[(Ino, u64, u64)]) -> Verdict<()> {
        let reasons = |&(ino, offset, len): &(Ino, u64, u64)| {
            let kind = self.nodes[&ino].kind();
            [
                (kind == S_IFDIR, Errno::ISDIR),
                (kind != S_IFDIR && kind != S_IFREG, Errno::INVAL),
                (offset + len > MAX_FILE_BYTES, Errno::FBIG),
            ]
        };
        refuse_if(&ranges.iter().flat_map(reasons).collect::<Vec<_>>())
    }

    fn create(&mut self, directory: Ino, new: NewNode<'static>, (ino, generation): (Ino, u64), opens: u32) {
        let (parent, now) = (&self.nodes[&directory].attributes, Time::now());
        let NewNode { mut mode, umask, uid, mut gid, device, target } = new;
        if mode & S_IFMT != S_IFLNK {
            mode &= !umask;
        }
        if parent.mode & S_ISGID != 0 {
            (gid, mode) = (parent.gid, mode | if mode & S_IFMT == S_IFDIR { S_ISGID } else { 0 });
        }
        let size = target.len() as u64;
        let attributes =
            Attributes { mode, uid, gid, device, size, generation, atime: now, mtime: now, ctime: now };
        let taken = self.nodes.insert(ino, Rc::new(Node { attributes, target, opens, ..Node::default() }));
        assert!(taken.is_none(), "inode {ino} is given out twice");
    }

    fn removal_reasons(&self, ino: Ino, as_directory: bool) -> [(bool, Errno); 3] {
        [
            (self.is_directory(ino) && !as_directory, Errno::ISDIR),
            (!self.is_directory(ino) && as_directory, Errno::NOTDIR),
            (as_directory && !self.nodes[&ino].entries.is_empty(), Errno::NOTEMPTY),
        ]
    }

    fn rename(&mut self, from: Place, to: Place, mode: RenameMode) -> Verdict<()> {
        refuse_if(&[(to.1.len() > 255, Errno::NAMETOOLONG)])?;
        let (source, target) = (self.existing(from)?, self.find(to));
        let exchanges = mode == RenameMode::Exchange;
        let mut reasons = vec![
            (target.is_some() && mode == RenameMode::NoReplace, Errno::EXIST),
            (target.is_none() && exchanges, Errno::NOENT),
            (self.is_within(to.0, source), Errno::INVAL),
            (exchanges && target.is_some_and(|target| self.is_within(from.0, target)), Errno::INVAL),
        ];
        if let Some(replaced) = target.filter(|target| *target != source && !exchanges) {
            reasons.extend(self.removal_reasons(replaced, self.is_directory(source)));
        }
        refuse_if(&reasons)?;
        if target != Some(source) {
            self.set_entry(from, target.filter(|_| exchanges));
            self.set_entry(to, Some(source));
        }
        Ok(())
    }

    fn change(&mut self, ino: Ino, change: AttributeChange) -> Verdict<()> {
        if let Some(size) = change.size {
            self.check_ranges(&[(ino, size, 0)])?;
            let node = self.node(ino);
            node.store(size..u64::MAX, Vec::new());
            node.attributes.size = size;
            node.drop_privileges(change.privileges);
        }
        let node = self.node(ino);
        if change.uid.or(change.gid).is_some() {
            node.drop_privileges(Privileges::Drop);
        }
        let old = node.attributes.clone();
        node.attributes = Attributes {
            mode: change.mode.map_or(old.mode, |mode| node.kind() | mode),
            uid: change.uid.unwrap_or(old.uid),
            gid: change.gid.unwrap_or(old.gid),
            atime: change.atime.unwrap_or(old.atime),
            mtime: change.mtime.unwrap_or(old.mtime),
            ctime: Time::now(),
            ..old
        };
        Ok(())
    }

    fn seek(&self, ino: Ino, offset: u64, target: Seek) -> Verdict<u64> {
        let node = &self.nodes[&ino];
        refuse_if(&[(offset >= node.attributes.size, Errno::NXIO)])?;
        let next = node.contents.runs().into_iter().find(|run| run.end > offset);
        match target {
            Seek::Data => next.map(|run| run.start.max(offset)).ok_or(vec![Errno::NXIO]),
            Seek::Hole => Ok(next.filter(|run| run.start <= offset).map_or(offset, |run| run.end)),
        }
    }

    fn copy(&mut self, (source, from): (Ino, u64), (target, to): (Ino, u64), len: u64) -> Verdict<u64> {
        self.check_ranges(&[(source, from, len), (target, to, len)])?;
        let source = &self.nodes[&source];
        let len = len.min(source.attributes.size.saturating_sub(from));
        let pieces =
            source.contents.within(from..from + len).map(|(at, bytes)| (at - from + to, bytes)).collect();
        if len > 0 {
            self.node(target).store(to..to + len, pieces);
        }
        Ok(len)
    }

    /// `identity` is the number and generation that the real filesystem gave a new node.
    pub fn apply(&mut self, operation: &Operation, identity: (Ino, u64)) -> Verdict<Answer> {
        let mut answer = Answer::Done;
        match *operation {
            Operation::Create { place, new, keep_open } => {
                self.check_vacant(place, (false, Errno::PERM))?;
                self.create(place.0, new, identity, keep_open.into());
                self.set_entry(place, Some(identity.0));
                answer = Answer::Number(identity.0);
            }
            Operation::CreateUnnamed(directory, new) => {
                self.create(directory, new, identity, 1);
                answer = Answer::Number(identity.0);
            }
            Operation::Open(ino) => self.node(ino).opens += 1,
            Operation::Close(ino) => self.node(ino).opens = self.nodes[&ino].opens.saturating_sub(1),
            Operation::Lookup(place) => answer = Answer::Number(self.existing(place)?),
            Operation::Link(ino, place) => {
                self.check_vacant(place, (self.is_directory(ino), Errno::PERM))?;
                self.set_entry(place, Some(ino));
            }
            Operation::Remove { place, is_directory } => {
                refuse_if(&self.removal_reasons(self.existing(place)?, is_directory))?;
                self.set_entry(place, None);
            }
            Operation::Rename(from, to, mode) => self.rename(from, to, mode)?,
            Operation::Write(ino, offset, Bytes(bytes), privileges) => {
                self.check_ranges(&[(ino, offset, bytes.len() as u64)])?;
                self.node(ino).store(offset..offset + bytes.len() as u64, vec![(offset, bytes)]);
                self.node(ino).drop_privileges(privileges);
            }
            Operation::Read(ino, offset, len) => {
                self.check_ranges(&[(ino, 0, 0)])?;
                let node = &self.nodes[&ino];
                answer =
                    Answer::Bytes(node.contents.read(offset..node.attributes.size.min(offset + len as u64)));
            }
            Operation::Allocate(ino, offset, len, how) => {
                self.check_ranges(&[(ino, offset, len)])?;
                let node = self.node(ino);
                node.contents.replace(offset..if how.clear { offset + len } else { offset }, Vec::new());
                node.attributes.size = node.attributes.size.max(if how.keep_size { 0 } else { offset + len });
                node.touch();
            }
            Operation::Seek(ino, offset, target) => answer = Answer::Number(self.seek(ino, offset, target)?),
            Operation::Copy { source, target, len } => {
                answer = Answer::Number(self.copy(source, target, len)?)
            }
            Operation::Change(ino, change) => self.change(ino, change)?,
            Operation::SetXattr(ino, name, value, mode) => {
                let exists = self.nodes[&ino].xattrs.contains_key(name);
                refuse_if(&[
                    (name.starts_with("unknown."), Errno::OPNOTSUPP),
                    (value.0.len() > 65536, Errno::RANGE),
                    (exists && mode == XattrMode::Create, Errno::EXIST),
                    (!exists && mode == XattrMode::Replace, Errno::NODATA),
                ])?;
                self.node(ino).xattrs.insert(name, value);
                self.node(ino).attributes.ctime = Time::now();
            }
            Operation::GetXattr(ino, name) => {
                answer =
                    Answer::Bytes(self.nodes[&ino].xattrs.get(name).ok_or(vec![Errno::NODATA])?.0.to_vec());
            }
            Operation::RemoveXattr(ino, name) => {
                self.node(ino).xattrs.remove(name).ok_or(vec![Errno::NODATA])?;
                self.node(ino).attributes.ctime = Time::now();
            }
        }
        self.forget_unreachable();
        Ok(answer)
    }
}
