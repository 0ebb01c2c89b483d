"""Prints how mounting, unmounting and rebuilding the index grow from one million files to ten million.

It needs root, and about 25 GB in FOLDER. The two pools are kept there, and a later run uses them again.
"""

import argparse
import shutil
import sys
from contextlib import ExitStack
from pathlib import Path

import restarts
from bench import BenchError, Samples, build, call, note
from filesystems import REED_SOLOMON, RESIDENT_LIMIT_MIB, Pool
from report import table, under


def filled_pool(binary: Path, fill: Path | None, folder: Path, count: int) -> Pool:
    mark = folder / "filled"
    disks = [folder / f"disk{index}" for index in range(REED_SOLOMON.disks)]
    if not mark.exists():
        # Only a filling that was cut short leaves the folder without its mark.
        shutil.rmtree(folder, ignore_errors=True)
        for disk in disks:
            disk.mkdir(parents=True)
    pool = Pool(binary, REED_SOLOMON, folder, disks)
    if not mark.exists():
        note(f"  creating {count:,} files")
        pool.command("init")
        call(fill or build("--example", "fill"), pool.file, str(count))
        mark.touch()
    return pool


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER")
    add("--binary", type=Path, help="the stratusfs to measure (default: build it for release)")
    add("--fill", type=Path, help="the `fill` example (default: build it for release)")
    add("--files", type=int, nargs=2, default=[1_000_000, 10_000_000], metavar="N", help="the pools' sizes")
    add("--rounds", type=int, default=3, help="samples behind each median (default: 3)")
    arguments = parser.parse_args()
    binary = arguments.binary or build("--bin", "stratusfs")
    few, many = arguments.files
    pools = [
        (filled_pool(binary, arguments.fill, arguments.folder / f"files-{count}", count), count)
        for count in (few, many)
    ]
    samples = Samples()
    with ExitStack() as stack:
        for pool, _ in pools:
            stack.callback(pool.command, "umount", codes=(0, 1))
            pool.mount()
        restarts.measure(pools, arguments.rounds, samples)
        peaks = [pool.peak_resident_mib() for pool, _ in pools]
    rows = restarts.rows(samples, few, many)
    rows.append(["peak resident MiB", peaks[0], under(peaks[-1], RESIDENT_LIMIT_MIB), ""])
    print(table(["Measure", f"{few:,} files", f"{many:,} files", "Growth"], rows))


if __name__ == "__main__":
    try:
        main()
    except BenchError as error:
        sys.exit(str(error))
