"""CPU time per GiB, beside the work that no checksumming, coding FUSE filesystem can avoid."""

import json
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import filesystems
from bench import BenchError, Options, Samples, build, call, cpu_seconds, mounted, scratch
from filesystems import SHAPES
from report import Cell, Report, at_most, table
from workloads import Sizes, Workload, drop_caches, seq_read, seq_write

WORKLOADS: dict[str, Workload] = {"write": seq_write, "read": seq_read}


def cpu_per_gib(workload: Workload, root: Path, sizes: Sizes, daemon: int | None) -> float:
    """This process counts too, since the kernel's side of each call is charged to the caller."""

    def used() -> float:
        return time.process_time() + (cpu_seconds(daemon) if daemon else 0)

    start = used()
    workload(root, sizes)
    return (used() - start) * 1024 / sizes.mib


@contextmanager
def empty_fuse(floor: Path, mountpoint: Path) -> Iterator[int]:
    """Gives the daemon's process id."""
    mountpoint.mkdir()
    with subprocess.Popen([floor, "mount", mountpoint]) as daemon:
        while not mountpoint.is_mount():
            if daemon.poll() is not None:
                raise BenchError("the empty FUSE filesystem did not mount")
            time.sleep(0.05)
        try:
            yield daemon.pid
        finally:
            call("umount", "--lazy", mountpoint)


def cpu(options: Options) -> Report:
    floor = options.floor or build("--example", "floor")
    sizes, samples = options.sizes, Samples()
    with (
        scratch(options.folder) as folder,
        mounted(folder / "tmpfs", "mount", "-t", "tmpfs", "tmpfs") as tmpfs,
        empty_fuse(floor, folder / "empty") as empty,
    ):
        for _ in range(options.rounds):
            for action, workload in WORKLOADS.items():
                drop_caches()
                samples.add(action, "empty FUSE", cpu_per_gib(workload, folder / "empty", sizes, empty))
                samples.add(action, "tmpfs", cpu_per_gib(workload, tmpfs, sizes, None))
            (tmpfs / "big").unlink()
            for shape in SHAPES:
                with filesystems.pool(replace(options, folder=tmpfs), shape) as pool:
                    for action, workload in WORKLOADS.items():
                        pool.make_cold()
                        samples.add(action, pool.name, cpu_per_gib(workload, pool.root, sizes, pool.pid))
                    for work, cost in json.loads(call(floor, "costs", pool.file)).items():
                        samples.add(work, pool.name, cost)
    rows: list[list[Cell]] = []
    for action in WORKLOADS:
        for shape in SHAPES:
            moved, coding = (shape.overhead, samples["encode", shape.name]) if action == "write" else (1, 0)
            parts = [moved * samples["blake3", shape.name], coding, samples[action, "empty FUSE"]]
            ours, backing = samples[action, shape.name], moved * samples[action, "tmpfs"]
            rows.append(
                [action, shape.name, *parts, sum(parts), ours, at_most(ours / sum(parts), 1.5), backing]
            )
    header = [
        "",
        "Pool",
        "blake3",
        "Vector kernel",
        "Empty FUSE",
        "Sum",
        "stratusfs",
        "Of the sum",
    ]
    return Report(
        "CPU seconds per GiB of seq_write and cold seq_read, user and system, of the daemon and its caller, "
        f"with the disks on tmpfs; {sizes.mib:,} MiB, medians of {options.rounds}. A write hashes parities "
        "too, and a healthy read decodes nothing. The empty FUSE filesystem stores nothing. The last column "
        "is what tmpfs itself takes for as many bytes as the shards: it is in our figure and not in the "
        "sum.",
        [table([*header, "tmpfs"], rows, labels=2)],
    )
