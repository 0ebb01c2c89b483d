//! Names, listings, attributes, and how long an inode lives.

use std::collections::HashSet;
use std::ffi::{CString, OsStr};
use std::fs::{self, File, FileTimes};
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{AtFlags, CWD, FileType, Mode, RenameFlags, XattrFlags};
use rustix::io::Errno;

use crate::common::{have, seeded_bytes, wait_until};
use crate::posix_data::{mounted, open, space};

#[test]
fn hard_links_and_special_files_survive_a_remount() {
    let Some(pool) = mounted() else { return };
    fs::write(pool.path("first"), "shared").unwrap();
    ["second", "third"].iter().for_each(|name| fs::hard_link(pool.path("first"), pool.path(name)).unwrap());
    fs::remove_file(pool.path("first")).unwrap();
    let target = "x".repeat(4095);
    std::os::unix::fs::symlink(&target, pool.path("link")).unwrap();
    for (name, kind) in [("fifo", FileType::Fifo), ("socket", FileType::Socket)] {
        rustix::fs::mknodat(CWD, pool.path(name), kind, Mode::RWXU, 0).unwrap();
    }
    pool.remount();
    let stat = |name: &str| pool.path(name).metadata().unwrap();
    assert_eq!((stat("second").ino(), stat("second").nlink()), (stat("third").ino(), 2));
    assert_eq!(fs::read(pool.path("third")).unwrap(), b"shared");
    assert_eq!(fs::read_link(pool.path("link")).unwrap(), Path::new(&target));
    assert!(stat("fifo").file_type().is_fifo() && stat("socket").file_type().is_socket());
}

#[test]
fn rename_can_refuse_to_replace_exchange_and_leave_a_whiteout() {
    let Some(pool) = mounted() else { return };
    fs::create_dir_all(pool.path("a/folder/inner")).unwrap();
    fs::create_dir(pool.path("b")).unwrap();
    fs::write(pool.path("b/file"), "text").unwrap();
    let rename = |from, to, flags| rustix::fs::renameat_with(CWD, pool.path(from), CWD, pool.path(to), flags);
    assert_eq!(rename("b/file", "a/folder", RenameFlags::NOREPLACE), Err(Errno::EXIST));
    assert_eq!(rename("b/file", "a/absent", RenameFlags::EXCHANGE), Err(Errno::NOENT));
    rename("b/file", "a/folder", RenameFlags::EXCHANGE).unwrap();
    rename("a/folder", "a/file", RenameFlags::NOREPLACE).unwrap();
    assert_eq!(rename("a/file", "b/file", RenameFlags::WHITEOUT | RenameFlags::NOREPLACE), Err(Errno::EXIST));
    fs::write(pool.path("a/hidden"), "").unwrap();
    rename("a/hidden", "b/shown", RenameFlags::WHITEOUT).unwrap();
    pool.remount();
    let whiteout = pool.path("a/hidden").metadata().unwrap();
    assert_eq!((whiteout.mode(), whiteout.rdev(), pool.path("b/shown").is_file()), (libc::S_IFCHR, 0, true));
    assert_eq!(fs::read(pool.path("a/file")).unwrap(), b"text");
    assert!(pool.path("b/file/inner").is_dir());
    assert_eq!(["a", "b"].map(|name| pool.path(name).metadata().unwrap().nlink()), [2, 3]);
}

#[test]
fn names_are_any_bytes_up_to_255() {
    let Some(pool) = mounted() else { return };
    let names: HashSet<Vec<u8>> =
        (1..=255).filter(|&byte| byte != b'/').map(|byte| vec![byte; byte.into()]).collect();
    names.iter().for_each(|name| fs::write(pool.path(OsStr::from_bytes(name)), name).unwrap());
    let too_long = fs::write(pool.path("n".repeat(256)), "").unwrap_err();
    assert_eq!(too_long.raw_os_error(), Some(libc::ENAMETOOLONG));
    pool.remount();
    let listed = fs::read_dir(&pool.mountpoint).unwrap().map(Result::unwrap).map(|entry| {
        assert_eq!(fs::read(entry.path()).unwrap(), entry.file_name().as_bytes());
        entry.file_name().as_bytes().to_vec()
    });
    assert_eq!(listed.collect::<HashSet<_>>(), names);
}

#[test]
fn untouched_entries_are_listed_once_while_the_directory_changes() {
    let Some(pool) = mounted() else { return };
    let path = |kind: &str, number: usize| pool.path(format!("{kind}-{number:060}"));
    for number in 0..800 {
        ["kept", "doomed"].iter().for_each(|kind| drop(File::create(path(kind, number)).unwrap()));
    }
    let mut kept = Vec::new();
    for (step, entry) in fs::read_dir(&pool.mountpoint).unwrap().map(Result::unwrap).enumerate() {
        kept.extend(entry.file_name().as_bytes().starts_with(b"kept").then(|| entry.path()));
        if step < 800 {
            fs::remove_file(path("doomed", step)).unwrap();
            let new = File::create(path("new", step)).unwrap();
            (step % 200 == 0).then(|| new.sync_all().unwrap());
        }
    }
    kept.sort();
    assert!(kept == (0..800).map(|number| path("kept", number)).collect::<Vec<_>>());
}

#[test]
fn times_keep_their_nanoseconds_on_both_sides_of_1970() {
    let Some(pool) = mounted() else { return };
    let early = UNIX_EPOCH - Duration::new(1_000_000_000, 123_456_789);
    let late = UNIX_EPOCH + Duration::new(10_000_000_000, 987_654_321);
    open(&pool.path("file")).set_times(FileTimes::new().set_accessed(late).set_modified(early)).unwrap();
    pool.remount();
    let found = pool.path("file").metadata().unwrap();
    assert_eq!((found.accessed().unwrap(), found.modified().unwrap()), (late, early));
}

#[test]
fn extended_attributes_keep_to_their_flags_and_limits() {
    let Some(pool) = mounted() else { return };
    let (path, large) = (pool.path("file"), seeded_bytes(1, 64 << 10));
    open(&path);
    let set = |name: &str, value: &[u8], flags| rustix::fs::setxattr(&path, name, value, flags);
    assert_eq!(set("user.large", b"", XattrFlags::REPLACE), Err(Errno::NODATA));
    set("user.large", &large, XattrFlags::CREATE).unwrap();
    assert_eq!(set("user.large", b"", XattrFlags::CREATE), Err(Errno::EXIST));
    assert_eq!(set("unknown.name", b"", XattrFlags::empty()), Err(Errno::OPNOTSUPP));
    ["user.empty", "user.gone"].iter().for_each(|name| set(name, b"", XattrFlags::empty()).unwrap());
    rustix::fs::removexattr(&path, "user.gone").unwrap();
    pool.remount();
    let mut room = vec![0; 64 << 10];
    assert_eq!(rustix::fs::getxattr(&path, "user.large", &mut room[..10]), Err(Errno::RANGE));
    assert_eq!(rustix::fs::getxattr(&path, "user.empty", &mut room), Ok(0));
    assert!(rustix::fs::getxattr(&path, "user.large", &mut room) == Ok(large.len()) && room == large);
    let len = rustix::fs::listxattr(&path, &mut room).unwrap();
    assert_eq!(&room[..len], b"user.empty\0user.large\0");
}

#[test]
fn a_temporary_file_has_no_name_until_it_is_linked() {
    let Some(pool) = mounted() else { return };
    let temporary = |text: &str| {
        let mut file =
            File::options().write(true).custom_flags(libc::O_TMPFILE).open(&pool.mountpoint).unwrap();
        file.write_all(text.as_bytes()).unwrap();
        assert_eq!(file.metadata().unwrap().nlink(), 0);
        file
    };
    let (kept, dropped) = (temporary("kept"), temporary("dropped"));
    assert_eq!(fs::read_dir(&pool.mountpoint).unwrap().count(), 0);
    let own_path = format!("/proc/thread-self/fd/{}", kept.as_raw_fd());
    rustix::fs::linkat(CWD, own_path, CWD, pool.path("named"), AtFlags::SYMLINK_FOLLOW).unwrap();
    drop((kept, dropped));
    // The kernel lets go of a closed file a moment after the call.
    wait_until("the file without a name is freed", || space(&pool, "live") == 4);
    pool.remount();
    assert_eq!(fs::read(pool.path("named")).unwrap(), b"kept");
    assert_eq!(space(&pool, "live"), 4);
}

#[test]
fn an_unlinked_file_lives_until_its_last_close_or_a_crash() {
    let Some(pool) = mounted() else { return };
    let bytes = seeded_bytes(1, 1 << 20);
    let [closed, crashed] = ["closed", "crashed"].map(|name| {
        let file = open(&pool.path(name));
        fs::remove_file(pool.path(name)).unwrap();
        file.write_all_at(&bytes, 0).unwrap();
        file
    });
    pool.run("gc", &[]).ok();
    rustix::fs::fadvise(&closed, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    let mut found = Vec::new();
    (&closed).read_to_end(&mut found).unwrap();
    assert!(found == bytes);
    drop(closed);
    wait_until("the closed file is freed", || space(&pool, "live") == 1 << 20);

    crashed.sync_all().unwrap();
    pool.kill();
    drop(crashed);
    pool.mount();
    pool.run("gc", &[]).ok();
    assert_eq!((space(&pool, "live"), space(&pool, "stored")), (0, 0));
}

/// A `struct file_handle`: a length, a type, and room for the kernel's largest.
#[derive(Debug, PartialEq)]
struct Handle([u32; 34]);

impl Handle {
    fn of(path: &Path) -> Self {
        let (path, mut words, mut mount) = (CString::new(path.as_os_str().as_bytes()).unwrap(), [0; 34], 0);
        words[0] = 128;
        // SAFETY: the buffer is as long as its first word says.
        let result = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                libc::AT_FDCWD,
                path.as_ptr(),
                &mut words,
                &mut mount,
                0,
            )
        };
        assert_eq!(result, 0);
        Self(words)
    }

    fn open(&self, mountpoint: &Path) -> Result<File, Option<i32>> {
        let mount = File::open(mountpoint).unwrap();
        // SAFETY: the kernel only reads the handle, and a descriptor that it returns is ours alone.
        unsafe {
            match libc::syscall(libc::SYS_open_by_handle_at, mount.as_raw_fd(), &self.0, libc::O_CLOEXEC) {
                -1 => Err(io::Error::last_os_error().raw_os_error()),
                descriptor => Ok(File::from_raw_fd(descriptor as i32)),
            }
        }
    }
}

#[test]
fn file_handles_outlive_mounts_and_never_name_another_file() {
    let Some(pool) = have(&["root"]).then(mounted).flatten() else { return };
    fs::create_dir_all(pool.path("a/b/c")).unwrap();
    ["a/b/file", "deleted"].iter().for_each(|name| fs::write(pool.path(name), name).unwrap());
    let [file, folder, deleted] = ["a/b/file", "a/b/c", "deleted"].map(|name| Handle::of(&pool.path(name)));
    let ino = pool.path("a/b/file").metadata().unwrap().ino();
    fs::rename(pool.path("a/b/file"), pool.path("a/moved")).unwrap();
    fs::remove_file(pool.path("deleted")).unwrap();
    pool.umount();
    fs::remove_dir_all(&pool.state_dir).unwrap();
    pool.mount();

    assert_eq!(io::read_to_string(file.open(&pool.mountpoint).unwrap()).unwrap(), "a/b/file");
    let opened = folder.open(&pool.mountpoint).unwrap();
    assert_eq!(
        fs::read_link(format!("/proc/thread-self/fd/{}", opened.as_raw_fd())).unwrap(),
        pool.path("a/b/c")
    );
    assert_eq!(deleted.open(&pool.mountpoint).err(), Some(Some(libc::ESTALE)));
    assert_eq!(
        (Handle::of(&pool.path("a/moved")), pool.path("a/moved").metadata().unwrap().ino()),
        (file, ino)
    );
    drop(opened);

    // A crash can give an uncommitted file's number to another.
    fs::write(pool.path("uncommitted"), "mine").unwrap();
    let uncommitted = Handle::of(&pool.path("uncommitted"));
    pool.kill();
    pool.mount();
    fs::write(pool.path("successor"), "another's").unwrap();
    match uncommitted.open(&pool.mountpoint) {
        Ok(file) => assert!("mine".starts_with(&io::read_to_string(file).unwrap())),
        Err(error) => assert_eq!(error, Some(libc::ESTALE)),
    }
}
