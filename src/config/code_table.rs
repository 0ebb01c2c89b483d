//! The `[code]` table, and the keys that `cauchy` adds to clouds and groups.

use super::document::{Table, Value};
use super::error::{ConfigError, closest, quoted};
use super::types::{CloudConfig, MAX_DISKS};
use super::values::keyword;
use crate::code::{
    self, CauchySpec, CloudShape, CodeError, CodeSpec, Design, Layer, Placement, PyramidLevel, TreeLevel,
};

pub(super) const CAUCHY_CLOUD_KEYS: [&str; 4] = ["data", "parity", "shared", "group"];
const PLACEMENTS: [(&str, Placement); 2] = [("local", Placement::Local), ("spread", Placement::Spread)];
const DESIGNS: [(&str, Design); 4] = [
    ("grid", Design::Grid),
    ("kirkman", Design::Kirkman),
    ("zigzag", Design::Zigzag),
    ("unital", Design::Unital),
];

type Reader = fn(Table) -> Result<CodeSpec, ConfigError>;

/// Each family but `cauchy`, with its keys in `[code]`.
const FAMILIES: [(&str, &[&str], Reader); 8] = [
    ("reed-solomon", &["data", "parity"], |table| {
        let data = match table.get("data") {
            // The narrowest of the codes stands for them all.
            Some(data) if is_auto(data) => 1,
            Some(data) if data.spelling().is_none_or(|text| text.parse::<f64>().is_err()) => {
                return Err(
                    data.is_not("a whole number or \"auto\"", "write `data = 4` or `data = \"auto\"`")
                );
            }
            _ => count(table, "data", 4)?,
        };
        Ok(CodeSpec::ReedSolomon { data, parity: count(table, "parity", 2)? })
    }),
    ("pyramid", &["data", "distance", "levels"], |table| {
        let levels = pairs(table, "levels", [("data", 4), ("distance", 2)])?;
        Ok(CodeSpec::Pyramid {
            data: count(table, "data", 8)?,
            distance: count(table, "distance", 4)?,
            levels: levels.map(|(data, distance)| PyramidLevel { data, distance }).collect(),
        })
    }),
    ("tree", &["nodes", "data", "levels"], |table| {
        let levels = pairs(table, "levels", [("nodes", 4), ("data", 3)])?;
        Ok(CodeSpec::Tree {
            nodes: count(table, "nodes", 8)?,
            data: count(table, "data", 5)?,
            levels: levels.map(|(nodes, data)| TreeLevel { nodes, data }).collect(),
        })
    }),
    ("flexible-mds", &["nodes", "layers"], |table| {
        Ok(CodeSpec::FlexibleMds { nodes: count(table, "nodes", 4)?, layers: layers(table)? })
    }),
    ("flexible-msr", &["nodes", "layers"], |table| {
        Ok(CodeSpec::FlexibleMsr { nodes: count(table, "nodes", 4)?, layers: layers(table)? })
    }),
    ("flexible-lrc", &["nodes", "layers", "locality"], |table| {
        let (nodes, locality) = (count(table, "nodes", 12)?, count(table, "locality", 2)?);
        Ok(CodeSpec::FlexibleLrc { nodes, layers: layers(table)?, locality })
    }),
    ("flexible-pmds", &["nodes", "layers", "bad_symbols"], |table| {
        let (nodes, bad_symbols) = (count(table, "nodes", 5)?, count(table, "bad_symbols", 2)?);
        Ok(CodeSpec::FlexiblePmds { nodes, layers: layers(table)?, bad_symbols })
    }),
    ("availability", &["data", "locality", "availability", "global", "design", "all_symbol"], |table| {
        Ok(CodeSpec::Availability {
            data: count(table, "data", 4)?,
            locality: count(table, "locality", 2)?,
            availability: count(table, "availability", 2)?,
            global: count(table, "global", 1)?,
            design: table.get("design").map(|design| design.choice(&DESIGNS)).transpose()?,
            all_symbol: table.get("all_symbol").map_or(Ok(false), |value| value.flag())?,
        })
    }),
];

/// A code that can be built, and that fits the clouds.
pub(super) struct PlacedCode {
    pub spec: CodeSpec,
    pub placement: Placement,
    pub node_clouds: Vec<usize>,
    pub defined_by_clouds: bool,
    pub is_auto_width: bool,
}

/// Reads the pool's code. `cloud_tables` are what `clouds` were read from.
pub(super) fn read_code(
    root: Table,
    cloud_tables: &[Table],
    clouds: &[CloudConfig],
) -> Result<PlacedCode, ConfigError> {
    let how_to_choose = "give [code] a `preset` from `stratusfs codes`, or a `family` and its keys";
    let no_code = |line| ConfigError::new("no code is chosen", how_to_choose).at(line);
    let table = root.get("code").ok_or_else(|| no_code(1))?.table("[code], with its keys below")?;
    let (choice, spec) = match (table.get("preset"), table.get("family")) {
        (Some(preset), Some(family)) => {
            let error = ConfigError::new("[code] has both `preset` and `family`", "keep one of them");
            return Err(error.at(preset.line.max(family.line)));
        }
        (Some(preset), None) => (preset, read_preset(table, preset)?),
        (None, Some(family)) if keyword(family.text()?) == "cauchy" => {
            allow_only(table, &["family"], "`cauchy`, whose shape is set on its clouds")?;
            return read_cauchy(root, family, cloud_tables, clouds);
        }
        (None, Some(family)) => (family, read_family(table, family)?),
        (None, None) => {
            table.allow(&every_key())?;
            return Err(no_code(table.line));
        }
    };
    let on_clouds = cloud_tables.iter().flat_map(Table::values);
    if let Some(stray) = on_clouds.chain(root.get("group")).find(|v| CAUCHY_CLOUD_KEYS.contains(&v.key)) {
        let cause = format!("`{}` has a meaning here only with `family = \"cauchy\"`", stray.key);
        return Err(stray.error(cause, "remove it: with this code a cloud needs only `name` and `disks`"));
    }
    let auto_width = table.get("data").filter(|data| is_auto(*data));
    if let Some(data) = auto_width.filter(|_| clouds.len() > 1) {
        return Err(data.error(
            format!("`data = \"auto\"` is for one cloud, and the pool has {}", clouds.len()),
            "list all disks in one [[cloud]], or give `data` a number: only a fixed code can promise to survive a cloud",
        ));
    }
    let placement = table.get("placement").map_or(Ok(Placement::Local), |value| value.choice(&PLACEMENTS))?;
    let sizes: Vec<usize> = clouds.iter().map(|cloud| cloud.disks.len()).collect();
    let node_clouds = (spec.build().and_then(|code| code::place(&code, &sizes, placement)))
        .map_err(|error| refusal(error).at(choice.line))?;
    Ok(PlacedCode {
        spec,
        placement,
        node_clouds,
        defined_by_clouds: false,
        is_auto_width: auto_width.is_some(),
    })
}

fn is_auto(value: Value) -> bool {
    value.spelling().is_some_and(|text| keyword(&text) == "auto")
}

fn refusal(error: CodeError) -> ConfigError {
    ConfigError::new(error.problem, error.remedy)
}

fn every_key() -> Vec<&'static str> {
    let mut keys = vec!["preset", "family", "placement"];
    for key in FAMILIES.iter().flat_map(|(_, keys, _)| *keys) {
        if !keys.contains(key) {
            keys.push(key);
        }
    }
    keys
}

/// Refuses a key that this code does not take, and says so if the key belongs to another code.
fn allow_only(table: Table, keys: &[&str], code: &str) -> Result<(), ConfigError> {
    let is_foreign = |value: &Value| !keys.contains(&value.key) && every_key().contains(&value.key);
    match table.values().into_iter().find(is_foreign) {
        Some(stray) => Err(stray.error(
            format!("`{}` does not apply to {code}", stray.key),
            format!("remove it: here [code] takes `{}`", keys.join("`, `")),
        )),
        None => table.allow(keys),
    }
}

fn family_names() -> Vec<&'static str> {
    ["cauchy"].into_iter().chain(FAMILIES.iter().map(|(name, ..)| *name)).collect()
}

/// The preset with this name, however it is capitalised, and its proper name.
pub(super) fn find_preset(written: &str) -> Result<(String, CodeSpec), ConfigError> {
    let name = keyword(written);
    if let Some(spec) = code::preset(&name) {
        return Ok((name, spec));
    }
    let presets: Vec<&str> = code::presets().iter().map(|preset| preset.name).collect();
    let remedy = match closest(&name, &presets) {
        _ if family_names().contains(&name.as_str()) => {
            format!("that is a family, so write `family = \"{name}\"` or pick from `stratusfs codes`")
        }
        Some(preset) => format!("did you mean `{preset}`? `stratusfs codes` lists them"),
        None => "`stratusfs codes` lists them".to_owned(),
    };
    Err(ConfigError::new(format!("unknown preset {}", quoted(written)), remedy))
}

fn read_preset(table: Table, preset: Value) -> Result<CodeSpec, ConfigError> {
    let (_, spec) = find_preset(preset.text()?).map_err(|error| error.at(preset.line))?;
    allow_only(table, &["preset", "placement"], "a preset")?;
    Ok(spec)
}

fn read_family(table: Table, family: Value) -> Result<CodeSpec, ConfigError> {
    let name = keyword(family.text()?);
    let Some((_, keys, read)) = FAMILIES.iter().find(|(known, ..)| *known == name) else {
        return Err(match code::preset(&name) {
            Some(_) => family.error(format!("`{name}` is a preset"), format!("write `preset = \"{name}\"`")),
            None => family.is_none_of(&family_names()),
        });
    };
    allow_only(table, &[&["family", "placement"], *keys].concat(), &format!("`{name}`"))?;
    read(table)
}

/// Reads a count of any size, since the family knows its own limits and the nearest code that works.
fn count(table: Table, key: &'static str, example: usize) -> Result<usize, ConfigError> {
    let value = table.require(key, &example.to_string())?;
    if key == "data" && is_auto(value) {
        let cause = "`data = \"auto\"` works only in [code], with `family = \"reed-solomon\"`";
        return Err(value.error(cause, "choose that family, or give `data` a number"));
    }
    Ok(value.number(0..=1_000_000)? as usize)
}

/// A list of tables with two counts each. `keys` come with example values.
fn pairs(
    table: Table,
    list: &'static str,
    keys: [(&'static str, usize); 2],
) -> Result<impl Iterator<Item = (usize, usize)>, ConfigError> {
    let [(first, first_example), (second, second_example)] = keys;
    let example = format!("[{{{first} = {first_example}, {second} = {second_example}}}]");
    let mut pairs = Vec::new();
    for entry in table.require(list, &example)?.tables(&example)? {
        entry.allow(&[first, second])?;
        pairs.push((count(entry, first, first_example)?, count(entry, second, second_example)?));
    }
    Ok(pairs.into_iter())
}

fn layers(table: Table) -> Result<Vec<Layer>, ConfigError> {
    Ok(pairs(table, "layers", [("data", 3), ("rows", 2)])?.map(|(data, rows)| Layer { data, rows }).collect())
}

fn read_cauchy(
    root: Table,
    family: Value,
    tables: &[Table],
    clouds: &[CloudConfig],
) -> Result<PlacedCode, ConfigError> {
    let mut shapes = Vec::new();
    for &table in tables {
        let (data, parity) = (count(table, "data", 4)?, count(table, "parity", 2)?);
        shapes.push(CloudShape { data, parity, shared: count(table, "shared", 1)? });
    }
    let groups = root.get("group").map_or(Ok(Vec::new()), |value| value.tables("[[group]]"))?;
    let spec = if groups.is_empty() && tables.iter().all(|table| table.get("group").is_none()) {
        CauchySpec::two_level(&shapes)
    } else {
        let (cloud_groups, group_shared) = read_groups(&groups, tables)?;
        CauchySpec::three_level(&shapes.iter().copied().zip(cloud_groups).collect::<Vec<_>>(), &group_shared)
    };
    let spec = spec.map_err(|error| {
        let line = error.cloud.and_then(|cloud| tables.get(cloud)).map_or(family.line, |table| table.line);
        refusal(error).at(line)
    })?;
    for ((cloud, shape), table) in clouds.iter().zip(&shapes).zip(tables) {
        let (disks, nodes) = (cloud.disks.len(), shape.nodes());
        if disks < nodes {
            let (name, CloudShape { data, parity, .. }) = (quoted(&cloud.name), shape);
            return Err(ConfigError::new(
                format!(
                    "the cloud {name} needs {nodes} disks ({data} data, {parity} parity) and has {disks}"
                ),
                format!("add {}, or lower `data` or `parity`", nodes - disks),
            )
            .at(table.get("disks").map(|disks| disks.line)));
        }
    }
    Ok(PlacedCode {
        node_clouds: spec.node_clouds(),
        spec: CodeSpec::Cauchy(spec),
        placement: Placement::Local,
        defined_by_clouds: true,
        is_auto_width: false,
    })
}

/// The group of each cloud, and each group's `shared`.
fn read_groups(groups: &[Table], clouds: &[Table]) -> Result<(Vec<usize>, Vec<usize>), ConfigError> {
    if let Some(extra) = groups.get(MAX_DISKS) {
        let error = ConfigError::new("there are more groups than clouds", "remove those that are not used");
        return Err(error.at(extra.line));
    }
    let (mut names, mut group_shared) = (Vec::new(), Vec::new());
    for &group in groups {
        group.allow(&["name", "shared"])?;
        let value = group.require("name", "\"east\"")?;
        let name = value.name()?;
        if names.contains(&name) {
            let cause = format!("the group name {} is used twice", quoted(&name));
            return Err(value.error(cause, "give each group its own name"));
        }
        names.push(name);
        group_shared.push(count(group, "shared", 1)?);
    }
    let names: Vec<&str> = names.iter().map(String::as_str).collect();
    let mut cloud_groups = Vec::new();
    for cloud in clouds {
        let value = cloud.require("group", &format!("{:?}", names.first().unwrap_or(&"east")))?;
        let name = value.name()?;
        cloud_groups.push(names.iter().position(|known| *known == name).ok_or_else(|| {
            let remedy = match closest(&name, &names) {
                Some(known) => format!("did you mean {}?", quoted(known)),
                None => "add a [[group]] with that `name` and its `shared`".to_owned(),
            };
            value.error(format!("there is no group {}", quoted(&name)), remedy)
        })?);
    }
    if let Some(unused) = (0..groups.len()).find(|group| !cloud_groups.contains(group)) {
        let cause = format!("no cloud is in the group {}", quoted(names[unused]));
        return Err(
            ConfigError::new(cause, "remove it, or name it in a cloud's `group`").at(groups[unused].line)
        );
    }
    Ok((cloud_groups, group_shared))
}
