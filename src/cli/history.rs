//! `stratusfs history`.

use std::time::{Duration, UNIX_EPOCH};

use super::exit::{self, Outcome};
use super::pool::{self, PoolArg};
use super::{output, table};
use crate::daemon::request::Job;
use crate::pool::report::HistoryEvent;

/// The end of the year 9999, after which a time cannot be written.
const LAST_SECOND: u64 = 253_402_300_799;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// Print the events as a JSON array
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Outcome {
    let events: Vec<HistoryEvent> = pool::run(&args.pool.load()?, "Reading", Job::History)?;
    if args.json {
        output::json(&events)?;
    } else if events.is_empty() {
        output::line("Nothing has happened to this pool yet.");
    } else {
        let row = |event: HistoryEvent| {
            let time = UNIX_EPOCH + Duration::from_secs(event.time.min(LAST_SECOND));
            vec![humantime::format_rfc3339_seconds(time).to_string(), event.event, event.message]
        };
        let heading = ["Time (UTC)", "Event", "What happened"].map(String::from).into();
        table::print("", &Vec::from_iter([heading].into_iter().chain(events.into_iter().map(row))));
    }
    Ok(exit::SUCCESS)
}
