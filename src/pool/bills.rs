//! Estimates of the requests and bytes that a configuration's buckets will be billed for. No I/O.

use serde::Serialize;

use crate::code::Code;
use crate::config::{Config, is_bucket};
use crate::disk::Profile;
use crate::store::{SHARD_BYTES_WITH_BUCKET, costly_commit_bytes};

const TERABYTE: f64 = 1e12;
/// For each commit a bucket gets the end of a shard and a batch of journal. It is listed to check the marker
/// before and after that batch, the journal's length likewise, and the newest shards.
const PUTS_PER_COMMIT: f64 = 2.;
const LISTS_PER_COMMIT: f64 = 7.;

/// Field names are in the `--json` output, so they never change.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Bill {
    pub puts: u64,
    pub lists: u64,
    pub gets: u64,
    pub bytes_sent: u64,
    pub bytes_received: u64,
}

#[derive(Serialize)]
pub struct Bills {
    /// For a terabyte of large files that do not compress.
    pub write_tb: Bill,
    /// For reading a terabyte of files back while every disk is there.
    pub read_tb: Bill,
    /// For rebuilding a terabyte of the dearest folder, if there are folders, and of the dearest bucket.
    pub rebuild_folder_tb: Option<Bill>,
    pub rebuild_bucket_tb: Bill,
}

impl Bills {
    /// None if the pool has no bucket. Each cloud's nodes are taken to be on its first disks.
    pub fn of(config: &Config, code: &Code) -> Option<Self> {
        config.buckets().next()?;
        let mut disks = Vec::from_iter(config.clouds.iter().map(|cloud| cloud.disks.iter()));
        let on_bucket = |cloud: &usize| disks[*cloud].next().is_some_and(|disk| is_bucket(disk));
        let is_far = Vec::from_iter(config.node_clouds.iter().map(on_bucket));
        let (far, near): (Vec<_>, Vec<_>) = (0..code.nodes()).partition(|node| is_far[*node]);
        let columns_per_node = code.sub_chunks() as f64;

        // How many nodes' worth a read takes from the buckets, which it uses only if the folders do not suffice.
        let downloaded = |wanted: &[usize], lost: Option<usize>| {
            let is_column_far = |column: &usize| is_far[column / code.sub_chunks()];
            let plan = |far_cost: Option<u32>| {
                let cost = |column| if is_column_far(&column) { far_cost } else { Some(1) };
                let columns = 0..code.nodes() * code.sub_chunks();
                let costs =
                    columns.map(|column| cost(column).filter(|_| Some(column / code.sub_chunks()) != lost));
                code.plan(wanted, &Vec::from_iter(costs))
            };
            let Some(plan) = plan(None).or_else(|| plan(Some(1 << 14))) else { return 0. };
            let direct = wanted.iter().filter(|column| !plan.outputs().contains(column));
            let helpers = plan.inputs().iter().filter(|column| !wanted.contains(column));
            direct.chain(helpers).filter(|column| is_column_far(column)).count() as f64 / columns_per_node
        };
        let dearest = |nodes: &[usize]| {
            let rebuild = |node: &usize| downloaded(&Vec::from_iter(code.columns_of(*node)), Some(*node));
            nodes.iter().map(rebuild).reduce(f64::max)
        };
        let download = |bytes: f64| Bill {
            gets: (bytes / Profile::BUCKET.job_read_bytes as f64).ceil() as u64,
            bytes_received: bytes as u64,
            ..Bill::default()
        };
        let upload = |bytes: f64, commits: f64| Bill {
            puts: (bytes / SHARD_BYTES_WITH_BUCKET as f64 + commits * PUTS_PER_COMMIT).ceil() as u64,
            lists: (commits * LISTS_PER_COMMIT).ceil() as u64,
            bytes_sent: bytes as u64,
            ..Bill::default()
        };

        let data_nodes = code.data_chunks() as f64 / columns_per_node;
        let (node_bytes, commits) =
            (TERABYTE / data_nodes, TERABYTE / costly_commit_bytes(data_nodes as usize) as f64);
        let data_columns = Vec::from_iter((0..code.data_chunks()).map(|row| code.data_column(row)));
        let Bill { gets, bytes_received, .. } = download(dearest(&far).unwrap_or(0.) * TERABYTE);
        Some(Self {
            write_tb: upload(far.len() as f64 * node_bytes, commits * config.buckets().count() as f64),
            read_tb: download(downloaded(&data_columns, None) * node_bytes),
            rebuild_folder_tb: dearest(&near).map(|nodes| download(nodes * TERABYTE)),
            // A rebuild commits after every shard or so.
            rebuild_bucket_tb: Bill {
                gets,
                bytes_received,
                ..upload(TERABYTE, TERABYTE / SHARD_BYTES_WITH_BUCKET as f64 / 2.)
            },
        })
    }
}
