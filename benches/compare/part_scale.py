"""Whether cost and memory stay level as the data and the files grow."""

import random
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import filesystems
import restarts
from bench import Options, Samples, note, seconds
from filesystems import PLAIN, REED_SOLOMON, RESIDENT_LIMIT_MIB, SHAPES, Pool, Shape
from report import Cell, Report, at_least, at_most, ratio, table, under
from restarts import BATCH, CROWDED_EVERY, list_crowded, numbered, write_tiny
from workloads import (
    MIB,
    Sizes,
    Workload,
    fsync_path,
    label,
    seq_read,
    seq_write,
    small_create,
    small_read,
    stat_walk,
)

# Runs differ by more than a tenth, so a rate counts as level down to this share.
LEVEL = 0.8


def tenfold(options: Options) -> Report:
    workloads: list[Workload] = [seq_write, seq_read, small_create, small_read, stat_walk]
    base, large = options.sizes, Sizes(mib=10 * options.sizes.mib, files=10 * options.sizes.files)
    samples = {base: Samples(), large: Samples()}
    # In turns, so that a drift of the machine falls on both sizes alike.
    for _ in range(options.rounds):
        for shape, sizes in product([*SHAPES, None], samples):
            with filesystems.pool(options, shape) if shape else filesystems.plain(options) as contender:
                for workload in workloads:
                    samples[sizes].add(label(workload), contender.name, contender.run(workload, sizes))
                if isinstance(contender, Pool):
                    samples[sizes].add("resident", contender.name, contender.peak_resident_mib())
    rows: list[list[Cell]] = []
    for name in (shape.name for shape in SHAPES):
        for what in map(label, workloads):
            before, after = samples[base][what, name], samples[large][what, name]
            plain = samples[large][what, PLAIN] / samples[base][what, PLAIN]
            rows.append([name, what, before, after, at_least(after / before, LEVEL), ratio(plain)])
        before, after = samples[base]["resident", name], samples[large]["resident", name]
        rows.append([name, "peak resident MiB", before, under(after, RESIDENT_LIMIT_MIB), "", ""])
    header = ["Pool", "Measure", "Base", "Ten times", "Of the base", "A plain directory"]
    return Report(
        f"New pools with {base.mib:,} MiB and {base.files:,} small files, and with ten times both, in turns; "
        f"medians of {options.rounds}. The last column is the same ratio for the drive's own filesystem.",
        [table(header, rows, labels=2)],
    )


def write_4k_files(root: Path, count: int) -> int:
    """Returns their bytes in all."""
    rng, total = random.Random(3), 0
    for index in range(count):
        path = root / f"d{index // 100}" / f"f{index}"
        if index % 100 == 0:
            path.parent.mkdir()
        total += path.write_bytes(rng.randbytes(rng.randint(3072, 5120)))
    return total


def footprint(options: Options) -> Report:
    shape = Shape(clouds=3, data=2, parity=2)
    count = 200 if options.quick else 20_000
    with filesystems.pool(options, shape) as pool:
        written = write_4k_files(pool.root, count)
        pool.umount()
        entries = [entry for disk in pool.disks for entry in disk.rglob("*")]
        allocated = sum(entry.stat().st_blocks * 512 for entry in entries)
        backing_files = sum(entry.is_file() for entry in entries)
    large = Sizes(mib=10 * options.sizes.mib, files=0)
    with filesystems.pool(options, shape) as pool:
        pool.run(seq_write, large)
        resident = pool.peak_resident_mib()
    samples = Samples()
    with filesystems.pool(options, shape) as pool, filesystems.plain(options) as plain:
        for contender in (pool, plain):
            contender.run(seq_write, options.sizes)
        for contender in [pool, plain] * options.rounds:
            samples.add("seq_read", contender.name, contender.run(seq_read, options.sizes))
    ours, theirs = samples["seq_read", pool.name], samples["seq_read", plain.name]
    space = f"{allocated / MIB:,.0f} MiB on the disks for {written / MIB:,.0f} MiB"
    rows: list[list[Cell]] = [
        [f"Peak resident MiB while writing {large.mib:,} MiB", under(resident, RESIDENT_LIMIT_MIB)],
        [
            f"Space for {count:,} files of 3 to 5 KiB, to the code's overhead: {space}",
            at_most(allocated / (written * shape.overhead), 1.5),
        ],
        ["Backing files that hold them", under(backing_files, 1000)],
        [
            f"Cold seq_read, to a plain directory: {ours:,.0f} MiB/s, beside {theirs:,.0f}",
            at_least(ours / theirs, 0.25),
        ],
    ]
    return Report(
        f"A pool of {shape.name}, which stores twice the data. Space is every block allocated on its disks, "
        f"the journal's included. The read is of {options.sizes.mib:,} MiB; median of {options.rounds}.",
        [table(["Measure", "Result"], rows)],
    )


def populate(root: Path, count: int) -> None:
    def write_batch(start: int) -> None:
        (root / f"d{start // BATCH}").mkdir()
        for index in range(start, start + BATCH):
            write_tiny(numbered(root, index))

    note(f"  creating {count:,} files")
    (root / "crowded").mkdir()
    with ThreadPoolExecutor(4) as executor:
        list(executor.map(write_batch, range(0, count, BATCH)))


def time_operations(pool: Pool, count: int, seed: int, samples: Samples) -> None:
    """Microseconds for each kind, cold, on files drawn from all. Leaves the same files behind."""
    paths = [numbered(pool.root, index) for index in random.Random(seed).sample(range(count), BATCH)]
    operations: dict[str, Callable[[Path], object]] = {
        "stat": Path.stat,
        "read": Path.read_bytes,
        "create": lambda path: write_tiny(path.with_suffix(".new")),
        "rename": lambda path: path.with_suffix(".new").rename(path.with_suffix(".moved")),
        "unlink": lambda path: path.with_suffix(".moved").unlink(),
    }

    def on_all(operation: Callable[[Path], object]) -> None:
        for path in paths:
            operation(path)
        fsync_path(pool.root)

    def sample(what: str, operation: Callable[[Path], object]) -> None:
        samples.add(what, str(count), 1e6 * seconds(partial(on_all, operation)) / len(paths))

    for name, operation in operations.items():
        pool.restart()
        sample(f"{name}, µs", operation)
    pool.restart()
    elapsed = seconds(partial(list_crowded, pool, count))
    samples.add("list the large directory, µs an entry", str(count), 1e6 * elapsed * CROWDED_EVERY / count)


def million(options: Options) -> Report:
    few, many = (BATCH, 10 * BATCH) if options.quick else (100_000, 1_000_000)
    samples, lifecycle = Samples(), Samples()
    with filesystems.pool(options, REED_SOLOMON) as small, filesystems.pool(options, REED_SOLOMON) as large:
        pools = [(small, few), (large, many)]
        for pool, count in pools:
            populate(pool.root, count)
        # In turns, so that a drift of the machine falls on both alike.
        for seed in range(options.rounds):
            for pool, count in pools:
                time_operations(pool, count, seed, samples)
        restarts.measure(pools, options.rounds, lifecycle)
        residents = [pool.peak_resident_mib() for pool, _ in pools]
    rows: list[list[Cell]] = [
        ["peak resident MiB", residents[0], under(residents[-1], RESIDENT_LIMIT_MIB), ""],
        *restarts.rows(lifecycle, few, many),
    ]
    for what in dict.fromkeys(what for what, _ in samples.values):
        before, after = samples[what, str(few)], samples[what, str(many)]
        rows.append([what, before, after, at_most(after / before, 2)])
    return Report(
        f"Two pools of {REED_SOLOMON.name} with files of 100 bytes, a fifth of them in one directory. "
        f"Each operation is timed on {BATCH:,} files drawn at random, as after a boot, and ends in fsync. "
        f"{restarts.METHOD} Medians of {options.rounds}, but the index is rebuilt once.",
        [table(["Measure", f"{few:,} files", f"{many:,} files", "Growth"], rows)],
    )
