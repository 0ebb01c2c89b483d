"""Mounting, unmounting and rebuilding the index, in pools of very many files."""

import os
import select
import shutil
import signal
import time
from pathlib import Path

from bench import BenchError, Samples, cpu_seconds, seconds
from filesystems import RESIDENT_LIMIT_MIB, Pool
from report import Cell, at_most, ratio, under
from workloads import fsync_path

# Every fifth file goes in one directory, and the others in directories of 800. fill.rs does likewise.
CROWDED_EVERY = 5
BATCH = 1000
# So many files are made just before each unmount and each crash.
RECENT_FILES = 5000
METHOD = (
    f"Each unmount and each `kill -9` follows the creation of {RECENT_FILES:,} files. Before a mount the "
    "pool's files are dropped from the page cache, and it is timed until the last file is found."
)
LEVEL = ["mount, s", "mount after a crash, s", "unmount, s"]
REBUILD = ["mount with no index, s", "mount with no index, CPU s"]
PEAK = "mount with no index, peak resident MiB"


def numbered(root: Path, index: int) -> Path:
    folder = "crowded" if index % CROWDED_EVERY == 0 else f"d{index // BATCH}"
    # Multiplying scatters the names, so that they do not arrive in the index's own order.
    return root / folder / f"{index * 2654435761 % 2**32:08x}"


def write_tiny(path: Path) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL)
    os.write(descriptor, b"x" * 100)
    os.close(descriptor)


def list_crowded(pool: Pool, count: int) -> None:
    if (found := len(os.listdir(pool.root / "crowded"))) != count // CROWDED_EVERY:
        raise BenchError(f"the large directory lists {found:,} of its {count // CROWDED_EVERY:,} files")


def add_files(pool: Pool) -> Path:
    folder = pool.root / f"recent{time.time_ns()}"
    folder.mkdir()
    for index in range(RECENT_FILES):
        write_tiny(folder / str(index))
    fsync_path(folder)
    return folder


def remove_files(folder: Path) -> None:
    if len(os.listdir(folder)) != RECENT_FILES:
        raise BenchError(f"{folder} has lost files that were synced")
    shutil.rmtree(folder)


def daemon_of(pool: Pool) -> int:
    if pool.pid is None:
        raise BenchError("the pool is not mounted")
    return pool.pid


def crash(pool: Pool) -> None:
    pool.earlier_peak_mib = pool.peak_resident_mib()
    process = os.pidfd_open(daemon_of(pool))
    signal.pidfd_send_signal(process, signal.SIGKILL)
    select.select([process], [], [])
    os.close(process)
    pool.pid = None


def time_cold_mount(pool: Pool, count: int) -> float:
    for folder in [pool.state_dir, *pool.disks]:
        for path in filter(Path.is_file, folder.rglob("*")):
            descriptor = os.open(path, os.O_RDONLY)
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            os.close(descriptor)
    return seconds(pool.mount) + seconds(numbered(pool.root, count - 1).stat)


def measure(pools: list[tuple[Pool, int]], rounds: int, samples: Samples) -> None:
    """The pools are mounted, each with so many files, and are left like that."""
    # In turns, so that a drift of the machine falls on all alike.
    for _ in range(rounds):
        for pool, count in pools:
            recent = add_files(pool)
            samples.add("unmount, s", str(count), seconds(pool.umount))
            samples.add("mount, s", str(count), time_cold_mount(pool, count))
            remove_files(recent)
            recent = add_files(pool)
            crash(pool)
            samples.add("mount after a crash, s", str(count), time_cold_mount(pool, count))
            remove_files(recent)
    for pool, count in pools:
        pool.umount()
        shutil.rmtree(pool.state_dir)
        earlier_peak_mib, pool.earlier_peak_mib = pool.earlier_peak_mib, 0
        samples.add("mount with no index, s", str(count), time_cold_mount(pool, count))
        samples.add("mount with no index, CPU s", str(count), cpu_seconds(daemon_of(pool)))
        samples.add(PEAK, str(count), pool.peak_resident_mib())
        pool.earlier_peak_mib = earlier_peak_mib


def rows(samples: Samples, few: int, many: int) -> list[list[Cell]]:
    """For a table of the two pools' figures and their ratio."""
    figures = {what: (samples[what, str(few)], samples[what, str(many)]) for what in [*LEVEL, *REBUILD, PEAK]}
    limit_seconds = 60 * max(1, many // 1_000_000)
    made: list[list[Cell]] = []
    for what, (small, large) in figures.items():
        if what in LEVEL:
            made.append([what, small, large, at_most(large / small, 2)])
        else:
            limit = RESIDENT_LIMIT_MIB if what == PEAK else limit_seconds
            made.append([what, small, under(large, limit), ratio(large / small)])
    return made
