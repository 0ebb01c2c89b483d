//! The Debian package.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use crate::common::*;

pub const NEEDS: [&str; 2] = ["cargo-deb", "dpkg-shlibdeps"];

/// The package of the program under test, or the one that `STRATUSFS_DEB` names.
pub fn deb() -> &'static Path {
    static DEB: OnceLock<PathBuf> = OnceLock::new();
    DEB.get_or_init(|| {
        if let Some(deb) = std::env::var_os("STRATUSFS_DEB") {
            return std::fs::canonicalize(deb).unwrap();
        }
        let deb = Path::new(env!("CARGO_TARGET_TMPDIR")).join("stratusfs.deb");
        shell(r#""$1/packaging/build-deb" "$2" "$3""#, &[&REPOSITORY, &PROGRAM, &deb]).ok();
        deb
    })
}

#[test]
fn the_package_has_a_man_page_for_each_command_and_completions_that_load() {
    if !have(&NEEDS) {
        return;
    }
    let folder = temp_folder();
    let script = r#"
        cd "$2"
        dpkg-deb --extract "$1" .
        dpkg-deb --field "$1" Depends | grep fuse3
        commands=$(usr/bin/stratusfs --help | sed -n 's/^  \([a-z]\+\) .*/\1/p' | grep -vx help)
        for command in $commands; do
            zgrep -q SYNOPSIS "usr/share/man/man1/stratusfs-$command.1.gz"
            echo "$command"
        done
        ls usr/share/man/man1/stratusfs.1.gz usr/share/man/man8/mount.stratusfs.8.gz
        ls usr/share/doc/stratusfs/config/{alerts.yml,*.toml} usr/share/doc/stratusfs/docs/operations.md
        ls usr/share/zsh/vendor-completions/_stratusfs usr/share/fish/vendor_completions.d/stratusfs.fish
        set +u
        source usr/share/bash-completion/completions/stratusfs
        COMP_WORDS=(stratusfs scr) COMP_CWORD=1
        _stratusfs stratusfs scr stratusfs
        test "${COMPREPLY[*]}" = scrub"#;
    shell(script, &[&deb(), &folder.path()]).ok().says("extract\n");
}
