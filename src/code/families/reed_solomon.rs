//! Reed-Solomon codes in Cauchy form: any `data` nodes decode the rest.

use crate::code::MAX_NODES;
use crate::code::blueprint::Blueprint;
use crate::code::limits::{Checked, check_range, check_size};
use crate::code::linear::{identity, mds_parities};

pub fn check(data: usize, parity: usize) -> Checked {
    check_range("data", data, 1, MAX_NODES)?;
    check_range("parity", parity, 1, MAX_NODES)?;
    check_size(data + parity, 1, data)
}

pub fn blueprint(data: usize, parity: usize) -> Checked<Blueprint> {
    check(data, parity)?;
    Ok(Blueprint {
        sub_chunks: 1,
        columns: [identity(data), mds_parities(data, parity)].concat(),
        data_columns: (0..data).collect(),
        proven_distance: parity + 1,
        ..Blueprint::default()
    })
}
