//! Damage to the journal costs what was damaged, and `repair` makes the pool writable again.
