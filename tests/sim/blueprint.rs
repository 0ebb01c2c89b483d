//! Random configurations, and the edits that a user makes to them.

use std::fmt::Write;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use stratusfs::code::preset;
use stratusfs::config::{self, Config};

use crate::buckets::new_folder;
use crate::keys;
use crate::operation::{chance, pick};

/// Those that two halves can each write come often, since only they can fork.
const SMALL_PRESETS: [&str; 12] = [
    "mirror-2",
    "mirror-2",
    "mirror-3",
    "rs-2-1",
    "rs-3-1",
    "rs-2-2",
    "rs-2-2",
    "flex-mds-4",
    "flex-msr-4",
    "rs-3-2",
    "flex-pmds-5",
    "rs-4-2",
];
const LARGE_PRESETS: [&str; 6] = ["msr-6", "tree-8", "avail-9", "pyramid-12", "flex-lrc-12", "cauchy-12"];
const MAX_CAUCHY_NODES: usize = 12;

/// Data, parity and shared.
type Shape = [usize; 3];

#[derive(Clone, Debug)]
struct Cloud {
    name: u32,
    disks: Vec<PathBuf>,
    shape: Shape,
}

#[derive(Clone, Debug)]
pub struct Blueprint {
    code: Code,
    clouds: Vec<Cloud>,
    pub is_encrypted: bool,
    compression: bool,
    tier: Option<Tier>,
}

#[derive(Clone, Debug)]
struct Tier {
    disks: Vec<PathBuf>,
    settings: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Code {
    Preset(&'static str),
    /// The clouds' shapes define it.
    Cauchy,
    AutoWidth {
        parity: usize,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Edit {
    AddDisk,
    RemoveDisk,
    AddCloud,
    RemoveCloud,
    SplitCloud,
    ChangeCode,
    TurnCompression,
    Encrypt,
    Decrypt,
    ChangeTier,
}

fn cloud(rng: &mut Rng, shape: Shape, disks: usize, new_disk: &mut impl FnMut() -> PathBuf) -> Cloud {
    Cloud { name: rng.u32(..), disks: (0..disks).map(|_| new_disk()).collect(), shape }
}

impl Blueprint {
    pub fn random(rng: &mut Rng, mut new_disk: impl FnMut() -> PathBuf) -> Self {
        let spares = pick(rng, &[0, 0, 0, 1, 2]);
        let (code, sizes) = if chance(rng, 20) {
            let parity = rng.usize(1..=2);
            (Code::AutoWidth { parity }, vec![([0; 3], parity + rng.usize(1..=3))])
        } else if chance(rng, 30) {
            let shapes = [pick(rng, &[[2, 4, 2], [2, 3, 1], [2, 2, 1]]), pick(rng, &[[1, 2, 1], [2, 2, 1]])];
            (Code::Cauchy, shapes.map(|shape| (shape, shape[0] + shape[1])).to_vec())
        } else {
            let name = if chance(rng, 12) { pick(rng, &LARGE_PRESETS) } else { pick(rng, &SMALL_PRESETS) };
            let nodes = preset(name).unwrap().build().unwrap().nodes();
            let sizes = if chance(rng, 30) { vec![nodes / 2, nodes - nodes / 2] } else { vec![nodes] };
            (Code::Preset(name), sizes.into_iter().map(|disks| ([0; 3], disks)).collect())
        };
        let mut clouds: Vec<_> =
            sizes.into_iter().map(|(shape, disks)| cloud(rng, shape, disks, &mut new_disk)).collect();
        clouds[0].disks.extend((0..spares).map(|_| new_disk()));
        Self { code, compression: chance(rng, 33), is_encrypted: false, clouds, tier: None }
    }

    pub fn add_tier(&mut self, rng: &mut Rng, mut new_disk: impl FnMut() -> PathBuf) {
        let settings = pick(rng, &["", "", "flush_after = '3s'", "size = '1MiB'"]);
        self.tier = Some(Tier {
            disks: (0..pick(rng, &[2, 2, 3])).map(|_| new_folder(&mut new_disk)).collect(),
            settings,
        });
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.slow_paths().into_iter().chain(self.tier.iter().flat_map(|tier| tier.disks.clone())).collect()
    }

    fn slow_paths(&self) -> Vec<PathBuf> {
        self.clouds.iter().flat_map(|cloud| cloud.disks.clone()).collect()
    }

    pub fn replace_path(&mut self, old: &Path, new: &Path) {
        let disks = self
            .clouds
            .iter_mut()
            .flat_map(|cloud| &mut cloud.disks)
            .chain(self.tier.iter_mut().flat_map(|tier| &mut tier.disks));
        disks.filter(|path| *path == old).for_each(|path| *path = new.to_owned());
    }

    /// None if it does not apply to this pool.
    pub fn edited(&self, edit: Edit, rng: &mut Rng, mut new_disk: impl FnMut() -> PathBuf) -> Option<Self> {
        let (mut edited, chosen) = (self.clone(), rng.usize(..self.clouds.len()));
        let clouds = &mut edited.clouds;
        match edit {
            Edit::Encrypt | Edit::Decrypt => edited.is_encrypted = edit == Edit::Encrypt,
            Edit::AddDisk => clouds[chosen].disks.push(new_disk()),
            Edit::RemoveDisk => {
                let disks = &mut clouds[chosen].disks;
                disks.remove(rng.usize(..disks.len()));
                disks.extend(chance(rng, 40).then(&mut new_disk));
            }
            Edit::AddCloud if self.slow_paths().len() + 3 > MAX_CAUCHY_NODES => return None,
            Edit::AddCloud => clouds.push(cloud(rng, [1, 2, 1], 3, &mut new_disk)),
            Edit::RemoveCloud => drop(clouds.remove(chosen)),
            Edit::SplitCloud => {
                let whole = clouds.iter_mut().find(|cloud| cloud.shape[0] > 1 && cloud.shape[1] > 2)?;
                let shape = [1, 2, 1];
                whole.shape = [0, 1, 2].map(|part| whole.shape[part] - shape[part]);
                let half = Cloud { name: rng.u32(..), disks: whole.disks.drain(..3).collect(), shape };
                clouds.insert(chosen, half);
            }
            Edit::TurnCompression => edited.compression = !self.compression,
            Edit::ChangeCode => {
                let mut old = self.slow_paths();
                rng.shuffle(&mut old);
                edited = Self::random(rng, || old.pop().unwrap_or_else(&mut new_disk));
                edited.is_encrypted = self.is_encrypted;
                edited.tier.clone_from(&self.tier);
            }
            Edit::ChangeTier if self.tier.is_none() || chance(rng, 30) => edited.add_tier(rng, new_disk),
            Edit::ChangeTier => edited.tier = None,
        }
        edited.parse().is_ok_and(|config| config.code.build().unwrap().margin(0) > Some(0)).then_some(edited)
    }

    fn parse(&self) -> Result<Config, config::ConfigError> {
        let code = match self.code {
            Code::Preset(name) => format!("preset = '{name}'"),
            Code::Cauchy => "family = 'cauchy'".into(),
            Code::AutoWidth { parity } => {
                format!("family = 'reed-solomon'\ndata = 'auto'\nparity = {parity}")
            }
        };
        let mut text =
            format!("name = 'p'\nmountpoint = '/simulated/m'\nstate_dir = '/simulated/s'\n[code]\n{code}\n");
        for Cloud { name, disks, shape: [data, parity, shared] } in &self.clouds {
            writeln!(text, "[[cloud]]\nname = 'c{name}'\ndisks = {disks:?}").unwrap();
            // The simulated machine opens the buckets, so this is never contacted.
            text += "endpoint = 'http://127.0.0.1:1'\n";
            if self.code == Code::Cauchy {
                writeln!(text, "data = {data}\nparity = {parity}\nshared = {shared}").unwrap();
            }
        }
        if self.compression {
            text.insert_str(0, "compression = 'zstd'\n");
        }
        if self.is_encrypted {
            writeln!(text, "[encryption]\nkey_file = {:?}", keys::files()[0]).unwrap();
        }
        if let Some(Tier { disks, settings }) = &self.tier {
            writeln!(text, "[fast]\ndisks = {disks:?}\n{settings}").unwrap();
        }
        text.insert_str(0, "scrub_buckets_every = 0\n");
        config::parse(&text, Path::new("/simulated/p.toml"))
    }

    pub fn config(&self) -> Config {
        self.parse().unwrap()
    }

    /// How many drives may fail in any way: the code must bear it, and every epoch have a sound one.
    pub fn tolerance(&self) -> usize {
        let of_tier = self.tier.as_ref().map_or(usize::MAX, |tier| tier.disks.len() - 1);
        self.config().code.build().unwrap().margin(0).unwrap().min(self.slow_paths().len() / 2).min(of_tier)
    }
}
