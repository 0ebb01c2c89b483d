//! The life of a pool with buckets, through its commands and a mount.

use std::fs;
use std::net::TcpListener;
use std::process::Command;
use std::time::Duration;

use crate::common::{
    PROGRAM, TestPool, Tree, files_below, holds_within, run, seeded_bytes, shell, stratusfs,
};
use crate::relay::Relay;
use crate::servers::{BUCKET, KEY, SECRET, Server, addresses, counted, offsite_pool, pool_of};

const TIER: &str = "[fast]\ndisks = ['disks/fast1', 'disks/fast2']";

fn wait_until_quiet(relay: &Relay) {
    let is_quiet = || {
        let before = relay.requests().len();
        !holds_within(Duration::from_secs(1), || relay.requests().len() > before)
    };
    crate::common::wait_until("no more requests come", is_quiet);
}

/// The house is lost, with the drives, the state and the configuration.
fn check_new_to_import(server: &Server) {
    let home = pool_of("[[cloud]]\nname = 'folders'\ndisks = ['d1', 'd2', 'd3', 'f1', 'f2']");
    let at = |name: &str| home.root().join(name).to_str().unwrap().to_owned();
    let (address, endpoint) = (format!("s3://{BUCKET}/mon café"), server.endpoint());
    stratusfs(&["key", "generate", &at("key")]).ok();
    let reach = ["--endpoint", &endpoint, "--credentials-file", &at("keys.ini"), "--key-file", &at("key")];
    let places = ["--mountpoint", &at("mnt"), "--state-dir", &at("state"), "--output", &at("pool.toml")];
    let disks = ["new", "tank", &address, &at("d1"), &at("d2"), &at("d3"), "--fast", &at("f1"), &at("f2")];
    stratusfs(&[&disks[..], &["--force", "--size", "2GB"], &reach, &places].concat())
        .ok()
        .says("one whole cloud");
    let warnings = home.run("init", &[]).ok().stderr;
    assert!(!warnings.contains("has a bucket"), "{warnings}");
    home.mount();
    let tree = Tree::write(&home.path("tree"), 1, 20, 400_000);
    home.run("flush", &[]).ok();
    home.umount();
    ["d1", "d2", "d3", "f1", "f2", "state"].iter().for_each(|lost| fs::remove_dir_all(at(lost)).unwrap());
    fs::remove_file(&home.file).unwrap();

    let mut extract = Command::new(PROGRAM);
    extract.args([
        "extract",
        &at("copy"),
        &format!("{address}/1"),
        &format!("{address}/2/"),
        "--key-file",
        &at("key"),
    ]);
    run(&mut extract).exits(1).says("--endpoint");
    run(extract.env("AWS_ENDPOINT_URL", &endpoint)).exits(1).says("no credentials");
    run(extract.env("AWS_ACCESS_KEY_ID", KEY).env("AWS_SECRET_ACCESS_KEY", SECRET)).ok();
    tree.verify_at(&home.root().join("copy/tree"));

    stratusfs(&[&["import", &address][..], &reach, &places].concat()).ok().says("on 2 of its 7 disks");
    home.mount();
    tree.verify();
    home.umount();
    home.run("destroy", &["--yes"]).ok().says("from 2 disks");
    stratusfs(&[&["import", &address][..], &reach].concat()).exits(1).says("no disk of a pool");
}

#[test]
fn the_buckets_alone_restore_a_pool_on_rclone() {
    let Some(server) = Server::rclone() else { return };
    check_new_to_import(&server);
    assert!(files_below(&server.objects()).is_empty());
}

#[test]
fn the_buckets_alone_restore_a_pool_on_moto() {
    Server::moto().inspect(check_new_to_import);
}

#[test]
fn nothing_is_downloaded_while_the_folders_suffice() {
    let Some(server) = Server::rclone() else { return };
    let relay = Relay::to(server.address);
    // The buckets come first, so they hold the data, and the folders have to decode it.
    let pool = pool_of(&format!(
        "[code]\nfamily = 'reed-solomon'\ndata = 2\nparity = 3\n\
         [[cloud]]\nname = 'far'\ndisks = {:?}\nendpoint = '{}'\ncredentials_file = 'keys.ini'\n\
         [[cloud]]\nname = 'home'\ndisks = ['disks/a', 'disks/b', 'disks/c']",
        addresses(),
        relay.endpoint()
    ));
    let pool = pool.init().mounted();
    let shard_gets = || {
        let requests = relay.requests();
        requests.iter().filter(|request| request.kind == "GET" && request.target.contains("/shards/")).count()
    };
    let tree = Tree::write(&pool.path("tree"), 2, 20, 600_000);
    pool.remount();
    wait_until_quiet(&relay);
    // A folder that stalls for most of a second is rightly read round, as on a busy machine it may.
    let mut shards = (2..5).cycle();
    let is_local = |_| {
        let (gets, lost) = (relay.count("GET"), shards.next().unwrap());
        tree.evict().verify();
        files_below(&pool.disks[lost])
            .iter()
            .filter(|file| file.parent().unwrap().ends_with("shards"))
            .for_each(|shard| fs::remove_file(shard).unwrap());
        tree.evict().verify();
        pool.run("heal", &[]).ok();
        fs::write(pool.path("more"), seeded_bytes(1, 100_000)).unwrap();
        shell(r#"sync "$1""#, &[&pool.path("more")]).ok();
        relay.count("GET") == gets
    };
    assert!((0..5).any(is_local));

    let gets = shard_gets();
    pool.take_away(2);
    pool.take_away(3);
    pool.wait_for_disk(3, "missing");
    tree.evict().verify();
    assert!(shard_gets() > gets);
}

#[test]
fn the_counts_are_the_requests_and_an_idle_pool_makes_none() {
    let Some(server) = Server::rclone() else { return };
    let (relay, metrics) =
        (Relay::to(server.address), TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap());
    let pool = offsite_pool(&format!("metrics = '{metrics}'"), &relay.endpoint(), TIER).init();
    let earlier = relay.requests().len();
    pool.mount();
    Tree::write(&pool.path("tree"), 3, 10, 300_000);
    pool.run("flush", &[]).ok();
    wait_until_quiet(&relay);

    // Behind the tier, small commits leave the buckets alone too.
    let before = relay.requests().len();
    shell(r#"for line in 1 2 3; do echo $line >>"$1"; sync "$1"; stat -f "$1"; done"#, &[&pool.path("log")])
        .ok();
    let status = pool.status();
    assert!(!holds_within(Duration::from_secs(6), || relay.requests().len() > before));

    let seen = &relay.requests()[earlier..];
    for (kind, field) in [("PUT", "puts"), ("GET", "gets"), ("LIST", "lists"), ("DELETE", "deletes")] {
        assert_eq!(
            counted(&status, field),
            seen.iter().filter(|request| request.kind == kind).count() as u64,
            "{kind}"
        );
    }
    assert_eq!(
        counted(&status, "bytes_sent"),
        seen.iter().map(|request| request.body_bytes as u64).sum::<u64>()
    );
    assert!(
        counted(&status, "bytes_received") > 0
            && seen.iter().all(|request| !request.target.contains("upload"))
    );
    let puts = &status["disks"][3]["bucket"]["puts"];
    let sample = format!("disk=\"{}\",request=\"PUT\"}} {puts}\n", addresses()[0]);
    let page =
        shell(r#"curl -fsS --noproxy '*' "http://$1/metrics""#, &[&metrics.to_string()]).ok().says(&sample);
    let pending = page.stdout.lines().find_map(|line| line.strip_prefix("stratusfs_fast_pending_bytes{"));
    assert!(pending.unwrap().ends_with(&format!("}} {}", status["fast"]["pending_bytes"])), "{pending:?}");
    pool.run("status", &[]).ok().says(" PUT, ").says("no limit");
}

#[test]
fn scrubs_read_the_buckets_only_when_they_are_due() {
    let Some(server) = Server::rclone() else { return };
    let relay = Relay::to(server.address);
    let pool = offsite_pool("", &relay.endpoint(), "").init().mounted();
    let tree = Tree::write(&pool.path("tree"), 4, 10, 300_000);
    pool.remount();
    let scrub = |more: &[&str]| pool.run("scrub", &[&["--json"], more].concat()).ok().json();
    assert_eq!(scrub(&[])["buckets_skipped"], false);

    let shards = Vec::from_iter(
        files_below(&server.objects()).into_iter().filter(|file| file.parent().unwrap().ends_with("shards")),
    );
    let mut bytes = fs::read(&shards[0]).unwrap();
    bytes[5000] ^= 1;
    fs::write(&shards[0], bytes).unwrap();
    let gets = relay.count("GET");
    let report = scrub(&[]);
    assert!(report["buckets_skipped"] == true && report["damaged_shards"] == 0, "{report}");
    assert_eq!(relay.count("GET"), gets);
    assert_eq!(scrub(&["--buckets"])["repaired_shards"], 1);

    // A listing is enough to miss an object.
    server.lose(shards.last().unwrap());
    scrub(&[]);
    pool.wait_for_health("healthy");
    pool.umount();
    let copy = pool.root().join("copy");
    let [one, other] = addresses();
    stratusfs(&["extract", copy.to_str().unwrap(), &one, &other, "--pool", pool.file.to_str().unwrap()]).ok();
    tree.verify_at(&copy.join("tree"));
}

#[test]
fn a_pool_of_folders_gains_replaces_and_loses_buckets() {
    let Some(server) = Server::rclone() else { return };
    let local = "[code]\npreset = 'mirror-2'\n[[cloud]]\nname = 'home'\ndisks = ['disks/a', 'disks/b']\n";
    let pool: TestPool = pool_of(local).init().mounted();
    let tree = Tree::write(&pool.path("tree"), 5, 10, 200_000);
    let [first, second, third] = ["first", "second", "third"].map(|name| format!("s3://{BUCKET}/{name}"));
    let holds = |name: &str| !files_below(&server.objects().join(name)).is_empty();
    let edit = |from: &str, to: &str| {
        fs::write(&pool.file, fs::read_to_string(&pool.file).unwrap().replace(from, to)).unwrap()
    };
    pool.run("add", &[&first, "--yes"]).exits(1).says("`endpoint` is missing");
    pool.run("replace", &["b", &first, "--yes"]).exits(1).says("an `endpoint`");

    let far = format!("[[cloud]]\nname = 'far'\ndisks = ['{first}']\nendpoint = '{}'\n", server.endpoint());
    edit("'mirror-2'\n", &format!("'mirror-3'\n{far}credentials_file = 'keys.ini'\nsize = '1GB'\n"));
    pool.run("apply", &["--yes"]).ok().says("is not encrypted");
    pool.run("replace", &[&first, &second, "--yes"]).ok();
    assert!(!holds("first") && holds("second"));
    edit("'1GB'", "'3GB'");
    pool.run("apply", &["--yes"]).ok().says("new settings for the buckets");
    pool.wait_for("the bucket has grown", |status| status["disks"][0]["free"].as_u64() > Some(2_000_000_000));
    pool.umount();

    pool.run("add", &[&third, "--cloud", "far", "--yes"]).ok();
    pool.run("remove", &["second", "--yes"]).ok();
    assert!(!holds("second") && holds("third"));
    let label = files_below(&pool.disks[0]).into_iter().find(|file| file.ends_with("label")).unwrap();
    assert!(fs::read(label).unwrap().windows(7).any(|window| window == b"buckets"));
    pool.take_away(0);
    pool.take_away(1);
    pool.mount();
    tree.verify();
}
