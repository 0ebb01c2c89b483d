//! `stratusfs new`.

use std::path::{Path, PathBuf};

use clap::error::ErrorKind;
use clap::{Arg, ArgAction, ArgMatches, FromArgMatches};

use super::buckets::BucketArgs;
use super::exit::{self, Outcome};
use super::pool::shell_word;
use super::{output, reports};
use crate::config::{FastConfig, Request, sort_into_clouds};
use crate::pool::{keys, sizing};
use crate::text::escape_path;

const EXAMPLES: &str = "\
Examples:
  stratusfs new tank /mnt/d1 /mnt/d2 /mnt/d3 /mnt/d4
  stratusfs new tank --cloud attic /mnt/a* --cloud cellar /mnt/c*
  stratusfs new tank --cloud attic=/mnt/a1,/mnt/a2 --cloud cellar=/mnt/c1,/mnt/c2 --output -
  stratusfs new tank /mnt/d* s3://bucket/tank --endpoint https://s3.example.org --encrypt";

/// The name of the cloud for disks that are listed without `--cloud`.
const LONE_CLOUD: &str = "main";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The pool's name
    name: String,
    /// One folder for each drive, which form one cloud, and any s3://BUCKET/PREFIX
    #[arg(value_name = "DISK", required_unless_present = "cloud", conflicts_with = "cloud")]
    disks: Vec<PathBuf>,
    #[command(flatten)]
    clouds: Clouds,
    /// Two or more SSD folders, to take the commits and cache reads
    #[arg(long, value_name = "DISK", num_args = 1.., value_hint = clap::ValueHint::DirPath)]
    fast: Vec<PathBuf>,
    /// Where the files will appear [default: /srv/NAME for root, else ~/NAME]
    #[arg(short, long, value_name = "DIR")]
    mountpoint: Option<PathBuf>,
    /// Where to keep the index, best on an SSD
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// A code from `stratusfs codes`, in place of the proposed one
    #[arg(long, value_name = "NAME")]
    preset: Option<String>,
    /// The file to write, or - to print it [default: NAME.toml in the configuration folder]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Encrypt the pool with a passphrase; --key-file encrypts it with that key instead
    #[arg(long)]
    encrypt: bool,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    buckets: BucketArgs,
}

/// The `--cloud` flags. They are parsed by hand, because clap's derive forgets which `--cloud` each value came with.
struct Clouds(Vec<(String, Vec<PathBuf>)>);

impl clap::Args for Clouds {
    fn augment_args(command: clap::Command) -> clap::Command {
        let help = "A cloud's name and its disks, which may fail together; repeat for each cloud";
        let cloud =
            Arg::new("cloud").long("cloud").value_name("NAME DISK").value_hint(clap::ValueHint::DirPath);
        command.arg(cloud.num_args(1..).action(ArgAction::Append).help(help))
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Clouds {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut clouds = Vec::new();
        for mut words in matches.get_occurrences::<String>("cloud").into_iter().flatten() {
            let first = words.next().map_or("", String::as_str);
            let (name, joined) = first.split_once('=').unwrap_or((first, ""));
            let joined = joined.split(',').filter(|disk| !disk.is_empty());
            let disks: Vec<PathBuf> = joined.chain(words.map(String::as_str)).map(PathBuf::from).collect();
            if disks.is_empty() || name.contains('/') {
                let message =
                    "--cloud takes a name and then its disks, as in `--cloud attic /mnt/a1 /mnt/a2`";
                return Err(clap::Error::raw(ErrorKind::InvalidValue, message));
            }
            clouds.push((name.to_owned(), disks));
        }
        Ok(Self(clouds))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|clouds| *self = clouds)
    }
}

pub fn run(args: Args) -> Outcome {
    let prints = args.output.as_deref() == Some(Path::new("-"));
    let (mut draft, sizing) = sizing::propose(&Request {
        name: args.name,
        clouds: if args.disks.is_empty() { args.clouds.0 } else { sort_into_clouds(LONE_CLOUD, args.disks) },
        buckets: args.buckets.into(),
        fast: (!args.fast.is_empty()).then(|| FastConfig::new(args.fast)),
        file: args.output.filter(|_| !prints),
        mountpoint: args.mountpoint,
        state_dir: args.state_dir,
        preset: args.preset,
    })?;
    if args.encrypt || keys::given().is_some() {
        draft.encrypt(keys::given_file().as_deref())?;
    }
    if prints {
        output::text(&draft.text);
    } else {
        draft.save(args.force)?;
        output::line(format_args!("Wrote {}.", escape_path(&draft.config.file)));
        draft.summary.iter().for_each(output::line);
        output::line(format_args!("It holds {}.", reports::sizes(&sizing)));
        if let Some(unused) = reports::unused(&sizing.now) {
            output::line(format_args!("Left unused: {unused}."));
        }
        let pool = shell_word(&draft.pool_argument());
        let mountpoint = escape_path(&draft.config.mountpoint);
        output::line(format_args!(
            "\nNext:\n  stratusfs plan {pool}    # draws and rates it\n  \
             stratusfs init {pool}    # labels the disks\n  \
             stratusfs mount {pool}   # at {mountpoint}"
        ));
    }
    draft.warnings.iter().chain(&draft.config.bucket_warnings()).for_each(output::warning);
    Ok(exit::SUCCESS)
}
