"""A pool with a fast tier in front of modelled spinning drives."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import filesystems
import spindles
from bench import HERE, Options, Samples, mounted, scratch
from box_workloads import (
    FILM_MIB,
    BoxWorkload,
    append_fsync,
    film_read,
    film_write,
    seek_read,
    torrent_read,
    torrent_write,
)
from filesystems import REED_SOLOMON, Filesystem, Pool, Shape, Tier
from part_spinning import BTRFS, Figures, label, on_drives
from postgres import CLIENTS, Postgres, postgres
from report import Cell, Report, at_least, at_most, ratio, table, under
from spindles import DRIVE_MIB, MODEL, Drives

OURS, SSD, PGBENCH = "4+2 with a tier", "the SSD alone", "pgbench transactions/s"
# Each film is larger than this.
TIER_MIB = FILM_MIB * 2 // 3
# The least that the pool should reach, as a multiple of btrfs.
TARGETS: dict[BoxWorkload, float] = {
    append_fsync: 20,
    film_write: 1,
    film_read: 1,
    torrent_read: 0.9,
    seek_read: 10,
}
TWO_CLOUDS = Shape(clouds=2, data=1, parity=2)
ROUND_TRIP_MS = 50
NEAR, FAR = "both clouds near", "one cloud far"
FSYNC = "ms for an append and fsync"
SIX_DRIVES = [DRIVE_MIB] * REED_SOLOMON.disks


@contextmanager
def tiered(options: Options, shape: Shape, disks: list[Path], mib: int | None) -> Iterator[Pool]:
    with scratch(options.folder) as folder:
        tier = Tier([folder / "ssd1", folder / "ssd2"], mib)
        with filesystems.pool(options, shape, disks, tier) as pool:
            yield pool


def box_workloads(name: str, contender: Filesystem, drives: Drives, figures: Figures) -> None:
    figures.measure(name, contender, drives, [film_write, film_read])
    contender.make_cold()
    seek_read(contender.root)
    figures.measure(name, contender, drives, [seek_read])
    torrent_write(contender.root)
    if isinstance(contender, Pool):
        contender.command("flush")
    figures.measure(name, contender, drives, [torrent_read, append_fsync])


def requests_beside_a_log(pool: Pool, drives: Drives, lines: int) -> int:
    pool.command("flush")
    # ext4 would otherwise write out the flush's last changes up to half a minute later.
    os.sync()
    before = drives.requests()
    with open(pool.root / "syslog", "ab", buffering=0) as log:
        for _ in range(lines):
            log.write(f"{time.ctime()} nothing has happened\n".encode())
            os.fsync(log.fileno())
            time.sleep(1)
    return drives.requests() - before


def beside_a_far_cloud(options: Options, rates: Samples) -> None:
    link = f"ssh_command={sys.executable} {HERE / 'slow_link.py'} {ROUND_TRIP_MS / 1000}"
    with (
        spindles.drives(options, SIX_DRIVES) as drives,
        drives.with_ext4() as disks,
        scratch(options.folder) as folder,
        mounted(folder / "far", "sshfs", "-o", f"{link},dir_cache=no", f"far:{drives.folder}") as far,
    ):
        half = len(disks) // 2
        for name, roots in (NEAR, disks), (FAR, disks[:half] + [far / disk.name for disk in disks[half:]]):
            with tiered(options, TWO_CLOUDS, [root / name.replace(" ", "-") for root in roots], None) as pool:
                for _ in range(options.rounds):
                    start = time.monotonic()
                    count = append_fsync(pool.root)
                    rates.add(FSYNC, name, 1000 * (time.monotonic() - start) / count)


def one_round(options: Options, database: Postgres, figures: Figures, log_lines: int) -> int:
    """Returns the drives' requests beside the log."""
    with spindles.drives(options, SIX_DRIVES) as drives, drives.with_ext4() as disks:
        with tiered(options, REED_SOLOMON, disks, TIER_MIB) as pool:
            box_workloads(OURS, pool, drives, figures)
            requests = requests_beside_a_log(pool, drives, log_lines)
        with tiered(options, REED_SOLOMON, [disk / "database" for disk in disks], None) as pool:
            figures.rates.add(PGBENCH, OURS, database.transactions_per_second(pool.root))
    with on_drives(options, BTRFS, SIX_DRIVES) as (btrfs, drives):
        box_workloads(BTRFS, btrfs, drives, figures)
        figures.rates.add(PGBENCH, BTRFS, database.transactions_per_second(btrfs.root))
    with filesystems.plain(options) as plain:
        figures.rates.add(PGBENCH, SSD, database.transactions_per_second(plain.root))
    return requests


def tier(options: Options) -> Report:
    figures, requests = Figures(), 0
    with postgres(options) as database:
        for number in range(options.rounds):
            requests += one_round(options, database, figures, options.log_seconds if number == 0 else 0)
    rates = figures.rates
    beside_a_far_cloud(options, rates)
    rows: list[list[Cell]] = [
        [
            label(workload),
            *(figures.cell(workload, name) for name in (OURS, BTRFS)),
            at_least(rates[label(workload), OURS] / rates[label(workload), BTRFS], target),
        ]
        for workload, target in TARGETS.items()
    ]
    ours, theirs = rates[PGBENCH, OURS], rates[PGBENCH, BTRFS]
    rows.append([PGBENCH, ours, theirs, ratio(ours / theirs)])
    near, far = rates[FSYNC, NEAR], rates[FSYNC, FAR]
    others: list[list[Cell]] = [
        [f"{PGBENCH} on {SSD}", rates[PGBENCH, SSD]],
        [
            f"Requests to the drives beside a log line a second, in {options.log_seconds} s",
            under(requests, 1),
        ],
        [f"{FSYNC}, {NEAR}", near],
        [f"{FSYNC}, {FAR}", far],
        ["Far to near", at_most(far / near, 1.5)],
    ]
    return Report(
        f"Six modelled drives in memory: {MODEL}. In brackets are their seeks and flushes. The fast disks "
        f"are two folders on the real drive, limited to {TIER_MIB} MiB for films of {FILM_MIB} MiB, and not "
        "limited for pgbench and the clouds. The torrent is read after `flush`. seek_read is the second pass "
        f"over the same pages, after a remount and with no page cache. pgbench has {CLIENTS} clients for "
        f"{database.seconds} s, at scale {database.scale}. The far cloud is half of a {TWO_CLOUDS.name} "
        f"pool, behind SSHFS with a round trip of {ROUND_TRIP_MS} ms; medians of {options.rounds}.",
        [table(["Workload", OURS, BTRFS, "Ours to btrfs"], rows), table(["Measure", "Figure"], others)],
    )
