//! The list of commands in `--help`, grouped by task. clap itself can only list them under one heading.

use std::fmt::Write;

use clap::Command;

const GROUPS: [(&str, &[&str]); 8] = [
    ("Make a pool", &["demo", "codes", "new", "plan", "init", "absorb"]),
    ("Use it", &["mount", "umount", "list", "status", "history", "explain"]),
    ("Keep its past", &["snapshot", "send", "receive"]),
    ("Change its disks or code", &["add", "remove", "replace", "offline", "online", "apply"]),
    ("Look after it", &["scrub", "heal", "gc", "flush", "drill", "clear", "key"]),
    ("Recover", &["damaged", "repair", "import", "extract"]),
    ("Delete it", &["destroy"]),
    ("Other", &["completions", "help"]),
];

/// Gives `program` a help that shows its commands in their groups.
pub fn grouped(program: Command) -> Command {
    // Building adds the command `help`.
    let mut built = program.clone();
    built.build();
    let (heading, literal) = (*built.get_styles().get_header(), *built.get_styles().get_literal());
    let width = built.get_subcommands().map(|command| command.get_name().len()).max().unwrap_or(0);
    let mut list = String::new();
    for (title, names) in GROUPS {
        let _ = writeln!(list, "{heading}{title}:{heading:#}");
        for command in names.iter().filter_map(|name| built.find_subcommand(name)) {
            let (name, about) = (command.get_name(), command.get_about().cloned().unwrap_or_default());
            let aliases: String =
                command.get_visible_aliases().map(|alias| format!(" [alias: {alias}]")).collect();
            let _ = writeln!(list, "  {literal}{name:width$}{literal:#}  {about}{aliases}");
        }
        list.push('\n');
    }
    program.help_template(format!(
        "{{about-with-newline}}\n{{usage-heading}} {{usage}}\n\n\
         {list}{heading}Options:{heading:#}\n{{options}}{{after-help}}"
    ))
}
