"""Encoding a pool anew."""

from functools import partial

import filesystems
from bench import BenchError, Options, Samples, seconds
from filesystems import CAUCHY, REED_SOLOMON, RESIDENT_LIMIT_MIB, Pool, Shape
from report import Cell, Report, at_least, table, under
from workloads import MIB, Sizes, seq_write

CHANGES = [(Shape(clouds=1, data=1, parity=1), REED_SOLOMON), (REED_SOLOMON, CAUCHY)]
SHARE_OF_WRITE_SPEED = 0.5


def edit(pool: Pool, shape: Shape) -> None:
    """Writes a larger shape into the configuration, and makes the folders of its new disks."""
    added = [pool.file.with_name(f"disk{index}") for index in range(len(pool.disks), shape.disks)]
    for disk in added:
        disk.mkdir()
    settings = pool.file.read_text(encoding="utf-8").partition("[code]")[0]
    pool.shape, pool.disks = shape, pool.disks + added
    pool.file.write_text(settings + shape.toml(pool.disks), encoding="utf-8")


def reshape(options: Options) -> Report:
    sizes = Sizes(mib=2 * options.sizes.mib, files=0)
    rows: list[list[Cell]] = []
    for old, new in CHANGES:
        samples, peak_mib = Samples(), 0.0
        for _ in range(options.rounds):
            with filesystems.pool(options, new) as pool:
                samples.add("seq_write, MiB/s", new.name, pool.run(seq_write, sizes))
            with filesystems.pool(options, old) as pool:
                pool.run(seq_write, sizes)
                pool.make_cold()
                pool.earlier_peak_mib = 0
                edit(pool, new)
                elapsed = seconds(partial(pool.rewrite, "apply"))
                written = pool.disk_counter("bytes_written")
                if written < sizes.mib * MIB * new.overhead or pool.status()["jobs"]:
                    raise BenchError(f"`apply` did not encode everything as {new.name}")
                samples.add("encoding anew, MiB/s", new.name, sizes.mib / elapsed)
                peak_mib = max(peak_mib, pool.peak_resident_mib())
        write, anew = samples["seq_write, MiB/s", new.name], samples["encoding anew, MiB/s", new.name]
        judged = [at_least(anew / write, SHARE_OF_WRITE_SPEED), under(peak_mib, RESIDENT_LIMIT_MIB)]
        rows.append([old.name, new.name, write, anew, *judged])
    columns = ["From", "To", "seq_write, MiB/s", "Encoding anew, MiB/s"]
    return Report(
        f"All of `apply` on a cold, idle pool that holds {sizes.mib:,} MiB, beside writing as much to a new "
        f"pool with the new code; medians of {options.rounds}. Memory is the daemon's peak in any round.",
        [table([*columns, "Of seq_write", "Resident MiB"], rows, labels=2)],
    )
