//! Real programs on the mount. What they made is verified after a remount with a disk gone, so it
//! comes from the disks and partly through the code.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rustix::process::Signal;

use crate::common::{
    Background, PROGRAM, REPOSITORY, Ran, Spec, TestPool, Tree, have, shell, signal, wait_until,
};

fn pool() -> TestPool {
    TestPool::new(&Spec::reed_solomon(3, 2)).init().mounted()
}

/// Runs in the pool's temporary folder, where the mount is `mnt`.
#[track_caller]
fn script(pool: &TestPool, script: &str) -> Ran {
    shell(&format!("cd \"$1\"\n{script}"), &[&pool.root(), &REPOSITORY]).ok()
}

fn remount_degraded(pool: &TestPool) {
    pool.umount();
    pool.take_away(0);
    pool.mount();
}

#[test]
fn git_clones_repacks_and_finds_nothing_wrong() {
    if !have(&["fuse", "git"]) {
        return;
    }
    let pool = pool();
    let git = r#"export GIT_CONFIG_GLOBAL=/dev/null
        git() { command git -c user.name=test -c user.email=test@example.org "$@"; }"#;
    let clone = r#"
        git init -q origin
        for folder in src tests docs; do
            cp -r "$2/$folder" origin && git -C origin add . && git -C origin commit -qm "$folder"
        done
        git clone -q --no-local origin mnt/clone
        git clone -q mnt/clone mnt/linked
        git -C mnt/clone checkout -q HEAD~2 && git -C mnt/clone checkout -q - && git -C mnt/clone gc -q"#;
    script(&pool, &format!("{git}{clone}"));
    remount_degraded(&pool);
    let verify = r#"
        for clone in mnt/clone mnt/linked; do
            git -C $clone fsck --full --strict
            git -C $clone diff-files --quiet
            diff -r -x .git origin $clone
        done"#;
    script(&pool, &format!("{git}{verify}"));
}

#[test]
fn cargo_builds_a_program_that_runs_and_stays_fresh() {
    if !have(&["fuse", "cargo"]) {
        return;
    }
    let pool = pool();
    let build = "cargo build --offline --verbose --manifest-path mnt/app/Cargo.toml --target-dir mnt/target";
    script(
        &pool,
        r#"cargo new -q --vcs none --lib mnt/sums && cargo new -q --vcs none mnt/app
           echo 'sums = { path = "../sums" }' >> mnt/app/Cargo.toml
           echo 'fn main() { println!("sum {}", sums::add(40, 2)); }' > mnt/app/src/main.rs"#,
    );
    script(&pool, &format!("{build}; sed -i s/40/50/ mnt/app/src/main.rs; {build}"));
    remount_degraded(&pool);
    script(&pool, "mnt/target/debug/app").says("sum 52");
    script(&pool, build).says("Fresh app");
}

#[test]
fn sqlite_in_wal_mode_takes_two_writers() {
    if !have(&["fuse", "sqlite3"]) {
        return;
    }
    let pool = pool();
    script(
        &pool,
        r#"sqlite3 mnt/db 'PRAGMA journal_mode = WAL; CREATE TABLE rows(n INTEGER UNIQUE, body, hash)'
           write() {
               for _ in $(seq 150); do
                   echo "BEGIN IMMEDIATE;
                         INSERT INTO rows SELECT count(*), randomblob(20000), NULL FROM rows;
                         UPDATE rows SET hash = sha3(body) WHERE hash IS NULL; COMMIT;"
               done | sqlite3 -bail -cmd '.timeout 120000' mnt/db
           }
           write & first=$!
           write && wait $first"#,
    );
    remount_degraded(&pool);
    let query = "PRAGMA journal_mode; PRAGMA integrity_check;
                 SELECT count(*), max(n) FROM rows WHERE hash = sha3(body)";
    assert_eq!(script(&pool, &format!("sqlite3 mnt/db '{query}'")).stdout, "wal\nok\n300|299\n");
}

#[test]
fn rsync_copies_everything_and_a_second_pass_finds_nothing() {
    if !have(&["root", "fuse", "rsync", "setfacl", "setfattr"]) {
        return;
    }
    let pool = pool();
    Tree::write(&pool.root().join("source/tree"), 1, 300, 3 << 20);
    script(
        &pool,
        r#"cd source
           echo text > plain && ln plain tree/second-name && ln -s nowhere dangling
           mkfifo fifo && mknod device c 1 3 && echo odd > $'\xff\n name'
           truncate -s 64M sparse && echo end >> sparse
           echo x > setuid && chown 12:34 setuid && chmod 6755 setuid
           mkdir -m 3750 shared && setfacl -m u:12:rwx,d:g:34:rwx shared && echo y > shared/inherited
           setfattr -n user.note -v hello plain && setfattr -h -n trusted.mark -v 1 dangling
           touch -d '1960-01-02 03:04:05.123456789' plain
           # Or rsync leaves alone the times that are right to the second.
           rsync -aHAXS --modify-window=-1 ./ ../mnt/copy"#,
    );
    remount_degraded(&pool);
    let again = "rsync -aHAXS --checksum --modify-window=-1 --delete --itemize-changes source/ mnt/copy";
    assert_eq!(script(&pool, again).stdout, "");
    script(&pool, "test $(du -k mnt/copy/sparse | cut -f1) -lt 100");
}

#[test]
fn fio_verifies_four_jobs() {
    if !have(&["fuse", "fio"]) {
        return;
    }
    let pool = pool();
    let fio = "fio --directory=mnt --size=16M --verify=crc32c --verify_fatal=1 --verify_state_save=0";
    let jobs = "--name=buffered --rw=randwrite --bsrange=1k-128k --fsync=64 \
                --name=direct --rw=randwrite --bs=16k --direct=1 --ioengine=libaio --iodepth=16 \
                --name=mapped --rw=randwrite --bs=4k --ioengine=mmap \
                --name=sequential --rw=write --bs=1M";
    let every_job_passes = |ran: Ran| assert_eq!(ran.stdout.matches("err= 0").count(), 4, "{ran}");
    every_job_passes(script(&pool, &format!("{fio} {jobs}")));
    remount_degraded(&pool);
    every_job_passes(script(&pool, &format!("{fio} --verify_only {jobs}")));
}

#[test]
fn an_ext4_image_works_on_a_loop_device() {
    if !have(&["fuse", "loop", "e2fsck", "fstrim"]) {
        return;
    }
    let pool = pool();
    let inner = pool.root().join("inner");
    script(&pool, "mkdir inner; truncate -s 128M mnt/image; mkfs.ext4 -q mnt/image");
    script(&pool, "mount -o loop mnt/image inner");
    let tree = Tree::write(&inner.join("tree"), 2, 200, 4 << 20);
    script(
        &pool,
        "head -c 30M /dev/urandom > inner/junk; sync -f inner; full=$(du -m mnt/image | cut -f1)
         rm inner/junk; sync -f inner; fstrim inner; umount inner
         test $(du -m mnt/image | cut -f1) -le $((full - 29))",
    );
    crate::common::wait_until("the loop device lets go", || pool.run("umount", &[]).code == Some(0));
    pool.take_away(0);
    pool.mount();
    script(&pool, "e2fsck -fn mnt/image; mount -o loop,ro mnt/image inner");
    tree.verify();
}

#[test]
fn an_ordinary_user_mounts_through_fusermount3() {
    if !have(&["root", "fuse", "fusermount3", "setpriv", "unshare"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1));
    fs::copy(PROGRAM, pool.root().join("stratusfs")).unwrap();
    let as_user = r#"
        trap './stratusfs umount pool.toml || true' ERR
        ./stratusfs init pool.toml && ./stratusfs mount pool.toml
        grep " $PWD/mnt .*fuse.stratusfs.*user_id=$(id -u)," /proc/self/mountinfo
        mkdir mnt/folder && cp stratusfs mnt/folder/copy && mnt/folder/copy --version
        ./stratusfs gc pool.toml && ./stratusfs umount pool.toml
        ./stratusfs mount pool.toml && cmp stratusfs mnt/folder/copy
        echo last > mnt/note && fusermount3 -u mnt
        ./stratusfs mount pool.toml && stat -c 'owner %U' mnt/note && cat mnt/note
        ./stratusfs umount pool.toml"#;
    fs::write(pool.root().join("as-user"), as_user.replace(" && ", "; ")).unwrap();
    let mut command =
        "setpriv --reuid nobody --regid nogroup --clear-groups bash -euo pipefail as-user".to_owned();
    // It is udev that opens the device to users. Without it, the test brings a node of its own, in a
    // mount namespace that first lets go of its copies of the other tests' mounts.
    if fs::metadata("/dev/fuse").unwrap().permissions().mode() & 0o006 != 0o006 {
        command = format!(
            r#"unshare --mount --propagation private bash -euc '
                   findmnt -rno TARGET | grep /stratusfs-test- | tac | xargs -r umount -ilc || true
                   mkdir dev; mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229
                   mount --bind dev/fuse /dev/fuse; {command}'"#
        );
    }
    script(&pool, &format!("chown -R nobody: .; {command}")).says("owner nobody\nlast");
}

#[test]
fn an_overlay_keeps_its_upper_layer_on_the_pool() {
    if !have(&["root", "fuse"]) {
        return;
    }
    let pool = pool();
    let overlay = "mount -t overlay overlay -o lowerdir=mnt/lower,upperdir=mnt/upper,workdir=mnt/work merged";
    // The same changes are made to a plain copy, which says what the overlay should show.
    let change = r#"
        for tree in plain merged; do (
            cd $tree
            mv src/lib.rs src/renamed.rs; mv src/main.rs src/text.rs; mv src/cli src/commands
            rm docs/format.md; rm -r src/code; mkdir src/code; echo new > src/code/mod.rs
            echo more >> docs/semantics.md; chmod 600 docs/codes.md; ln docs/codes.md linked
            mv -n docs/recovery.md docs/moved.md; mv docs/moved.md docs/recovery.md
        ) done"#;
    let compare = r#"
        diff -r plain merged
        diff <(cd plain; find . -printf '%p %y %m\n' | sort) <(cd merged; find . -printf '%p %y %m\n' | sort)
        test "$(stat -c '%F %t:%T' mnt/upper/src/lib.rs)" = 'character special file 0:0'
        umount merged"#;
    let prepare =
        r#"mkdir plain merged mnt/{lower,upper,work}; cp -r "$2"/{src,docs} plain; cp -a plain/. mnt/lower"#;
    script(&pool, &[prepare, overlay, change, compare].join("\n"));
    remount_degraded(&pool);
    // By name before any listing, and twice, as the kernel checks what it has cached only then.
    let read_copies = "for round in 1 2; do cat merged/docs/{codes,semantics}.md merged/linked | wc; done";
    script(&pool, &[overlay, read_copies, compare].join("\n"));
}

/// Debian keeps the server's programs out of the path. It listens only on a socket in `run`.
const POSTGRES: &str = r#"
    export PATH="$(pg_config --bindir):$PATH" PGHOST=$PWD/run PGDATABASE=postgres PGUSER=postgres
    as_postgres=(setpriv --reuid postgres --regid postgres --clear-groups)"#;

fn start_postgres(pool: &TestPool) -> Background {
    let serve = r#"exec "${as_postgres[@]}" postgres -D mnt/db -k "$PGHOST" -h '' -c shared_buffers=2MB -c max_wal_size=32MB"#;
    let mut command = Command::new("bash");
    let mut server =
        Background::start(command.args(["-c", &format!("{POSTGRES}\n{serve}")]).current_dir(pool.root()));
    wait_until("the server is ready", || {
        let ran = server.so_far();
        assert_eq!(ran.code, None, "{ran}");
        ran.stderr.contains("ready to accept connections")
    });
    server
}

#[test]
fn postgres_loses_no_transaction_when_the_daemon_is_killed_under_pgbench() {
    if !have(&["root", "fuse", "setpriv", "pg_config", "pgbench"]) {
        return;
    }
    let pool = pool();
    let run = |lines: &str| script(&pool, &format!("{POSTGRES}\n{lines}"));
    let ask = |query: &str| run(&format!("psql -XAtc '{query}'")).stdout.trim().parse::<i64>().unwrap();
    run(
        r#"install -d -o postgres -m 700 run mnt/db; "${as_postgres[@]}" initdb --locale=C --data-checksums -N mnt/db"#,
    );
    let mut server = start_postgres(&pool);
    run("sync mnt; pgbench -iq");
    let recorded = || ask("SELECT count(*) FROM pgbench_history");
    for round in 0..3 {
        let (before, mut bench) = (recorded(), Command::new("pgbench"));
        bench.args(["-n", "-c4", "-T600", "-Upostgres", "-h"]).arg(pool.root().join("run")).arg("postgres");
        let bench = Background::start(&mut bench);
        wait_until("transactions have been made", || recorded() > before + 300);
        pool.kill();
        let report = bench.finish().stdout;
        let acknowledged = report.split_once("transactions actually processed: ").unwrap().1;
        let acknowledged: i64 = acknowledged.lines().next().unwrap().parse().unwrap();
        signal(server.pid(), Signal::QUIT);
        server.finish();

        if round == 2 {
            pool.take_away(0);
        }
        pool.mount();
        server = start_postgres(&pool);
        // Each client may have had one more committed than it heard of.
        let kept = recorded() - before;
        println!("{acknowledged} transactions were acknowledged, and {kept} are there");
        assert!((acknowledged..=acknowledged + 4).contains(&kept));
        let total = ask("SELECT sum(delta) FROM pgbench_history");
        for (column, table) in [("abalance", "accounts"), ("tbalance", "tellers"), ("bbalance", "branches")] {
            assert_eq!(ask(&format!("SELECT sum({column}) FROM pgbench_{table}")), total);
        }
    }
    run("pg_amcheck --install-missing --heapallindexed postgres");
    signal(server.pid(), Signal::INT);
    server.finish().ok();
    run("pg_checksums --check mnt/db");
}
