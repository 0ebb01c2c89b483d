//! Proposes a code for some disks, and writes the commented configuration of a new pool.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use humantime::format_duration;

use super::address::is_bucket;
use super::bucket::{BucketConfig, BucketOptions};
use super::code_table::find_preset;
use super::document::Document;
use super::error::{ConfigError, quoted};
use super::fast::{FastConfig, exactly};
use super::offsite::{self, Cloud};
use super::pool::{self, DEFAULT_DISK_TIMEOUT, DEFAULT_HEAL_AFTER, DEFAULT_WAIT_FOR_DISKS};
use super::types::{Config, Lines, MAX_DISKS};
use super::{overlap, source, values};
use crate::code::{self, CloudShape, CodeSpec, Placement, Recommendation};
use crate::text::escape_path;

/// What the user asked for. Relative paths start at the working directory.
#[derive(Clone, Debug, Default)]
pub struct Request {
    pub name: String,
    /// Each cloud's name and disks.
    pub clouds: Vec<Cloud>,
    pub buckets: BucketOptions,
    pub fast: Option<FastConfig>,
    pub file: Option<PathBuf>,
    pub mountpoint: Option<PathBuf>,
    pub state_dir: Option<PathBuf>,
    /// A preset to use in place of the proposed code.
    pub preset: Option<String>,
}

impl Request {
    pub(super) fn file(&self) -> Result<PathBuf, ConfigError> {
        match &self.file {
            Some(file) => expand(file),
            None => Ok(source::folders()[0].join(format!("{}.toml", self.name))),
        }
    }
}

/// A configuration that loads, and is not yet saved.
#[derive(Clone, Debug)]
pub struct Draft {
    pub text: String,
    pub config: Config,
    /// Sentences on what the code costs and survives.
    pub summary: Vec<String>,
    pub warnings: Vec<String>,
}

impl Draft {
    pub fn new(request: &Request) -> Result<Self, ConfigError> {
        values::check_name(&request.name)?;
        let file = request.file()?;
        let offsite = offsite::arrange(&request.clouds)?.filter(|_| request.preset.is_none());
        let (listed, pieces) =
            offsite.as_ref().map_or((&request.clouds, 1), |offsite| (&offsite.clouds, offsite.pieces));
        let sizes: Vec<usize> = listed.iter().map(|(_, disks)| disks.len()).collect();
        let proposed =
            offsite.as_ref().and_then(|offsite| code::across_all_disks(offsite.data_nodes, &sizes));
        let choice = proposed.map_or_else(|| choose(&sizes, request.preset.as_deref()), Ok)?;
        let mut summary = summarise(&choice, &sizes);
        summary.extend(
            offsite.is_some().then(|| {
                "The folders serve all reads, and the buckets alone could restore every file.".into()
            }),
        );
        summary.extend(
            (pieces > 1).then(|| format!("For that, each s3:// address is divided into {pieces} disks.")),
        );
        let shapes = match &choice.spec {
            CodeSpec::Cauchy(spec) if choice.preset.is_none() => spec.shapes(),
            _ => Vec::new(),
        };
        let text = [
            settings(request, None, true)?,
            code_heading(&summary),
            code_keys(&choice),
            clouds(request, (listed, pieces), &shapes)?,
        ]
        .concat();
        let config = check(&text, &file).map_err(ConfigError::without_place)?;
        Ok(Self { warnings: warnings(&config, &choice), text, config, summary })
    }

    /// Like [`Draft::new`], but with `data = "auto"` and as much parity as that code survives losses.
    pub fn with_auto_width(request: &Request) -> Result<Self, ConfigError> {
        values::check_name(&request.name)?;
        let sizes: Vec<usize> = request.clouds.iter().map(|(_, disks)| disks.len()).collect();
        let choice = choose(&sizes, None)?;
        let name = code::code_name(&code::code_across(0, choice.losses), true);
        let summary = vec![
            format!("The code is {name}. It survives the loss of {}.", any_disks(choice.losses)),
            "Data is spread over all disks that have room, so drives of unequal sizes are put to use."
                .to_owned(),
        ];
        let keys = auto_width_keys(choice.losses) + "\n";
        let text = [
            settings(request, None, true)?,
            code_heading(&summary),
            keys,
            clouds(request, (&request.clouds, 1), &[])?,
        ]
        .concat();
        let config = check(&text, &request.file()?).map_err(ConfigError::without_place)?;
        Ok(Self { warnings: warnings(&config, &choice), text, config, summary })
    }

    /// Adds the table `[encryption]`. Without a key file, a passphrase will be asked for.
    pub fn encrypt(&mut self, key_file: Option<&Path>) -> Result<(), ConfigError> {
        let key = match key_file {
            Some(file) => format!("key_file = {}", toml_path(file)?),
            None => "# With no `key_file`, a passphrase is asked for.".to_owned(),
        };
        let text = format!("{}\n\n# A lost key is a lost pool.\n[encryption]\n{key}\n", self.text.trim_end());
        (self.config, self.text) =
            (check(&text, &self.config.file).map_err(ConfigError::without_place)?, text);
        Ok(())
    }

    /// Saves the configuration. The file appears whole or not at all, and takes the place of another only if `overwrite`.
    pub fn save(&self, overwrite: bool) -> Result<(), ConfigError> {
        let named = &self.config.file;
        let failure = |error: io::Error| {
            let remedy = "choose a place that you may write to with --output";
            ConfigError::new(format!("cannot write the configuration: {error}"), remedy).in_file(named)
        };
        let existing = fs::metadata(named).ok();
        if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
            let remedy = "give --output the name of a file, or `-` to print the configuration";
            return Err(ConfigError::new("this is not a regular file", remedy).in_file(named));
        }
        // A replaced file keeps its links and its mode.
        let file = named.canonicalize().unwrap_or_else(|_| named.clone());
        let mode = existing.map_or(Permissions::from_mode(0o644), |existing| existing.permissions());
        let folder = file.parent().unwrap_or(&file);
        fs::create_dir_all(folder).map_err(failure)?;
        let mut aside = tempfile::Builder::new().permissions(mode).tempfile_in(folder).map_err(failure)?;
        aside.write_all(self.text.as_bytes()).and_then(|()| aside.as_file().sync_all()).map_err(failure)?;
        match if overwrite { aside.persist(&file) } else { aside.persist_noclobber(&file) } {
            Ok(_) => Ok(()),
            Err(refused) if refused.error.kind() == io::ErrorKind::AlreadyExists => {
                let remedy = "edit it, choose another name, or replace it with --force";
                Err(ConfigError::new("the file already exists", remedy).in_file(named))
            }
            Err(refused) => Err(failure(refused.error)),
        }
    }

    /// What to give other commands as `POOL`.
    pub fn pool_argument(&self) -> String {
        let Config { name, file, .. } = &self.config;
        match source::find(name, &source::folders()) {
            Ok(found) if found == *file => name.clone(),
            _ => file.to_string_lossy().into_owned(),
        }
    }
}

pub(super) fn check(text: &str, file: &Path) -> Result<Config, ConfigError> {
    // Without lines, a clash of two paths is told by the paths alone.
    let config = Config { lines: Lines::default(), ..pool::read(Document::parse(text)?.root(), file)? };
    overlap::check_real(config.places())?;
    Ok(config)
}

fn choose(sizes: &[usize], preset: Option<&str>) -> Result<Recommendation, ConfigError> {
    let disks: usize = sizes.iter().sum();
    if !(2..=MAX_DISKS).contains(&disks) {
        let cause = format!("a pool has from 2 to {MAX_DISKS} disks, not {disks}");
        return Err(ConfigError::new(cause, "list one folder for each drive"));
    }
    let wanted = preset.map(find_preset).transpose()?.map(|(name, _)| name);
    let is_wanted = |code: &Recommendation| wanted.is_none() || code.preset == wanted.as_deref();
    code::recommend(sizes).into_iter().find(is_wanted).ok_or_else(|| {
        let cause = format!("{} needs more than {disks} disks", quoted(preset.unwrap_or("every code")));
        ConfigError::new(cause, format!("choose from `stratusfs codes --disks {disks}`"))
    })
}

fn any_disks(count: usize) -> String {
    if count == 1 { "any one disk".to_owned() } else { format!("any {count} disks") }
}

fn summarise(choice: &Recommendation, sizes: &[usize]) -> Vec<String> {
    let losses = any_disks(choice.losses);
    let cloud = match (sizes.len(), choice.survives_cloud_loss) {
        (1, _) => "",
        (_, true) => ", or of one whole cloud",
        (_, false) => ", but not of a whole cloud",
    };
    vec![
        format!("The code is {}. It survives the loss of {losses}{cloud}.", choice.spec),
        format!(
            "It stores {:.2} bytes for each byte of data, and reads {:.2} for each byte that it rebuilds.",
            choice.overhead, choice.repair_reads
        ),
    ]
}

fn warnings(config: &Config, choice: &Recommendation) -> Vec<String> {
    let mut warnings: Vec<String> = config
        .disks()
        .filter(|disk| !is_bucket(disk) && !disk.is_dir())
        .map(|disk| format!("{} is not a folder; mount its drive there before `init`", escape_path(disk)))
        .collect();
    let (count, advised) = (config.slow_disks().count(), code::advised_losses(config.slow_disks().count()));
    if choice.losses < advised {
        warnings.push(format!("{count} disks should survive {advised} losses, and this code does not"));
    }
    warnings
}

/// Shells leave `~` alone after `=` and `,`.
fn expand(path: &Path) -> Result<PathBuf, ConfigError> {
    match (path.strip_prefix("~"), std::env::home_dir()) {
        (Ok(below), Some(home)) => values::absolute(&home.join(below)),
        _ => values::absolute(path),
    }
}

pub(super) fn toml_text(text: &str) -> String {
    toml::Value::from(text).to_string()
}

pub(super) fn toml_path(path: &Path) -> Result<String, ConfigError> {
    let path = expand(path)?;
    let Some(text) = path.to_str() else {
        let cause = format!("the path {} is not UTF-8", escape_path(&path));
        return Err(ConfigError::new(cause, "rename the folder, or name it through a symbolic link"));
    };
    // The slash shows that the space is meant.
    Ok(toml_text(&if text.ends_with(char::is_whitespace) { format!("{text}/") } else { text.to_owned() }))
}

pub(super) fn list(paths: &[PathBuf]) -> Result<String, ConfigError> {
    let lines = paths.iter().map(|path| Ok(format!("  {},\n", toml_path(path)?)));
    Ok(format!("[\n{}]", lines.collect::<Result<String, ConfigError>>()?))
}

pub(super) fn fast_table(fast: Option<&FastConfig>) -> Result<String, ConfigError> {
    fast.map_or(Ok(String::new()), |fast| Ok(fast.text(&list(&fast.disks)?)))
}

/// The keys at the top of the file. `id` is that of a pool which exists already.
pub(super) fn settings(
    request: &Request,
    id: Option<&str>,
    compression: bool,
) -> Result<String, ConfigError> {
    let parent = Path::new(if source::is_root() { "/srv" } else { "~" });
    let mountpoint = toml_path(&request.mountpoint.clone().unwrap_or_else(|| parent.join(&request.name)))?;
    let state_dir = match (&request.state_dir, source::default_state_dir(&request.name)) {
        (Some(chosen), _) => format!("state_dir = {}", toml_path(chosen)?),
        (None, Some(default)) => format!("#state_dir = {}", toml_path(&default)?),
        (None, None) => {
            return Err(ConfigError::new("this user has no home folder", "give --state-dir"));
        }
    };
    let [disk_timeout, heal_after, wait_for_disks] =
        [DEFAULT_DISK_TIMEOUT, DEFAULT_HEAL_AFTER, DEFAULT_WAIT_FOR_DISKS].map(format_duration);
    let (name, compression) = (toml_text(&request.name), if compression { "zstd" } else { "off" });
    let (origin, id) = match id {
        None => ("`stratusfs plan` rates this file, and `stratusfs init` labels its disks", String::new()),
        Some(id) => ("`stratusfs import` wrote this file from its disks", format!("\nid = \"{id}\"")),
    };
    Ok(format!(
        r#"# A stratusfs pool. {origin}.
# After that, a change to compression, the code or the clouds takes effect with `stratusfs apply`.

name = {name}{id}
mountpoint = {mountpoint}

# The index, best kept on an SSD. If it is lost, it is rebuilt from the disks.
{state_dir}

# "zstd" or "off". Data that does not compress, such as films and photos, is stored as it is.
compression = "{compression}"

# A disk that takes longer to answer is faulted, and the pool goes on without it.
#disk_timeout = "{disk_timeout}"

# After this long, a missing disk's data is rebuilt on the spare disks of its cloud.
#heal_after = "{heal_after}"

# How long a start at boot waits for late drives.
#wait_for_disks = "{wait_for_disks}"

# Where to serve Prometheus metrics. No port is opened without it.
#metrics = "127.0.0.1:9477"

# A program, with its arguments, to run when the pool's health or a disk's state changes.
#on_change = ["/usr/local/bin/notify", "--urgent"]

# How many snapshots to take and keep. None are taken without it.
#snapshots = {{ hourly = 24, daily = 30, weekly = 8, monthly = 12 }}
"#
    ))
}

fn code_heading(summary: &[String]) -> String {
    let mut lines = vec![String::new()];
    lines.extend(summary.iter().map(|sentence| format!("# {sentence}")));
    lines.extend(["# `stratusfs codes` lists others.".to_owned(), "[code]".to_owned()]);
    lines.join("\n") + "\n"
}

pub(super) fn auto_width_keys(parity: usize) -> String {
    format!("family = \"reed-solomon\"\ndata = \"auto\"\nparity = {parity}")
}

fn code_keys(choice: &Recommendation) -> String {
    let mut lines = Vec::new();
    match choice.preset {
        Some(preset) => lines.push(format!("preset = \"{preset}\"")),
        None => {
            lines.push(format!("family = \"{}\"", choice.spec.family()));
            lines.extend(choice.spec.keys());
        }
    }
    if choice.placement == Placement::Spread {
        lines.push("placement = \"spread\"  # so that a whole cloud may be lost".to_owned());
    }
    lines.join("\n") + "\n"
}

/// The lines of a `[[cloud]]` that say how to reach its buckets.
pub(super) fn bucket_keys(bucket: &BucketConfig) -> Result<String, ConfigError> {
    let line = |key: &str, value: Option<String>, example: &str| match value {
        Some(value) => format!("{key} = {value}"),
        None => format!("#{key} = {example}"),
    };
    let file = |file: &Option<PathBuf>| file.as_deref().map(toml_path).transpose();
    let mut lines = vec![
        format!("endpoint = {}", toml_text(&bucket.endpoint)),
        line("region", bucket.region.as_deref().map(toml_text), "\"us-east-1\""),
        line(
            "credentials_file",
            file(&bucket.credentials_file)?,
            "\"offsite.ini\"  # or else the AWS_ variables",
        ),
        line("size", bucket.size.map(|bytes| toml_text(&exactly(bytes))), "\"2TB\"")
            + "  # the most to store in each disk",
        "#upload_rate = \"2MB/s\"".into(),
    ];
    lines.extend(file(&bucket.ca_file)?.map(|file| format!("ca_file = {file}")));
    Ok(lines.join("\n"))
}

/// `shapes` is empty unless the clouds define a `cauchy` code. The requested `size` of a bucket is for so many `pieces`.
fn clouds(
    request: &Request,
    (clouds, pieces): (&[Cloud], usize),
    shapes: &[CloudShape],
) -> Result<String, ConfigError> {
    let mut lines = vec![
        "# A cloud is a set of disks that may fail together: a shelf, a controller, a machine.".to_owned(),
        "# Add `cost = 10` to one whose reads are ten times as dear as the others'.".to_owned(),
    ];
    for (index, (name, disks)) in clouds.iter().enumerate() {
        lines.push(format!("[[cloud]]\nname = {}\ndisks = [", toml_text(name)));
        for disk in disks {
            lines.push(format!("  {},", toml_path(disk)?));
        }
        lines.push("]".to_owned());
        if let Some(bucket) = request.buckets.for_disks(disks)? {
            lines.push(bucket_keys(&BucketConfig {
                size: bucket.size.map(|bytes| bytes / pieces as u64),
                ..bucket
            })?);
        }
        if let Some(shape) = shapes.get(index) {
            lines.push(format!("data = {}\nparity = {}", shape.data, shape.parity));
            lines.push(format!("shared = {}  # parities that also protect the other clouds", shape.shared));
        }
        lines.push(String::new());
    }
    Ok(format!("\n{}{}", lines.join("\n"), fast_table(request.fast.as_ref())?))
}
