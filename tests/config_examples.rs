//! The example files and the manual's examples load, and mean what they say.

#[path = "common/surroundings.rs"]
mod surroundings;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use stratusfs::{code, config};

const MANUAL: &str = include_str!("../docs/configuration.md");

fn blocks(language: &str) -> Vec<&'static str> {
    let fenced = MANUAL.split("```").skip(1).step_by(2);
    fenced.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

#[test]
fn example_files_protect_as_their_comments_say() {
    let mut found = Vec::new();
    for entry in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("config")).unwrap() {
        let file = entry.unwrap().path();
        if file.extension().is_some_and(|extension| extension == "toml") {
            let config = config::load(file.to_str().unwrap()).unwrap();
            let code = config.code.build().unwrap();
            found.push(format!(
                "{}: overhead {}, losses {}, cloud {}",
                file.file_stem().unwrap().display(),
                code.overhead(),
                code.margin(0).unwrap(),
                code::survives_cloud_loss(&code, &config.node_clouds)
            ));
        }
    }
    found.sort();
    let expected = [
        "mirror: overhead 2, losses 1, cloud false",
        "six-disks: overhead 1.5, losses 2, cloud false",
        "three-levels: overhead 2, losses 5, cloud false",
        "three-machines: overhead 2, losses 3, cloud true",
        "two-clouds: overhead 1.5, losses 3, cloud false",
        "unequal-drives: overhead 3, losses 2, cloud false",
    ];
    assert_eq!(found, expected);
}

#[test]
fn the_manual_s_files_load() {
    let disks: Vec<String> = (0..24).map(|disk| format!("/mnt/d{disk}")).collect();
    let mut families = BTreeSet::new();
    for block in blocks("toml") {
        let text = match block.starts_with("[code]") {
            true => {
                format!("name = 'a'\nmountpoint = '/srv/a'\n{block}[[cloud]]\nname = 'b'\ndisks = {disks:?}")
            }
            false => block.to_owned(),
        };
        families.insert(config::parse(&text, Path::new("/tank.toml")).unwrap().code.family());
    }
    assert_eq!(families.len(), 8, "{families:?}");
}

#[test]
fn the_manual_s_error_is_the_real_one() {
    let text = blocks("toml")[0].replace("mountpoint", "mount_point");
    let error = config::parse(&text, Path::new("/etc/stratusfs/tank.toml")).unwrap_err();
    assert_eq!(blocks("text"), [format!("error: {error}\n")]);
}

#[test]
fn the_manual_s_commands_write_files_that_load() {
    let folder = tempfile::tempdir().unwrap();
    // The function keeps the files out of this machine's configuration folder.
    let script =
        format!("stratusfs() {{ \"$PROGRAM\" \"$@\" --output \"$2.toml\"; }}\n{}", blocks("sh").concat());
    let mut bash = Command::new("bash");
    bash.args(["-e", "-c", &script]).env("PROGRAM", env!("CARGO_BIN_EXE_stratusfs")).current_dir(&folder);
    let output = bash.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    for (name, sizes) in [("tank", &[4][..]), ("vault", &[6, 6]), ("photos", &[1, 2])] {
        let config = config::load(folder.path().join(format!("{name}.toml")).to_str().unwrap()).unwrap();
        assert_eq!(config.clouds.iter().map(|cloud| cloud.disks.len()).collect::<Vec<_>>(), sizes);
    }
}
