//! Trying out folders before they become disks, and saying what their owner should know.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::drive::{Description, Drive, describe};
use super::prober::Prober;
use super::rooms::{Place, tell_rooms_apart};
use crate::config::is_bucket;
use crate::disk::{Backend, Capacity, PAGE, is_out_of_room, is_own_shortage, label};
use crate::pool::error::{Error, Result, unusable};
use crate::text::{escape, escape_path};

/// The folder that the trial writes in. No disk's folder has such a name, so one that a crash leaves means
/// nothing.
const TRIAL_FOLDER: &str = "stratusfs-trial";

/// A disk that the new ones will join.
pub struct Peer<'a> {
    pub path: &'a Path,
    pub cloud: &'a str,
    pub place: Place,
}

pub struct Examined {
    /// The capacity of each new disk, with a `device` that is equal for all that share their room.
    pub capacities: Vec<Capacity>,
    pub warnings: Vec<String>,
}

/// Tries each thing that a pool does to its files. The inner error is the step that failed, and how.
fn exercise(root: &dyn Backend) -> io::Result<std::result::Result<(), (&'static str, io::Error)>> {
    label::erase(root, TRIAL_FOLDER)?;
    root.make_folder(TRIAL_FOLDER)?;
    let (file, renamed) = (format!("{TRIAL_FOLDER}/first"), format!("{TRIAL_FOLDER}/second"));
    let mut pages = vec![0; 2 * PAGE as usize];
    blake3::Hasher::new().finalize_xof().fill(&mut pages);
    let (first_page, second_page) = pages.split_at(PAGE as usize);
    let expect = |is_right: bool, otherwise| if is_right { Ok(()) } else { Err(io::Error::other(otherwise)) };
    let steps: [(_, &dyn Fn() -> io::Result<()>); 5] = [
        ("write and sync a file", &|| {
            root.create(&file)?;
            root.append(&file, 0, first_page)?;
            root.sync(&file)?;
            root.sync_folder(TRIAL_FOLDER)
        }),
        ("reopen a file to append to it", &|| {
            root.release(true);
            root.append(&file, PAGE, second_page)?;
            root.sync(&file)
        }),
        ("read a file that is being written", &|| {
            let mut found = vec![0; pages.len()];
            root.read(&file, 0, &mut found)?;
            expect(found == pages && root.size(&file)? == 2 * PAGE, "the wrong bytes came back")
        }),
        ("rename a file over another", &|| {
            root.create(&renamed)?;
            root.release(true);
            root.rename(&file, &renamed)?;
            expect(root.size(&renamed)? == 2 * PAGE, "the old file is still there")
        }),
        ("delete a file", &|| {
            root.remove(&renamed)?;
            expect(root.size(&renamed).is_err(), "it is still there")
        }),
    ];
    let outcome = steps.iter().try_for_each(|(what, step)| step().map_err(|error| (*what, error)));
    root.release(true);
    Ok(outcome)
}

fn unfit(path: &Path, what: &str, error: &io::Error) -> Error {
    if is_bucket(path) || is_own_shortage(error) || is_out_of_room(error) {
        return unusable(path, error);
    }
    Error::Refused(format!(
        "the disk {} cannot be used: it cannot {what} ({error}); check the drive, or use a filesystem that can, \
         as `rclone mount` does with `--vfs-cache-mode writes`",
        escape_path(path)
    ))
}

pub fn open_to_others_warning(path: &Path) -> String {
    format!(
        "the drive of {} ignores file modes, so other users can read every file's bytes in its shards; \
         mount it with `umask=077`, or below a folder that is closed to them",
        escape_path(path)
    )
}

struct Member<'a> {
    path: &'a Path,
    cloud: &'a str,
    drive: Drive,
    is_new: bool,
}

/// The sets of members that are `related`, directly or through others, and have a new one among them.
fn groups<'a, 'b>(
    members: &'a [Member<'b>],
    related: impl Fn(&Drive, &Drive) -> bool,
) -> Vec<Vec<&'a Member<'b>>> {
    let mut groups: Vec<Vec<&Member>> = Vec::new();
    for member in members {
        let joins = |group: &mut Vec<&Member>| group.iter().any(|other| related(&member.drive, &other.drive));
        let joined = groups.extract_if(.., joins).flatten().chain([member]).collect();
        groups.push(joined);
    }
    groups.retain(|group| group.len() > 1 && group.iter().any(|member| member.is_new));
    groups
}

fn shared_fate_warnings(members: &[Member]) -> Vec<String> {
    let paths = |group: &[&Member]| {
        group.iter().map(|member| escape_path(member.path)).collect::<Vec<_>>().join(", ")
    };

    let on_one_drive = groups(members, Drive::is_shared_with)
        .into_iter()
        .map(|group| format!("the disks {} share one device, so they would fail together", paths(&group)));
    // Disks of one cloud may share a machine without a warning, since a cloud stands for disks that fail
    // together.
    let on_one_machine = groups(members, |one, other| one.server.is_some() && one.server == other.server)
        .into_iter()
        .filter(|group| group.iter().any(|member| member.cloud != group[0].cloud))
        .map(|group| {
            let server = escape(group[0].drive.server.as_deref().unwrap_or_default().as_bytes());
            format!(
                "the disks {} are in different clouds but all on {server}, so they would fail together",
                paths(&group)
            )
        });
    on_one_drive.chain(on_one_machine).collect()
}

/// Refuses a new disk that cannot do what a pool needs. `new` are paths and their clouds.
pub fn examine(
    prober: &Prober,
    new: &[(&Path, &str)],
    peers: Vec<Peer>,
    limit: Duration,
) -> Result<Examined> {
    let trials: Vec<_> = new.iter().map(|(path, _)| prober.start(path, exercise)).collect();
    let outcomes: Vec<_> = trials.iter().map(|trial| trial.wait(limit)).collect();
    let mut to_clear: Vec<PathBuf> = Vec::new();
    let mut verdict = Ok(());
    for ((path, _), outcome) in new.iter().zip(outcomes) {
        to_clear.extend(outcome.is_ok().then(|| path.to_path_buf()));
        let outcome = outcome.map_err(|error| unusable(path, &error));
        verdict =
            verdict.and(outcome.and_then(|steps| steps.map_err(|(what, error)| unfit(path, what, &error))));
    }
    let examined = verdict.and_then(|()| compare(prober, new, peers, limit));
    prober.each(&to_clear, limit, |root| label::erase(root, TRIAL_FOLDER));
    examined
}

fn compare(prober: &Prober, new: &[(&Path, &str)], peers: Vec<Peer>, limit: Duration) -> Result<Examined> {
    let (mut members, mut places, mut capacities, mut warnings) =
        (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    let folders: Vec<_> = new.iter().map(|(path, _)| path.join(TRIAL_FOLDER)).collect();
    for ((&(path, cloud), folder), found) in new.iter().zip(&folders).zip(describe(prober, &folders, limit)) {
        let Description { capacity, drive, is_open_to_others } =
            found.map_err(|error| unusable(path, &error))?;
        warnings.extend(is_open_to_others.then(|| open_to_others_warning(path)));
        places.push(Place { folder: folder.clone(), room: drive.room });
        members.push(Member { path, cloud, drive, is_new: true });
        capacities.push(capacity);
    }
    let folders: Vec<_> = peers.iter().map(|peer| peer.place.folder.clone()).collect();
    for (Peer { path, cloud, place }, found) in peers.into_iter().zip(describe(prober, &folders, limit)) {
        let Ok(Description { capacity, drive, .. }) = found else { continue };
        places.push(Place { room: place.room.or(drive.room).or(Some(capacity.device)), ..place });
        members.push(Member { path, cloud, drive, is_new: false });
    }
    tell_rooms_apart(prober, &mut places, limit, true);
    members.iter_mut().zip(&places).for_each(|(member, place)| member.drive.room = place.room);
    for (capacity, place) in capacities.iter_mut().zip(&places) {
        capacity.device = place.room.unwrap_or(capacity.device);
    }
    warnings.extend(shared_fate_warnings(&members));
    Ok(Examined { capacities, warnings })
}
