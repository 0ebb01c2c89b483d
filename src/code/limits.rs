//! The limits on the size of a code, and checking parameters against them.

pub const MAX_NODES: usize = 64;
/// The most sub-chunks on one node.
pub const MAX_SUB_CHUNKS: usize = 256;
/// The most data sub-chunks in one stripe.
pub const MAX_DATA_CHUNKS: usize = 1024;
/// The most sub-chunks on all nodes together.
pub const MAX_COLUMNS: usize = 4096;

/// The outcome of checking parameters; the error names the broken constraint.
pub(super) type Checked<T = ()> = Result<T, String>;

/// Returns the message as the error unless the condition holds.
macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        if !$condition {
            return Err(format!($($message)+));
        }
    };
}
pub(super) use require;

/// Keeps a parameter small enough that no later arithmetic on it overflows.
pub(super) fn check_range(key: &str, value: usize, least: usize, most: usize) -> Checked {
    require!(value >= least, "`{key}` must be at least {least}, not {value}");
    require!(value <= most, "`{key}` must be at most {most}, not {value}");
    Ok(())
}

pub(super) fn check_size(nodes: usize, sub_chunks: usize, data_chunks: usize) -> Checked {
    require!(nodes <= MAX_NODES, "the code would have {nodes} nodes, and the limit is {MAX_NODES}");
    require!(
        sub_chunks <= MAX_SUB_CHUNKS,
        "the code would have {sub_chunks} sub-chunks per node, and the limit is {MAX_SUB_CHUNKS}"
    );
    require!(
        data_chunks <= MAX_DATA_CHUNKS,
        "the code would have {data_chunks} data sub-chunks per stripe, and the limit is {MAX_DATA_CHUNKS}"
    );
    let columns = nodes * sub_chunks;
    require!(
        columns <= MAX_COLUMNS,
        "the code would have {columns} sub-chunks on all nodes together, and the limit is {MAX_COLUMNS}"
    );
    Ok(())
}
