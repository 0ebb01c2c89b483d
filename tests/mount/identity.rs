//! A configuration opens its own pool, on the disks that it names, and no other.
