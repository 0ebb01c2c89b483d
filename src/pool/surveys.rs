//! What the disks were found to have of the journal, and the plain facts that a verdict needs of that.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::verdict::DiskFacts;
use crate::disk::{DiskId, Link};
use crate::meta::journal::survey::Survey;

pub type Surveys = BTreeMap<DiskId, (Arc<Link>, Survey)>;

pub fn facts_of(id: DiskId, survey: &Survey) -> DiskFacts {
    let header = survey.head.as_ref().map(|head| &head.header);
    DiskFacts {
        id,
        head: header.map(|header| header.id),
        settled: header.map(|header| header.settled),
        highest_epoch: survey.sizes.keys().map(|first| first.epoch).max().unwrap_or(0),
        may_have_more: survey.may_have_more,
    }
}

pub fn facts_of_all(surveys: &Surveys) -> Vec<DiskFacts> {
    surveys.iter().map(|(id, (_, survey))| facts_of(*id, survey)).collect()
}
