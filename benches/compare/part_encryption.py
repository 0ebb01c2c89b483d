"""What encryption costs a pool, and how that compares with gocryptfs."""

from collections.abc import Iterator
from contextlib import contextmanager

import filesystems
from bench import Options, call, mounted, scratch
from filesystems import REED_SOLOMON, Filesystem
from part_peers import measure
from report import Cell, Report, at_least, table
from workloads import label

PLAIN, ENCRYPTED, GOCRYPTFS = "not encrypted", "encrypted", "gocryptfs"
LEAST_SHARE = 0.85


@contextmanager
def gocryptfs(options: Options) -> Iterator[Filesystem]:
    with scratch(options.folder) as folder:
        stored, passphrase = folder / "stored", folder / "passphrase"
        stored.mkdir()
        passphrase.write_text("only for a benchmark\n", encoding="utf-8")
        call("gocryptfs", "-q", "-init", "-passfile", passphrase, stored)
        with mounted(folder / "mount", "gocryptfs", "-q", "-passfile", passphrase, stored) as mountpoint:
            made = Filesystem(GOCRYPTFS, mountpoint)
            made.root.mkdir()
            yield made


def encryption(options: Options) -> Report:
    with (
        filesystems.pool(options, REED_SOLOMON) as plain,
        filesystems.pool(options, REED_SOLOMON, encrypted=True) as encrypted,
        gocryptfs(options) as peer,
    ):
        plain.name, encrypted.name = PLAIN, ENCRYPTED
        samples = measure(options, [plain, encrypted])
        sequential = [each for each in options.workloads if each.__name__.startswith("seq_")]
        for _ in range(options.rounds):
            for workload in sequential:
                samples.add(label(workload), GOCRYPTFS, peer.run(workload, options.sizes))
            peer.clear()
    rows = []
    for workload in options.workloads:
        what = label(workload)
        without, rate = samples[what, PLAIN], samples[what, ENCRYPTED]
        row: list[Cell] = [what, without, rate, at_least(rate / without, LEAST_SHARE), "", ""]
        if workload in sequential:
            row[-2:] = samples[what, GOCRYPTFS], at_least(rate / samples[what, GOCRYPTFS], 1)
        rows.append(row)
    return Report(
        f"A file of {options.sizes.mib:,} MiB and {options.sizes.files:,} small files, "
        f"on {REED_SOLOMON.name}, all on one drive; medians of {options.rounds}. "
        "gocryptfs is on a plain folder of that drive, with "
        "its defaults and no redundancy, while the pools store 1.5 times the data.",
        [table(["Workload", PLAIN, ENCRYPTED, "share kept", GOCRYPTFS, "to gocryptfs"], rows)],
    )
