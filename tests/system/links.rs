//! Disks behind slow links, and on filesystems that can do less than a local drive.
