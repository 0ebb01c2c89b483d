//! What `new` proposes and `plan` says for buckets, and which files are refused.

use std::path::{Path, PathBuf};

use stratusfs::code::{nodes_in_cloud, survives_cloud_loss};
use stratusfs::config::{self, BucketOptions, Draft, Request, sort_into_clouds};

use crate::servers::{Server, offsite_pool};

/// It is never contacted: loading a configuration makes no request.
const ENDPOINT: &str = "http://127.0.0.1:1";

#[test]
fn new_keeps_the_data_at_home_and_survives_any_cloud() {
    for (folders, buckets) in [(1, 1), (2, 1), (3, 1), (4, 2), (6, 1), (6, 3), (12, 2), (2, 4)] {
        let far = (0..buckets).map(|number| format!("s3://bucket-{}/tank{number}/", number % 2));
        let disks = far.chain((0..folders).map(|number| format!("/nowhere/{number}"))).map(PathBuf::from);
        let request = Request {
            name: "tank".into(),
            clouds: sort_into_clouds("main", disks.collect()),
            buckets: BucketOptions { endpoint: vec![ENDPOINT.into()], ..BucketOptions::default() },
            ..Request::default()
        };
        let config = Draft::new(&request).unwrap().config;
        let (code, home) = (config.code.build().unwrap(), nodes_in_cloud(&config.node_clouds, 0));
        assert!(survives_cloud_loss(&code, &config.node_clouds), "{folders} {buckets}");
        assert!(config.clouds[0].bucket.is_none() && code.data_nodes() & !home == 0, "{folders} {buckets}");
        assert!(code.decodable(home), "the buckets alone do not suffice with {folders} and {buckets}");
    }
}

#[test]
fn a_file_that_cannot_work_is_refused_and_shows_no_secret() {
    let endpoint = format!("endpoint = '{ENDPOINT}'");
    for (disk, more, expected) in [
        ("s3://b/p", "", "`endpoint` is missing"),
        ("/folder", "size = '2TB'", "is for disks that are buckets"),
        ("s3://", &endpoint, "a bucket's name"),
        ("s3://b/../p", &endpoint, "`..`"),
        ("s3://key:hush/hush@b/p", &endpoint, "must not hold credentials"),
        ("s3://b/p', 'S3://b//p/below", &endpoint, "is inside"),
        ("s3://b/p", "endpoint = 'https://key:hush@example.org'", "no user, password"),
        ("s3://b/p", &format!("{endpoint}\nsize = 2"), "at least 1 MiB"),
        ("s3://b/p", &format!("{endpoint}\n[fast]\ndisks = ['/ssd', 's3://b/fast']"), "only a [[cloud]]"),
    ] {
        let text = format!(
            "name = 'p'\nmountpoint = '/m'\n[code]\npreset = 'mirror-2'\n[[cloud]]\nname = 'a'\ndisks = ['/d', '{disk}']\n{more}"
        );
        let error = config::parse(&text, Path::new("/p.toml")).unwrap_err().to_string();
        assert!(error.contains(expected) && !error.contains("hush"), "{error}");
    }
}

#[test]
fn plan_and_init_warn_and_plan_estimates_the_bill() {
    let Some(server) = Server::rclone() else { return };
    let pool = offsite_pool("", &server.endpoint(), "size = '200MB'");
    let plan = pool.run("plan", &["--json"]).ok().says("is not encrypted").says("no fast tier").json();
    assert!((200_000_000..400_000_000).contains(&plan["usable_bytes"].as_u64().unwrap()), "{plan:#}");
    let bills = &plan["buckets"];
    assert_eq!(bills["write_tb"]["bytes_sent"], 1_000_000_000_000u64);
    assert_eq!(bills["rebuild_bucket_tb"]["bytes_sent"], 1_000_000_000_000u64);
    assert!(
        ["read_tb", "rebuild_folder_tb", "rebuild_bucket_tb"].iter().all(|case| bills[case]["gets"] == 0)
    );
    pool.run("plan", &[]).ok().says("rebuilt on a drive");
    pool.run("init", &[]).ok().says("is not encrypted").says("no fast tier");
    pool.run("init", &[]).exits(1).says("already holds a disk");
}
