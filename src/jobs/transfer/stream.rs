//! A stream as bytes: records, in frames whose checksums form a chain. `docs/format.md` describes it.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::mpsc;
use std::thread::{Scope, ScopedJoinHandle};

use serde::{Deserialize, Serialize};

use crate::fs::Position;
use crate::meta::encode;
use crate::meta::records::{Ino, Inode, Time};

/// Its last byte is the version.
pub const MAGIC: [u8; 8] = *b"STRATSN1";
/// The most file bytes in one record that this release writes.
pub const DATA_BYTES: usize = 1 << 20;
const MAX_PAYLOAD_BYTES: usize = 2 << 20;
/// A frame is ended before it passes this size, which any one record fits in.
const PAYLOAD_BYTES: usize = DATA_BYTES + (4 << 10);
const LENGTH_BYTES: usize = 4;
const SUM_BYTES: usize = blake3::OUT_LEN;
/// So many frames are filled or written at once.
const FRAMES: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub name: String,
    pub identity: [u8; 16],
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub snapshot: Label,
    pub time: Time,
    pub scheduled: bool,
    pub base: Option<Label>,
    /// Where a stream that goes on begins. It repeats all of that inode but the bytes before the offset.
    pub start: Position,
}

/// An [`Inode`], without what only says how one pool stores it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub size: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    pub device: u32,
    pub parent: Ino,
}

impl From<&Inode> for Attributes {
    fn from(&Inode { mode, uid, gid, links, size, atime, mtime, ctime, device, parent, .. }: &Inode) -> Self {
        Self { mode, uid, gid, links, size, atime, mtime, ctime, device, parent }
    }
}

impl From<Attributes> for Inode {
    fn from(
        Attributes { mode, uid, gid, links, size, atime, mtime, ctime, device, parent }: Attributes,
    ) -> Self {
        Self { mode, uid, gid, links, size, atime, mtime, ctime, device, parent, ..Self::default() }
    }
}

/// The order of the variants is the format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    Begin(Header),
    End,
    Entry {
        directory: Ino,
        name: Vec<u8>,
        ino: Option<Ino>,
    },
    Gone {
        ino: Ino,
    },
    Inode {
        ino: Ino,
        attributes: Attributes,
        target: Vec<u8>,
        is_new: bool,
    },
    Xattr {
        ino: Ino,
        name: Vec<u8>,
        value: Option<Vec<u8>>,
    },
    Hole {
        at: Position,
        len: u64,
    },
    /// The bytes follow it, in the same frame.
    Data {
        at: Position,
        len: u64,
    },
    Share {
        at: Position,
        len: u64,
        source: Position,
        is_in_base: bool,
    },
}

impl Record {
    pub fn data_bytes(&self) -> u64 {
        if let Self::Data { len, .. } = self { *len } else { 0 }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Flaw {
    #[error("there is no stream on standard input; see whether `stratusfs send` failed")]
    Empty,
    #[error("this is not a stream from `stratusfs send`; see that nothing else prints into it or changes it")]
    Foreign,
    #[error("the stream has a version or a record that this program lacks; upgrade stratusfs")]
    Unknown,
    #[error("the stream is cut short")]
    Cut,
    #[error("the stream is damaged")]
    Damaged,
    #[error("more bytes follow the stream's end; receive one stream at a time")]
    Overlong,
    #[error("the stream cannot be read: {0}")]
    Unreadable(io::Error),
}

/// Each frame's checksum is the key of the next, so that none can be left out, repeated or moved.
struct Chain([u8; SUM_BYTES]);

impl Chain {
    fn new() -> Self {
        Self(blake3::hash(&MAGIC).into())
    }

    fn add(&mut self, payload: &[u8]) -> [u8; SUM_BYTES] {
        self.0 = blake3::keyed_hash(&self.0, payload).into();
        self.0
    }
}

struct Frame {
    bytes: Vec<u8>,
    /// Where the payload ends, which follows the length.
    end: usize,
}

/// Frames are summed and written on another thread, while the next are read from the disks.
pub struct Writer<'scope> {
    frame: Option<Frame>,
    filled: mpsc::Sender<Frame>,
    emptied: mpsc::Receiver<Frame>,
    thread: ScopedJoinHandle<'scope, io::Result<u64>>,
}

impl<'scope> Writer<'scope> {
    pub fn start(scope: &'scope Scope<'scope, '_>, sink: &'scope mut (dyn Write + Send)) -> io::Result<Self> {
        let ((filled, to_write), (written, emptied)) = (mpsc::channel::<Frame>(), mpsc::channel());
        let write = move || {
            for _ in 0..FRAMES {
                let bytes = vec![0; LENGTH_BYTES + PAYLOAD_BYTES + SUM_BYTES];
                let _ = written.send(Frame { bytes, end: LENGTH_BYTES });
            }
            sink.write_all(&MAGIC)?;
            let (mut chain, mut total) = (Chain::new(), MAGIC.len());
            for Frame { mut bytes, end } in to_write {
                let sum = chain.add(&bytes[LENGTH_BYTES..end]);
                bytes[..LENGTH_BYTES].copy_from_slice(&((end - LENGTH_BYTES) as u32).to_le_bytes());
                bytes[end..end + SUM_BYTES].copy_from_slice(&sum);
                sink.write_all(&bytes[..end + SUM_BYTES])?;
                total += end + SUM_BYTES;
                let _ = written.send(Frame { bytes, end: LENGTH_BYTES });
            }
            sink.flush().map(|()| total as u64)
        };
        let thread = std::thread::Builder::new().name("send".into()).spawn_scoped(scope, write)?;
        Ok(Self { frame: None, filled, emptied, thread })
    }

    /// Adds a record, whose data `fill` provides. Tells whether the sink still takes frames; if not,
    /// [`Writer::finish`] says why.
    pub fn add<E>(
        &mut self,
        record: &Record,
        fill: impl FnOnce(&mut [u8]) -> Result<(), E>,
    ) -> Result<bool, E> {
        let head = encode(record);
        let len = head.len() + record.data_bytes() as usize;
        if let Some(full) = self.frame.take_if(|frame| frame.end + len > LENGTH_BYTES + PAYLOAD_BYTES) {
            let _ = self.filled.send(full);
        }
        self.frame = self.frame.take().or_else(|| self.emptied.recv().ok());
        let Some(Frame { bytes, end }) = &mut self.frame else { return Ok(false) };
        // Only records that are malformed in the pool are this long, and the receiver refuses them.
        bytes.resize(bytes.len().max(*end + len + SUM_BYTES), 0);
        let (room, data) = bytes[*end..*end + len].split_at_mut(head.len());
        room.copy_from_slice(&head);
        fill(data)?;
        *end += len;
        Ok(true)
    }

    /// Returns the stream's length.
    pub fn finish(self) -> io::Result<u64> {
        let Self { frame, filled, thread, .. } = self;
        frame.filter(|frame| frame.end > LENGTH_BYTES).map(|frame| filled.send(frame));
        drop(filled);
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

pub struct Reader<'a> {
    source: &'a mut dyn Read,
    chain: Chain,
    /// A verified payload is its first `len` bytes, of which those before `at` have been used.
    buffer: Vec<u8>,
    len: usize,
    at: usize,
}

impl<'a> Reader<'a> {
    pub fn start(source: &'a mut dyn Read) -> Result<Self, Flaw> {
        let mut magic = Vec::new();
        source.take(MAGIC.len() as u64).read_to_end(&mut magic).map_err(Flaw::Unreadable)?;
        match &magic[..] {
            [] => Err(Flaw::Empty),
            magic if magic == MAGIC => {
                Ok(Self { source, chain: Chain::new(), buffer: Vec::new(), len: 0, at: 0 })
            }
            magic if MAGIC.starts_with(magic) => Err(Flaw::Cut),
            [name @ .., b'2'..=b'9'] if *name == MAGIC[..MAGIC.len() - 1] => Err(Flaw::Unknown),
            _ => Err(Flaw::Foreign),
        }
    }

    fn read_frame(&mut self) -> Result<(), Flaw> {
        let flaw = |error: io::Error| {
            if error.kind() == ErrorKind::UnexpectedEof { Flaw::Cut } else { Flaw::Unreadable(error) }
        };
        let mut length = [0; LENGTH_BYTES];
        self.source.read_exact(&mut length).map_err(flaw)?;
        let len = u32::from_le_bytes(length) as usize;
        if !(1..=MAX_PAYLOAD_BYTES).contains(&len) {
            return Err(Flaw::Damaged);
        }
        self.buffer.resize(self.buffer.len().max(len + SUM_BYTES), 0);
        self.source.read_exact(&mut self.buffer[..len + SUM_BYTES]).map_err(flaw)?;
        if self.chain.add(&self.buffer[..len]) != self.buffer[len..len + SUM_BYTES] {
            return Err(Flaw::Damaged);
        }
        (self.len, self.at) = (len, 0);
        Ok(())
    }

    /// The next record, with its data. No byte of either is unverified.
    pub fn next_record(&mut self) -> Result<(Record, &[u8]), Flaw> {
        if self.at == self.len {
            self.read_frame()?;
        }
        let (record, rest) = postcard::take_from_bytes::<Record>(&self.buffer[self.at..self.len])
            .map_err(|_| Flaw::Unknown)?;
        let data =
            usize::try_from(record.data_bytes()).ok().and_then(|len| rest.get(..len)).ok_or(Flaw::Damaged)?;
        self.at = self.len - rest.len() + data.len();
        Ok((record, data))
    }

    /// Succeeds if nothing follows the last record that was read.
    pub fn require_end(&mut self) -> Result<(), Flaw> {
        let has_more = self.at < self.len
            || self.source.take(1).read_to_end(&mut Vec::new()).map_err(Flaw::Unreadable)? > 0;
        if has_more { Err(Flaw::Overlong) } else { Ok(()) }
    }
}
