//! A copy is never open to more people than its original.

use std::fs;

use super::{as_nobody, mode, script};
use crate::common::{TestPool, have};
use crate::posix_data::mounted;

/// Unmounted. Of its files, `nobody` can read only `open/public`.
fn pool_with_secrets() -> Option<TestPool> {
    let pool = have(&["root", "setfacl"]).then(mounted).flatten()?;
    script(
        &pool,
        "cd mnt; umask 022; mkdir open closed; touch open/{public,own,group,denied,masked} closed/inside
         chmod 700 closed; chmod 600 open/own open/masked; chmod 640 open/group
         setfacl -m u:nobody:- open/denied; chgrp nogroup open/masked; setfacl -m u:daemon:r open/masked",
    );
    pool.umount();
    Some(pool)
}

#[track_caller]
fn assert_readable(pool: &TestPool, copy: &str, expected: &[&str]) {
    let names = ["open/public", "open/own", "open/group", "open/denied", "open/masked", "closed/inside"];
    let can_read = |name: &&str| as_nobody(|| fs::read(pool.root().join(copy).join(name))).is_ok();
    assert_eq!(Vec::from_iter(names.into_iter().filter(can_read)), expected);
}

#[test]
fn the_destination_is_no_more_open_than_the_root_or_than_it_was() {
    let Some(pool) = pool_with_secrets() else { return };
    script(&pool, "mkdir -m 700 mine; stratusfs extract mine disks/*; stratusfs extract new disks/*");
    assert_eq!(["mine", "new"].map(|name| mode(&pool.root().join(name))), [0o700, 0o755]);
    assert_readable(&pool, "new", &["open/public"]);

    pool.mount();
    script(&pool, "chmod 750 mnt; chown 11:21 mnt");
    pool.umount();
    script(&pool, "mkdir -m 777 wide; stratusfs extract wide disks/*; stat -c '%a %u %g' wide")
        .says("750 11 21");
}

#[test]
fn the_destinations_own_acl_is_not_inherited() {
    let Some(pool) = pool_with_secrets() else { return };
    script(&pool, "mkdir shared; setfacl -m d:u:nobody:rwx shared; stratusfs extract shared/copy disks/*");
    assert_readable(&pool, "shared/copy", &["open/public"]);
}

#[test]
fn modes_are_narrowed_where_acls_or_groups_cannot_be_kept() {
    let Some(pool) = have(&["setpriv"]).then(pool_with_secrets).flatten() else { return };
    script(&pool, "mkdir ram; mount -t ramfs ramfs ram; stratusfs extract ram/copy disks/*")
        .says("fewer people");
    assert_readable(&pool, "ram/copy", &["open/public"]);

    let as_user = r#"cp "$(command -v stratusfs)" .; mkdir home; chown -R 11 disks home
        setpriv --reuid 11 --regid nogroup --clear-groups ./stratusfs extract home/copy disks/*"#;
    script(&pool, as_user).says("fewer people");
    assert_readable(&pool, "home/copy", &["open/public"]);
}

#[test]
fn a_drive_without_modes_gets_private_files_only_if_others_are_kept_out() {
    let Some(pool) = have(&["mkfs.ntfs", "ntfs-3g"]).then(pool_with_secrets).flatten() else { return };
    let extract = "mkdir -p ntfs; mkdir -m 700 private private/ntfs
        for drive in ntfs private/ntfs; do
            truncate -s 16M $drive.img; mkfs.ntfs -Ffq $drive.img; ntfs-3g $drive.img $drive
        done
        stratusfs extract ntfs/copy disks/* || echo exit $?";
    script(&pool, extract).says("/open/own is private").says("umask=077").says("exit 1");
    assert_readable(&pool, "ntfs/copy", &["open/public"]);
    script(
        &pool,
        "stratusfs extract private/ntfs/copy disks/*; ls private/ntfs/copy/{closed/inside,open/own}",
    );
}
