//! Editing the disks in a file changes those bytes and no others, however the file was written and saved.

#[path = "common/surroundings.rs"]
mod surroundings;

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::path::{Path, PathBuf};

use stratusfs::config::{self, ConfigError, Revision};

const HEAD: &str = "# Grüße\nname = 't'\nmountpoint = '/m'\nstate_dir = '/s'\ncode.preset = 'mirror-2'\n";

type Change = fn(&mut Revision) -> Result<(), ConfigError>;

fn open(file: &Path) -> Revision {
    Revision::of(&config::load(file.to_str().unwrap()).unwrap()).unwrap()
}

#[track_caller]
fn saved(bytes: &[u8], change: Change) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("t.toml");
    fs::write(&file, bytes).unwrap();
    let mut revision = open(&file);
    change(&mut revision).unwrap();
    revision.save().unwrap();
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1, "something was left beside the file");
    fs::read(file).unwrap()
}

/// `before` and `after` are the clouds, which are tried in each way that an editor may save them.
#[track_caller]
fn check(before: &str, change: Change, after: &str) {
    let ways: [fn(&str) -> Vec<u8>; 8] = [
        |text| text.into(),
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        |text| text.replace('\n', "\r").into(),
        |text| format!("{}\x1a", text.replace('\n', "\r\r\n")).into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        |text| format!("\u{feff}{text}").chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
        |text| text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
    ];
    for (index, way) in ways.iter().enumerate() {
        let result = saved(&way(&format!("{HEAD}{before}")), change);
        assert!(
            result == way(&format!("{HEAD}{after}")),
            "way {index}:\n{}",
            String::from_utf8_lossy(&result)
        );
    }
}

#[track_caller]
fn check_list(before: &str, change: Change, after: &str) {
    let [before, after] =
        [before, after].map(|list| format!("[[cloud]]\nname = 'x'\ndisks = {list} # end\ncost = 2"));
    check(&before, change, &after);
}

fn paths(written: &[&str]) -> Vec<PathBuf> {
    written.iter().map(PathBuf::from).collect()
}

#[test]
fn a_disk_is_added_in_the_manner_of_the_list() {
    let add: Change = |revision| revision.add("/n".as_ref(), None);
    check_list("['/a', '/b']", add, "['/a', '/b', \"/n\"]");
    check_list("[ '/a', '/b', ]", add, "[ '/a', '/b', \"/n\", ]");
    check_list("[\n\t'/a',\n\t'/b', # bay 2, ]\n]", add, "[\n\t'/a',\n\t'/b', # bay 2, ]\n\t\"/n\",\n]");
    check_list("[\n  '/a',\n  '/b' # bay 2,\n]", add, "[\n  '/a',\n  '/b', # bay 2,\n  \"/n\"\n]");
    check_list("['/a',\n  '/b']", add, "['/a',\n  '/b', \"/n\"]");
    check_list("[ '/a'\n, '/b'\n]", add, "[ '/a'\n, '/b', \"/n\"\n]");
    check_list("['/a', '/n/']", add, "['/a', '/n/']");
    check(
        "cloud = [{name = 'x', disks = '/a'}, {name = 'y', disks = '/b'}]\n",
        |revision| revision.add("/it's \"é\"".as_ref(), Some("y")),
        "cloud = [{name = 'x', disks = '/a'}, {name = 'y', disks = ['/b', \"\"\"/it's \"é\"\"\"\"]}]\n",
    );
    check(
        "cloud.disks = ['/a', '/b']\ncloud.name = 'x'",
        add,
        "cloud.disks = ['/a', '/b', \"/n\"]\ncloud.name = 'x'",
    );
}

#[test]
fn a_disk_is_removed_and_the_comments_stay() {
    let remove: Change = |revision| revision.remove(&paths(&["/o"]));
    check_list("['/o', '/a', '/b']", remove, "['/a', '/b']");
    check_list("['/a', '/x/../o/' , '/b']", remove, "['/a', '/b']");
    check_list("['/a', '/b', '/o']", remove, "['/a', '/b']");
    check_list("[\n  '/a',\n  '/o',\n  '/b',\n]", remove, "[\n  '/a',\n  '/b',\n]");
    check_list("[\n  '/a',\n  '/b', # two\n  '/o'\n]", remove, "[\n  '/a',\n  '/b' # two\n]");
    check_list("[\n  '/o', # '/o',\n  '/a', '/b'\n]", remove, "[\n  # '/o',\n  '/a', '/b'\n]");
    check_list("[ '/o' # one, two\n, '/a'\n, '/b'\n]", remove, "[ # one, two\n '/a'\n, '/b'\n]");
}

#[test]
fn a_cloud_goes_with_its_last_disk() {
    let remove: Change = |revision| revision.remove(&paths(&["/o", "/p", "/q"]));
    check(
        "\n[[cloud]]\nname = 'x' # old\ndisks = [\n'/o',\n'/p']\n# new\n[[cloud]]\nname = 'y'\ndisks = ['/a', '/q', '/b']",
        remove,
        "# old\n# new\n[[cloud]]\nname = 'y'\ndisks = ['/a', '/b']",
    );
    check(
        "cloud = [{name = 'y', disks = ['/a', '/b']}, {name = 'x', disks = '/o'}]",
        remove,
        "cloud = [{name = 'y', disks = ['/a', '/b']}]",
    );
}

#[test]
fn a_disk_is_replaced_where_it_stands() {
    let replace: Change = |revision| revision.replace("/o".as_ref(), "/n".as_ref());
    check_list("[\n'/o', # /o\n'/b']", replace, "[\n\"/n\", # /o\n'/b']");
    check_list("['/o', '/b', '/n']", replace, "['/b', '/n']");
}

#[test]
fn saving_keeps_the_link_owner_mode_and_relative_paths_and_yields_to_another_edit() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().canonicalize().unwrap();
    let (file, link) = (root.join("t.toml"), root.join("link.toml"));
    let text = format!("{HEAD}cloud = {{name = 'x', disks = ['a', 'b']}}");
    fs::write(&file, &text).unwrap();
    symlink("t.toml", &link).unwrap();
    fs::set_permissions(&file, PermissionsExt::from_mode(0o660)).unwrap();
    if rustix::process::geteuid().is_root() {
        chown(&file, Some(12), Some(34)).unwrap();
    }
    let access = || file.metadata().map(|found| (found.uid(), found.gid(), found.mode())).unwrap();
    let before = access();

    let (mut revision, mut rival) = (open(&link), open(&link));
    for disk in [root.join("c"), root.join("~"), "/far".into()] {
        revision.add(&disk, None).unwrap();
    }
    revision.save().unwrap();
    let edited = text.replace("'b'", &format!("'b', \"c\", \"{}/~\", \"/far\"", root.display()));
    assert_eq!(fs::read_to_string(&link).unwrap(), edited);
    assert!(link.is_symlink() && access() == before);

    rival.add("/other".as_ref(), None).unwrap();
    assert_eq!(rival.save().unwrap_err().cause, "the file has changed meanwhile");
    revision.revert().unwrap();
    assert_eq!(fs::read_to_string(&link).unwrap(), text);
}
