//! `stratusfs codes` and `stratusfs plan`, through the real program.

use std::process::{Command, Output, Stdio};

use serde_json::{Value, json};
use stratusfs::code::{CodeSpec, presets};

use crate::specs::*;

const PROGRAM: &str = env!("CARGO_BIN_EXE_stratusfs");

fn run(args: &[&str]) -> Output {
    Command::new(PROGRAM).args(args).output().unwrap()
}

fn stdout(output: Output) -> String {
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn parsed(output: Output) -> Value {
    serde_json::from_str(&stdout(output)).unwrap()
}

/// Plans a pool whose disks do not exist. Each cloud has a number of disks and further keys.
fn plan(code: &str, clouds: &[(usize, &str)], flags: &[&str]) -> Output {
    let mut text = format!("name = 'tank'\nmountpoint = 'mnt'\n[code]\n{code}\n");
    for (cloud, (disks, keys)) in clouds.iter().enumerate() {
        let disks: Vec<_> = (0..*disks).map(|disk| format!("disks/{cloud}-{disk}")).collect();
        text += &format!("[[cloud]]\nname = 'cloud-{cloud}'\ndisks = {disks:?}\n{keys}\n");
    }
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("tank.toml");
    std::fs::write(&file, text).unwrap();
    let output = run(&[&["plan", file.to_str().unwrap()], flags].concat());
    assert_eq!(folder.path().read_dir().unwrap().count(), 1, "plan created something");
    output
}

fn keys(spec: &CodeSpec) -> String {
    format!("family = '{}'\n{}", spec.family(), spec.keys().join("\n"))
}

#[test]
fn codes_lists_every_preset() {
    let (text, list) = (stdout(run(&["codes"])), parsed(run(&["codes", "--json"])));
    for (index, preset) in presets().iter().enumerate() {
        assert!(text.lines().nth(index + 1).unwrap().starts_with(preset.name));
        assert_eq!(list[index]["name"], preset.name);
    }
    let tree = text.lines().find(|line| line.starts_with("tree-24")).unwrap();
    assert_eq!(tree.split_whitespace().collect::<Vec<_>>()[2..6], ["24", "1.71", "5", "3"]);
    assert!(!text.contains('\x1b'));
}

#[test]
fn codes_ranks_what_fits() {
    let list = parsed(run(&["codes", "--disks", "6", "--json"]));
    assert_eq!(list[0]["name"], "rs-4-2");
    assert!(list.as_array().unwrap().iter().all(|code| code["nodes"].as_u64().unwrap() <= 6));
    assert_eq!(parsed(run(&["codes", "--disks", "4,4,4", "--json"]))[0]["survives_cloud_loss"], true);
    for disks in ["0", "1", "257", "200,200", "many"] {
        assert_eq!(run(&["codes", "--disks", disks]).status.code(), Some(2), "{disks}");
    }
}

#[test]
fn a_closed_pipe_is_no_error() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = Command::new(PROGRAM).arg("codes").stdout(writer).stderr(Stdio::piped()).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}

#[test]
fn plan_rates_two_cauchy_clouds() {
    let clouds = [(6, "data = 4\nparity = 2\nshared = 1"); 2];
    let report = parsed(plan("family = 'cauchy'", &clouds, &["--json"]));
    let expected = json!({"nodes": 12, "overhead": 1.5, "distance": 4, "distance_exact": true, "repair_reads": 5,
        "survives_cloud_loss": false, "reed_solomon_repair_reads": 8});
    expected.as_object().unwrap().iter().for_each(|(key, value)| assert_eq!(&report[key], value, "{key}"));
    assert_eq!(report["clouds"][1]["tolerance"], json!({"local": 1, "group": null, "global": 3}));

    let text = stdout(plan("family = 'cauchy'", &clouds, &[]));
    assert!(text.contains("  local  │ · · · · · · ││ ● ● ● ● ● ● │  repairs any 1\n"), "{text}");
    assert!(text.contains("any 3 disks may be lost") && !text.contains('\x1b'));
}

#[test]
fn plan_tells_what_spreading_would_gain() {
    assert!(stdout(plan("preset = 'tree-24'", &[(8, ""); 3], &[])).contains("it would be with `placement"));
    let report = parsed(plan("preset = 'tree-24'\nplacement = 'spread'", &[(8, ""); 3], &["--json"]));
    assert_eq!(report["survives_cloud_loss"], true);
}

#[test]
fn plan_gives_the_latency_of_flexible_codes() {
    let text = stdout(plan(&keys(&mds(16, &[(15, 4), (12, 5)])), &[(16, "")], &[]));
    assert!(
        text.lines().any(|line| line.split_whitespace().eq(["0.1765", "1.5882", "1.5882", "1.5524"])),
        "{text}"
    );
}

#[test]
fn plan_admits_when_the_distance_is_only_a_bound() {
    let report =
        parsed(plan("family = 'cauchy'", &[(16, "data = 6\nparity = 10\nshared = 4"); 4], &["--json"]));
    assert_eq!((&report["distance"], &report["distance_exact"]), (&json!(14), &json!(false)));
    assert_eq!(report["bound"]["met"], Value::Null);
}

#[test]
fn the_keys_of_every_preset_configure_the_same_code() {
    for preset in presets().iter().filter(|preset| preset.spec.family() != "cauchy") {
        let report = parsed(plan(&keys(&preset.spec), &[(20, ""), (10, "")], &["--json"]));
        assert_eq!(report["code"], preset.spec.to_string());
    }
}

#[test]
fn plan_refuses_with_the_nearest_that_works() {
    let output = plan(&keys(&mds(4, &[(3, 2), (2, 4)])), &[(4, "")], &[]);
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1));
    assert!(message.contains("layers = [{data = 3, rows = 2}, {data = 2, rows = 3}]"), "{message}");
}
