"""A storage box's workloads on modelled spinning drives."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import filesystems
import spindles
from bench import Options, Samples
from box_workloads import (
    COLD,
    UNITS,
    BoxWorkload,
    film_read,
    film_write,
    photo_browse,
    photo_write,
    torrent_read_later,
)
from filesystems import PEERS, REED_SOLOMON, Filesystem, Pool, Shape
from report import Report, at_least, figure, judge, ratio, table
from spindles import DRIVE_MIB, MODEL, Drives

BTRFS, MERGERFS = PEERS["btrfs"], PEERS["mergerfs"]
WIDE = Shape(clouds=1, data=14, parity=4)
# Long enough for a pool to count the torrent as left alone, and to copy it.
LEFT_ALONE_SECONDS = 32
# The least that Reed-Solomon 4+2 should reach, as a multiple of btrfs.
TARGETS = {
    "film_write": 1.2,
    "film_read": 1,
    "four_films": 1.2,
    "seek_read": 0.9,
    "photo_write": 1.5,
    "photo_browse": 1.2,
    "small_write": 1.5,
    "small_backup": 1.5,
    "torrent_write": 1,
    "torrent_read": 0.5,
    "torrent_read_later": 0.9,
    "append_fsync": 1.5,
}


@contextmanager
def on_drives(
    options: Options, kind: Shape | str, sizes_mib: list[int]
) -> Iterator[tuple[Filesystem, Drives]]:
    with spindles.drives(options, sizes_mib) as drives:
        if isinstance(kind, Shape):
            with drives.with_ext4() as disks, filesystems.pool(options, kind, disks) as pool:
                yield pool, drives
            return
        with drives.with_btrfs() if kind == BTRFS else drives.with_mergerfs() as mountpoint:
            peer = Filesystem(kind, mountpoint)
            peer.root.mkdir()
            yield peer, drives


def label(workload: BoxWorkload) -> str:
    return f"{workload.__name__} {UNITS[workload]}"


class Figures:
    def __init__(self) -> None:
        self.rates, self.jumps = Samples(), Samples()

    def measure(self, name: str, contender: Filesystem, drives: Drives, workloads: list[BoxWorkload]) -> None:
        for workload in workloads:
            if workload is torrent_read_later and isinstance(contender, Pool):
                time.sleep(LEFT_ALONE_SECONDS)
            if workload in COLD:
                contender.make_cold()
            before, start = drives.seeks_and_flushes(), time.monotonic()
            self.rates.add(label(workload), name, workload(contender.root) / (time.monotonic() - start))
            self.jumps.add(workload.__name__, name, drives.seeks_and_flushes() - before)

    def cell(self, workload: BoxWorkload, name: str) -> str:
        return f"{figure(self.rates[label(workload), name])} ({self.jumps[workload.__name__, name]:,.0f})"

    def table(self, workloads: list[BoxWorkload], names: list[str], pairs: dict[str, tuple[str, str]]) -> str:
        rows = [
            [
                label(workload),
                *(self.cell(workload, name) for name in names),
                *(
                    ratio(self.rates[label(workload), ours] / self.rates[label(workload), theirs])
                    for ours, theirs in pairs.values()
                ),
            ]
            for workload in workloads
        ]
        return table(["Workload", *names, *pairs], rows)


def spinning(options: Options) -> Report:
    kinds: dict[str, Shape | str] = {REED_SOLOMON.name: REED_SOLOMON}
    kinds |= {PEERS[peer]: PEERS[peer] for peer in ("btrfs", "mergerfs") if peer in options.peers}
    figures = Figures()
    for _ in range(options.rounds):
        for name, kind in kinds.items():
            with on_drives(options, kind, [DRIVE_MIB] * REED_SOLOMON.disks) as (contender, drives):
                figures.measure(name, contender, drives, list(UNITS))
    for workload in UNITS if BTRFS in kinds else []:
        ours, theirs = (figures.rates[label(workload), name] for name in (REED_SOLOMON.name, BTRFS))
        judge(f"{workload.__name__}, to {BTRFS}", at_least(ours / theirs, TARGETS[workload.__name__]))
    pairs = {"Ours to btrfs": (REED_SOLOMON.name, BTRFS)} if BTRFS in kinds else {}
    return Report(
        f"Six modelled drives in memory: {MODEL}. In brackets are the seeks and flushes of all drives "
        "together. The pool's disks are ext4, and its state directory is on the real drive. mergerfs has no "
        "redundancy. Films have 192 MiB, photos 2 to 3 MiB, and small files up to 32 KiB. The torrent is "
        f"written in random pieces of 256 KiB, and read straight after and {LEFT_ALONE_SECONDS} s later. "
        f"Reads start cold; medians of {options.rounds}.",
        [figures.table(list(UNITS), list(kinds), pairs)],
    )


def other_shapes(options: Options) -> Report:
    workloads: list[BoxWorkload] = [film_write, film_read, photo_write, photo_browse]
    unequal, wide_btrfs = "4+2 on unequal drives", f"{BTRFS} on {WIDE.disks}"
    contenders: dict[str, tuple[Shape | str, list[int]]] = {
        WIDE.name: (WIDE, [DRIVE_MIB] * WIDE.disks),
        wide_btrfs: (BTRFS, [DRIVE_MIB] * WIDE.disks),
        unequal: (REED_SOLOMON, [512, 4096, 4096, 8192, 8192, 8192]),
    }
    figures = Figures()
    for _ in range(options.rounds):
        for name, (kind, sizes_mib) in contenders.items():
            with on_drives(options, kind, sizes_mib) as (contender, drives):
                figures.measure(name, contender, drives, workloads)
    return Report(
        "The same model and workloads, on 18 drives, and on six of 0.5, 4, 4, 8, 8 and 8 GiB. btrfs has two "
        f"parities where the wide pool has four; medians of {options.rounds}.",
        [figures.table(workloads, list(contenders), {"14+4 to btrfs": (WIDE.name, wide_btrfs)})],
    )
