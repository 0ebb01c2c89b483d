//! Whether the real filesystem is as a model says, in all that a program can see.

use std::fmt::Debug;

use libc::{S_IFDIR, S_IFLNK, S_IFREG};
use stratusfs::fs::{Errno, Filesystem, Seek};
use stratusfs::meta::eras::FOLDER;
use stratusfs::meta::records::{Ino, ROOT};

use crate::model::{Attributes, Model, Node};

/// The first difference, if there is one.
pub type Comparison = Result<(), String>;

fn same<T: PartialEq + Debug>(
    ino: Ino,
    what: &str,
    found: stratusfs::fs::Result<T>,
    expected: T,
) -> Comparison {
    match found {
        Ok(found) if found == expected => Ok(()),
        found => Err(format!("the {what} of inode {ino}: found {found:?}, expected {expected:?}")),
    }
}

pub fn compare_metadata(fs: &Filesystem, model: &Model) -> Comparison {
    let found =
        fs.snapshots.all().map(|all| all.into_iter().map(|each| (each.root(), each.record.name)).collect());
    let expected: Vec<_> = model.snapshots.iter().map(|(name, copy)| (copy.root, name.clone())).collect();
    same(FOLDER, "snapshots", found, expected)?;
    trees(model).try_for_each(|tree| compare_tree(fs, tree))
}

/// The live files, and those of each snapshot.
pub fn trees(model: &Model) -> impl Iterator<Item = &Model> {
    [model].into_iter().chain(model.snapshots.iter().map(|(_, copy)| &**copy))
}

pub fn compare_tree(fs: &Filesystem, model: &Model) -> Comparison {
    for (&ino, node) in &model.nodes {
        let inode = fs.node(ino).map_err(|error| format!("inode {ino}: {error}"))?.inode;
        same(ino, "attributes", Ok(Attributes::from(&inode)), node.attributes.clone())?;
        let names = model.parents(ino).count() + usize::from(ino == model.root);
        let subdirectories =
            node.entries.values().filter(|child| model.nodes[child].kind() == S_IFDIR).count();
        let links = if node.kind() == S_IFDIR { names * (2 + subdirectories) } else { names };
        same(
            ino,
            "links and room",
            Ok((inode.links as usize, inode.allocated)),
            (links, node.contents.allocated()),
        )?;
        match node.kind() {
            S_IFDIR if names > 0 => compare_listing(fs, model, ino)?,
            S_IFLNK => same(ino, "target", fs.read_link(ino), node.target.to_vec())?,
            S_IFREG => compare_holes(fs, ino, node)?,
            _ => {}
        }
        let xattrs = node.xattrs.keys().map(|name| name.as_bytes().to_vec()).collect();
        same(ino, "xattrs", fs.list_xattrs(ino), xattrs)?;
        for (name, value) in &node.xattrs {
            same(ino, name, fs.get_xattr(ino, name.as_bytes()).map(|found| found == value.0), true)?;
        }
    }
    Ok(())
}

/// Two entries to a call, so that listings are resumed.
fn compare_listing(fs: &Filesystem, model: &Model, ino: Ino) -> Comparison {
    let (mut found, mut after) = (Vec::new(), 0);
    loop {
        let before = found.len();
        let listed = fs.list(ino, after, |position, name, node| {
            found.push((name.to_vec(), node.ino));
            after = position;
            found.len() < before + 2
        });
        if listed.is_err() || found.len() < before + 2 {
            let above_root = if model.root == ROOT { ROOT } else { FOLDER };
            let dots = [(&b"."[..], ino), (b"..", model.parents(ino).next().unwrap_or(above_root))];
            let entries = model.nodes[&ino].entries.clone().into_iter().chain(dots);
            let mut expected: Vec<_> = entries.map(|(name, ino)| (name.to_vec(), ino)).collect();
            expected.sort();
            found.sort();
            return same(ino, "listing", listed.map(|()| found), expected);
        }
    }
}

fn compare_holes(fs: &Filesystem, ino: Ino, node: &Node) -> Comparison {
    let mut at = 0;
    for run in node.contents.runs() {
        same(ino, "next data", fs.seek(ino, at, Seek::Data), run.start)?;
        same(ino, "next hole", fs.seek(ino, run.start, Seek::Hole), run.end)?;
        at = run.end;
    }
    same(ino, "last hole", Ok(fs.seek(ino, at, Seek::Data).map_err(|error| error.errno())), Err(Errno::NXIO))
}

/// With `may_be_unreadable` a read may fail, but still never be wrong.
pub fn compare_contents(fs: &Filesystem, model: &Model, may_be_unreadable: bool) -> Comparison {
    for (&ino, node) in trees(model).flat_map(|tree| &tree.nodes) {
        for run in node.contents.runs() {
            let range = run.start.saturating_sub(100)..node.attributes.size.min(run.end + 100);
            match fs.read(ino, range.start, (range.end - range.start) as usize) {
                Err(error) if may_be_unreadable && error.errno() == Errno::IO => {}
                Err(error) => return Err(format!("bytes {range:?} of inode {ino} are lost: {error}")),
                Ok(found) if *found == node.contents.read(range.clone()) => {}
                Ok(_) => return Err(format!("bytes {range:?} of inode {ino} are wrong")),
            }
        }
    }
    Ok(())
}
