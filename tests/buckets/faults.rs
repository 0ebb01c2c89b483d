//! Pools whose buckets misbehave, and what their owner is told.

use std::fs::{self, File};
use std::io::Write;
use std::time::Duration;

use serde_json::Value;

use crate::common::{TestPool, Tree, files_below, run, shell};
use crate::relay::{Fault, Relay};
use crate::servers::{KEY, SECRET, Server, addresses, counted, credentials, offsite_pool, pool_of};

fn commit(pool: &TestPool, name: &str) -> std::io::Result<()> {
    let mut file = File::create(pool.path(name))?;
    file.write_all(name.repeat(20_000).as_bytes())?;
    file.sync_all()
}

fn bucket_says(status: &Value, words: &str) -> bool {
    status["disks"][3]["state"] == "faulted" && status["disks"][3]["detail"].as_str().unwrap().contains(words)
}

#[test]
fn passing_faults_are_retried_and_harm_nothing() {
    let Some(server) = Server::rclone() else { return };
    let (relay, mut rng, mut was_spoilt) = (Relay::to(server.address), fastrand::Rng::with_seed(1), false);
    let faults = [
        Fault::error(500, "InternalError"),
        Fault::error(503, "SlowDown"),
        Fault::Delay(Duration::from_millis(50)),
        Fault::CutBody,
        Fault::LoseAnswer,
        Fault::HangUp,
        Fault::IgnoreRange,
    ];
    relay.spoil(move |_| {
        was_spoilt = !was_spoilt && rng.u8(..3) == 0;
        rng.choice(&faults).filter(|_| was_spoilt).cloned()
    });
    let pool = offsite_pool("disk_timeout = '90s'", &relay.endpoint(), "").init().mounted();
    let tree = Tree::write(&pool.path("tree"), 1, 20, 500_000);
    (0..10).for_each(|number| commit(&pool, &number.to_string()).unwrap());
    let status = pool.status();
    assert!(status["health"] == "healthy" && counted(&status, "retries") > 0, "{status:#}");
    pool.kill();

    (0..3).for_each(|disk| pool.take_away(disk));
    pool.mount();
    tree.verify();
    assert_eq!(fs::read_to_string(pool.path("9")).unwrap(), "9".repeat(20_000));
    assert!(
        pool.disk_counters("checksum_errors")
            .iter()
            .chain(&pool.disk_counters("io_errors"))
            .all(|count| *count == 0)
    );
}

#[test]
fn each_failure_has_its_own_message() {
    let Some(server) = Server::rclone() else { return };
    let (relay, elsewhere) = (Relay::to(server.address), Relay::to(server.address));
    let pool = offsite_pool("disk_timeout = '3s'", &relay.endpoint(), "");
    let wrong_region =
        "Error parsing the X-Amz-Credential parameter; the region 'us-east-1' is wrong; expecting 'eu-1'";
    for (fault, words) in [
        (Fault::HangUp, "cannot be reached"),
        (Fault::Delay(Duration::from_secs(4)), "does not answer"),
        (Fault::error(500, "InternalError"), "has an outage"),
        (Fault::error(503, "SlowDown"), "throttling"),
        (Fault::error(400, "ExpiredToken"), "credentials have expired"),
        (
            Fault::Answer(403, "Date: Sat, 01 Jan 2000 00:00:00 GMT\r\n".into(), "AccessDenied", ""),
            "minutes ahead",
        ),
        (
            Fault::Answer(400, String::new(), "AuthorizationQueryParametersError", wrong_region),
            "in the region eu-1",
        ),
        (
            Fault::Answer(307, format!("Location: {}/\r\n", elsewhere.endpoint()), "TemporaryRedirect", ""),
            "never followed",
        ),
        (Fault::error(404, ""), "is an S3 server"),
    ] {
        relay.spoil_all(fault);
        pool.run("init", &[]).exits(1).says(words);
    }
    relay.mend();
    let text = fs::read_to_string(&pool.file).unwrap().replace("'3s'", "'30s'");
    fs::write(&pool.file, text.replace("s3://offsite", "s3://absent")).unwrap();
    pool.run("init", &[]).exits(1).says("the bucket does not exist");

    fs::write(&pool.file, text).unwrap();
    let proxies = ["ALL_PROXY", "HTTP_PROXY", "http_proxy"].map(|name| (name, elsewhere.endpoint()));
    run(pool.command("init", &[]).envs(proxies).env_remove("NO_PROXY").env_remove("no_proxy")).ok();
    assert!(elsewhere.requests().is_empty());
}

#[test]
fn the_pool_goes_on_through_an_outage_and_catches_up_by_itself() {
    let Some(server) = Server::rclone() else { return };
    let relay = Relay::to(server.address);
    let pool = offsite_pool("disk_timeout = '9s'", &relay.endpoint(), "").init().mounted();
    commit(&pool, "before").unwrap();
    relay.spoil_all(Fault::error(503, "ServiceUnavailable"));
    commit(&pool, "during").unwrap();
    let status = pool.wait_for("the outage is told", |status| bucket_says(status, "has an outage"));
    assert!(status["health"] == "degraded" && status["writable"] == true, "{status:#}");
    let tree = Tree::write(&pool.path("tree"), 2, 10, 200_000);
    relay.mend();
    pool.wait_for_health("healthy");
    assert!(pool.disk_counters("checksum_errors").iter().all(|count| *count == 0));

    pool.umount();
    (0..3).for_each(|disk| pool.take_away(disk));
    pool.mount();
    tree.verify();
    assert_eq!(fs::read_to_string(pool.path("during")).unwrap(), "during".repeat(20_000));
}

#[test]
fn credentials_are_read_again_and_are_neither_stored_nor_shown() {
    let Some(server) = Server::rclone() else { return };
    let relay = Relay::to(server.address);
    let pool = offsite_pool("", &relay.endpoint(), "").init();
    let (keys, wrong) = (pool.root().join("keys.ini"), "another-hidden-one");
    fs::write(&keys, credentials(wrong)).unwrap();
    run(pool.command("mount", &[]).env("STRATUSFS_LOG", "trace")).ok();
    pool.wait_for("the refusal is told", |status| bucket_says(status, "credentials are refused"));
    commit(&pool, "refused").unwrap();
    fs::write(&keys, credentials(SECRET)).unwrap();
    pool.wait_for_health("healthy");

    // Once the file has new ones, the expiry of the old goes unnoticed.
    fs::write(&keys, credentials(SECRET) + "aws_session_token = fresh-token\n").unwrap();
    relay.spoil(|request| {
        (!request.target.contains("fresh-token")).then(|| Fault::error(400, "ExpiredToken"))
    });
    commit(&pool, "renewed").unwrap();
    assert_eq!(pool.status()["health"], "healthy");

    let shown = pool.run("history", &[]).ok().stdout + &pool.run("status", &["--json"]).stdout;
    pool.umount();
    let files = [files_below(pool.root()), files_below(&server.objects())].concat();
    let stored = files
        .iter()
        .filter(|file| **file != keys)
        .map(|file| String::from_utf8_lossy(&fs::read(file).unwrap()).into_owned());
    for text in stored.chain([shown]) {
        assert!([KEY, SECRET, wrong, "fresh-token"].iter().all(|hidden| !text.contains(hidden)));
    }
}

#[test]
fn tls_trusts_only_the_authority_that_is_named() {
    let Some(server) = Server::rclone_with_tls() else { return };
    let endpoint = format!("https://{}", server.address);
    offsite_pool("", &endpoint, "").run("init", &[]).exits(1).says("TLS with the endpoint fails");
    let ca_file = format!("ca_file = {:?}", server.folder.path().join("ca.pem"));
    let pool = offsite_pool("", &endpoint, &ca_file).init().mounted();
    let tree = Tree::write(&pool.path("tree"), 3, 10, 500_000);
    pool.umount();
    (0..3).for_each(|disk| pool.take_away(disk));
    pool.mount();
    tree.verify();
}

#[test]
fn a_second_writer_shuts_the_first_out() {
    let Some(server) = Server::rclone() else { return };
    let text = format!(
        "[code]\npreset = 'mirror-2'\n[[cloud]]\nname = 'far'\ndisks = {:?}\nendpoint = '{}'\ncredentials_file = 'keys.ini'",
        addresses(),
        server.endpoint()
    );
    let (first, second) = (pool_of(&text).init().mounted(), pool_of(&text));
    commit(&first, "early").unwrap();
    second.mount();
    commit(&second, "theirs").unwrap();
    commit(&first, "late").unwrap_err();
    assert_eq!(first.status()["writable"], false);
    first.kill();
    commit(&second, "more").unwrap();
    second.remount();
    assert_eq!(shell(r#"ls "$1""#, &[&second.mountpoint]).ok().stdout, "early\nmore\ntheirs\n");
    assert_eq!(second.status()["health"], "healthy");
}

#[test]
fn what_a_killed_mount_had_uploaded_is_deleted_by_the_next() {
    let Some(server) = Server::rclone() else { return };
    let relay = Relay::to(server.address);
    let pool = offsite_pool("disk_timeout = '10min'", &relay.endpoint(), "").init().mounted();
    let shards = || {
        files_below(&server.objects())
            .iter()
            .filter(|file| file.parent().unwrap().ends_with("shards"))
            .count()
    };
    // The commit cannot go on while one bucket keeps it waiting, and the other has its shard by then.
    relay.spoil(|request| {
        (request.kind == "PUT" && request.target.contains("/2/")).then(|| Fault::error(503, "SlowDown"))
    });
    fs::write(pool.path("lost"), vec![1; 300_000]).unwrap();
    crate::common::wait_until("a shard has been uploaded", || shards() > 0);
    pool.kill();
    relay.mend();
    pool.mount();
    assert!(!pool.path("lost").exists());
    crate::common::wait_until("the shard has been deleted", || shards() == 0);
}
