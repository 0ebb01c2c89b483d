//! Configurations as people write them, and what they are told when one is wrong.

#[path = "common/surroundings.rs"]
mod surroundings;

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::time::Duration;

use stratusfs::code::{self, CodeSpec, Placement};
use stratusfs::config::{self, Config, ConfigError, MountEntry};

const CAUCHY: &str = r#"name = "tank"
mountpoint = "/srv/tank"
state_dir = "state"

[code]
family = "cauchy"

[[cloud]]
name = "attic"
disks = [
  "/mnt/a1",
  "/mnt/a2",
  "/mnt/a3",
  "/mnt/données 4",
]
data = 2
parity = 2
shared = 1

[[cloud]]
name = "cellar"
disks = ["/mnt/c1", "/mnt/c2", "/mnt/c3", "/mnt/c4", "/mnt/c5", "/mnt/c6"]
data = 3
parity = 2
shared = 1
cost = 5
"#;

fn parse(text: &str) -> Result<Config, ConfigError> {
    config::parse(text, Path::new("/etc/pools/tank.toml"))
}

fn edited(old: &str, new: &str) -> String {
    assert!(CAUCHY.contains(old), "{old}");
    CAUCHY.replacen(old, new, 1)
}

/// `setting` is on line 1.
fn with_setting(setting: &str) -> String {
    format!("{setting}\n{CAUCHY}")
}

fn cloud(name: &str, disks: usize) -> String {
    let disks: Vec<String> = (0..disks).map(|disk| format!("{name}{disk}")).collect();
    format!("[[cloud]]\nname = {name:?}\ndisks = {disks:?}\n")
}

/// `code` starts on line 4.
fn with_code(code: &str, disks: usize) -> String {
    format!("name = 'tank'\nmountpoint = '/srv/tank'\n[code]\n{code}\n{}", cloud("box", disks))
}

/// Cloud `i` names its group on line `8 + 7i`.
fn grouped(groups_of_clouds: &[&str], groups: &[&str]) -> String {
    let mut text = "name = 'tank'\nmountpoint = '/srv/tank'\n[code]\nfamily = 'cauchy'\n".to_owned();
    for (index, group) in groups_of_clouds.iter().enumerate() {
        text += &cloud(&format!("c{index}-"), 6);
        text += &format!("group = '{group}'\ndata = 3\nparity = 3\nshared = 1\n");
    }
    for name in groups {
        text += &format!("[[group]]\nname = '{name}'\nshared = 1\n");
    }
    text
}

#[track_caller]
fn assert_refused(text: &str, line: usize, cause: &str, remedy: &str) {
    let error = parse(text).unwrap_err();
    assert!(error.to_string().starts_with(&format!("/etc/pools/tank.toml, line {line}: ")), "{error}");
    assert!(error.cause.contains(cause) && error.remedy.contains(remedy), "{error}");
}

#[test]
fn a_cauchy_pool_loads_with_its_defaults() {
    let config = parse(CAUCHY).unwrap();
    assert_eq!((config.name.as_str(), config.mountpoint.as_path()), ("tank", Path::new("/srv/tank")));
    assert_eq!(config.state_dir, Path::new("/etc/pools/state"));
    let durations = [config.disk_timeout, config.heal_after, config.wait_for_disks];
    assert_eq!(durations, [30, 900, 30].map(Duration::from_secs));
    assert_eq!((config.metrics, config.on_change), (None, None));
    let clouds: Vec<_> = config.clouds.iter().map(|c| (c.name.as_str(), c.disks.len(), c.cost)).collect();
    assert_eq!(clouds, [("attic", 4, 1), ("cellar", 6, 5)]);
    assert_eq!(config.node_clouds, [0, 0, 0, 0, 1, 1, 1, 1, 1]);
    assert!(config.clouds_define_code);
    assert!(parse(&edited("state_dir = \"state\"", "")).unwrap().state_dir.ends_with("stratusfs/tank"));
}

#[test]
fn every_preset_loads_by_name_and_by_its_family_s_keys() {
    for preset in code::presets() {
        let nodes = preset.spec.build().unwrap().nodes();
        let mut spellings = vec![format!("preset = '{}'", preset.name.to_uppercase().replace('-', "_"))];
        if !matches!(preset.spec, CodeSpec::Cauchy(_)) {
            spellings.push(format!("family = '{}'\n{}", preset.spec.family(), preset.spec.keys().join("\n")));
        }
        for spelling in spellings {
            let config = parse(&with_code(&spelling, nodes)).unwrap();
            assert_eq!(config.code, preset.spec, "{spelling}");
            assert_eq!((config.node_clouds, config.clouds_define_code), (vec![0; nodes], false));
        }
    }
}

#[test]
fn nodes_are_placed_as_asked() {
    let nodes_per_cloud = |placement: &str| {
        let code = format!("family = 'Reed Solomon'\ndata = 4\nparity = '2'\nplacement = '{placement}'");
        let config = parse(&(with_code(&code, 6) + &cloud("b", 2) + &cloud("c", 2))).unwrap();
        (config.placement, [0, 1, 2].map(|cloud| config.node_clouds.iter().filter(|&&c| c == cloud).count()))
    };
    assert_eq!(nodes_per_cloud("Spread"), (Placement::Spread, [2, 2, 2]));
    assert_eq!(nodes_per_cloud("local"), (Placement::Local, [4, 1, 1]));
}

#[test]
fn groups_make_three_levels() {
    let config = parse(&grouped(&["east", "east", "west", "west"], &["east", "west"])).unwrap();
    assert_eq!(Some(config.code), code::preset("cauchy3-24"));
    let config = parse(&grouped(&["west", "east", "west", "east"], &["east", "west"])).unwrap();
    assert!(matches!(config.code, CodeSpec::Cauchy(spec) if spec.cloud_groups() == [1, 0, 1, 0]));
}

#[test]
fn wrong_groups_are_named() {
    let both = ["east", "west"];
    assert_refused(&grouped(&["east", "east", "west", "wets"], &both), 29, "`wets`", "mean `west`");
    assert_refused(&grouped(&["east", "east"], &[]), 8, "`east`", "[[group]]");
    assert_refused(&grouped(&["east", "east"], &both), 22, "no cloud", "remove");
    assert_refused(&grouped(&["east", "east"], &["east", "east"]), 23, "twice", "name");
    assert_refused(&grouped(&["east", "east", "west"], &both), 19, "one cloud", "shared = 0");
    let ungrouped = grouped(&["east", "east", "west", "west"], &both).replacen("group = 'west'", "", 1);
    assert_refused(&ungrouped, 19, "`group` is missing", "group = \"east\"");
}

#[test]
fn files_load_the_same_however_they_were_saved() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("tank.toml");
    let load = |bytes: &[u8]| {
        fs::write(&file, bytes).unwrap();
        config::load(file.to_str().unwrap()).map(|config| format!("{config:?}"))
    };
    let expected = load(CAUCHY.as_bytes()).unwrap();
    for mark in ["", "\u{feff}"] {
        for line_end in ["\n", "\r\n", "\r"] {
            let text = format!("{mark}{}", CAUCHY.replace('\n', line_end));
            let encodings: [Vec<u8>; 5] = [
                text.bytes().collect(),
                text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                text.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
                text.chars().map(u32::from).flat_map(u32::to_be_bytes).collect(),
            ];
            for bytes in encodings {
                assert_eq!(load(&bytes).unwrap(), expected);
            }
        }
    }
    let latin1: Vec<u8> = CAUCHY.chars().map(|character| character as u8).collect();
    let error = load(&latin1).unwrap_err();
    assert_eq!((error.line, error.remedy.as_str()), (Some(14), "save the file as UTF-8"));
}

#[test]
fn an_endless_file_is_refused() {
    assert!(config::load("/dev/zero").unwrap_err().cause.contains("over 1 MiB"));
    assert!(parse(&format!("{CAUCHY}#{}", " ".repeat(1 << 20))).unwrap_err().cause.contains("over 1 MiB"));
}

#[test]
fn a_linked_file_names_the_same_disks() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().canonicalize().unwrap();
    fs::create_dir(root.join("real")).unwrap();
    fs::write(root.join("real/tank.toml"), with_code("preset = 'mirror-2'", 2)).unwrap();
    symlink("real/tank.toml", root.join("link.toml")).unwrap();
    let config = config::load(root.join("link.toml").to_str().unwrap()).unwrap();
    assert_eq!(config.clouds[0].disks, [root.join("real/box0"), root.join("real/box1")]);
}

#[test]
fn paths_are_made_absolute_and_plain() {
    let home = std::env::home_dir().unwrap();
    for (written, meant) in [
        ("/srv//tank/", PathBuf::from("/srv/tank")),
        ("./my files/", "/etc/pools/my files".into()),
        ("../x/./y", "/etc/x/y".into()),
        ("~/tank", home.join("tank")),
    ] {
        let config = parse(&edited("/srv/tank", written)).unwrap();
        assert_eq!(config.mountpoint.as_os_str(), meant.as_os_str());
    }
    assert_refused(&edited("/srv/tank", ""), 2, "is empty", "name a folder");
    assert_refused(&edited("/srv/tank", "$HOME/tank"), 2, "not expanded", "in full");
    assert_refused(&edited("/srv/tank", "~user/tank"), 2, "not expanded", "in full");
    assert_refused(&edited("/srv/tank", " /srv/tank"), 2, "space", "remove");
    assert_refused(&edited("/srv/tank", "/srv\\tank"), 2, "control character", "single quotes");
}

#[test]
fn durations_take_their_usual_spellings() {
    let timeout = |value: &str| parse(&with_setting(&format!("disk_timeout = {value}")));
    for value in ["90", "90.0", "'90'", "'90s'", "'90 Seconds'", "'1m30s'", "'1 min 30 sec'", "'1.5M'"] {
        assert_eq!(timeout(value).unwrap().disk_timeout, Duration::from_secs(90), "{value}");
    }
    assert_eq!(timeout("00:01:30").unwrap().disk_timeout, Duration::from_secs(90));
    assert_eq!(timeout("'250ms'").unwrap().disk_timeout, Duration::from_millis(250));
    for value in ["'soon'", "-1", "0", "inf", "nan", "'1,5s'", "'1 30s'", "'1:30'", "'900y'", "1e300", "[]"] {
        assert_eq!(timeout(value).unwrap_err().line, Some(1), "{value}");
    }
    assert_eq!(parse(&with_setting("heal_after = 0")).unwrap().heal_after, Duration::ZERO);
}

#[test]
fn metrics_stay_on_this_machine_unless_an_address_says_otherwise() {
    let metrics = |value: &str| parse(&with_setting(&format!("metrics = {value}"))).unwrap().metrics;
    for value in ["9477", "'localhost:9477'", "'127.0.0.1:9477'"] {
        assert_eq!(metrics(value), Some(([127, 0, 0, 1], 9477).into()));
    }
    assert_eq!(metrics("'[::1]:9477'").unwrap().to_string(), "[::1]:9477");
    assert_refused(&with_setting("metrics = ':9477'"), 1, "address and a port", "127.0.0.1:9477");
}

#[test]
fn a_command_is_never_split() {
    let command = |value: &str| parse(&with_setting(&format!("on_change = {value}"))).unwrap().on_change;
    assert_eq!(command("'bin/tell me; ls'").unwrap(), ["/etc/pools/bin/tell me; ls"]);
    assert_eq!(command("['logger', 'a b', './c']").unwrap(), ["logger", "a b", "./c"]);
    assert_refused(&with_setting("on_change = []"), 1, "no program", "write it like");
}

#[test]
fn wrong_keys_and_values_are_named() {
    assert_refused(&edited("mountpoint", "mount_point"), 2, "unknown key `mount_point`", "mean `mountpoint`");
    assert_refused(&edited("parity", "Partiy"), 17, "unknown key `Partiy`", "mean `parity`");
    assert_refused(&edited("family", "famly"), 6, "unknown key `famly`", "mean `family`");
    assert_refused(&edited("cost", "colour"), 26, "unknown key", "one of `name`, `disks`");
    assert_refused(&format!("{CAUCHY}metrics = 9477"), 27, "in this [[cloud]]", "above the first");
    assert_refused(&edited("data = 3\n", ""), 20, "`data` is missing", "data = 4");
    assert_refused(&edited("data = 3", "data = -3"), 23, "not `-3`", "range");
    assert_refused(&edited("data = 3", "data = 9999999999999"), 23, "whole number", "range");
    assert_refused(&edited("cost = 5", "cost = 0"), 26, "from 1", "range");
    assert_refused(&edited("\"/mnt/a2\"", "2"), 12, "must be text", "quotes");
    assert_refused(&edited("cellar", "attic"), 21, "twice", "name");
    assert_refused(&edited("cauchy", "couchy"), 6, "unknown family", "mean `cauchy`");
    assert_refused(&edited("cauchy", "tree-24"), 6, "is a preset", "preset = \"tree-24\"");
    assert_refused(&with_code("preset = 'tree24'", 24), 4, "unknown preset", "mean `tree-24`");
    assert_refused(&with_code("preset = 'mirror-2'\nfamily = 'tree'", 2), 5, "both", "keep one");
    assert_refused(&with_code("preset = 'mirror-2'\ndata = 1", 2), 5, "`data`", "remove");
    assert_refused(&(with_code("preset = 'mirror-2'", 2) + "data = 1"), 8, "cauchy", "remove");
    assert_refused("", 1, "empty", "stratusfs new");
}

#[test]
fn broken_toml_is_explained() {
    assert_refused(&edited("\"tank\"", "tank"), 1, "invalid TOML", "quotes");
    assert_refused(&edited("\"attic\"", "“attic”"), 9, "invalid TOML", "curly quotes");
    assert_refused(&edited("data = 2", "data\u{a0}= 2"), 16, "invalid TOML", "unusual space");
    assert_refused(&CAUCHY.replace("[[cloud]]", "[cloud]"), 20, "duplicate", "[[cloud]]");
    assert_refused(&with_setting(&format!("x = {}", "[".repeat(100_000))), 1, "invalid TOML", "");
}

#[test]
fn a_name_cannot_leave_its_folder_or_drive_a_terminal() {
    for name in ["", "..", "a/b", "-f", "a,suid", "a\\u001b[2J", "a\\nb", &"x".repeat(65)] {
        let error = parse(&edited("tank", name)).unwrap_err();
        assert_eq!(error.line, Some(1), "{name}");
        assert!(!error.to_string().contains(char::is_control));
    }
    assert_eq!(parse(&edited("tank", "l'été 2")).unwrap().name, "l'été 2");
}

#[test]
fn disks_must_suit_the_code() {
    assert_refused(&edited("  \"/mnt/a3\",\n", ""), 10, "needs 4 disks", "add 1");
    assert_refused(&with_code("preset = 'tree-24'", 20), 4, "needs 24 disks", "codes --disks 20");
    assert_refused(&with_code("preset = 'mirror-2'", 257), 7, "256", "pools");
    assert_refused(&(with_code("preset = 'mirror-2'", 2) + &cloud("none", 0)), 10, "no disks", "list");
    assert_refused(&edited("shared = 1\ncost", "shared = 2\ncost"), 20, "`shared`", "shared = 1");
    assert_refused(&with_code("family = 'reed-solomon'\ndata = 0\nparity = 2", 2), 4, "`data`", "data = 1");
}

#[test]
fn folders_must_be_apart() {
    assert_refused(&edited("/mnt/c2", "/mnt/a2/"), 22, "listed twice (first on line 12)", "once");
    assert_refused(&edited("/mnt/a3", "/mnt/a1/x"), 13, "inside the disk /mnt/a1 (line 11)", "its own");
    assert_refused(&edited("/mnt/a3", "/mnt"), 13, "contains the disk /mnt/a1", "its own");
    assert_refused(&edited("/mnt/a3", "/srv/tank/x"), 13, "inside the mountpoint", "apart");
    assert_refused(&edited("/srv/tank", "/mnt/a2/pool"), 12, "contains the mountpoint", "apart");
    assert_refused(&edited("\"state\"", "'/srv/tank/state'"), 3, "inside the mountpoint", "state_dir");
    assert_refused(&edited("\"state\"", "'/mnt/a1/state'"), 11, "contains the state", "state_dir");
    assert_refused(&edited("/srv/tank", "."), 2, "contains this file", "hide");
    parse(&edited("/mnt/a3", "/mnt/a11")).unwrap();
}

#[test]
fn links_do_not_hide_an_overlap() {
    let check = |link: &str, target: &str| {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir_all(folder.path().join("one/below")).unwrap();
        symlink(target, folder.path().join(link)).unwrap();
        let text = "name = 'tank'\nmountpoint = 'pool'\nstate_dir = 'state'\ncode.preset = 'mirror-2'\n\
                    [[cloud]]\nname = 'box'\ndisks = ['one',\n'two']";
        config::parse(text, &folder.path().join("tank.toml")).unwrap().check_real_paths()
    };
    for (link, target, line, cause) in [
        ("two", "one", 8, "is the same folder as the disk"),
        ("two", "./one/below", 8, "is inside the disk"),
        ("two", "pool/absent", 8, "is inside the mountpoint"),
        ("state", "pool/state", 3, "is inside the mountpoint"),
    ] {
        let error = check(link, target).unwrap_err();
        assert!(error.line == Some(line) && error.cause.contains(cause), "{error}");
    }
    check("two", "elsewhere").unwrap();
    check("two", "two").unwrap();
}

const MOUNTINFO: &[u8] = b"22 1 8:1 / / rw - ext4 /dev/sda1 rw
30 22 8:17 / /drives/my\\040disk rw shared:1 master:2 - fuse.sshfs box:a\\134b rw
31 22 0:40 / /drives/auto rw - autofs systemd-1 rw
cut short
";

#[test]
fn the_mount_table_is_unescaped() {
    let mounts = config::parse_mountinfo(MOUNTINFO);
    assert_eq!(mounts.len(), 3);
    let expected = MountEntry {
        mountpoint: "/drives/my disk".into(),
        fs_type: "fuse.sshfs".into(),
        source: "box:a\\b".into(),
        device: (8, 17),
    };
    assert_eq!(mounts[1], expected);
    assert!(config::mount_table().unwrap().iter().any(|mount| mount.fs_type == "proc"));
}

#[test]
fn a_drive_that_fstab_lists_must_be_mounted() {
    let fstab = b"#/dev/sdz /drives/old ext4\n/dev/sda1 / ext4 defaults\n\
        /dev/sdb1\t/drives/my\\040disk  ext4 defaults\n/dev/sdc1 /drives/a1/ ext4 nofail 0 2\n\
        /dev/sdd1 /drives/auto ext4 x-systemd.automount\n/dev/sde1 /drives/swap swap sw\n";
    let mounts = config::parse_mountinfo(MOUNTINFO);
    let refused_at =
        |path: &Path| config::check_mounted(path, fstab, &mounts).err().map(|error| error.line.unwrap());
    for path in ["/drives/old", "/drives/my disk/pool", "/drives/a11", "/drives/swap", "/drives"] {
        assert_eq!(refused_at(Path::new(path)), None, "{path}");
    }
    assert_eq!(refused_at(Path::new("/drives/a1")), Some(4));
    assert_eq!(refused_at(Path::new("/drives/a1/pool")), Some(4));
    assert_eq!(refused_at(Path::new("/drives/auto")), Some(5));
    let folder = tempfile::tempdir().unwrap();
    symlink("/drives/a1/pool", folder.path().join("link")).unwrap();
    assert_eq!(refused_at(&folder.path().join("link")), Some(4));
}

#[test]
fn no_edit_causes_a_panic_or_an_error_without_a_line() {
    let pieces = ["0", "255", "-1", "[]", "{}", "\"", "\n", "=", "é", "[[group]]", "[code]", "~", "/", "."];
    let samples = [CAUCHY.to_owned(), grouped(&["e", "e", "w", "w"], &["e", "w"])];
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..3000 {
        let mut characters: Vec<char> = samples[round % 2].chars().collect();
        let start = random.usize(..characters.len() - 3);
        characters.splice(start..start + random.usize(..4), random.choice(pieces).unwrap().chars());
        let text = String::from_iter(characters);
        if let Err(error) = parse(&text) {
            assert!(error.line.is_some() && !error.remedy.is_empty(), "{error}\n{text}");
        }
    }
}

#[test]
fn an_automatic_width_is_for_reed_solomon_in_one_cloud() {
    let auto = |word: &str, disks| {
        with_code(&format!("family = 'reed-solomon'\ndata = '{word}'\nparity = 2"), disks)
    };
    for (word, disks) in [("auto", 3), ("Auto", 7), (" AUTO ", 256)] {
        let config = parse(&auto(word, disks)).unwrap();
        assert_eq!((config.auto_width, config.code), (true, CodeSpec::ReedSolomon { data: 1, parity: 2 }));
    }
    assert!(!parse(&auto("1", 3)).unwrap().auto_width);
    for (text, cause) in [
        (auto("auto", 2), "needs 3 disks"),
        (auto("automatic", 3), "a whole number or \"auto\""),
        (auto("auto", 3) + &cloud("other", 3), "is for one cloud"),
        (edited("data = 3", "data = 'auto'"), "only in [code]"),
    ] {
        let error = parse(&text).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
