//! What long work and slow drives cost programs, counted in requests, woken drives and copied segments.

mod drives;
mod room;
mod sleep;
mod streaming;
