//! Damage to the journal, disks that go back in time, and catching up that is cut short.
