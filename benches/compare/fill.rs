//! Fills a new, unmounted pool with tiny files. It calls the filesystem without FUSE, which takes minutes
//! for ten million files where a mount would take an hour. The names are those of `restarts.py`.

use std::error::Error;

use clap::Parser;
use stratusfs::fs::{NewNode, Privileges};
use stratusfs::jobs::{self, Runner};
use stratusfs::meta::records::{Ino, ROOT};
use stratusfs::pool::{OpenOptions, Pool};

const CROWDED_EVERY: u64 = 5;
const BATCH: u64 = 1000;

#[derive(Parser)]
struct Args {
    /// The pool's configuration file
    pool: String,
    files: u64,
}

fn main() -> Result<(), Box<dyn Error>> {
    let Args { pool, files } = Args::parse();
    let pool = Pool::open(&stratusfs::config::load(&pool)?, OpenOptions::default())?;
    let runner = Runner::new(&pool);
    jobs::start_background(&runner);
    let create = |directory: Ino, name: &str, mode: u32| {
        let node = pool.fs.create(directory, Some(name.as_bytes()), NewNode { mode, ..NewNode::default() });
        node.map(|node| node.ino).inspect(|ino| pool.fs.release(*ino, 1))
    };
    let work = create(ROOT, "work", libc::S_IFDIR | 0o755)?;
    let crowded = create(work, "crowded", libc::S_IFDIR | 0o755)?;
    for batch in 0..files.div_ceil(BATCH) {
        let own = create(work, &format!("d{batch}"), libc::S_IFDIR | 0o755)?;
        for index in batch * BATCH..files.min((batch + 1) * BATCH) {
            let directory = if index % CROWDED_EVERY == 0 { crowded } else { own };
            let name = format!("{:08x}", index.wrapping_mul(2_654_435_761) as u32);
            pool.fs.write(
                create(directory, &name, libc::S_IFREG | 0o644)?,
                0,
                &[b'x'; 100],
                Privileges::Keep,
            )?;
        }
    }
    Ok(runner.close()?)
}
