//! What a reshape will read and write, and whether the result fits.

use std::collections::BTreeSet;

use super::fit::{gains_by_widening, is_in_line, is_kin};
use crate::jobs::arrange::Arranger;
use crate::jobs::report::ReshapePlan;
use crate::meta::records::CodeRecord;
use crate::pool::{Error, Pool, Result};
use crate::store::{Claim, DiskRoom, Fate, Layout, NamedCode, Purpose, Room, Shape, spread};
use crate::text;

/// Fills in the plan's bytes, and refuses a change that would not fit.
pub fn estimate(pool: &Pool, new: &Shape, room: &Room, plan: &mut ReshapePlan) -> Result<()> {
    if let Some(parity) = new.auto_parity() {
        return estimate_auto_width(pool, (new, parity), room, plan);
    }
    let arranger = Arranger { shape: new, room, given_up: &BTreeSet::new() };
    let mut codes = vec![new.code.clone()];
    let (mut bytes_per_node, mut is_encoded_anew) = (0.0, false);
    for segment in pool.store.segments.all() {
        let (layout, live) = (segment.layout(), pool.store.space.weights.roughly(&segment)?.at_most);
        let data_rows = layout.code.record.data_rows;
        if layout.is_on_tier(new) && is_in_line(&layout, new) {
            bytes_per_node += live as f64 * plan.after.overhead / new.code.nodes() as f64;
            continue;
        }
        if !is_kin(&layout, new) {
            is_encoded_anew = true;
            plan.bytes_to_read += live;
            plan.bytes_to_write += (live as f64 * plan.after.overhead) as u64;
            bytes_per_node += live as f64 * plan.after.overhead / new.code.nodes() as f64;
            continue;
        }
        bytes_per_node += (live * layout.code.sub_chunks() as u64) as f64 / f64::from(data_rows);
        if codes.iter().all(|code| code.record.data_rows != data_rows) {
            codes.push(NamedCode::build(u32::MAX, CodeRecord { data_rows, ..new.code.record.clone() })?);
        }
        let code = codes.iter().find(|code| code.record.data_rows == data_rows).unwrap_or(&new.code);
        let code = if code.record == layout.code.record { &layout.code } else { code };
        let fates = arranger.for_reshape(&layout, code).map(|found| found.fates).unwrap_or_default();
        let (read, written) = traffic(pool, &layout, code, &fates);
        plan.bytes_to_read += read;
        plan.bytes_to_write += written;
    }
    for (index, cloud) in new.record.clouds.iter().enumerate().filter(|(_, cloud)| cloud.uneven) {
        // Shards that are written anyway go to the emptiest disks.
        let old = pool.store.segments.shape();
        let was_here = |node_cloud: &&usize| old.record.clouds[**node_cloud].name == cloud.name;
        let gains_nodes =
            new.nodes_in(index).count() > old.record.node_clouds.iter().filter(was_here).count();
        let stays = |id| new.disks_in(index).any(|disk| disk.id == id);
        let loses_disks = old.record.active_disks(&cloud.name).any(|disk| !stays(disk.id));
        let fills_by_itself = is_encoded_anew || gains_nodes || loses_disks;
        let moved = if fills_by_itself { 0 } else { bytes_to_even_out(new, room, &cloud.name) };
        plan.bytes_to_read += moved;
        plan.bytes_to_write += moved;
    }
    let offered = offered_per_node(new, room);
    if bytes_per_node > offered as f64 {
        return Err(Error::Refused(format!(
            "the data would not fit: each node would need {}, and the fullest cloud has {} for each; add disks or delete files first",
            text::size(bytes_per_node as u64),
            text::size(offered)
        )));
    }
    Ok(())
}

fn offered_per_node(new: &Shape, room: &Room) -> u64 {
    room.per_node(new, |disk| {
        (disk.free_bytes + disk.stored_bytes).saturating_sub(room.floor(Claim::Metadata) / 2)
    })
}

/// Copies are taken to be as wide as one written now, although disks may fill or empty on the way.
fn estimate_auto_width(
    pool: &Pool,
    (new, parity): (&Shape, usize),
    room: &Room,
    plan: &mut ReshapePlan,
) -> Result<()> {
    let arranger = Arranger { shape: new, room, given_up: &BTreeSet::new() };
    let (with_room, mut live_bytes) = (spread::place(room, new, Purpose::Copies), 0);
    let overhead = with_room.len() as f64 / (with_room.len() - parity) as f64;
    for segment in pool.store.segments.all() {
        let (layout, live) = (segment.layout(), pool.store.space.weights.roughly(&segment)?.at_most);
        let is_widened = new.record.clouds[0].uneven && gains_by_widening(&layout, &with_room);
        let keeps_stripes = is_kin(&layout, new) && !is_widened;
        let arrangement = keeps_stripes.then(|| arranger.for_reshape(&layout, &layout.code)).flatten();
        let (read, written) = match arrangement.filter(|found| found.stranded == 0) {
            Some(found) => traffic(pool, &layout, &layout.code, &found.fates),
            None => (live, (live as f64 * overhead) as u64),
        };
        plan.bytes_to_read += read;
        plan.bytes_to_write += written;
        live_bytes += live;
    }
    let offered = offered_per_node(new, room);
    if live_bytes > offered {
        return Err(Error::Refused(format!(
            "the data would not fit: the files take {}, and the disks would hold {}; add disks or delete files first",
            text::size(live_bytes),
            text::size(offered)
        )));
    }
    Ok(())
}

/// The bytes to read and to write for a segment that keeps its stripes.
fn traffic(pool: &Pool, layout: &Layout, code: &NamedCode, fates: &[Fate]) -> (u64, u64) {
    let (mut targets, mut wanted, mut shards) = (Vec::new(), BTreeSet::new(), 0);
    for (node, fate) in fates.iter().enumerate() {
        let Fate::Build { same_as, .. } = fate else { continue };
        shards += 1;
        match same_as {
            Some(old_node) => wanted.extend(layout.code.columns_of(*old_node)),
            None => targets.extend(layout.code.columns_of(node).map(|column| code.column(column).to_vec())),
        }
    }
    let costs = pool.store.repair.health.column_costs(layout);
    let computed = (!targets.is_empty()).then(|| layout.code.plan_vectors(&targets, &costs)).flatten();
    wanted.extend(computed.iter().flat_map(|plan| plan.inputs()));
    // A shard whose disk is away is decoded, not copied.
    let decoded = layout.code.plan(&wanted.iter().copied().collect::<Vec<_>>(), &costs);
    wanted.retain(|column| costs[*column].is_some());
    wanted.extend(decoded.iter().flat_map(|plan| plan.inputs()));
    let column_bytes = layout.shard_bytes() / layout.code.sub_chunks() as u64;
    (wanted.len() as u64 * column_bytes, shards * layout.shard_bytes())
}

/// Evening out brings each disk of a cloud to the same share of its size.
fn bytes_to_even_out(new: &Shape, room: &Room, cloud: &str) -> u64 {
    let disks: Vec<_> = new.record.active_disks(cloud).filter_map(|disk| room.disks.get(&disk.id)).collect();
    let size = |disk: &DiskRoom| disk.stored_bytes as f64 + disk.free_bytes as f64;
    let fill = disks.iter().map(|disk| disk.stored_bytes as f64).sum::<f64>()
        / disks.iter().map(|disk| size(disk)).sum::<f64>();
    // No disk takes two shards of one segment, however large it is.
    let most = disks.iter().map(|disk| disk.stored_bytes).max().unwrap_or(0);
    disks.iter().map(|disk| ((fill * size(disk)) as u64).min(most).saturating_sub(disk.stored_bytes)).sum()
}
