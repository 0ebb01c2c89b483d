//! What the administrator does.

use std::path::PathBuf;

use stratusfs::fs::{AttributeChange, NewNode, Privileges};
use stratusfs::jobs::keys::{KeyChange, change_keys};
use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::meta::records::ROOT;
use stratusfs::pool::{Error, Result};

use crate::blueprint::{Blueprint, Edit};
use crate::buckets::new_folder;
use crate::contents::Bytes;
use crate::keys;
use crate::operation::{Operation, chance, pick};
use crate::simulation::{Simulation, add_drive};

impl Simulation {
    /// With drives hurt a job may decline, but only a pool that cannot commit may fail it.
    pub fn judge<T>(&mut self, job: &str, outcome: Result<T>) {
        match outcome {
            Ok(_) => self.note(job),
            Err(error) => {
                log::info!("{job}: {error}");
                let may_decline =
                    matches!(error, Error::Refused(_)) && (!self.hurt.is_empty() || self.is_squeezed);
                assert!(may_decline || !self.must_be_writable(), "{job} failed: {error}");
            }
        }
    }

    /// Leaves sparse segments, and sends drives away before or during the work on them.
    pub fn run_job_with_drives_away(&mut self) {
        (0..self.rng.u8(..10)).for_each(|_| self.operate());
        self.sync();
        self.send_drives_away();
        self.note("a job with drives away");
        if self.rng.bool() { self.run_job() } else { self.reshape() }
    }

    pub fn run_job(&mut self) {
        match self.rng.u8(..40) {
            0..3 => self.scatter_and_collect(),
            3 => self.flood(),
            4..14 if self.config.fast.is_some() => self.flush(),
            _ => self.keeping_protection(Self::run_upkeep),
        }
    }

    fn run_upkeep(&mut self) {
        let (pool, progress, roll) = (self.pool(), Progress::default(), self.rng.u8(..39));
        log::info!("job {roll}");
        match roll {
            0..4 if pool.meta.is_encrypting() => {
                self.judge("a new master key", change_keys(&pool, KeyChange::Rotate, &[keys::key(0)]));
            }
            0..9 => self.judge("heal", jobs::heal(&Runner::new(&pool), &progress)),
            9..17 => self.judge("gc", jobs::gc(&Runner::new(&pool), &progress)),
            17..20 => self.judge("gc in the background", jobs::collect_in_background(&Runner::new(&pool))),
            20..25 => self.judge("checkpoint", pool.checkpoint()),
            25..30 => {
                let share = pick(&mut self.rng, &[0.3, 1.0]);
                self.judge("scrub", jobs::scrub(&Runner::new(&pool), share, &progress));
            }
            30..32 => {
                let damaged = jobs::damaged(&Runner::new(&pool), &progress).unwrap();
                assert!(damaged.is_empty() || self.is_storm, "files are called damaged: {damaged:?}");
            }
            32..35 => {
                if let Some(path) = self.victim_path() {
                    self.judge("offline", pool.offline(&path));
                }
            }
            _ => self.replace(),
        }
    }

    fn scatter_and_collect(&mut self) {
        let files = self.model.nodes.iter().filter(|(_, node)| node.kind() == libc::S_IFREG);
        let Some(ino) = self.rng.choice(files.map(|(ino, _)| *ino).collect::<Vec<_>>()) else { return };
        for _ in 0..24 {
            let (offset, len) = (self.rng.u64(..60_000), self.rng.usize(1..3000));
            let write = Operation::Write(ino, offset, Bytes::random(&mut self.rng, len), Privileges::Keep);
            self.attempt(&write, self.may_be_full());
        }
        let pool = self.pool();
        let scattered = || pool.store.moving.find_scattered(&|_| Ok(())).map_or(0, |found| found.len());
        let before = scattered();
        self.keeping_protection(|this| this.judge("gc", jobs::gc(&Runner::new(&pool), &Progress::default())));
        if scattered() < before {
            self.note("a file is put in sequence");
        }
    }

    /// Some path of the user's file is not yet, or no longer, that of a disk in use.
    pub fn is_edit_pending(&self) -> bool {
        self.edited.is_some()
    }

    fn victim_path(&mut self) -> Option<PathBuf> {
        if self.is_edit_pending() || self.has_swapped && !self.hurt.is_empty() {
            return None;
        }
        let bay = self.victim();
        log::info!("drive {bay}:");
        self.blueprint.paths().into_iter().find(|path| self.machine.lock().paths[path] == bay)
    }

    fn adopt_blueprint(&mut self, blueprint: Blueprint) {
        log::info!("{blueprint:?}");
        (self.tolerance, self.has_been_reshaped) = (self.tolerance.min(blueprint.tolerance()), true);
        let added = blueprint.paths().into_iter().filter(|path| !self.blueprint.paths().contains(path));
        self.blanked.extend(added.map(|path| self.machine.lock().paths[&path]));
        (self.config, self.backup) = (blueprint.config(), None);
        self.edited = Some(std::mem::replace(&mut self.blueprint, blueprint));
    }

    fn replace(&mut self) {
        let Some(old) = self.victim_path() else { return };
        let new_disk = || add_drive(&self.machine, self.drive_bytes);
        let new = if self.config.fast_disks().contains(&old) { new_folder(new_disk) } else { new_disk() };
        let mut blueprint = self.blueprint.clone();
        blueprint.replace_path(&old, &new);
        self.adopt_blueprint(blueprint);
        self.judge(
            "replace",
            jobs::replace(&Runner::new(&self.pool()), &old, Some(&new), &Progress::default()),
        );
    }

    pub fn reshape(&mut self) {
        use Edit::*;
        let is_recorded = || {
            jobs::plan_reshape(&self.pool(), &self.config)
                .is_ok_and(|plan| plan.steps.iter().all(|step| step.starts_with("Finish")))
        };
        // A path means the drive that is there now, which cannot be told while it is away.
        if self.has_swapped && !self.hurt.is_empty() {
            return;
        }
        let mut job = "a reshape is resumed".to_owned();
        if !self.is_edit_pending() || is_recorded() && self.rng.bool() {
            let edits = [
                AddDisk,
                RemoveDisk,
                AddCloud,
                RemoveCloud,
                SplitCloud,
                SplitCloud,
                SplitCloud,
                ChangeCode,
                TurnCompression,
            ];
            let edited = (0..4).find_map(|_| {
                let toggle = if self.blueprint.is_encrypted { Decrypt } else { Encrypt };
                let edit = if self.recrypts && chance(&mut self.rng, 60) {
                    toggle
                } else if chance(&mut self.tier_rng, 12) {
                    ChangeTier
                } else {
                    pick(&mut self.rng, &edits)
                };
                let edited = self
                    .blueprint
                    .edited(edit, &mut self.rng, || add_drive(&self.machine, self.drive_bytes))?;
                (self.is_storm || self.hurt.len() <= edited.tolerance()).then_some((edit, edited))
            });
            let Some((edit, edited)) = edited else { return };
            let family = if matches!(edit, Encrypt | Decrypt) {
                ""
            } else if edit == TurnCompression {
                if self.config.compression { " off" } else { " on" }
            } else if self.config.clouds_define_code {
                " of cauchy"
            } else if self.config.auto_width {
                " of an automatic width"
            } else {
                ""
            };
            job = match (edit, self.config.fast.is_some(), edited.config().fast.is_some()) {
                (ChangeTier, false, _) => "a tier is added".into(),
                (ChangeTier, _, false) => "a tier is removed".into(),
                _ => format!("{edit:?}{family}"),
            };
            self.adopt_blueprint(edited);
        }
        let outcome = self.keeping_protection(|this| {
            jobs::reshape(&Runner::new(&this.pool()), &this.config, &Progress::default())
        });
        self.edited.take_if(|_| outcome.is_ok());
        self.judge(&job, outcome);
    }

    /// Fills the pool, works on in it, and empties it again.
    fn flood(&mut self) {
        if self.pool().fs.usage().unwrap().available_bytes > 5 << 20 || self.is_edit_pending() {
            return;
        }
        let new = NewNode { mode: libc::S_IFREG, ..NewNode::default() };
        if !self.attempt(&Operation::CreateUnnamed(ROOT, new), true) {
            return;
        }
        let (ino, mut end) = (*self.model.nodes.keys().last().unwrap(), 0);
        // A writer that finds no room compacts the other files.
        self.keeping_protection(|this| {
            loop {
                let len = this.rng.usize(1..200_000);
                let write = Operation::Write(ino, end, Bytes::random(&mut this.rng, len), Privileges::Keep);
                if !this.attempt(&write, true) {
                    break;
                }
                end += len as u64;
            }
        });
        self.note("the pool is full");
        for _ in 0..20 {
            let operation = Operation::random(&mut self.rng, &self.model);
            // Sharing the flood's bytes, or naming it, would keep the pool full.
            if !matches!(operation, Operation::Link(..) | Operation::Close(_)) {
                self.attempt(&operation, true);
            }
            if chance(&mut self.rng, 20) {
                self.sync();
            }
        }
        self.attempt(&Operation::Change(ino, AttributeChange { size: Some(0), ..Default::default() }), false);
    }
}
