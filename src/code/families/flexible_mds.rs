//! Flexible MDS codes: every row is a Reed-Solomon codeword.

use super::layers::{Layer, Stack, combine_symbols};
use crate::code::blueprint::Blueprint;
use crate::code::limits::{Checked, check_size};
use crate::code::linear::mds_parities;

pub fn check(nodes: usize, layers: &[Layer]) -> Checked<Stack<'_>> {
    let stack = Stack::new(nodes, layers)?;
    check_size(nodes, stack.last.rows, stack.symbols())?;
    Ok(stack)
}

pub fn blueprint(nodes: usize, layers: &[Layer]) -> Checked<Blueprint> {
    let stack = check(nodes, layers)?;
    Ok(stack.layered_blueprint(1, std::convert::identity, |_, mut symbols| {
        symbols.extend(combine_symbols(&mds_parities(symbols.len(), nodes - stack.last.data), &symbols));
        symbols
    }))
}
