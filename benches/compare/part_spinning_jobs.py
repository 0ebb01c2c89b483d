"""Rebuilding and scrubbing on modelled spinning drives, alone and beside programs."""

import os
import random
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import filesystems
import spindles
from bench import BenchError, Options, Samples
from filesystems import REED_SOLOMON, Pool, Shape
from report import Cell, Report, at_least, at_most, ratio, table
from spindles import DRIVE_MIB, MODEL, STREAMING_BYTES_PER_SECOND, Drives
from workloads import MIB, Sizes, seq_write

PAGE = 4096
WIDE = Shape(clouds=1, data=14, parity=4)
TRICKLE_SECONDS = 0.05
# A job that programs starve is measured for this long, and then left to finish by itself.
LONGEST_LOAD_SECONDS = 15
# The places in /sys/block/*/stat of the sectors read and written.
READ, WRITTEN = 2, 6

Program = Callable[[Path, threading.Event], None]


def read_at_random(file: Path, stop: threading.Event, piece: int, period: float = 0) -> None:
    with open(file, "rb", buffering=0) as opened:
        os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        pieces, due = file.stat().st_size // piece, time.monotonic()
        while not stop.wait(max(0, due - time.monotonic())):
            os.pread(opened.fileno(), piece, piece * random.randrange(pieces))
            due += period


def write_on(file: Path, stop: threading.Event) -> None:
    piece = os.urandom(MIB)
    with open(file.with_name("more"), "wb", buffering=0) as opened:
        while not stop.is_set():
            opened.write(piece)


@dataclass(frozen=True)
class Load:
    name: str
    programs: tuple[Program, ...] = ()
    # The drive and the counter that show the rebuild's bytes, and none of the programs'.
    gauge: tuple[int, int] = (0, WRITTEN)


ALONE = Load("alone")
TRICKLE = Load("beside 4 KiB every 50 ms", (partial(read_at_random, piece=PAGE, period=TRICKLE_SECONDS),))
HEAVY = [
    Load("beside 16 readers of 4 KiB", (partial(read_at_random, piece=PAGE),) * 16),
    Load("beside 4 readers of 8 MiB", (partial(read_at_random, piece=8 * MIB),) * 4),
    Load("beside a writer", (write_on,), (-1, READ)),
]


def drive_bytes(device: str, counter: int) -> int:
    return 512 * int(Path("/sys/block", Path(device).name, "stat").read_text().split()[counter])


def pace(pool: Pool, job: Callable[[], object], moved: Callable[[], int], total: int, load: Load) -> float:
    """The job's share of the streaming rate, from a tenth of its `total` bytes on a drive to nine tenths.

    On a real drive a job takes hours, so what it does only at its start and end is left out.
    """
    stop, before = threading.Event(), moved()
    seen: list[tuple[float, int]] = []
    with ThreadPoolExecutor(1 + len(load.programs)) as threads:
        running, programs = threads.submit(job), []
        try:
            while not running.done() and moved() - before < total / 20:
                time.sleep(0.01)
            programs = [threads.submit(run, pool.root / "big", stop) for run in load.programs]
            deadline = time.monotonic() + LONGEST_LOAD_SECONDS
            while not running.done() and time.monotonic() < deadline:
                seen.append((time.monotonic(), moved() - before))
                time.sleep(0.01)
        finally:
            stop.set()
        running.result()
        for program in programs:
            program.result()
    seen = [sample for sample in seen if total / 10 <= sample[1] <= total * 9 / 10] or seen
    if len(seen) < 2:
        raise BenchError("a job ended too soon to be measured; raise --mib")
    (began, first), (ended, last) = seen[0], seen[-1]
    return (last - first) / (ended - began) / STREAMING_BYTES_PER_SECOND


@contextmanager
def filled(options: Options, shape: Shape, mib: int) -> Iterator[tuple[Pool, Drives]]:
    with (
        spindles.drives(options, [DRIVE_MIB] * shape.disks) as drives,
        drives.with_ext4() as mounts,
        # A folder on each drive, since a disk is blanked by deleting it.
        filesystems.pool(options, shape, [mount / "disk" for mount in mounts]) as pool,
    ):
        pool.run(seq_write, Sizes(mib=mib, files=0))
        pool.make_cold()
        yield pool, drives


def rebuild(pool: Pool, drives: Drives, total: int, load: Load) -> float:
    disk, (drive, counter) = pool.blank_first_disk(), load.gauge
    moved = partial(drive_bytes, drives.devices[drive], counter)
    return pace(pool, partial(pool.rewrite, "replace", disk), moved, total, load)


def read_calls(pool: Pool) -> int:
    fields = dict(line.split(": ") for line in Path(f"/proc/{pool.pid}/io").read_text().splitlines())
    return int(fields["syscr"])


def spinning_jobs(options: Options) -> Report:
    mib = max(512, 2 * options.sizes.mib)
    total, samples = mib * MIB // REED_SOLOMON.data, Samples()
    with filled(options, REED_SOLOMON, mib) as (pool, drives):
        for _ in range(options.rounds):
            moved = partial(drive_bytes, drives.devices[0], READ)
            samples.add(ALONE.name, "Scrub", pace(pool, partial(pool.command, "scrub"), moved, total, ALONE))
            for load in (ALONE, TRICKLE):
                samples.add(load.name, "Rebuild", rebuild(pool, drives, total, load))
        pool.umount()
        shutil.rmtree(pool.disks[1])
        pool.mount()
        # The writer comes last, since it gives later rebuilds more to do.
        for load in HEAVY:
            samples.add(load.name, "No margin", rebuild(pool, drives, total, load))
    with filled(options, WIDE, mib // 2) as (pool, drives):
        calls, jumps = read_calls(pool), drives.seeks_and_flushes()
        pool.command("scrub")
        gib = mib // 2 / 1024
        calls_a_gib, jumps_a_gib = (
            (read_calls(pool) - calls) / gib,
            (drives.seeks_and_flushes() - jumps) / gib,
        )

    scrub, alone, trickle = (
        samples[load.name, job] for load, job in [(ALONE, "Scrub"), (ALONE, "Rebuild"), (TRICKLE, "Rebuild")]
    )
    rows: list[list[Cell]] = [
        ["Scrub, alone", at_least(scrub, 0.8), ""],
        ["Rebuild, alone", at_least(alone, 0.8), ""],
        [f"Rebuild, {TRICKLE.name}", ratio(trickle), at_most(alone / trickle, 1.5)],
    ]
    for load in HEAVY:
        share = samples[load.name, "No margin"]
        rows.append([f"Rebuild with no margin, {load.name}", at_least(share, 0.5), ratio(alone / share)])
    wide = (
        f"For each GiB of files, a scrub of {WIDE.name} makes {calls_a_gib:,.0f} read calls, and its "
        f"{WIDE.disks} drives {jumps_a_gib:,.0f} seeks and flushes in all."
    )
    return Report(
        f"{REED_SOLOMON.name} with {mib:,} MiB on modelled drives: {MODEL}. Rates are taken from the drives' "
        "counters, over the middle eight tenths of a job, and are at most the job's share of a drive's time. "
        f"The first three are medians of {options.rounds}.",
        [table(["Job", "Of the streaming rate", "Time, of that alone"], rows), wide],
    )
