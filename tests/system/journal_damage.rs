//! Unreadable files and sectors on real drives.
