//! `stratusfs demo`: a throwaway pool that loses disks and keeps its files.
//!
//! The demo owns one temporary folder, which has the pool's disks, state and mountpoint. It only reads the
//! files that it copies.

mod files;

use std::error::Error;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Serialize;

use super::exit::{self, Outcome};
use super::output::{self, Style, count, paint};
use super::progress::Bar;
use super::reports;
use crate::config::{self, Config};
use crate::daemon::options::Options;
use crate::daemon::{self, access, client, launch, mounts, signals};
use crate::jobs::progress::Progress;
use crate::pool::report::{Health, Reads, Status};
use crate::text::{escape_path, size};
use files::{Copy, Source};

const CLOUDS: [&str; 3] = ["attic", "cellar", "garage"];
const DISKS_PER_CLOUD: usize = 4;

#[derive(clap::Args)]
pub struct Args {
    /// A folder to copy in, which is only read; by default, sample files
    dir: Option<PathBuf>,
    /// Print the steps as a JSON array
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Step {
    lost: Vec<String>,
    health: Health,
    margin: usize,
    reads: Reads,
    files_matched: usize,
}

struct Demo {
    config: Config,
    /// Cancelled by Ctrl-C, so that the pool is still cleaned up.
    interrupt: Arc<Progress>,
    json: bool,
    steps: Vec<Step>,
    folder: tempfile::TempDir,
}

pub fn run(args: Args) -> Outcome {
    // The files are listed first, since the pool may be made inside the folder that is copied.
    let source = args.dir.as_deref().map_or_else(|| Ok(Source::samples()), Source::folder)?;
    let mut demo = Demo::new(args.json)?;
    let root = escape_path(demo.folder.path());
    demo.say(format!("A pool of 12 disks in {root}: three clouds of 2 data and 2 parity, 1 of it shared."));

    let copy = demo.fill(&source)?;
    let healthy = demo.read_without(&[], "With every disk", &copy)?;
    // The disk that served the most is the one that is missed the most.
    let busiest = healthy.disks.iter().max_by_key(|disk| disk.bytes_read).ok_or("the pool has no disks")?;
    let name = Path::new(&busiest.path).file_name().unwrap_or_default().to_string_lossy();
    demo.read_without(std::slice::from_ref(&busiest.path), &format!("Without the disk {name}"), &copy)?;
    let cloud = healthy.disks.iter().filter(|disk| disk.cloud == busiest.cloud).map(|disk| disk.path.clone());
    demo.read_without(&Vec::from_iter(cloud), &format!("Without the whole cloud {}", busiest.cloud), &copy)?;

    demo.say("\nA lost disk is decoded inside its cloud (local), and a lost cloud from the others (global).");
    demo.say("The demo's pool is now removed. To make your own: stratusfs new --help");
    if args.json {
        output::json(&demo.steps)?;
    }
    Ok(exit::SUCCESS)
}

impl Demo {
    fn new(json: bool) -> Result<Self, Box<dyn Error>> {
        let interrupt = Arc::new(Progress::default());
        let handle = interrupt.clone();
        signals::on_interrupt(move || handle.cancel())?;
        let folder = tempfile::Builder::new().prefix("stratusfs-demo-").tempdir();
        let folder =
            folder.map_err(|error| format!("cannot make a temporary folder: {error}; set TMPDIR"))?;
        // The demo's folder is closed to other users, since it may hold copies of private files.
        fs::set_permissions(&folder, std::os::unix::fs::PermissionsExt::from_mode(0o700))?;
        let mut text =
            "name = \"demo\"\nmountpoint = \"mnt\"\nstate_dir = \"state\"\n[code]\nfamily = \"cauchy\"\n"
                .to_owned();
        for cloud in CLOUDS {
            let disks: Vec<String> = (1..=DISKS_PER_CLOUD).map(|number| format!("{cloud}{number}")).collect();
            disks.iter().try_for_each(|disk| fs::create_dir(folder.path().join(disk)))?;
            text += &format!(
                "[[cloud]]\nname = {cloud:?}\ndisks = {disks:?}\ndata = 2\nparity = 2\nshared = 1\n"
            );
        }
        let file = folder.path().canonicalize()?.join("demo.toml");
        fs::write(&file, &text)?;
        let config = config::parse(&text, &file)?;
        // The warnings of `init` are dropped. They say that the disks share a drive, which here they are meant to.
        crate::pool::init(&config)?;
        Ok(Self { config, interrupt, json, steps: Vec::new(), folder })
    }

    fn say(&self, line: impl std::fmt::Display) {
        if !self.json {
            output::line(line);
        }
    }

    fn fill(&self, source: &Source) -> Result<Copy, Box<dyn Error>> {
        launch::in_background(&self.config, Options::default())?;
        let available = access::status(&self.config)?.space.available;
        if source.bytes() > available {
            let (needed, available) = (size(source.bytes()), size(available));
            let remedy = "choose a smaller folder, or set TMPDIR to a larger drive";
            return Err(
                format!("the files take {needed}, and the demo has room for {available}; {remedy}").into()
            );
        }
        let copy = source.copy_to(&self.config.mountpoint, &Bar::new("Copying"), &self.interrupt)?;
        self.unmount()?;
        self.say(format!(
            "Copied {} ({}) from {}.",
            count(copy.files() as u64, "file"),
            size(copy.bytes),
            source.origin
        ));
        if copy.skipped > 0 {
            self.say(format!("Left out {} that could not be read.", count(copy.skipped, "item")));
        }
        Ok(copy)
    }

    /// Mounts anew, so that the kernel's cache cannot serve the reads, and read-only, so that
    /// nothing is healed.
    fn read_without(&mut self, lost: &[String], title: &str, copy: &Copy) -> Result<Status, Box<dyn Error>> {
        lost.iter().try_for_each(|disk| fs::rename(disk, format!("{disk}.away")))?;
        launch::in_background(&self.config, Options { read_only: true, ..Options::default() })?;
        copy.verify(&self.config.mountpoint, &Bar::new("Verifying"), &self.interrupt)?;
        let status = access::status(&self.config)?;
        self.unmount()?;
        lost.iter().try_for_each(|disk| fs::rename(format!("{disk}.away"), disk))?;

        let Status { health, margin, reads, .. } = status;
        self.say(format!(
            "\n{}: {}, margin {margin}",
            paint(Style::Bold, title),
            daemon::change::name(health)
        ));
        self.say(format!("  read: {}", reports::levels(&reads)));
        self.say(format!("  {} ({})", paint(Style::Green, "every file matched"), copy.files()));
        self.steps.push(Step { lost: lost.to_vec(), health, margin, reads, files_matched: copy.files() });
        Ok(status)
    }

    fn unmount(&self) -> daemon::Result<()> {
        match client::find(&self.config)? {
            Some(daemon) => daemon.unmount(true),
            None => mounts::clear_dead(&self.config.mountpoint).map(drop),
        }
    }
}

impl Drop for Demo {
    fn drop(&mut self) {
        if let Err(error) = self.unmount() {
            self.folder.disable_cleanup(true);
            output::warning(format!("{} is left behind: {error}", escape_path(self.folder.path())));
        }
    }
}
