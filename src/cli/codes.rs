//! `stratusfs codes`: the presets, or a ranking of what fits some disks.

use serde::Serialize;

use super::exit::{self, Outcome};
use super::{output, table};
use crate::code::{self, CodeSpec, Placement, Recommendation};
use crate::config::MAX_DISKS;

#[derive(clap::Args)]
pub struct Args {
    /// Rank the codes for N disks, or for clouds of disks as in 4,4,4
    #[arg(long, value_name = "N", value_delimiter = ',')]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=MAX_DISKS as i64))]
    disks: Vec<u16>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Entry {
    /// The preset's name, or a description of a code that is no preset.
    name: String,
    preset: bool,
    family: &'static str,
    summary: String,
    nodes: usize,
    overhead: f64,
    distance: usize,
    losses: usize,
    repair_reads: f64,
    placement: Placement,
    /// None unless the disks are in several clouds.
    #[serde(skip_serializing_if = "Option::is_none")]
    survives_cloud_loss: Option<bool>,
}

impl Entry {
    fn new(code: Recommendation, has_clouds: bool) -> Self {
        let preset = code::presets().iter().find(|preset| Some(preset.name) == code.preset);
        let summary = match (preset, &code.spec) {
            (Some(preset), _) => preset.summary.to_owned(),
            (None, CodeSpec::Cauchy(_)) => "each cloud's (data, parity, shared)".to_owned(),
            (None, spec) => spec.keys().join(", "),
        };
        Self {
            name: code.preset.map_or_else(|| code.spec.to_string(), str::to_owned),
            preset: preset.is_some(),
            family: code.spec.family(),
            summary,
            nodes: code.nodes,
            overhead: code.overhead,
            distance: code.losses + 1,
            losses: code.losses,
            repair_reads: code.repair_reads,
            placement: code.placement,
            survives_cloud_loss: has_clouds.then_some(code.survives_cloud_loss),
        }
    }

    fn row(&self) -> Vec<String> {
        let mut row = vec![
            self.name.clone(),
            self.family.to_owned(),
            self.nodes.to_string(),
            format!("{:.2}", self.overhead),
            self.losses.to_string(),
            table::number(self.repair_reads),
        ];
        row.extend(self.survives_cloud_loss.map(|survives| match self.placement {
            Placement::Spread => "if spread".to_owned(),
            Placement::Local => table::yes_or_no(survives),
        }));
        row.push(self.summary.clone());
        row
    }
}

pub fn run(args: Args) -> Outcome {
    let sizes: Vec<_> = args.disks.into_iter().map(usize::from).collect();
    let (disks, has_clouds) = (sizes.iter().sum::<usize>(), sizes.len() > 1);
    if disks == 1 || disks > MAX_DISKS {
        output::error(format_args!("a pool has between 2 and {MAX_DISKS} disks, not {disks}"));
        return Ok(exit::USAGE);
    }
    let codes = if sizes.is_empty() { code::rate_presets() } else { code::recommend(&sizes) };
    let entries: Vec<_> = codes.into_iter().map(|code| Entry::new(code, has_clouds)).collect();
    if args.json {
        output::json(&entries)?;
        return Ok(exit::SUCCESS);
    }

    let heading = ["CODE", "FAMILY", "DISKS", "OVERHEAD", "LOSSES", "REPAIR", "CLOUD LOSS", "NOTES"];
    let heading = heading.into_iter().filter(|&title| has_clouds || title != "CLOUD LOSS").map(str::to_owned);
    table::print("", &Vec::from_iter([heading.collect()].into_iter().chain(entries.iter().map(Entry::row))));
    output::line("\nOVERHEAD: bytes stored per byte.  LOSSES: any this many disks may fail.");
    output::line("REPAIR: disks' worth read to rebuild one data disk.");
    output::line(match disks {
        0 => "Use one with `preset = \"NAME\"` under [code]. `stratusfs codes --disks N` ranks what fits."
            .to_owned(),
        _ => format!(
            "Best first: codes that survive {}{}, then the cheapest in space and repair.\n\
             A code with fewer disks still fills all of them.",
            output::count(code::advised_losses(disks) as u64, "lost disk"),
            if has_clouds { ", then a lost cloud" } else { "" }
        ),
    });
    Ok(exit::SUCCESS)
}
