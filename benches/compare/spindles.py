"""Block devices that are as slow as spinning drives, and filesystems on them. The model is in spindles.c."""

import shlex
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from bench import HERE, Options, call, mounted, scratch

DRIVE_MIB = 8192
STREAMING_BYTES_PER_SECOND = 200e6
MODEL = "8 ms a seek, 5 ms a flush and 200 MB/s, with a queue that is reordered, and reading ahead while idle"


@dataclass(frozen=True)
class Work:
    """What one drive has done since it was made."""

    reads: int
    writes: int
    flushes: int
    seeks: int
    busy_microseconds: int


class Drives:
    def __init__(self, folder: Path, devices: list[str]) -> None:
        self.folder = folder
        self.devices = devices

    def work(self) -> list[Work]:
        lines = (self.folder / "images" / "stats").read_text().splitlines()
        return [Work(*map(int, line.split())) for line in lines]

    def seeks_and_flushes(self) -> int:
        return sum(drive.seeks + drive.flushes for drive in self.work())

    def requests(self) -> int:
        return sum(drive.reads + drive.writes + drive.flushes for drive in self.work())

    @contextmanager
    def with_ext4(self) -> Iterator[list[Path]]:
        """A mounted filesystem on each drive, which has no initialising left to do in the background."""
        eager = "nodiscard,lazy_itable_init=0,lazy_journal_init=0"
        with ThreadPoolExecutor(len(self.devices)) as threads:
            list(threads.map(lambda device: call("mkfs.ext4", "-qN20000", "-E", eager, device), self.devices))
        with ExitStack() as stack:
            yield [
                stack.enter_context(mounted(self.folder / f"disk{index}", "mount", "-o", "noatime", device))
                for index, device in enumerate(self.devices)
            ]

    @contextmanager
    def with_btrfs(self) -> Iterator[Path]:
        call("mkfs.btrfs", "-qK", "-d", "raid6", "-m", "raid1c3", *self.devices)
        settings = "".join(f"device={device}," for device in self.devices) + "noatime"
        with mounted(self.folder / "btrfs", "mount", "-o", settings, self.devices[0]) as mountpoint:
            yield mountpoint

    @contextmanager
    def with_mergerfs(self) -> Iterator[Path]:
        settings = "cache.files=auto-full,category.create=mfs,minfreespace=1M"
        with (
            self.with_ext4() as disks,
            mounted(
                self.folder / "mergerfs", "mergerfs", "-o", settings, ":".join(map(str, disks))
            ) as merged,
        ):
            yield merged


@contextmanager
def drives(options: Options, sizes_mib: list[int]) -> Iterator[Drives]:
    """What is written to them is kept in memory."""
    with scratch(options.folder) as folder, ExitStack() as stack:
        program, images = folder / "spindles", folder / "images"
        flags = shlex.split(call("pkg-config", "--cflags", "--libs", "fuse3"))
        call("gcc", "-O2", "-pthread", "-o", program, HERE / "spindles.c", *flags)
        images.mkdir()
        call(program, images, str(len(sizes_mib)), str(max(sizes_mib)))
        stack.callback(call, "umount", "--lazy", images)
        devices = []
        for index, mib in enumerate(sizes_mib):
            settings = ["--direct-io=on", "--sector-size=4096", f"--sizelimit={mib}M"]
            devices.append(call("losetup", "--find", "--show", *settings, images / str(index)).strip())
            stack.callback(call, "losetup", "--detach", devices[-1])
        yield Drives(folder, devices)
