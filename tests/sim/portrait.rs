//! All that a program can see of a tree, in a form that is the same in every pool that has the tree.

use std::collections::BTreeMap;

use stratusfs::fs::{Filesystem, Seek};
use stratusfs::meta::eras::locate;
use stratusfs::meta::records::{Ino, Inode, ROOT};

/// A description of each name, by its path.
pub type Portrait = BTreeMap<String, String>;

/// Panics unless it is a tree whose counts are all right.
pub fn portrait(fs: &Filesystem, root: Ino) -> Portrait {
    let (mut found, mut names) = (Portrait::new(), BTreeMap::<Ino, (u32, u32)>::new());
    let mut pending = vec![(String::new(), fs.node(root).unwrap())];
    while let Some((path, node)) = pending.pop() {
        let Inode { mode, uid, gid, links, size, atime, mtime, ctime, device, .. } = node.inode;
        let (seen, wanted) =
            names.entry(node.ino).or_insert((0, if node.inode.is_directory() { 1 } else { links }));
        *seen += 1;
        assert!(seen <= wanted, "{path} has too many names");
        if node.inode.is_directory() {
            let entries: Vec<_> = fs.entries(node.ino).map(Result::unwrap).collect();
            let below = entries.iter().filter(|(_, child)| child.inode.is_directory());
            let below =
                below.inspect(|(_, child)| assert_eq!(child.inode.parent, node.ino, "in {path}")).count();
            assert_eq!((size, links), (entries.len() as u64, 2 + below as u32), "the counts of {path}");
            for (name, child) in entries {
                assert_eq!(fs.lookup(node.ino, &name).unwrap().ino, child.ino);
                pending.push((format!("{path}/{}", name.escape_ascii()), child));
            }
        }
        let likeness = fs.likeness(node.ino).unwrap();
        let listed_bytes: usize = likeness.xattrs.keys().map(|name| name.len() + 1).sum();
        assert_eq!(listed_bytes, node.inode.xattr_name_bytes as usize, "the attributes of {path}");
        let mut sum = blake3::Hasher::new();
        for part in likeness.xattrs.iter().flat_map(|(name, value)| [name, value]).chain([&likeness.target]) {
            sum.update(&part.len().to_le_bytes()).update(part);
        }
        let (mut runs, mut at) = (Vec::new(), 0);
        while let Some(start) =
            fs.seek(node.ino, at, Seek::Data).ok().filter(|_| node.inode.kind() == libc::S_IFREG)
        {
            at = fs.seek(node.ino, start, Seek::Hole).unwrap();
            sum.update(&fs.read(node.ino, start, (at - start) as usize).unwrap());
            runs.push(start..at);
        }
        assert_eq!(
            runs.iter().map(|run| run.end - run.start).sum::<u64>(),
            node.inode.allocated,
            "in {path}"
        );
        let (ino, sum) = (locate(node.ino).1, sum.finalize());
        let facts = (ino, mode, uid, gid, links, size, device, [atime, mtime, ctime], runs);
        found.insert(path, format!("{facts:?} {sum}"));
    }
    assert!(names.values().all(|(seen, wanted)| seen == wanted), "some file has too few names");
    if root == ROOT {
        assert!(fs.usage().unwrap().inodes >= names.len() as u64);
    }
    found
}
