//! The file of a real index, in memory, and what crashes and a bad drive do to it.

use std::io;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;
use stratusfs::meta::index::Storage;

const SECTOR: usize = 512;
const PAGE: usize = 4096;

enum Call {
    Write(usize, Vec<u8>),
    Truncate(usize),
    Sync,
}

#[derive(Default)]
struct State {
    bytes: Vec<u8>,
    /// What the file held before the `calls`.
    original: Vec<u8>,
    calls: Vec<Call>,
}

#[derive(Clone, Default)]
pub struct IndexFile(Arc<Mutex<State>>);

fn write(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    file.extend_from_slice(&vec![0; (offset + bytes.len()).saturating_sub(file.len())]);
    file[offset..][..bytes.len()].copy_from_slice(bytes);
}

impl IndexFile {
    fn holding(bytes: Vec<u8>) -> Self {
        Self(Arc::new(Mutex::new(State { original: bytes.clone(), bytes, calls: Vec::new() })))
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().bytes.is_empty()
    }

    /// The file with all of its writes durable.
    pub fn settled(&self) -> Self {
        Self::holding(self.0.lock().bytes.clone())
    }

    /// The file as a power cut leaves it. Saves run behind the commits, so the cut may come at any call
    /// so far. Each sector that was not synced by then is lost or kept by itself.
    pub fn torn(&self, rng: &mut Rng, ignores_syncs: bool) -> Self {
        let state = self.0.lock();
        let lost = rng.usize(..=state.calls.len()) >> rng.u8(..6);
        let calls = &state.calls[..state.calls.len() - lost];
        let last_sync = calls.iter().rposition(|call| matches!(call, Call::Sync) && !ignores_syncs);
        let (mut file, kept_percent) = (state.original.clone(), [50, 90, 100][rng.usize(..3)]);
        for (number, call) in calls.iter().enumerate() {
            let mut is_kept = || Some(number) < last_sync || rng.u8(..100) < kept_percent;
            match call {
                Call::Write(offset, bytes) => {
                    for (sector, bytes) in bytes.chunks(SECTOR).enumerate().filter(|_| is_kept()) {
                        write(&mut file, offset + sector * SECTOR, bytes);
                    }
                }
                Call::Truncate(len) if is_kept() => file.truncate(*len),
                Call::Truncate(_) | Call::Sync => {}
            }
        }
        Self::holding(file)
    }

    /// The file with a few pages rotten, out of date or in another's place, or with its end cut off.
    pub fn corrupted(&self, rng: &mut Rng) -> Self {
        let state = self.0.lock();
        let mut file = state.bytes.clone();
        let writes = state.calls.iter().filter_map(|call| match call {
            Call::Write(offset, bytes) => Some((*offset, bytes)),
            _ => None,
        });
        let writes: Vec<_> = writes.collect();
        for _ in 0..rng.u8(1..4) {
            let Some(page) = rng.choice(0..file.len() / PAGE).map(|page| page * PAGE) else { break };
            match (rng.u8(..10), rng.choice(&writes)) {
                (0, _) => file.truncate(page),
                (1..5, Some((offset, earlier))) => write(&mut file, *offset, earlier),
                (5..7, Some((_, other))) => write(&mut file, page, other),
                _ => file[page + (rng.usize(..PAGE) >> rng.u8(..4))] ^= 1 << rng.u8(..8),
            }
        }
        Self::holding(file)
    }
}

impl Storage for IndexFile {
    fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let state = self.0.lock();
        let stored = state.bytes.get(offset as usize..).and_then(|rest| rest.get(..bytes.len()));
        stored.map(|stored| bytes.copy_from_slice(stored)).ok_or(io::ErrorKind::UnexpectedEof.into())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.0.lock();
        write(&mut state.bytes, offset as usize, bytes);
        state.calls.push(Call::Write(offset as usize, bytes.to_vec()));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.0.lock().calls.push(Call::Sync);
        Ok(())
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        let mut state = self.0.lock();
        state.bytes.truncate(len as usize);
        state.calls.push(Call::Truncate(len as usize));
        Ok(())
    }
}
