"""What a storage box is used for. Each workload runs in a folder, and returns how much it has done.

Every write ends with its bytes durable. A read needs the write that is listed before it.
"""

import os
import random
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from bench import call
from workloads import MIB

NOISE = memoryview(random.Random(1).randbytes(16 * MIB))
FILMS, FILM_MIB = 4, 192
PHOTOS = 150
FOLDERS, FILES_IN_FOLDER = 10, 200
TORRENT_MIB = 128

Item = TypeVar("Item")
BoxWorkload = Callable[[Path], float]


def put(path: Path, size: int, sync: bool = False) -> None:
    with open(path, "wb", buffering=0) as file:
        for at in range(0, size, MIB):
            start = random.randrange(15 * MIB)
            file.write(NOISE[start : start + min(MIB, size - at)])
        if sync:
            os.fsync(file.fileno())


def get(path: Path) -> None:
    buffer = bytearray(128 << 10)
    with open(path, "rb", buffering=0) as file:
        while file.readinto(buffer):
            pass


def settle(root: Path) -> None:
    """mergerfs passes no sync of a whole filesystem on to its drives."""
    call("sync", root)
    os.sync()


def in_parallel(threads: int, work: Callable[[Item], object], items: Iterable[Item]) -> None:
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, items))


def films(root: Path) -> list[Path]:
    return [root / f"film{number}" for number in range(FILMS)]


def film_write(root: Path) -> float:
    for film in films(root):
        put(film, FILM_MIB * MIB, sync=True)
    return FILMS * FILM_MIB


def film_read(root: Path) -> float:
    for film in films(root)[:2]:
        get(film)
    return 2 * FILM_MIB


def four_films(root: Path) -> float:
    in_parallel(FILMS, get, films(root))
    return FILMS * FILM_MIB


def seek_read(root: Path) -> float:
    rng, files = random.Random(2), [os.open(film, os.O_RDONLY) for film in films(root)]
    pages = [(rng.choice(files), rng.randrange(FILM_MIB * 256) * 4096) for _ in range(1500)]
    in_parallel(16, lambda page: os.pread(page[0], 4096, page[1]), pages)
    for file in files:
        os.close(file)
    return len(pages)


def photo_write(root: Path) -> float:
    for number in range(PHOTOS):
        put(root / f"photo{number}", 2 * MIB + number * 4001)
    settle(root)
    return PHOTOS


def photo_browse(root: Path) -> float:
    in_parallel(
        4, get, [root / f"photo{number}" for number in random.Random(3).sample(range(PHOTOS), PHOTOS)]
    )
    return PHOTOS


def small_write(root: Path) -> float:
    rng = random.Random(4)
    for number in range(FOLDERS * FILES_IN_FOLDER):
        path = root / f"d{number // FILES_IN_FOLDER}" / f"f{number}"
        path.parent.mkdir(exist_ok=True)
        put(path, rng.randrange(200, 32768))
    settle(root)
    return FOLDERS * FILES_IN_FOLDER


def small_backup(root: Path) -> float:
    """In the order of the listing, as tar reads."""
    for folder in range(FOLDERS):
        for entry in os.scandir(root / f"d{folder}"):
            get(Path(entry))
    return FOLDERS * FILES_IN_FOLDER


def torrent_write(root: Path) -> float:
    """Pieces of 256 KiB in random order, eight at a time, in writes of 16 KiB."""
    pieces = random.Random(5).sample(range(4 * TORRENT_MIB), 4 * TORRENT_MIB)
    with open(root / "torrent", "wb", buffering=0) as file:
        file.truncate(TORRENT_MIB * MIB)
        for first in range(0, len(pieces), 8):
            for block in range(16):
                for piece in pieces[first : first + 8]:
                    at = (piece * 16 + block) << 14
                    os.pwrite(file.fileno(), NOISE[at % (15 * MIB) :][:16384], at)
        os.fsync(file.fileno())
    return TORRENT_MIB


def torrent_read(root: Path) -> float:
    get(root / "torrent")
    return TORRENT_MIB


def torrent_read_later(root: Path) -> float:
    """Once the file has been left alone."""
    return torrent_read(root)


def append_fsync(root: Path) -> float:
    count, start = 0, time.monotonic()
    with open(root / "log", "wb", buffering=0) as file:
        while time.monotonic() - start < 4:
            file.write(NOISE[count % 4000 * 4096 :][:4096])
            os.fsync(file.fileno())
            count += 1
    return count


UNITS: dict[BoxWorkload, str] = {
    film_write: "MiB/s",
    film_read: "MiB/s",
    four_films: "MiB/s",
    seek_read: "IOPS",
    photo_write: "files/s",
    photo_browse: "files/s",
    small_write: "files/s",
    small_backup: "files/s",
    torrent_write: "MiB/s",
    torrent_read: "MiB/s",
    torrent_read_later: "MiB/s",
    append_fsync: "ops/s",
}
COLD = {film_read, four_films, seek_read, photo_browse, small_backup, torrent_read, torrent_read_later}
