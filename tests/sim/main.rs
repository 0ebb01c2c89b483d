//! The real filesystem, store, journal and jobs on simulated drives, checked against a plain model.
//!
//! `STRATUSFS_SIM_SEEDS=0..50000 cargo test --test sim promises` runs other seeds than the first
//! 500. A single number prints that seed's steps.

mod blueprint;
mod bucket_events;
mod buckets;
mod cache;
mod clock;
mod compare;
mod contents;
mod draining;
mod drive;
mod faults;
mod forgery;
mod fork;
mod full_drives;
mod fullness;
mod gaps;
mod home;
mod index_file;
mod jobs;
mod journal_damage;
mod keys;
mod logbook;
mod machine;
mod model;
mod operation;
mod parsers;
mod portrait;
mod protection;
mod recovery;
mod seeds;
mod simulation;
mod snapshots;
mod stories;
mod streaks;
mod stream_parser;
mod tier;
mod transfers;
mod what_if;
