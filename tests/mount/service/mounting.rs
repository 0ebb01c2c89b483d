//! mount(8) with our helper, and the flags that the mount shows.

use std::fs;

use rustix::fs::StatVfsMountFlags;

use crate::common::{DROP_COPIED_MOUNTS, REPOSITORY, Spec, TestPool, have, shell, wait_until};

/// Runs `script` in the pool's folder, in a mount namespace in which the helpers are installed.
#[track_caller]
fn with_helpers(pool: &TestPool, script: &str) {
    let prepare = r#"cd "$1"; mkdir -p bin mnt; ln -s "$(command -v stratusfs)" bin
        install "$2"/packaging/{mount.stratusfs,umount.fuse.stratusfs} bin
        ln -s mount.stratusfs bin/mount.fuse.stratusfs
        mount -t tmpfs tmpfs /run; mount -t overlay overlay -o "lowerdir=$1/bin:/usr/sbin" /usr/sbin
        shows() { findmnt -no OPTIONS "$PWD/mnt" | grep "$1"; }
        fails() { if "${@:2}" 2>said; then false; else grep "$1" said; fi; }
        set -x"#;
    let script = format!("{DROP_COPIED_MOUNTS}\n{prepare}\n{script}");
    shell(r#"unshare -m bash -euc "$3" bash "$1" "$2""#, &[&pool.root(), &REPOSITORY, &script]).ok();
}

fn unmounted() -> Option<TestPool> {
    have(&["root", "fuse", "unshare"]).then(|| TestPool::new(&Spec::reed_solomon(2, 1)).init())
}

#[test]
fn mounting_all_of_fstab_can_be_repeated() {
    let Some(pool) = unmounted() else { return };
    with_helpers(
        &pool,
        r#"echo "$PWD/pool.toml $PWD/mnt stratusfs nofail,noexec,nosuid 0 0" >fstab
        mount -aT fstab; mount -avT fstab | grep 'already mounted'
        shows '^rw,nosuid,noexec,noatime'; test "$(findmnt -n "$PWD/mnt" | wc -l)" = 1
        umount mnt; tail -1 state/daemon.log | grep 'everything is durable'

        stratusfs mount pool.toml; mount -aT fstab
        test "$(findmnt -n "$PWD/mnt" | wc -l)" = 1; stratusfs umount pool.toml"#,
    );
}

#[test]
fn a_remount_changes_the_flags_and_the_pool() {
    let Some(pool) = unmounted() else { return };
    with_helpers(
        &pool,
        r#"status() { stratusfs status pool.toml --json; }
        mount -t stratusfs -o ro,noexec "$PWD/pool.toml" mnt; shows ^ro; fails Read-only touch mnt/file
        mount -o remount,rw mnt; shows '^rw.*noexec'; echo first >mnt/file
        fails busy mount -o remount,ro mnt 3>>mnt/file; shows ^rw

        mount -o remount,ro mnt; shows ^ro; status | grep '"writable":false'; fails read-only stratusfs gc pool.toml
        mount -o remount,rw,exec mnt; shows '^rw,noatime'; status | grep '"writable":true'
        echo second >>mnt/file; mount -o remount,ro mnt
        kill -9 "$(status | grep -Po '"pid":\K\d+')"

        mv disks/a1 disks/a1.away; mv disks/a2 disks/a2.away
        mount -t stratusfs -o nowait pool mnt; shows ^ro
        fails 'stays read-only' mount -o remount,rw mnt; shows ^ro
        mv disks/a1.away disks/a1; mv disks/a2.away disks/a2
        until shows ^rw; do sleep 0.2; done
        grep second mnt/file; touch mnt/other; umount mnt"#,
    );
}

#[test]
fn the_flag_follows_a_pool_that_loses_its_disks_unless_the_owner_has_set_it() {
    let Some(pool) = unmounted().map(TestPool::mounted) else { return };
    let is_marked =
        || rustix::fs::statvfs(&pool.mountpoint).unwrap().f_flag.contains(StatVfsMountFlags::RDONLY);
    for is_wish in [false, true] {
        [0, 1].into_iter().for_each(|disk| pool.take_away(disk));
        let _ = fs::File::create(pool.path("file")).and_then(|file| file.sync_all());
        wait_until("the mount is marked read-only", is_marked);
        if is_wish {
            shell(r#"mount -i -o remount,ro none "$1""#, &[&pool.mountpoint]).ok();
            pool.status();
        }
        [0, 1].into_iter().for_each(|disk| pool.bring_back(disk));
        if !is_wish {
            pool.wait_for("it is writable", |status| status["writable"] == true);
            fs::write(pool.path("file"), "text").unwrap();
        }
        pool.wait_for_disk(0, "online");
        assert_eq!(pool.wait_for_disk(1, "online")["writable"], !is_wish);
        assert_eq!(is_marked(), is_wish);
    }
}
