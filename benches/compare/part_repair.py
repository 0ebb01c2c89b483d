"""Reading with disks gone, rebuilding a disk, and reading meanwhile."""

import os
import random
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import filesystems
from bench import BenchError, Options, Samples, seconds
from filesystems import CAUCHY, REED_SOLOMON, SHAPES, Pool, Shape
from report import Cell, Report, at_least, at_most, table
from workloads import MIB, Sizes, seq_read, seq_write

PAGE = 4096
# With fewer reads, a 99th percentile is only their maximum.
MIN_LATENCIES = 200


def degraded(options: Options) -> Report:
    rows: list[list[Cell]] = []
    for shape in SHAPES:
        with filesystems.pool(options, shape) as pool:
            pool.run(seq_write, options.sizes)
            targets = {1: 0.75, pool.status()["margin"]: 0.5}
            rates, decoded = Samples(), Samples()
            for _ in range(options.rounds):
                for lost in [0, *targets]:
                    with pool.without(lost):
                        rates.add(f"{lost} gone, MiB/s", pool.name, pool.run(seq_read, options.sizes))
                        reads = pool.status()["reads"]
                    share = 1 - reads["direct"] / sum(reads.values())
                    if lost and not share:
                        raise BenchError(f"{pool.name} decoded nothing with {lost} of its disks gone")
                    decoded.add(f"{lost} gone, share decoded", pool.name, share)
        healthy = rates["0 gone, MiB/s", shape.name]
        for lost in [0, *targets]:
            rate, share = (
                rates[f"{lost} gone, MiB/s", shape.name],
                decoded[f"{lost} gone, share decoded", shape.name],
            )
            judged = at_least(rate / healthy, targets[lost]) if lost else ""
            rows.append([shape.name, str(lost), f"{share:.0%}", rate, judged])
    return Report(
        f"Cold seq_read of {options.sizes.mib:,} MiB; medians of {options.rounds}. The lost disks are all in "
        "one cloud, and the larger number is the most that the code always survives.",
        [table(["Pool", "Disks gone", "Bytes decoded", "MiB/s", "Of healthy"], rows)],
    )


def rebuild(options: Options) -> Report:
    shapes = [REED_SOLOMON, Shape(clouds=1, data=8, parity=4), CAUCHY]
    sizes = Sizes(mib=2 * options.sizes.mib, files=0)
    samples = Samples()
    for shape in shapes:
        with filesystems.pool(options, shape) as pool:
            pool.run(seq_write, sizes)
            for _ in range(options.rounds):
                elapsed = seconds(partial(pool.rewrite, "replace", pool.blank_first_disk()))
                rebuilt = pool.disk_counter("bytes_written")
                if not rebuilt or pool.status()["health"] != "healthy":
                    raise BenchError(f"`replace` did not rebuild the disk of {pool.name}")
                samples.add("MiB/s rebuilt", pool.name, rebuilt / MIB / elapsed)
                samples.add(
                    "Bytes read per byte rebuilt", pool.name, pool.disk_counter("bytes_read") / rebuilt
                )
    columns = ["MiB/s rebuilt", "Bytes read per byte rebuilt"]
    rows: list[list[Cell]] = [
        [shape.name, str(shape.disks), *(samples[column, shape.name] for column in columns)]
        for shape in shapes
    ]
    return Report(
        f"`replace` of a blanked disk in a cold pool that holds {sizes.mib:,} MiB; medians of "
        f"{options.rounds}. All three codes store 1.5 times the data.",
        [table(["Pool", "Disks", *columns], rows)],
    )


def read_latencies(pool: Pool, pages: list[int], goes_on: Callable[[], bool]) -> list[float]:
    """Milliseconds for each read. No page is read twice, or the kernel would answer for us."""
    latencies = []
    with open(pool.root / "big", "rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        for page in pages:
            if not goes_on():
                break
            latencies.append(1000 * seconds(partial(os.pread, file.fileno(), PAGE, page * PAGE)))
    return latencies


def idle_and_healing(pool: Pool, pages: list[int]) -> tuple[list[float], list[float]]:
    disk = pool.blank_first_disk()
    with ThreadPoolExecutor() as executor:
        heal = executor.submit(pool.rewrite, "replace", disk)
        while not heal.done() and not pool.disk_counter("bytes_read"):
            time.sleep(0.005)
        healing = read_latencies(pool, pages, lambda: not heal.done())
        heal.result()
    # The same reads, so that as many find their block in the drive's page cache.
    pool.make_cold()
    return read_latencies(pool, pages[: len(healing)], lambda: True), healing


def heal_latency(options: Options) -> Report:
    sizes = Sizes(mib=2 * options.sizes.mib, files=0)
    pages = list(range(sizes.mib * MIB // PAGE))
    rows: list[list[Cell]] = []
    for shape in SHAPES:
        idle: list[float] = []
        healing: list[float] = []
        with filesystems.pool(options, shape) as pool:
            pool.run(seq_write, sizes)
            for seed in range(options.rounds):
                random.Random(seed).shuffle(pages)
                more_idle, more_healing = idle_and_healing(pool, pages)
                idle += more_idle
                healing += more_healing
        if min(len(idle), len(healing)) < MIN_LATENCIES:
            rows.append([shape.name, f"{len(healing):,}", "", "", "too few reads: raise --mib"])
            continue
        idle_p99, healing_p99 = (statistics.quantiles(values, n=100)[98] for values in (idle, healing))
        rows.append(
            [shape.name, f"{len(healing):,}", idle_p99, healing_p99, at_most(healing_p99 / idle_p99, 3)]
        )
    return Report(
        f"The 99th percentile of random 4 KiB reads in a file of {sizes.mib:,} MiB, on a healthy idle pool "
        f"and while `replace` rebuilds a disk; all reads of {options.rounds} rounds. Both start cold, and "
        "read the same pages.",
        [table(["Pool", "Reads while healing", "Idle, ms", "Healing, ms", "Of idle"], rows)],
    )
