"""The eight workloads. Each runs in a folder and returns its rate.

Every write workload ends in fsync, so a filesystem is not rewarded for buffering. A read needs the
write listed before it.
"""

import json
import os
import random
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

MIB = 1 << 20


@dataclass(frozen=True)
class Sizes:
    mib: int
    files: int


Workload = Callable[[Path, Sizes], float]


def drop_caches() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def fsync_path(path: Path) -> None:
    fd = os.open(path, os.O_RDONLY)
    os.fsync(fd)
    os.close(fd)


def fio(path: Path, direction: str, *options: str) -> float:
    command = [
        "fio",
        "--name=job",
        f"--filename={path}",
        "--output-format=json",
        "--bs=4k",
        "--fallocate=none",
    ]
    output = subprocess.run([*command, *options], check=True, capture_output=True, text=True).stdout
    return float(json.loads(output[output.index("{") :])["jobs"][0][direction]["iops"])


def seq_write(root: Path, args: Sizes) -> float:
    pool = memoryview(random.Random(1).randbytes(8 * MIB))
    start = time.monotonic()
    with open(root / "big", "wb", buffering=0) as file:
        for i in range(args.mib):
            offset = i * 4099 % (7 * MIB)
            file.write(pool[offset : offset + MIB])
        os.fsync(file.fileno())
    return args.mib / (time.monotonic() - start)


def seq_read(root: Path, args: Sizes) -> float:
    buffer, start = bytearray(MIB), time.monotonic()
    with open(root / "big", "rb", buffering=0) as file:
        while file.readinto(buffer):
            pass
    return args.mib / (time.monotonic() - start)


def rand_read(root: Path, args: Sizes) -> float:
    return fio(root / "big", "read", "--rw=randread", f"--size={args.mib}M", "--runtime=2")


def rand_write(root: Path, args: Sizes) -> float:
    start = time.monotonic()
    fio(root / "big", "write", "--rw=randwrite", f"--size={args.mib}M", "--io_size=32M", "--end_fsync=1")
    return 32 * 256 / (time.monotonic() - start)


def append_fsync(root: Path, _: Sizes) -> float:
    record, count, start = os.urandom(4096), 0, time.monotonic()
    with open(root / "log", "wb", buffering=0) as file:
        while time.monotonic() - start < 2:
            file.write(record)
            os.fsync(file.fileno())
            count += 1
    return count / (time.monotonic() - start)


def small_files(root: Path, args: Sizes) -> list[Path]:
    return [root / "small" / f"d{i // 100}" / f"f{i}" for i in range(args.files)]


def small_create(root: Path, args: Sizes) -> float:
    rng, paths = random.Random(2), small_files(root, args)
    pool, start = rng.randbytes(MIB), time.monotonic()
    for i, path in enumerate(paths):
        if i % 100 == 0:
            path.parent.mkdir(parents=True)
        path.write_bytes(pool[i % 9000 :][: rng.randrange(200, 16384)])
    fsync_path(paths[-1])
    fsync_path(root)
    os.sync()
    return args.files / (time.monotonic() - start)


def small_read(root: Path, args: Sizes) -> float:
    paths, start = small_files(root, args), time.monotonic()
    for path in paths:
        path.read_bytes()
    return args.files / (time.monotonic() - start)


def stat_walk(root: Path, args: Sizes) -> float:
    start = time.monotonic()
    for folder in os.scandir(root / "small"):
        for entry in os.scandir(folder):
            entry.stat()
    return args.files / (time.monotonic() - start)


UNITS: dict[Workload, str] = {
    seq_write: "MiB/s",
    seq_read: "MiB/s",
    rand_read: "IOPS",
    rand_write: "IOPS",
    append_fsync: "ops/s",
    small_create: "files/s",
    small_read: "files/s",
    stat_walk: "files/s",
}
COLD: set[Workload] = {seq_read, rand_read, rand_write, small_read, stat_walk}
NEEDS: dict[Workload, Workload] = {
    seq_read: seq_write,
    rand_read: seq_write,
    rand_write: seq_write,
    small_read: small_create,
    stat_walk: small_create,
}


def label(workload: Workload) -> str:
    return f"{workload.__name__} {UNITS[workload]}"
