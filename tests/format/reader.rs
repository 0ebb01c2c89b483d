//! A reader that follows `docs/format.md` and uses nothing of the product.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use crate::unsealing::{self, Masters};

const PAGE: usize = 4096;
const BLOCK: usize = 16384;
const FEATURES: &[&[u8]] = &[
    b"carried-bytes",
    b"large-cells",
    b"auto-width",
    b"fast-tier",
    b"snapshots",
    b"compression",
    b"encryption",
    b"buckets",
];

/// A file's bytes. In a copy of a bucket, its parts follow the object of its name.
fn read_file(path: &Path) -> Option<Vec<u8>> {
    let mut bytes = fs::read(path).ok()?;
    while let Ok(part) = fs::read(path.with_added_extension(format!("{:016x}", bytes.len()))) {
        bytes.extend(part);
    }
    Some(bytes)
}

pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn take(&mut self, len: usize) -> &'a [u8] {
        self.0.split_off(..len).unwrap()
    }

    pub fn int(&mut self) -> u64 {
        let len = self.0.iter().position(|byte| byte & 0x80 == 0).unwrap() + 1;
        self.take(len).iter().rev().fold(0, |value, byte| value << 7 | u64::from(byte & 0x7f))
    }

    pub fn ints<const N: usize>(&mut self) -> [u64; N] {
        std::array::from_fn(|_| self.int())
    }

    pub fn bytes(&mut self) -> &'a [u8] {
        let len = self.int();
        self.take(len as usize)
    }

    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.int()).map(|_| item(self)).collect()
    }

    pub fn optional<T>(&mut self, value: impl FnOnce(&mut Self) -> T) -> Option<T> {
        (self.take(1) == [1]).then(|| value(self))
    }
}

fn fixed(numbers: &[u64]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_le_bytes()).collect()
}

fn table_key(letter: u8, numbers: &[u64]) -> Vec<u8> {
    let number = |number: &u64| {
        let digits: Vec<_> = number.to_be_bytes().into_iter().skip_while(|byte| *byte == 0).collect();
        [vec![digits.len() as u8], digits].concat()
    };
    [letter].into_iter().chain(numbers.iter().flat_map(number)).collect()
}

/// Takes one number off what is left of a key.
fn key_number(rest: &mut Fields) -> u64 {
    let len = rest.take(1)[0];
    rest.take(len.into()).iter().fold(0, |sum, digit| sum << 8 | u64::from(*digit))
}

fn birth(letter: u8, mut value: Fields) -> u64 {
    match letter {
        b'I' => _ = value.ints::<16>(),
        b'E' => _ = value.ints::<4>(),
        b'D' => _ = (value.int(), value.bytes()),
        _ => _ = value.bytes(),
    }
    if value.0.is_empty() { 0 } else { value.int() }
}

fn multiply(a: u8, b: u8) -> u8 {
    (0..8).rev().fold(0, |sum: u8, bit| (sum << 1) ^ ((sum >> 7) * 0x1d) ^ ((b >> bit & 1) * a))
}

/// Gauss-Jordan elimination on `rows` coefficients followed by bytes. Returns each row's bytes.
fn solve(mut equations: Vec<Vec<u8>>, rows: usize) -> Vec<Vec<u8>> {
    for row in 0..rows {
        let pivot =
            (row..equations.len()).find(|other| equations[*other][row] != 0).expect("too much is lost");
        equations.swap(row, pivot);
        let inverse = (1..=255).find(|inverse| multiply(equations[row][row], *inverse) == 1).unwrap();
        let unit: Vec<_> = equations[row].iter().map(|byte| multiply(*byte, inverse)).collect();
        for equation in equations.iter_mut().filter(|equation| equation[row] != 0) {
            let factor = equation[row];
            equation.iter_mut().zip(&unit).for_each(|(byte, unit)| *byte ^= multiply(*unit, factor));
        }
        equations[row] = unit;
    }
    equations[..rows].iter().map(|equation| equation[rows..].to_vec()).collect()
}

struct Record {
    /// The settled epoch, the epoch and the sequence.
    rank: [u64; 3],
    payload: Vec<u8>,
    /// What a seal binds it to.
    context: Vec<u8>,
}

#[derive(Default)]
pub struct Reader {
    pool: Vec<u8>,
    folders: BTreeMap<u64, PathBuf>,
    keys: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Reader {
    pub fn open(disks: &[PathBuf]) -> Self {
        Self::open_with_key(disks, None)
    }

    /// The key is the 32 bytes of a random one.
    pub fn open_with_key(disks: &[PathBuf], key: Option<&[u8; 32]>) -> Self {
        let mut reader = Self::default();
        for folder in
            disks.iter().flat_map(|disk| fs::read_dir(disk).unwrap()).map(|entry| entry.unwrap().path())
        {
            let label = fs::read(folder.join("label")).unwrap();
            assert_eq!(label[..40], [b"STRATLBL", &blake3::hash(&label[40..]).as_bytes()[..]].concat());
            let mut body = Fields(&label[40..]);
            assert_eq!(body.int(), 1, "version 1");
            assert!(body.list(Fields::bytes).iter().all(|feature| FEATURES.contains(feature)));
            reader.pool = body.take(16).to_vec();
            reader.folders.insert(body.int(), folder);
        }
        let names = reader.folders.values().flat_map(|folder| fs::read_dir(folder.join("journal")).unwrap());
        let files = names.filter_map(|entry| {
            let name = entry.unwrap().file_name().into_string().unwrap();
            let numbers: Option<Vec<_>> =
                name.split('-').map(|part| u64::from_str_radix(part, 16).ok()).collect();
            numbers?.try_into().ok()
        });
        let last = files
            .map(|file| reader.records(file))
            .max_by_key(|records| records.values().last().map(|last| last.rank));
        let last = last.unwrap();
        let mut opening = Fields(&last[&0].payload);
        opening.list(Fields::ints::<3>);
        let earlier = opening.list(|fields| (fields.ints(), fields.int() as usize));
        let masters = key.map(|key| {
            opening.int();
            opening.list(Fields::bytes);
            opening.list(Fields::int);
            let masters = Masters::unlock(key, &reader.pool, &opening.list(Fields::bytes), opening.bytes());
            masters.verify_opening(last[&0].rank[1], &last[&0].context, &last[&0].payload);
            masters
        });
        let earlier: Vec<_> = earlier.into_iter().map(|(file, len)| (reader.records(file), len)).collect();
        for (records, len) in earlier.into_iter().chain([(last, usize::MAX)]) {
            for (_, record) in records.range(1..len) {
                let opened = masters
                    .as_ref()
                    .map(|masters| masters.open_batch(record.rank[1], &record.context, &record.payload));
                let mut batch = Fields(opened.as_ref().unwrap_or(&record.payload));
                while !batch.0.is_empty() {
                    match (batch.bytes(), batch.optional(Fields::bytes)) {
                        (key, Some(value)) => reader.keys.insert(key.to_vec(), value.to_vec()),
                        (key, None) => reader.keys.remove(key),
                    };
                }
            }
        }
        reader
    }

    /// Keeps the records of files that the named snapshot sees.
    pub fn seen_by(mut self, name: &str) -> Self {
        let named =
            self.keys.iter().find(|(key, value)| key[0] == b'N' && Fields(value).bytes() == name.as_bytes());
        let era = key_number(&mut Fields(&named.unwrap().0[1..]));
        for (mut key, value) in std::mem::take(&mut self.keys) {
            if key[0] == b'Y' {
                let mut rest = Fields(&key[1..]);
                let [letter, ino, last] = std::array::from_fn(|_| key_number(&mut rest));
                if last < era {
                    continue;
                }
                key = [&table_key(letter as u8, &[ino]), rest.0].concat();
            }
            if !b"IDELX".contains(&key[0]) || birth(key[0], Fields(&value)) <= era {
                assert!(self.keys.insert(key, value).is_none(), "a snapshot sees one value of each key");
            }
        }
        self
    }

    fn key(&self, purpose: &str, numbers: &[u64]) -> [u8; 32] {
        blake3::hash(&[&self.pool, purpose.as_bytes(), &fixed(numbers)].concat()).into()
    }

    /// By offset, from whichever disk has them.
    fn records(&self, [epoch, sequence, nonce]: [u64; 3]) -> BTreeMap<usize, Record> {
        let name = format!("journal/{epoch:08x}-{sequence:012x}-{nonce:016x}");
        let mut records = BTreeMap::new();
        for file in self.folders.values().filter_map(|folder| read_file(&folder.join(&name))) {
            for offset in
                (0..file.len()).step_by(PAGE).filter(|offset| file[*offset..].starts_with(b"STRATJNL"))
            {
                let bytes = &file[offset..];
                let number = |at: usize| u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap());
                let end = 124 + u32::from_le_bytes(bytes[120..124].try_into().unwrap()) as usize;
                let key = self.key("journal", &[epoch, sequence, nonce, offset as u64]);
                assert_eq!(blake3::keyed_hash(&key, &bytes[40..end.next_multiple_of(PAGE)]), bytes[8..40]);
                records.insert(
                    offset,
                    Record {
                        rank: [number(64), number(40), number(48)],
                        payload: bytes[124..end].to_vec(),
                        context: [
                            &self.pool,
                            &fixed(&[epoch, sequence, nonce, offset as u64]),
                            &bytes[40..120],
                        ]
                        .concat(),
                    },
                );
            }
        }
        records
    }

    fn value(&self, letter: u8, number: u64) -> Fields<'_> {
        Fields(&self.keys[&table_key(letter, &[number])])
    }

    /// The next number in each key, with its value.
    fn under(&self, letter: u8, number: u64) -> impl Iterator<Item = (u64, Fields<'_>)> {
        let prefix = table_key(letter, &[number]);
        self.keys.iter().filter_map(move |(key, value)| {
            let digits = &key.strip_prefix(&prefix[..])?[1..];
            Some((digits.iter().fold(0, |sum, digit| sum << 8 | u64::from(*digit)), Fields(value)))
        })
    }

    fn segment(&self, id: u64) -> Vec<u8> {
        if !self.keys.contains_key(&table_key(b'S', &[id])) {
            return self.under(b'J', id).fold(Vec::new(), |data, (offset, mut write)| {
                assert_eq!(offset, data.len() as u64);
                [&data, write.bytes()].concat()
            });
        }
        let mut record = self.value(b'S', id);
        let [salt, code, full_cell] = record.ints();
        let runs = record.list(Fields::int);
        let shards = record.list(|fields| fields.optional(Fields::ints::<5>));
        record.take(1);
        let logical_runs = if record.0.is_empty() { Vec::new() } else { record.list(Fields::int) };
        let secret = (!record.0.is_empty()).then(|| *record.bytes().first_chunk().unwrap());
        let mut matrix = self.value(b'G', code);
        let (sub_chunks, data_columns) = (matrix.int() as usize, matrix.list(|fields| fields.int() as usize));
        let mut parities = matrix.list(Fields::bytes).into_iter();
        let (rows, key) = (data_columns.len(), self.key("segment", &[id, salt]));
        let key = secret.map_or(key, |secret| unsealing::derive(&secret, "tags", &key));
        let coefficients = |column: usize| match data_columns.contains(&column) {
            true => data_columns.iter().map(|other| u8::from(*other == column)).collect(),
            false => parities.next().unwrap().to_vec(),
        };
        let columns: Vec<Vec<u8>> = (0..shards.len() * sub_chunks).map(coefficients).collect();
        let read = |shard: &Option<[u64; 5]>| {
            let [disk, node, generation, ..] = (*shard)?;
            let path = self.folders.get(&disk)?.join(format!("shards/{id:016x}-{node}-{generation:x}"));
            Some((node, generation, read_file(&path)?))
        };
        let files: Vec<_> = shards.iter().map(read).collect();
        let tag = |block: &[u8], numbers: [u64; 3], rest: &[u8]| {
            let input = [&blake3::keyed_hash(&key, block).as_bytes()[..], &fixed(&numbers), rest].concat();
            blake3::keyed_hash(&key, &input).as_bytes()[..16].to_vec()
        };

        let (mut data, mut shard_offset) = (Vec::new(), PAGE);
        for &run in &runs {
            let run_end = data.len() + run as usize;
            while data.len() < run_end {
                let len = (run_end - data.len()).min(rows * full_cell as usize);
                let cell = len.div_ceil(rows).next_multiple_of(16);
                let stored_cell = cell + 32 * cell.div_ceil(BLOCK);
                let mut cells = vec![Vec::new(); rows];
                for block in 0..cell.div_ceil(BLOCK) {
                    let size = BLOCK.min(cell - block * BLOCK);
                    let equation = |(column, coefficients): (usize, &Vec<u8>)| {
                        let (node, generation, file) = files[column / sub_chunks].as_ref()?;
                        let offset = shard_offset + column % sub_chunks * stored_cell + block * (BLOCK + 32);
                        let (coded, place_tag) = file[offset..offset + size + 32].split_at(size + 16);
                        assert_eq!(
                            place_tag,
                            tag(&coded[..size], [*node, *generation, offset as u64], &coded[size..])
                        );
                        Some([coefficients, coded].concat())
                    };
                    for (row, coded) in solve(columns.iter().enumerate().filter_map(equation).collect(), rows)
                        .iter()
                        .enumerate()
                    {
                        assert_eq!(
                            coded[size..],
                            tag(&coded[..size], [data.len(), row, block].map(|n| n as u64), &[])
                        );
                        cells[row].extend_from_slice(&coded[..size]);
                    }
                }
                data.extend_from_slice(&cells.concat()[..len]);
                shard_offset += sub_chunks * stored_cell;
            }
            shard_offset = shard_offset.next_multiple_of(PAGE);
        }
        if let Some(secret) = secret {
            unsealing::decrypt_segment(&secret, &mut data);
        }
        if logical_runs.is_empty() { data } else { self.decompress((id, salt), &data, &runs, &logical_runs) }
    }

    fn decompress(
        &self,
        (id, salt): (u64, u64),
        stored: &[u8],
        runs: &[u64],
        logical_runs: &[u64],
    ) -> Vec<u8> {
        let (mut data, mut rest) = (Vec::new(), Fields(stored));
        for (&run, &logical_run) in runs.iter().zip(logical_runs) {
            let end = data.len() + logical_run as usize;
            if run == logical_run {
                data.extend_from_slice(rest.take(run as usize));
            }
            while data.len() < end {
                let mut table = Fields(&self.keys[&table_key(b'F', &[id, data.len() as u64])]);
                let offset = |rest: &Fields| (stored.len() - rest.0.len()) as u64;
                assert_eq!(table.int(), offset(&rest));
                for [logical, len, method] in table.list(Fields::ints) {
                    let (mark, frame) = (fixed(&[salt ^ offset(&rest)]), rest.take(len as usize));
                    data.extend(match method {
                        0 => frame.to_vec(),
                        _ => zstd::bulk::decompress(frame.strip_prefix(&mark[..]).unwrap(), logical as usize)
                            .unwrap(),
                    });
                }
            }
        }
        data
    }

    /// The contents of each regular file, and the target of each symbolic link.
    pub fn files(&self, directory: u64, path: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
        let mut files = BTreeMap::new();
        for (position, mut entry) in self.under(b'D', directory) {
            let (ino, name) = (entry.int(), entry.bytes());
            let hash = blake3::keyed_hash(&self.key("names", &[]), name);
            assert_eq!(position, u64::from_le_bytes(hash.as_bytes()[..8].try_into().unwrap()) >> 1);
            let path = path.join(str::from_utf8(name).unwrap());
            let [mode, _, _, _, size] = self.value(b'I', ino).ints();
            match mode >> 12 {
                0o04 => files.extend(self.files(ino, &path)),
                0o12 => drop(files.insert(path, self.value(b'L', ino).bytes().to_vec())),
                0o10 => {
                    let contents = files.entry(path).or_insert(vec![0; size as usize]);
                    for (start, mut extent) in self.under(b'E', ino) {
                        let [segment, offset, len] = extent.ints();
                        let bytes = &self.segment(segment)[offset as usize..][..len as usize];
                        contents[start as usize..][..bytes.len()].copy_from_slice(bytes);
                    }
                }
                _ => {}
            }
        }
        files
    }
}
