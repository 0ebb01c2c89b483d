//! The archives that are kept beside these tests.

use std::path::{Path, PathBuf};

use crate::common::{REPOSITORY, shell, temp_folder};

pub fn path(name: &str) -> PathBuf {
    Path::new(REPOSITORY).join("tests/format").join(name)
}

pub fn unpack_into(name: &str, folder: &Path) {
    shell(r#"tar -xzf "$1" --no-same-owner -C "$2""#, &[&path(name), &folder]).ok();
}

pub fn unpack(name: &str) -> tempfile::TempDir {
    let root = temp_folder();
    unpack_into(name, root.path());
    root
}
