//! The work that no checksumming, erasure-coding FUSE filesystem can avoid, measured alone.

use std::error::Error;
use std::ffi::OsStr;
use std::hint::black_box;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, UNIX_EPOCH};

use clap::Parser;
use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEntry, ReplyWrite, Request, WriteFlags,
};
use stratusfs::config;

/// Large enough for blake3's full speed, and small enough that a stripe stays in the cache.
const BLOCK_BYTES: usize = 16 << 10;
const MAX_REQUEST_BYTES: usize = 1 << 20;
const GIB: usize = 1 << 30;
const FOREVER: Duration = Duration::from_secs(3600);
const FILE: INodeNo = INodeNo(2);

#[derive(Parser)]
enum Command {
    /// Serve one file, `big`, which forgets what is written and reads as zeros, until unmounted
    Mount { mountpoint: PathBuf },
    /// Print as JSON the seconds to hash one GiB, and to encode it with a pool's code
    Costs { pool: String },
}

fn main() -> Result<(), Box<dyn Error>> {
    match Command::parse() {
        Command::Mount { mountpoint } => {
            let empty = Empty { size: AtomicU64::new(0), zeros: vec![0; MAX_REQUEST_BYTES] };
            fuser::mount(empty, mountpoint, &fuser::Config::default())?;
        }
        Command::Costs { pool } => println!("{}", costs(&pool)?),
    }
    Ok(())
}

fn costs(pool: &str) -> Result<serde_json::Value, Box<dyn Error>> {
    let code = config::load(pool)?.code.build()?;
    let encoder = code.encoder();
    let data: Vec<u8> = (0..encoder.inputs().len() * BLOCK_BYTES).map(|_| fastrand::u8(..)).collect();
    let mut parities = vec![0; encoder.outputs().len() * BLOCK_BYTES];
    let inputs: Vec<&[u8]> = data.chunks(BLOCK_BYTES).collect();
    let mut outputs: Vec<&mut [u8]> = parities.chunks_mut(BLOCK_BYTES).collect();
    let blake3 =
        seconds_per_gib(BLOCK_BYTES, || _ = black_box(blake3::keyed_hash(&[1; 32], black_box(inputs[0]))));
    let encode = seconds_per_gib(data.len(), || encoder.apply(black_box(&inputs), black_box(&mut outputs)));
    Ok(serde_json::json!({ "blake3": blake3, "encode": encode }))
}

fn seconds_per_gib(step_bytes: usize, mut step: impl FnMut()) -> f64 {
    let start = Instant::now();
    (0..GIB / step_bytes).for_each(|_| step());
    start.elapsed().as_secs_f64()
}

struct Empty {
    size: AtomicU64,
    zeros: Vec<u8>,
}

impl Empty {
    fn attributes(&self, ino: INodeNo) -> FileAttr {
        FileAttr {
            ino,
            size: self.size.load(Relaxed),
            blocks: 0,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: if ino == FILE { FileType::RegularFile } else { FileType::Directory },
            perm: 0o700,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            flags: 0,
            blksize: 4096,
        }
    }
}

impl Filesystem for Empty {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Opening with O_TRUNC then needs no `setattr`.
        let refused = |_| io::Error::other("the kernel lacks atomic O_TRUNC");
        config.add_capabilities(InitFlags::FUSE_ATOMIC_O_TRUNC).map_err(refused)
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if name == "big" {
            reply.entry(&FOREVER, &self.attributes(FILE), Generation(0));
        } else {
            reply.error(Errno::ENOENT);
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&FOREVER, &self.attributes(ino));
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let length = self.size.load(Relaxed).saturating_sub(offset).min(size.into());
        reply.data(&self.zeros[..length as usize]);
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        self.size.fetch_max(offset + data.len() as u64, Relaxed);
        reply.written(data.len() as u32);
    }
}
