"""Room and speed with compression, beside btrfs with zstd, and what it costs data that does not compress."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import filesystems
from bench import BenchError, Options, Samples, call, scratch, seconds
from filesystems import REED_SOLOMON, Filesystem, Pool
from part_peers import measure
from report import Cell, Report, at_least, at_most, ratio, table
from workloads import MIB, Sizes, fsync_path, label, rand_read, seq_read, seq_write

ON, OFF, BTRFS = "zstd", "off", "btrfs raid6, zstd:1"
SOURCE_SUFFIXES = {".c", ".h", ".py", ".rs"}
SPEEDS = ["write MiB/s", "read MiB/s", "random 4 KiB IOPS"]


def files_below(*roots: Path) -> Iterator[Path]:
    for root in roots:
        for folder, folders, names in os.walk(root):
            folders.sort()
            paths = (Path(folder, name) for name in sorted(names))
            yield from (path for path in paths if not path.is_symlink() and path.is_file())


def sample_of(paths: list[Path], mib: int) -> list[Path]:
    """About so much of the files, from folders all over the tree. No one file is over an eighth of it."""
    folders: dict[Path, list[tuple[Path, int]]] = {}
    for path in paths:
        if (size := path.stat().st_size) <= mib * MIB // 8:
            folders.setdefault(path.parent, []).append((path, size))
    share = mib * MIB / max(1, sum(size for files in folders.values() for _, size in files))
    chosen, owed = [], 0.0
    for files in folders.values():
        owed += share * sum(size for _, size in files)
        for path, size in files:
            if owed > 0:
                chosen.append(path)
                owed -= size
    return chosen


def archive(paths: list[Path], target: Path) -> None:
    listing = b"\0".join(os.fsencode(path)[1:] for path in paths)
    command = ["tar", "--create", "--file", str(target), "--directory=/", "--null", "--files-from=-"]
    subprocess.run(command, input=listing, check=True)


def room(filesystem: Filesystem) -> int:
    """Bytes on all disks, with parity and metadata."""
    fsync_path(filesystem.root)
    os.sync()
    if isinstance(filesystem, Pool):
        filesystem.rewrite("gc")
        files = files_below(*filesystem.disks)
        return sum(path.stat().st_blocks * 512 for path in files if not path.name.startswith("reserve"))
    call("btrfs", "filesystem", "sync", filesystem.mountpoint)
    copies, used = {"Data, RAID6": REED_SOLOMON.overhead, "Metadata, RAID1C3": 3}, 0.0
    for line in call("btrfs", "filesystem", "df", "--raw", filesystem.mountpoint).splitlines():
        used += copies.get(line.partition(":")[0], 0) * int(line.rpartition("used=")[2])
    if not used:
        raise BenchError("btrfs does not report its room as raid6 and raid1c3")
    return int(used)


def room_for(filesystem: Filesystem, tarball: Path) -> float:
    before = room(filesystem)
    call("tar", "--extract", "--file", tarball, "--directory", filesystem.root)
    taken = room(filesystem) - before
    filesystem.clear()
    return taken / MIB


def speeds(filesystem: Filesystem, contents: bytes, sizes: Sizes) -> list[float]:
    """Of one large file, which is these contents again and again."""

    def write() -> None:
        with open(filesystem.root / "big", "wb", buffering=0) as file:
            starts = (number % (len(contents) // MIB) * MIB for number in range(sizes.mib))
            file.writelines(memoryview(contents)[start:][:MIB] for start in starts)
            os.fsync(file.fileno())

    rates = [sizes.mib / seconds(write), filesystem.run(seq_read, sizes), filesystem.run(rand_read, sizes)]
    filesystem.clear()
    return rates


def compression(options: Options) -> Report:
    sizes, samples = options.sizes, Samples()
    usr, tree_mib = list(files_below(Path("/usr"))), max(4, sizes.mib // 8)
    trees = {
        "source tree": sample_of([path for path in usr if path.suffix in SOURCE_SUFFIXES], tree_mib // 2),
        "/usr": sample_of(usr, tree_mib),
    }
    large = Sizes(mib=max(1, sizes.mib // 4), files=sizes.files)
    with ExitStack() as stack:
        pools = [
            stack.enter_context(filesystems.pool(options, REED_SOLOMON, compression=key)) for key in (ON, OFF)
        ]
        on, off = pools
        [btrfs] = stack.enter_context(filesystems.peers(replace(options, peers=["btrfs"])))
        call("mount", "-o", "remount,compress=zstd:1", btrfs.mountpoint)
        on.name, off.name, btrfs.name = ON, OFF, BTRFS
        tarball = stack.enter_context(scratch(options.folder)) / "tree.tar"
        for tree, paths in trees.items():
            archive(paths, tarball)
            contents = tarball.read_bytes()
            for contender in (on, off, btrfs):
                samples.add(f"{tree}: room MiB", contender.name, room_for(contender, tarball))
            # A smaller file would soon be all in btrfs's page cache, and its random reads would not be cold.
            for contender in (on, btrfs):
                for speed, rate in zip(SPEEDS, speeds(contender, contents, sizes), strict=True):
                    samples.add(f"{tree}: {speed}", contender.name, rate)
        for pool in pools:
            before = room(pool)
            pool.run(seq_write, large)
            samples.add("room MiB", pool.name, (room(pool) - before) / MIB)
            pool.clear()
        noise = measure(replace(options, sizes=large), [on, off])

    rows: list[list[Cell]] = []
    for tree in trees:
        ours, raw, theirs = (samples[f"{tree}: room MiB", name] for name in (ON, OFF, BTRFS))
        of_raw = at_most(ours / raw, 0.4) if tree == "source tree" else ratio(ours / raw)
        rows.append([f"{tree}: room MiB", ours, theirs, at_most(ours / theirs, 1.15), of_raw])
        for what in (f"{tree}: {speed}" for speed in SPEEDS):
            ours, theirs = samples[what, ON], samples[what, BTRFS]
            rows.append([what, ours, theirs, at_least(ours / theirs, 1), ""])
    ours, raw = samples["room MiB", ON], samples["room MiB", OFF]
    costs: list[list[Cell]] = [["room MiB", ours, raw, at_most(ours / raw, 1.02)]]
    for what in map(label, options.workloads):
        costs.append(
            [what, noise[what, ON], noise[what, OFF], at_least(noise[what, ON] / noise[what, OFF], 0.9)]
        )
    return Report(
        f"{REED_SOLOMON.name}. The trees are samples of this machine's /usr: about {tree_mib // 2} MiB of "
        f"its C, Python and Rust files, and {tree_mib} MiB of all its files. Room is that of the unpacked "
        "tree on all disks, with parity and metadata. Speeds are of one run, with a file of "
        f"{sizes.mib:,} MiB that repeats the tree's tar archive, written with fsync and read cold. The "
        "second table has the workloads of the comparison with other filesystems, on random bytes: "
        f"{large.mib:,} MiB, medians of {options.rounds}.",
        [
            table(["", "stratusfs", BTRFS, "Of btrfs", "Of uncompressed"], rows),
            table(["Data that does not compress", ON, OFF, "Ratio"], costs),
        ],
    )
