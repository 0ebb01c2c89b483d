//! What the kernel caches, and what programs store through mappings and asynchronous writes.
