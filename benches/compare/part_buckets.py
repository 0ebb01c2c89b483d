"""A pool with a fast tier and a bucket behind a slow link, beside `rclone copy` over that link."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bench import HERE, PROJECT, BenchError, Options, Samples, call, scratch, seconds
from box_workloads import append_fsync
from filesystems import Pool, Shape, Tier
from report import Cell, Report, at_least, at_most, table, under
from workloads import MIB

# `.ci/run` installs it, since Debian's rclone is too old to serve S3.
RCLONE = PROJECT / "target/servers/bin/rclone"
ROUND_TRIP_MS, LINK_MBIT = 50, 400
FILE_MIB, QUICK_FILE_MIB = 384, 48
KEY, SECRET = "bench", "bench-secret"
MIRROR = Shape(clouds=1, data=1, parity=2)
OURS, THEIRS, NO_BUCKET = "stratusfs", "rclone copy", "no bucket"
WRITE, READ = "Sequential write, MiB/s", "Sequential read from the bucket alone, MiB/s"
PUTS, FSYNC = "PUTs for each GiB sent", "ms for an append and fsync"


@contextmanager
def running(log: Path, pattern: str, *command: str | Path) -> Iterator[str]:
    """Starts a server, and gives the port that it prints."""
    with (
        log.open("w") as output,
        subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output) as process,
    ):
        try:
            while not (found := re.search(pattern, log.read_text())):
                if process.poll() is not None:
                    raise BenchError(f"{command[0]} has ended: {log.read_text()}")
                time.sleep(0.05)
            yield found[1]
        finally:
            process.kill()


@contextmanager
def far_bucket(folder: Path) -> Iterator[str]:
    """Gives the endpoint of a server that has the bucket `far`."""
    (folder / "server/far").mkdir(parents=True)
    flags = ["--config=", "--addr=127.0.0.1:0", f"--auth-key={KEY},{SECRET}"]
    link = [str(ROUND_TRIP_MS / 1000), str(LINK_MBIT * 1_000_000 // 8)]
    with (
        running(
            folder / "server.log", r"127\.0\.0\.1:(\d+)/", RCLONE, "serve", "s3", folder / "server", *flags
        ) as near,
        running(folder / "link.log", r"^(\d+)\n", sys.executable, HERE / "far_link.py", near, *link) as far,
    ):
        yield f"http://127.0.0.1:{far}"


@contextmanager
def mirror(options: Options, folder: Path, endpoint: str | None) -> Iterator[Pool]:
    """Two folders, and a third copy in the bucket or, without an endpoint, in another folder."""
    disks, tier = (
        [folder / f"disk{number}" for number in range(3)],
        Tier([folder / "ssd1", folder / "ssd2"], None),
    )
    for disk in disks + tier.disks:
        disk.mkdir(parents=True)
    pool = Pool(options.binary, MIRROR, folder, disks)
    text = pool.file.read_text(encoding="utf-8")
    if endpoint:
        (folder / "keys.ini").write_text(f"aws_access_key_id = {KEY}\naws_secret_access_key = {SECRET}\n")
        text = text.replace(str(disks[2]), f"s3://far/{folder.name}")
        text += f'endpoint = "{endpoint}"\ncredentials_file = "keys.ini"\n'
    pool.file.write_text(text + tier.toml(), encoding="utf-8")
    pool.command("init")
    try:
        pool.mount()
        pool.root.mkdir()
        yield pool
    finally:
        pool.command("umount", codes=(0, 1))


def traffic(pool: Pool, count: str) -> int:
    return sum(int(disk["bucket"][count]) for disk in pool.status()["disks"] if disk["bucket"])


def time_fsync(pool: Pool, name: str, rates: Samples) -> None:
    start = time.monotonic()
    count = append_fsync(pool.root)
    rates.add(FSYNC, name, 1000 * (time.monotonic() - start) / count)


def one_round(options: Options, folder: Path, film: Path, rates: Samples) -> None:
    mib = film.stat().st_size / MIB
    with far_bucket(folder) as endpoint:
        keys = f"access_key_id={KEY},secret_access_key={SECRET}"
        remote = f":s3,provider=Rclone,endpoint='{endpoint}',{keys}:far/copy"
        # Neither the environment's proxies nor its certificates are for this server.
        copy: list[str | Path] = ["env", "-i", RCLONE, "copy", "--config=", "--s3-no-check-bucket"]
        rates.add(WRITE, THEIRS, mib / seconds(lambda: call(*copy, film, remote)))
        rates.add(READ, THEIRS, mib / seconds(lambda: call(*copy, remote, folder / "back")))
        with mirror(options, folder / "pool", endpoint) as pool:

            def write() -> None:
                call("dd", f"if={film}", f"of={pool.root / 'film'}", "bs=1M", "conv=fsync")
                pool.command("flush")

            puts, sent = traffic(pool, "puts"), traffic(pool, "bytes_sent")
            rates.add(WRITE, OURS, mib / seconds(write))
            rates.add(
                PUTS, OURS, (traffic(pool, "puts") - puts) * 2**30 / (traffic(pool, "bytes_sent") - sent)
            )
            time_fsync(pool, OURS, rates)
            pool.umount()
            for disk in pool.disks[:2]:
                disk.rename(disk.with_suffix(".away"))
            pool.mount()
            rates.add(READ, OURS, mib / seconds(lambda: call("cmp", film, pool.root / "film")))
            if traffic(pool, "bytes_received") < 0.9 * mib * MIB:
                raise BenchError("the film was not read from the bucket")
    with mirror(options, folder / "local", None) as pool:
        time_fsync(pool, NO_BUCKET, rates)


def buckets(options: Options) -> Report:
    if not RCLONE.exists():
        raise BenchError(f"{RCLONE} is missing; `.ci/run` installs it")
    rates, mib = Samples(), QUICK_FILE_MIB if options.quick else FILE_MIB
    rounds = min(options.rounds, 2)
    with scratch(options.folder) as source:
        with (source / "film").open("wb") as film:
            film.writelines(os.urandom(MIB) for _ in range(mib))
        for _ in range(rounds):
            with scratch(options.folder) as folder:
                one_round(options, folder, source / "film", rates)
    rows: list[list[Cell]] = [
        [what, rates[what, OURS], rates[what, THEIRS], at_least(rates[what, OURS] / rates[what, THEIRS], 0.8)]
        for what in (WRITE, READ)
    ]
    others: list[list[Cell]] = [
        [PUTS, under(rates[PUTS, OURS], 100)],
        [f"{FSYNC}, with the bucket", rates[FSYNC, OURS]],
        [f"{FSYNC}, with a folder in its place", rates[FSYNC, NO_BUCKET]],
        ["With to without", at_most(rates[FSYNC, OURS] / rates[FSYNC, NO_BUCKET], 1.5)],
    ]
    return Report(
        "A mirror over two folders and a bucket, behind a fast tier. The bucket is on `rclone serve s3` on "
        f"this machine, behind a relay with a round trip of {ROUND_TRIP_MS} ms and {LINK_MBIT} Mbit/s each "
        f"way. The file has {mib} MiB of noise, and its writing ends when `flush` returns. "
        f"Medians of {rounds}.",
        [table(["Workload", OURS, THEIRS, "Ours to rclone"], rows), table(["Measure", "Figure"], others)],
    )
