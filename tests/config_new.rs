//! `stratusfs new`.

#[path = "common/surroundings.rs"]
mod surroundings;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use stratusfs::code;
use stratusfs::config::{self, Draft, Request};

/// The exit code, standard output and standard error.
fn new(folder: &Path, arguments: &[&str]) -> (i32, String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_stratusfs"));
    let output = command.arg("new").args(arguments).current_dir(folder).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

fn draft(sizes: &[usize]) -> Draft {
    let cloud = |(cloud, &size): (usize, &usize)| {
        let disks = (0..size).map(|disk| PathBuf::from(format!("/drives/{cloud}/{disk}")));
        (format!("cloud {cloud}"), disks.collect())
    };
    let clouds = sizes.iter().enumerate().map(cloud).collect();
    Draft::new(&Request { name: "tank".into(), clouds, ..Request::default() }).unwrap()
}

#[test]
fn the_file_holds_the_best_code_and_tells_the_truth_about_it() {
    let boxes: [&[usize]; 10] =
        [&[2], &[3], &[4], &[7], &[12], &[1, 1], &[6, 6], &[4, 4, 4], &[2, 5, 3], &[10, 10, 10]];
    for sizes in boxes {
        let draft = draft(sizes);
        let config = config::parse(&draft.text, Path::new("/tank.toml")).unwrap();
        assert_eq!(config.code, code::recommend(sizes)[0].spec);
        let code = config.code.build().unwrap();
        assert!(code.margin(0).unwrap() >= code::advised_losses(sizes.iter().sum()), "{sizes:?}");
        let claims_cloud = draft.summary[0].contains("or of one whole cloud");
        assert_eq!(claims_cloud, code::survives_cloud_loss(&code, &config.node_clouds), "{sizes:?}");
    }
}

#[test]
fn the_commented_settings_are_the_defaults() {
    let draft = draft(&[4]);
    let uncommented = draft.text.replace("\n# ", "\n## ").replace("\n#", "\n");
    let (plain, full) = (draft.config, config::parse(&uncommented, Path::new("/tank.toml")).unwrap());
    assert_eq!(
        (full.state_dir, full.disk_timeout, full.heal_after, full.wait_for_disks),
        (plain.state_dir, plain.disk_timeout, plain.heal_after, plain.wait_for_disks)
    );
    assert!(full.metrics.is_some() && full.on_change.is_some());
    assert!(plain.metrics.is_none() && plain.on_change.is_none());
}

#[test]
fn awkward_paths_come_back_as_given() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().canonicalize().unwrap();
    let disks = ["a \"b\" #c", "d\\e'é", "f,g=h", "trailing "];
    disks.iter().for_each(|disk| fs::create_dir(root.join(disk)).unwrap());
    let (code, report, warnings) = new(&root, &[&["tank", "-o", "my conf/tank.toml"][..], &disks].concat());
    assert_eq!((code, warnings.as_str()), (0, ""));
    let file = root.join("my conf/tank.toml");
    assert!(report.contains(&format!("stratusfs init '{}'", file.display())), "{report}");
    assert_eq!(config::load(file.to_str().unwrap()).unwrap().clouds[0].disks, disks.map(|d| root.join(d)));
}

#[test]
fn a_file_is_replaced_only_when_asked() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("tank.toml");
    fs::write(&file, "precious").unwrap();
    let (code, _, error) = new(folder.path(), &["tank", "a", "b", "-o", "tank.toml"]);
    assert!(code == 1 && error.contains("--force"), "{error}");
    assert_eq!(fs::read_to_string(&file).unwrap(), "precious");

    let (code, printed, warnings) = new(folder.path(), &["tank", "a", "b", "-o", "-"]);
    assert!(code == 0 && warnings.contains("/a is not a folder"), "{warnings}");
    assert_eq!(new(folder.path(), &["tank", "a", "b", "-o", "tank.toml", "--force"]).0, 0);
    assert_eq!(fs::read_to_string(&file).unwrap(), printed);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
}

#[test]
fn a_bad_request_writes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    for (arguments, expected_code, message) in [
        ("tank a", 1, "from 2 to 256 disks"),
        ("tank a b a/", 1, "listed twice;"),
        ("tank a b --mountpoint a/pool", 1, "contains the mountpoint"),
        ("../tank a b", 1, "the name"),
        ("tank a b --preset tree-24", 1, "codes --disks 2"),
        ("tank a b --preset miror-2", 1, "did you mean `mirror-2`"),
        ("tank --cloud x a --cloud x b", 1, "used twice"),
        ("tank --cloud /a /b", 2, "a name and then its disks"),
        ("tank", 2, "required"),
    ] {
        let arguments: Vec<&str> = arguments.split(' ').chain(["-o", "tank.toml"]).collect();
        let (code, _, error) = new(folder.path(), &arguments);
        assert!(code == expected_code && error.contains(message), "{arguments:?}: {code} {error}");
    }
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}
