//! The stored index against a plain map, with crashes and damage.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use super::file::{PAGE_BYTES, Storage};
use super::interface::Index;
use super::node::Node;
use super::stored::{StoredIndex, Tuning};
use crate::crypt::{Secret, system_random};

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

const SMALL: Tuning = Tuning { cache_bytes: 64 << 10, batch_bytes: 32 << 10, saves_in_background: false };

#[derive(Default)]
struct Medium {
    bytes: Vec<u8>,
    reads: usize,
    writes: usize,
    is_full: bool,
}

#[derive(Clone, Default)]
struct Memory(Arc<Mutex<Medium>>);

impl Memory {
    fn holding(bytes: Vec<u8>) -> Self {
        Self(Arc::new(Mutex::new(Medium { bytes, ..Medium::default() })))
    }

    fn bytes(&self) -> Vec<u8> {
        self.0.lock().bytes.clone()
    }

    fn create(&self, tuning: Tuning) -> StoredIndex {
        let index = StoredIndex::create(Box::new(self.clone()), None, tuning);
        index.save().unwrap();
        index
    }

    fn open(&self) -> io::Result<StoredIndex> {
        StoredIndex::open(Box::new(self.clone()), None, SMALL)
    }
}

impl Storage for Memory {
    fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let mut medium = self.0.lock();
        medium.reads += 1;
        let stored = medium.bytes.get(offset as usize..offset as usize + bytes.len());
        stored.map(|stored| bytes.copy_from_slice(stored)).ok_or(io::ErrorKind::UnexpectedEof.into())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (mut medium, end) = (self.0.lock(), offset as usize + bytes.len());
        if medium.is_full {
            return Err(io::ErrorKind::StorageFull.into());
        }
        medium.writes += 1;
        let lacking = vec![0; end.saturating_sub(medium.bytes.len())];
        medium.bytes.extend_from_slice(&lacking);
        medium.bytes[offset as usize..end].copy_from_slice(bytes);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.0.lock().bytes.truncate(len as usize);
        Ok(())
    }
}

/// Some keys are long, so that the tree is tall.
fn key(number: u16) -> Vec<u8> {
    [&number.to_be_bytes()[..], &vec![7; [0, 3, 300, 1022][usize::from(number % 4)]]].concat()
}

fn everything(index: &dyn Index) -> io::Result<Model> {
    index.range(vec![]..vec![0xff], false).collect()
}

/// Puts or deletes scattered keys, or a whole stretch of them.
fn change_at_random(index: &dyn Index, model: &mut Model, rng: &mut Rng) {
    let (first, stride, deleted_tenths) =
        (rng.u16(..600), rng.u16(1..4).pow(3), [0, 0, 3, 10][rng.usize(..4)]);
    let mut changes = BTreeMap::new();
    for step in 0..rng.u16(..200) {
        let len = if rng.u8(..50) == 0 { rng.usize(..20_000) } else { rng.usize(..60) };
        let value = (rng.u8(..10) >= deleted_tenths).then(|| vec![rng.u8(..); len]);
        changes.insert(key((first + step * stride) % 600), value);
    }
    index.apply(&mut changes.iter().map(|(key, value)| (&key[..], value.as_deref()))).unwrap();
    for (key, value) in changes {
        match value {
            Some(value) => model.insert(key, value),
            None => model.remove(&key),
        };
    }
}

fn set_all(index: &dyn Index, keys: std::ops::Range<u32>, value: Option<&[u8]>) {
    let keys: Vec<_> = keys.map(u32::to_be_bytes).collect();
    index.apply(&mut keys.iter().map(|key| (&key[..], value))).unwrap();
}

#[test]
fn it_answers_as_a_map_does() {
    for seed in 0..8 {
        let (mut rng, mut model, memory) = (Rng::with_seed(seed), Model::new(), Memory::default());
        let mut index = memory.create(Tuning { saves_in_background: seed % 2 == 0, ..SMALL });
        for round in 1..=60 {
            change_at_random(&index, &mut model, &mut rng);
            let (one, other) = (key(rng.u16(..600)), key(rng.u16(..600)));
            assert_eq!(index.get(&one).unwrap().as_ref(), model.get(&one));
            let keys = one.clone().min(other.clone())..one.max(other);
            let mut expected: Vec<_> =
                model.range(keys.clone()).map(|(key, value)| (key.clone(), value.clone())).collect();
            for descending in [false, true] {
                let found: Vec<_> = index.range(keys.clone(), descending).map(Result::unwrap).collect();
                assert!(found == expected, "seed {seed}, round {round}");
                expected.reverse();
            }
            if round % 30 == 0 {
                drop(index);
                index = memory.open().unwrap();
                assert!(everything(&index).unwrap() == model, "seed {seed}, round {round}");
            }
        }
        index.apply(&mut model.keys().map(|key| (&key[..], None))).unwrap();
        // The map of pages moves down at the second save, once there is room below it.
        for value in [Some(&[][..]), None, Some(&[][..])] {
            set_all(&index, 0..1, value);
            index.save().unwrap();
        }
        assert!(memory.bytes().len() <= 8 * PAGE_BYTES, "seed {seed} leaks pages");
    }
}

#[test]
fn a_save_that_is_cut_short_leaves_the_one_before() {
    let (mut rng, mut model, memory) = (Rng::with_seed(1), Model::new(), Memory::default());
    let index = memory.create(Tuning { batch_bytes: usize::MAX, ..SMALL });
    for _ in 0..20 {
        let (before, saved) = (memory.bytes(), model.clone());
        change_at_random(&index, &mut model, &mut rng);
        index.save().unwrap();
        let (mut torn, roots) = (memory.bytes(), ..2 * PAGE_BYTES);
        torn[roots].copy_from_slice(&before[roots]);
        torn.extend_from_slice(before.get(torn.len()..).unwrap_or_default());
        assert!(everything(&Memory::holding(torn).open().unwrap()).unwrap() == saved);
    }
}

#[test]
fn no_rotten_stale_or_misplaced_page_is_believed() {
    let (mut rng, mut model, memory) = (Rng::with_seed(2), Model::new(), Memory::default());
    let index = memory.create(Tuning { batch_bytes: usize::MAX, ..SMALL });
    let mut past = Vec::new();
    for _ in 0..8 {
        change_at_random(&index, &mut model, &mut rng);
        index.save().unwrap();
        past.push((memory.bytes(), model.clone()));
    }
    let mut noticed = 0;
    for round in 0..150 {
        let (mut bytes, older) = (memory.bytes(), &past[rng.usize(..7)].0);
        let mut page = || rng.usize(..older.len().min(bytes.len()) / PAGE_BYTES) * PAGE_BYTES;
        let (at, other) = (page(), page());
        match round % 3 {
            0 => bytes[at + rng.usize(..200)] ^= 1,
            1 => bytes[at..][..PAGE_BYTES].copy_from_slice(&older[at..][..PAGE_BYTES]),
            _ => bytes.copy_within(other..other + PAGE_BYTES, at),
        }
        match Memory::holding(bytes).open().and_then(|index| everything(&index)) {
            Ok(found) if at < 2 * PAGE_BYTES => assert!(past.iter().any(|(_, then)| *then == found)),
            Ok(found) => assert!(found == model, "round {round}"),
            Err(_) => noticed += 1,
        }
    }
    assert!(noticed > 20, "only {noticed} of the faults hit a page in use");
}

#[test]
fn an_index_that_has_met_damage_answers_nothing_and_does_not_open_again() {
    let memory = Memory::default();
    set_all(&memory.create(SMALL), 0..2000, Some(b"value"));
    let index = memory.open().unwrap();
    memory.0.lock().bytes[2 * PAGE_BYTES..].fill(0);
    set_all(&index, 0..2000, Some(b"other"));
    set_all(&index, 0..1, Some(b"third"));
    assert!(index.get(&[0; 4]).is_err() && everything(&index).is_err() && index.save().is_err());
    drop(index);
    assert!(memory.open().is_err());
}

#[test]
fn a_save_that_fails_keeps_its_changes_readable_and_refuses_more() {
    let memory = Memory::default();
    let index = memory.create(SMALL);
    set_all(&index, 0..1000, Some(b"old"));
    memory.0.lock().is_full = true;
    set_all(&index, 0..1000, Some(b"new"));
    assert_eq!(index.apply(&mut std::iter::empty()).unwrap_err().kind(), io::ErrorKind::StorageFull);
    assert_eq!(Vec::from_iter(everything(&index).unwrap().into_values()), vec![b"new"; 1000]);
    drop(index);
    assert_eq!(
        Vec::from_iter(everything(&memory.open().unwrap()).unwrap().into_values()),
        vec![b"old"; 1000]
    );
}

#[test]
fn opening_reads_little_and_what_changes_nothing_writes_nothing() {
    let memory = Memory::default();
    set_all(&memory.create(SMALL), 0..20_000, Some(b"value"));
    let memory = Memory::holding(memory.bytes());
    let index = memory.open().unwrap();
    assert_eq!(memory.0.lock().reads, 3);
    set_all(&index, 0..5000, Some(b"value"));
    set_all(&index, 30_000..31_000, None);
    drop(index);
    assert_eq!(memory.0.lock().writes, 0);
}

#[test]
fn a_scan_through_many_deleted_keys_gets_rid_of_them() {
    let memory = Memory::default();
    let index = memory.create(Tuning { batch_bytes: usize::MAX, ..SMALL });
    set_all(&index, 0..20_000, Some(b"value"));
    index.save().unwrap();
    set_all(&index, 1..20_000, None);
    (0..2).for_each(|_| assert_eq!(everything(&index).unwrap().len(), 1));
    let copy = Memory::holding(memory.bytes());
    assert_eq!(everything(&copy.open().unwrap()).unwrap().len(), 1);
    assert_eq!(copy.0.lock().reads, 4, "the tree is one leaf");
}

#[test]
fn no_bytes_make_a_node_panic() {
    let mut rng = Rng::with_seed(3);
    let mut parsed = 0;
    for _ in 0..20_000 {
        let numbers = (0..rng.usize(..12)).map(|at| rng.u16(..if at == 1 { 3 } else { 24 }));
        let bytes = numbers.flat_map(u16::to_le_bytes).collect();
        let Ok(node) = Node::parse(bytes) else { continue };
        parsed += 1;
        for at in 0..node.count() {
            assert!(node.key(at).len() + node.value(at).len() <= node.bytes().len());
        }
    }
    assert!(parsed > 100);
}

#[test]
fn an_index_with_a_key_shows_nothing_and_opens_with_no_other() {
    let (memory, [key, other]) = (Memory::default(), [(); 2].map(|()| Secret::new(system_random)));
    let index = StoredIndex::create(Box::new(memory.clone()), Some(&key), SMALL);
    let keys: Vec<_> = (0..500).map(|number| format!("telling key {number}").into_bytes()).collect();
    index.apply(&mut keys.iter().map(|key| (&key[..], Some(&b"telling value"[..])))).unwrap();
    index.save().unwrap();
    drop(index);
    let stored = memory.bytes();
    assert!(!stored.windows(7).any(|window| window == b"telling"));
    let count = |bytes: &[u8], key| {
        let index = StoredIndex::open(Box::new(Memory::holding(bytes.to_vec())), key, SMALL)?;
        index.range(vec![]..vec![0xff], false).try_fold(0, |count, entry| entry.map(|_| count + 1))
    };
    assert_eq!(count(&stored, Some(&key)).unwrap(), keys.len());
    assert!(count(&stored, Some(&other)).is_err() && count(&stored, None).is_err());
    let mut altered = stored.clone();
    altered[2 * 4096 + 100] ^= 1;
    assert!(count(&altered, Some(&key)).is_err());

    let plain = Memory::default();
    drop(plain.create(SMALL));
    assert!(count(&plain.bytes(), None).is_ok() && count(&plain.bytes(), Some(&key)).is_err());
}
