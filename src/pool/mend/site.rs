//! The evidence that mending has besides the records.

use crate::config::Config;
use crate::disk::PoolId;
use crate::pool::surveys::Surveys;

pub struct Site<'a> {
    pub pool: PoolId,
    pub surveys: &'a Surveys,
    /// None where the disks are read without a configuration, as by `extract`.
    pub config: Option<&'a Config>,
}
