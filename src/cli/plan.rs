//! `stratusfs plan`: draws and rates a configuration. It asks the disks only for their sizes.

use serde::Serialize;

use super::exit::{self, Outcome};
use super::output::{self, Style, count, paint};
use super::pool::PoolArg;
use super::{reports, table};
use crate::code::{self, Analysis, CloudTolerance, Code, CodeSpec, Level, Placement, members};
use crate::config::{self, Config};
use crate::pool::bills::{Bill, Bills};
use crate::pool::sizing::{Sizing, Usable};
use crate::pool::tier;
use crate::text::{escape, size};

/// A drawing that is wider with the clouds' names shows their numbers instead.
const MAX_DRAWING_WIDTH: usize = 72;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    pool: String,
    code: String,
    family: &'static str,
    #[serde(flatten)]
    analysis: Analysis,
    #[serde(flatten)]
    usable: Usable,
    placement: Placement,
    survives_cloud_loss: bool,
    clouds: Vec<Cloud>,
    repair_groups: Vec<Group>,
    /// None if there is no fast tier.
    fast: Option<Fast>,
    /// None if no disk is a bucket.
    buckets: Option<Bills>,
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct Fast {
    disks: usize,
    /// How many of them the bytes that wait there can lose.
    losses_survived: usize,
    size_bytes: Option<u64>,
    flush_after_seconds: f64,
}

#[derive(Serialize)]
struct Cloud {
    name: String,
    disks: usize,
    nodes: Vec<usize>,
    may_be_lost: bool,
    /// None unless the code is built from the clouds, each with a tolerance of its own.
    tolerance: Option<CloudTolerance>,
}

#[derive(Serialize)]
struct Group {
    level: Level,
    nodes: Vec<usize>,
    losses: usize,
    inside_one_cloud: bool,
}

pub fn run(args: Args) -> Outcome {
    let config = args.pool.load()?;
    let (name, sizing) = (code::code_name(&config.code, config.auto_width), Sizing::of(&config));
    let config = at_its_widest(config);
    let code = config.code.build()?;
    let report = Report::new(&config, &code, name, sizing.now.clone())?;
    if args.json {
        output::json(&report)?;
        report.warnings.iter().for_each(output::warning);
        return Ok(exit::SUCCESS);
    }
    output::line(paint(Style::Bold, format_args!("{}: {}\n", escape(report.pool.as_bytes()), report.code)));
    draw(&report, &code);
    print_clouds(&report.clouds);
    print_rating(&report, &config, &code, &sizing);
    print_latency(&report.analysis);
    report.buckets.iter().for_each(print_bills);
    report.warnings.iter().for_each(output::warning);
    Ok(exit::SUCCESS)
}

/// A code of automatic width is drawn and rated as it is while every disk has room.
fn at_its_widest(config: Config) -> Config {
    let Some(parity) = config.code.reed_solomon_parity().filter(|_| config.auto_width) else { return config };
    let nodes = config.slow_disks().count().min(code::MAX_NODES);
    Config { code: code::code_across(nodes, parity), node_clouds: vec![0; nodes], ..config }
}

impl Report {
    fn new(config: &Config, code: &Code, name: String, usable: Usable) -> Result<Self, code::CodeError> {
        let tolerances = match &config.code {
            CodeSpec::Cauchy(spec) if config.clouds_define_code => spec.tolerances()?,
            _ => Vec::new(),
        };
        let cloud = |(index, cloud): (usize, &config::CloudConfig)| {
            let nodes = code::nodes_in_cloud(&config.node_clouds, index);
            Cloud {
                name: cloud.name.clone(),
                disks: cloud.disks.len(),
                nodes: members(nodes).collect(),
                may_be_lost: code.decodable(nodes),
                tolerance: tolerances.get(index).copied(),
            }
        };
        let group = |group: &code::RepairGroup| Group {
            level: group.level(),
            nodes: members(group.nodes).collect(),
            losses: group.tolerance,
            inside_one_cloud: code::is_inside_a_cloud(group, &config.node_clouds),
        };
        let mut warnings = tier::shared_drives(config);
        warnings.extend(tier::weakness(config.fast_disks().len(), code.margin(0).unwrap_or(0)));
        warnings.extend(config.bucket_warnings());
        let fast = |fast: &config::FastConfig| Fast {
            disks: fast.disks.len(),
            losses_survived: fast.disks.len() - 1,
            size_bytes: fast.size,
            flush_after_seconds: fast.flush_after.as_secs_f64(),
        };
        Ok(Self {
            pool: config.name.clone(),
            fast: config.fast.as_ref().map(fast),
            buckets: Bills::of(config, code),
            warnings,
            code: name,
            usable,
            family: config.code.family(),
            analysis: code::analyse(&config.code, code),
            placement: config.placement,
            survives_cloud_loss: code::survives_cloud_loss(code, &config.node_clouds),
            clouds: config.clouds.iter().enumerate().map(cloud).collect(),
            repair_groups: code.groups().iter().map(group).collect(),
        })
    }
}

/// A box of nodes for each cloud that has any, and below them a line for each repair group.
fn draw(report: &Report, code: &Code) {
    let gap = if code.nodes() <= 32 { " " } else { "" };
    let nodes_width = |cloud: &Cloud| cloud.nodes.len() * (1 + gap.len()) - gap.len();
    let boxes = |label: &dyn Fn(usize, &Cloud) -> String| -> Vec<_> {
        let used = report.clouds.iter().enumerate().filter(|(_, cloud)| !cloud.nodes.is_empty());
        (used.map(|(index, cloud)| (cloud, label(index, cloud))))
            .map(|(cloud, label)| (cloud, nodes_width(cloud).max(label.chars().count()), label))
            .collect()
    };
    let mut shown = boxes(&|_, cloud| escape(cloud.name.as_bytes()));
    if shown.iter().map(|(_, width, _)| width + 4).sum::<usize>() > MAX_DRAWING_WIDTH {
        shown = boxes(&|index, _| (index + 1).to_string());
    }
    let row = |title: &str, mark: &dyn Fn(usize) -> String, remark: &str| {
        let inside = |(cloud, width, _): &(&Cloud, usize, String)| {
            let marks: Vec<_> = cloud.nodes.iter().map(|&node| mark(node)).collect();
            format!("│ {}{} │", marks.join(gap), " ".repeat(width - nodes_width(cloud)))
        };
        output::line(format_args!("  {title:7}{}  {remark}", shown.iter().map(inside).collect::<String>()));
    };

    let top = |(_, width, label): &(_, usize, String)| format!("┌─{label:─<width$}─┐");
    output::line(format_args!("{:9}{}", "", shown.iter().map(top).collect::<String>()));
    let data_nodes = code.data_nodes();
    let kind = |node: usize| {
        if data_nodes >> node & 1 == 1 { paint(Style::Green, 'D') } else { paint(Style::Yellow, 'P') }
    };
    row("nodes", &kind, "D holds data, P only parity");
    for group in &report.repair_groups {
        let style = if group.level == Level::Local { Style::Cyan } else { Style::Blue };
        let mark = |node: usize| {
            if group.nodes.contains(&node) { paint(style, '●') } else { paint(Style::Dim, '·') }
        };
        row(&group.level.to_string(), &mark, &format!("repairs any {}", group.losses));
    }
    row("global", &|_| paint(Style::Magenta, '●'), &format!("repairs any {}", report.analysis.distance - 1));
    let bottom = |(_, width, _): &(_, usize, _)| format!("└─{}─┘", "─".repeat(*width));
    output::line(format_args!("{:9}{}\n", "", shown.iter().map(bottom).collect::<String>()));
}

fn print_clouds(clouds: &[Cloud]) {
    let losses = |cloud: &Cloud| -> Vec<(&str, usize)> {
        let Some(CloudTolerance { local, group, global }) = cloud.tolerance else { return Vec::new() };
        [("LOCAL", Some(local)), ("GROUP", group), ("GLOBAL", Some(global))]
            .into_iter()
            .filter_map(|(title, losses)| Some((title, losses?)))
            .collect()
    };
    let levels = clouds.first().map(losses).unwrap_or_default();
    let heading =
        ["#", "CLOUD", "DISKS", "NODES", "MAY BE LOST"].into_iter().chain(levels.iter().map(|level| level.0));
    let mut rows = vec![heading.map(str::to_owned).collect()];
    for (index, cloud) in clouds.iter().enumerate() {
        let mut row = vec![
            (index + 1).to_string(),
            escape(cloud.name.as_bytes()),
            cloud.disks.to_string(),
            cloud.nodes.len().to_string(),
            table::yes_or_no(cloud.may_be_lost),
        ];
        row.extend(losses(cloud).iter().map(|level| level.1.to_string()));
        rows.push(row);
    }
    table::print("  ", &rows);
    if !levels.is_empty() {
        output::line(
            "  Each level repairs that many losses in one cloud, while the others need only local repair.",
        );
    }
    output::line("");
}

fn print_rating(report: &Report, config: &Config, code: &Code, sizing: &Sizing) {
    let analysis = &report.analysis;
    let fact = |name: &str, text: String| output::line(format_args!("  {name:13}{text}"));
    let disks = |number: usize| count(number as u64, "disk");
    fact("Holds", reports::sizes(sizing));
    if let Some(unused) = reports::unused(&sizing.now) {
        fact("Left unused", unused);
    }
    if config.auto_width {
        fact("Width", format!("{}, as rated here, and narrower as the small disks fill", config.code));
    }
    let percent = 100.0 / analysis.overhead;
    fact("Overhead", format!("{} ({percent:.0}% of the space holds data)", table::number(analysis.overhead)));
    let at_least = if analysis.distance_exact { "" } else { "at least " };
    fact(
        "Distance",
        format!("{at_least}{}: any {} may be lost", analysis.distance, disks(analysis.distance - 1)),
    );
    let verdict = match analysis.bound.met {
        Some(true) => "met",
        Some(false) => "not met",
        None => "not known to be met",
    };
    fact("Bound", format!("{} ({}), {verdict}", analysis.bound.distance, analysis.bound.name));
    for (index, level) in analysis.levels.iter().enumerate() {
        let each =
            if level.groups > 1 { format!(" in each of {} groups", level.groups) } else { String::new() };
        let text = format!("{}: any {} of {}{each}", level.level, level.losses, disks(level.nodes));
        fact(if index == 0 { "Tolerance" } else { "" }, text);
    }
    if let CodeSpec::FlexiblePmds { bad_symbols, .. } = config.code {
        let lost = analysis.layers.last().map_or(0, |layer| analysis.nodes - layer.nodes);
        fact(
            "",
            format!("with {} lost, also {} per stripe", disks(lost), count(bad_symbols as u64, "bad symbol")),
        );
    }
    fact("Cloud loss", cloud_loss(report, config, code));
    if let Some(fast) = &config.fast {
        let time = humantime::format_duration(fast.flush_after);
        fact(
            "Fast tier",
            format!(
                "new bytes wait up to {time} on a mirror of {}, and can lose {} of them",
                disks(fast.disks.len()),
                fast.disks.len() - 1
            ),
        );
    }
    let parity = (analysis.parity_repair_reads.filter(|&reads| reads != analysis.repair_reads))
        .map_or(String::new(), |reads| format!(", up to {} × for a parity disk", table::number(reads)));
    fact(
        "Repair reads",
        format!("{} × its size to rebuild a data disk{parity}", table::number(analysis.repair_reads)),
    );
    fact(
        "",
        format!(
            "{} × with Reed-Solomon at the same overhead",
            table::number(analysis.reed_solomon_repair_reads)
        ),
    );
    if let CodeSpec::Availability { availability, .. } = config.code {
        fact(
            "Availability",
            format!("{} readers of one block at once, on different disks", availability + 1),
        );
    }
    if analysis.sub_chunks > 1 {
        fact(
            "Sub-chunks",
            format!("{} per node, {} of data per stripe", analysis.sub_chunks, analysis.data_chunks),
        );
    }
    for (index, layer) in analysis.layers.iter().enumerate() {
        let text = format!("the first {} of any {}", count(layer.rows as u64, "row"), disks(layer.nodes));
        fact(
            if index == 0 { "Reads need" } else { "" },
            if index == 0 { text } else { format!("or {text}") },
        );
    }
}

fn cloud_loss(report: &Report, config: &Config, code: &Code) -> String {
    let sizes: Vec<_> = report.clouds.iter().map(|cloud| cloud.disks).collect();
    let spread_survives = || {
        code::place(code, &sizes, Placement::Spread)
            .is_ok_and(|spread| code::survives_cloud_loss(code, &spread))
    };
    if report.survives_cloud_loss {
        paint(Style::Green, "any one cloud may be lost")
    } else if sizes.len() == 1 {
        "not survived, as there is only one cloud".to_owned()
    } else if !config.clouds_define_code && spread_survives() {
        paint(Style::Yellow, "not survived; it would be with `placement = \"spread\"` under [code]")
    } else {
        paint(Style::Yellow, "not survived")
    }
}

fn print_bills(bills: &Bills) {
    output::line("\n  What the buckets will be billed for, roughly, for each TB:");
    let row = |(what, bill): (&str, Option<Bill>)| {
        let Bill { puts, lists, gets, bytes_sent, bytes_received } = bill?;
        Some(vec![
            what.into(),
            puts.to_string(),
            lists.to_string(),
            gets.to_string(),
            size(bytes_sent),
            size(bytes_received),
        ])
    };
    let cases = [
        ("written", Some(bills.write_tb)),
        ("read", Some(bills.read_tb)),
        ("rebuilt on a drive", bills.rebuild_folder_tb),
        ("rebuilt in a bucket", Some(bills.rebuild_bucket_tb)),
    ];
    let heading = ["", "PUT", "LIST", "GET", "UPLOAD", "DOWNLOAD"].map(String::from).into();
    table::print("  ", &Vec::from_iter([heading].into_iter().chain(cases.into_iter().filter_map(row))));
}

fn print_latency(analysis: &Analysis) {
    if analysis.latency.is_empty() {
        return;
    }
    output::line(
        "\n  Expected latency of a stripe read, if each disk starts after a random wait between 0 and 1:",
    );
    let fixed = analysis.layers.iter().map(|layer| format!("FIXED AT {}", layer.nodes));
    let heading = ["TIME PER ROW".to_owned()].into_iter().chain(fixed).chain(["FLEXIBLE".to_owned()]);
    let mut rows = vec![heading.collect()];
    for latency in &analysis.latency {
        let times = [&latency.row_time].into_iter().chain(&latency.fixed).chain([&latency.flexible]);
        rows.push(times.map(|time| format!("{time:.4}")).collect());
    }
    table::print("  ", &rows);
}
