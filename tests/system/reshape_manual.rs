//! Makes the edits that the manual shows, and compares what the commands print.

use std::fs;

use crate::common::{REPOSITORY, TestPool, Tree, have, shell};

/// The text before and after a block of `diff`.
fn sides(diff: &str) -> [String; 2] {
    ['+', '-'].map(|other_side| {
        let lines = diff.lines().filter(|line| !line.starts_with(other_side));
        lines.map(|line| format!("{}\n", line.get(1..).unwrap_or_default())).collect()
    })
}

/// Sizes may differ a little, as segments are cut when commits happen to fall.
fn is_same_output(shown: &str, printed: &str) -> bool {
    let [shown, printed] = [shown, printed].map(|text| text.split_whitespace().collect::<Vec<_>>());
    let is_same_word = |index: usize| {
        let is_size = shown.get(index + 1).is_some_and(|unit| unit.starts_with("MiB"));
        match (shown[index].parse::<f64>(), printed[index].parse::<f64>()) {
            (Ok(one), Ok(other)) if is_size => (one - other).abs() <= one * 0.15,
            _ => shown[index] == printed[index],
        }
    };
    shown.len() == printed.len() && (0..shown.len()).all(is_same_word)
}

#[test]
fn each_edit_prints_what_the_manual_shows() {
    if !have(&["root", "fuse"]) {
        return;
    }
    let page = fs::read_to_string(format!("{REPOSITORY}/docs/reshaping.md")).unwrap();
    let mut blocks = page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap());
    let localized = |text: &str| text.replace("/srv/tank", "mnt").replace("/mnt/", "disks/");
    let mut text = format!("state_dir = 'state'\n{}", localized(blocks.next().unwrap().1));
    let mut pool = TestPool::from_toml(&text);
    pool.put_new_disks_in_memory(128);
    pool = pool.init().mounted();
    let tree = Tree::write(&pool.path("tree"), 1, 1, 48 << 20);

    let (mut commands, mut differences) = (0, String::new());
    for (kind, block) in blocks {
        if kind == "diff" {
            let [old, new] = sides(&localized(block));
            assert_eq!(text.matches(&old).count(), 1, "this edit fits nowhere, or twice:\n{block}");
            text = text.replace(&old, &new);
            pool.rewrite(&text);
            pool.put_new_disks_in_memory(128);
            continue;
        }
        let (command, shown) = block.split_once('\n').unwrap();
        let (verb, arguments) = command.strip_prefix("$ stratusfs ").unwrap().split_once(" tank ").unwrap();
        if verb == "add" {
            let disk = arguments.split(' ').next().unwrap().replace("/mnt/", "disks/");
            pool.disks.push(pool.root().join(&disk));
            fs::create_dir(pool.root().join(disk)).unwrap();
            pool.put_new_disks_in_memory(128);
        }
        let both_outputs =
            format!(r#"cd "$1"; stratusfs {verb} pool.toml {} 2>&1"#, arguments.replace("/mnt/", "disks/"));
        let printed = shell(&both_outputs, &[&pool.root()]).ok().stdout;
        text = fs::read_to_string(&pool.file).unwrap();
        let printed = printed.replace(&format!("{}/disks/", pool.root().display()), "/mnt/");
        if !is_same_output(shown, &printed) {
            differences += &format!("--- shown\n{shown}--- printed\n{printed}");
        }
        commands += 1;
        tree.evict().verify();
    }
    assert!(commands == 6 && differences.is_empty(), "{commands} commands\n{differences}");
}
