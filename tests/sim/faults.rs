//! What happens to the drives.

use fastrand::Rng;
use stratusfs::config::is_bucket;

use crate::drive::{Drive, PAGE};
use crate::machine::Failing;
use crate::operation::{chance, pick, up_to_bits};
use crate::simulation::Simulation;

fn corrupt(drive: &mut Drive, rng: &mut Rng) {
    let mut files = drive.file_paths();
    let kind = pick(rng, &["/shards/", "/shards/", "/journal/0", "/journal/0", "/label", ""]);
    files.retain(|file| file.contains(kind));
    let (Some(file), Some(other)) = (rng.choice(&files), rng.choice(&files)) else { return };
    let [bytes, other_bytes] = [file, other].map(|file| drive.bytes(file).unwrap().to_vec());
    let (at, how) = (rng.usize(..bytes.len().max(1)), rng.u8(..8));
    log::info!("{file} is damaged in way {how}, at {at}");
    match how {
        0 => drive.tamper(file, |bytes| bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 4)),
        1 => drive.tamper(file, |bytes| {
            bytes.iter_mut().skip(at / PAGE * PAGE).take(PAGE).for_each(|byte| *byte = 0)
        }),
        2 => drive.tamper(file, |bytes| bytes.fill(0)),
        3 => drive.tamper(file, |bytes| bytes.truncate(if rng.bool() { at } else { at / PAGE * PAGE })),
        4 => drive.remove(file),
        5 => drive.spoil_sector(file, at),
        6 => drive.spoil_inode(file),
        _ => {
            drive.tamper(file, |own| *own = other_bytes);
            drive.tamper(other, |own| *own = bytes);
        }
    }
}

impl Simulation {
    /// A drive that may be hurt, which from now on is.
    pub fn victim(&mut self) -> usize {
        let any = self.machine.lock().paths[&pick(&mut self.rng, &self.blueprint.paths())];
        let bay = self.backup.as_ref().filter(|_| self.rng.bool()).map_or(any, |(owner, _)| *owner);
        if !self.is_storm && self.hurt.len() >= self.tolerance {
            return *self.rng.choice(&self.hurt).expect("every pool here bears one loss");
        }
        self.hurt.insert(bay);
        bay
    }

    pub fn disturb(&mut self) {
        match self.rng.u8(..20) {
            0 => return self.swap_paths(),
            1..3 => return self.back_up(),
            12 if !self.is_storm => return self.revert_under_the_mount(),
            13 if self.mounted.is_some() => return self.cut_catching_up_short(),
            3 => return self.crash(),
            4..8 => return self.mend_one(),
            8..12 if self.is_storm => return self.shuffle_drives(),
            _ => {}
        }
        let number = self.victim();
        log::info!("drive {number}:");
        let (mut hardware, rng) = (self.machine.lock(), &mut self.rng);
        let bay = &mut hardware.bays[number];
        let event = match rng.u8(..if self.is_storm { 10 } else { 16 }) {
            0..2 => {
                bay.drive.flush();
                bay.is_mounted = false;
                "a drive is unmounted".into()
            }
            2..4 => {
                bay.drive.lose_power(rng);
                (bay.is_mounted, bay.generation) = (chance(rng, 20), bay.generation + 1);
                "a drive is unplugged".into()
            }
            4..9 => {
                let kinds = [
                    Failing::Once,
                    Failing::NextSync,
                    Failing::Writes,
                    Failing::Everything,
                    Failing::Unplugged,
                ];
                let failing = pick(rng, &kinds);
                bay.failing = Some((up_to_bits(rng, 7), failing));
                format!("a drive will fail: {failing:?}")
            }
            9 => {
                bay.drive.ballast_bytes += bay.drive.free_bytes().saturating_sub(up_to_bits(rng, 17).into());
                self.was_filled = true;
                "a drive is filled".into()
            }
            10..14 if self.backup.as_ref().is_some_and(|(owner, _)| *owner == number) => {
                bay.drive = self.backup.take().unwrap().1;
                // A drive that comes back under its old device number is not noticed at once.
                bay.generation += u64::from(rng.bool());
                "a drive comes back old".into()
            }
            10..15 => {
                (0..rng.u8(1..5)).for_each(|_| corrupt(&mut bay.drive, rng));
                self.needs_scrub = true;
                "files are damaged".into()
            }
            _ => {
                (bay.drive, bay.generation) = (Drive::new(bay.drive.total_bytes), bay.generation + 1);
                self.backup = None;
                self.blanked.insert(number);
                "a drive is wiped".to_owned()
            }
        };
        drop(hardware);
        self.note(&event);
    }

    /// A snapshot of a network disk is rolled back, and nothing else about it changes.
    fn revert_under_the_mount(&mut self) {
        self.back_up();
        let is_allowed =
            |this: &Self, bay: &usize| this.hurt.contains(bay) || this.hurt.len() < this.tolerance;
        let Some((bay, old)) =
            self.backup.take().filter(|(bay, _)| self.mounted.is_some() && is_allowed(self, bay))
        else {
            return;
        };
        self.pool().adopt_disks();
        (0..self.rng.u8(1..12)).for_each(|_| self.operate());
        self.sync();
        self.hurt.insert(bay);
        let mut hardware = self.machine.lock();
        let drive = &mut hardware.bays[bay].drive;
        if self.rng.bool() {
            *drive = old;
        } else {
            // The shards alone, which no append to the journal would notice.
            let is_new_shard = |file: &String| file.contains("/shards/") && old.bytes(file).is_err();
            drive.file_paths().into_iter().filter(is_new_shard).for_each(|file| drive.remove(&file));
        }
        drop(hardware);
        self.note("a drive goes back in time under the mount");
        self.cash_margin();
    }

    /// A drive misses a checkpoint, so it needs a whole new journal, and the power fails while it gets that.
    fn cut_catching_up_short(&mut self) {
        let (pool, number) = (self.pool(), self.victim());
        self.machine.lock().bays[number].drive.flush();
        self.machine.lock().bays[number].is_mounted = false;
        (0..self.rng.u8(..8)).for_each(|_| self.operate());
        let _ = pool.checkpoint();
        self.mend(number);
        self.note("a drive has missed a checkpoint");
        self.machine.lock().halt_after = Some(self.rng.u32(..30));
        self.tick();
    }

    /// As many drives as may be hurt leave: now, or in the middle of what comes next.
    pub fn send_drives_away(&mut self) {
        for _ in 0..self.tolerance {
            let (number, calls) = (self.victim(), up_to_bits(&mut self.rng, 7));
            let bay = &mut self.machine.lock().bays[number];
            if self.rng.bool() {
                log::info!("drive {number} is unmounted");
                bay.drive.flush();
                bay.is_mounted = false;
            } else {
                log::info!("drive {number} will be unplugged after {calls} calls");
                bay.failing = Some((calls, Failing::Unplugged));
            }
        }
        if self.rng.bool() {
            self.pool().recheck_disks();
        }
    }

    /// Drives that were away come back and many others leave, which is how a rollback would begin.
    fn shuffle_drives(&mut self) {
        if self.mounted.is_some() {
            self.sync();
        }
        self.crash();
        let staying_percent = pick(&mut self.rng, &[0, 30, 70]);
        for (number, bay) in self.machine.lock().bays.iter_mut().enumerate() {
            (bay.is_mounted, bay.failing) = (!bay.is_mounted || chance(&mut self.rng, staying_percent), None);
            log::info!("drive {number} is mounted: {}", bay.is_mounted);
            self.hurt.insert(number);
        }
    }

    fn back_up(&mut self) {
        let hardware = self.machine.lock();
        let any = hardware.paths[&pick(&mut self.rng, &self.blueprint.paths())];
        let number = self.hurt.first().copied().unwrap_or(any);
        log::info!("drive {number} is copied");
        let mut copy = hardware.bays[number].drive.clone();
        copy.flush();
        copy.ballast_bytes = 0;
        self.backup = (!self.needs_scrub && !self.is_edit_pending()).then_some((number, copy));
    }

    fn mend_one(&mut self) {
        if let Some(&bay) = self.rng.choice(&self.hurt) {
            self.mend(bay);
        }
    }

    /// It works again, but stays hurt until the pool has caught it up.
    pub fn mend(&mut self, number: usize) {
        log::info!("drive {number} works");
        let bay = &mut self.machine.lock().bays[number];
        (bay.is_mounted, bay.failing, bay.drive.ballast_bytes) = (true, None, 0);
    }

    /// Under a mounted pool it follows a sync, so that neither drive misses anything.
    fn swap_paths(&mut self) {
        if self.is_edit_pending() || !self.hurt.is_empty() {
            return;
        }
        if self.mounted.is_some() {
            self.sync();
        }
        let [one, other] = [(); 2].map(|()| pick(&mut self.rng, &self.blueprint.paths()));
        // An edit would then ask for two disks to change their tiers, which is refused.
        if self.config.fast_disks().contains(&one) != self.config.fast_disks().contains(&other) {
            return;
        }
        if is_bucket(&one) != is_bucket(&other) {
            return;
        }
        self.note("drives swap paths");
        log::info!("{one:?} and {other:?}");
        self.has_swapped = true;
        let mut hardware = self.machine.lock();
        let bays = (hardware.paths[&one], hardware.paths[&other]);
        hardware.paths.extend([(one, bays.1), (other, bays.0)]);
        drop(hardware);
        if self.mounted.is_some() {
            self.tick();
        }
    }
}
