"""Harder work than one stream on a fast drive: slow disks, many streams, and a scattered file."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import filesystems
from bench import Options, Samples, call, mounted, scratch, seconds
from filesystems import SHAPES, Filesystem
from report import Cell, Report, at_least, table
from workloads import MIB, Sizes, Workload, fio, label, seq_read, seq_write

SLOW_RATE = "10M"
STREAMS = 4


def slow_disks(options: Options) -> Report:
    workloads: list[Workload] = [seq_write, seq_read]
    # bindfs lets a first burst through at full speed, so the file cannot be tiny.
    mib_per_disk = max(8, options.sizes.mib // 32)
    limits = [f"--read-rate={SLOW_RATE}", f"--write-rate={SLOW_RATE}"]
    # On libfuse 2 it would take writes 4 KiB at a time, and a dozen such disks keep the CPU busy.
    if " 2." in call("bindfs", "--fuse-version"):
        limits += ["-o", "big_writes"]
    samples = Samples()
    with ExitStack() as stack:
        folder = stack.enter_context(scratch(options.folder))

        def slow_disk(name: str) -> Path:
            backing = folder / "backing" / name
            backing.mkdir(parents=True)
            return stack.enter_context(mounted(folder / name, "bindfs", *limits, backing))

        single = Filesystem("one disk", slow_disk("single"))
        single.root.mkdir()
        contenders = [(single, 1)]
        for shape in SHAPES:
            disks = [slow_disk(f"{shape.disks}-{index}") for index in range(shape.disks)]
            contenders.append(
                (stack.enter_context(filesystems.pool(options, shape, disks)), shape.clouds * shape.data)
            )
        for _ in range(options.rounds):
            for contender, data_disks in contenders:
                for workload in workloads:
                    rate = contender.run(workload, Sizes(mib=mib_per_disk * data_disks, files=0))
                    samples.add(label(workload), contender.name, rate)
                contender.clear()
    rows: list[list[Cell]] = []
    for what in map(label, workloads):
        for contender, data_disks in contenders[1:]:
            rate, one = samples[what, contender.name], samples[what, single.name]
            rows.append(
                [what, contender.name, str(data_disks), one, rate, at_least(rate / (data_disks * one), 0.8)]
            )
    return Report(
        f"Each disk is a `bindfs` mount limited to {SLOW_RATE}B/s, which slows transfers and adds no seeks. "
        f"The file has {mib_per_disk} MiB for each of the k data disks; medians of {options.rounds}.",
        [table(["Workload", "Pool", "k", "One disk", "The pool", "Of k disks"], rows, labels=2)],
    )


def together(streams: list[tuple[Workload, Path]], sizes: Sizes) -> float:
    """Their MiB/s in all, until the last has ended."""
    with ThreadPoolExecutor(len(streams)) as executor:
        elapsed = seconds(lambda: list(executor.map(lambda stream: stream[0](stream[1], sizes), streams)))
    return len(streams) * sizes.mib / elapsed


def parallel(options: Options) -> Report:
    sizes = Sizes(mib=max(1, options.sizes.mib // STREAMS), files=0)
    columns = ["Four writers", "Four readers", "Four of each at once"]
    samples = Samples()
    with ExitStack() as stack:
        contenders: list[Filesystem] = [
            stack.enter_context(filesystems.pool(options, shape)) for shape in SHAPES
        ]
        contenders.append(stack.enter_context(filesystems.plain(options)))
        for _ in range(options.rounds):
            for contender in contenders:
                folders = [contender.root / str(index) for index in range(2 * STREAMS)]
                for folder in folders:
                    folder.mkdir()
                writers: list[tuple[Workload, Path]] = [(seq_write, folder) for folder in folders]
                readers: list[tuple[Workload, Path]] = [(seq_read, folder) for folder in folders[:STREAMS]]
                mixes = [writers[:STREAMS], readers, readers + writers[STREAMS:]]
                for column, streams in zip(columns, mixes, strict=True):
                    contender.make_cold()
                    samples.add(column, contender.name, together(streams, sizes))
                contender.clear()
    rows: list[list[Cell]] = [
        [contender.name, *(samples[column, contender.name] for column in columns)] for contender in contenders
    ]
    return Report(
        f"MiB/s of all streams together, each on its own file of {sizes.mib:,} MiB; medians of "
        f"{options.rounds}. The readers start cold, on the files that the four writers wrote side by side.",
        [table(["Filesystem", *columns], rows)],
    )


def overwrites(options: Options) -> Report:
    mib = options.sizes.mib
    scatter = "--rw=randwrite", f"--size={mib}M", f"--io_size={mib * 512}k", "--end_fsync=1"
    rows: list[list[Cell]] = []
    for shape in SHAPES:
        with filesystems.pool(options, shape) as pool:
            stages: dict[str, Callable[[], object]] = {
                "freshly written": partial(seq_write, pool.root, options.sizes),
                "after the overwrites": partial(fio, pool.root / "big", "write", *scatter),
                "after `gc`": partial(pool.rewrite, "gc"),
            }
            samples = Samples()
            for stage, prepare in stages.items():
                prepare()
                for _ in range(options.rounds):
                    samples.add(stage, pool.name, pool.run(seq_read, options.sizes))
                rate, fresh = samples[stage, pool.name], samples["freshly written", pool.name]
                rows.append(
                    [pool.name, stage, rate, f"{rate / fresh:.2f} ×", pool.status()["space"]["stored"] / MIB]
                )
    return Report(
        f"Cold seq_read of {mib:,} MiB, before and after half of the file's 4 KiB pages are overwritten in "
        f"random order; medians of {options.rounds}.",
        [table(["Pool", "File", "MiB/s", "Of fresh", "MiB on the disks"], rows, labels=2)],
    )
