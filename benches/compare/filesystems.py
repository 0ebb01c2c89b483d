"""The filesystems under test. Pools are driven only through their commands and JSON."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bench import HERE, BenchError, Options, call, scratch
from workloads import COLD, MIB, Sizes, Workload, drop_caches, seq_read

PLAIN = "plain directory"
PEERS = {"mergerfs": "mergerfs", "btrfs": "btrfs raid6", "gluster": "Gluster 4+2"}
RESIDENT_LIMIT_MIB = 512


@dataclass(frozen=True)
class Shape:
    """Reed-Solomon if there is one cloud, else `cauchy` with one shared parity in each."""

    clouds: int
    data: int
    parity: int

    @property
    def name(self) -> str:
        if self.clouds == 1:
            return f"reed-solomon {self.data}+{self.parity}"
        return f"cauchy {self.clouds}×({self.data},{self.parity},1)"

    @property
    def disks(self) -> int:
        return self.clouds * (self.data + self.parity)

    @property
    def overhead(self) -> float:
        return (self.data + self.parity) / self.data

    def toml(self, disks: list[Path]) -> str:
        counts = f"data = {self.data}\nparity = {self.parity}\n"
        text = (
            f'[code]\nfamily = "reed-solomon"\n{counts}'
            if self.clouds == 1
            else '[code]\nfamily = "cauchy"\n'
        )
        size = self.data + self.parity
        for cloud in range(self.clouds):
            paths = json.dumps([str(disk) for disk in disks[cloud * size :][:size]], ensure_ascii=False)
            text += f'[[cloud]]\nname = "cloud{cloud}"\ndisks = {paths}\n'
            if self.clouds > 1:
                text += f"{counts}shared = 1\n"
        return text


REED_SOLOMON = Shape(clouds=1, data=4, parity=2)
CAUCHY = Shape(clouds=2, data=4, parity=2)
SHAPES = [REED_SOLOMON, CAUCHY]


@dataclass(frozen=True)
class Tier:
    disks: list[Path]
    # The most to use on each, if there is a limit.
    mib: int | None

    def toml(self) -> str:
        paths = json.dumps([str(disk) for disk in self.disks], ensure_ascii=False)
        return f"[fast]\ndisks = {paths}\n" + (f'size = "{self.mib}MiB"\n' if self.mib else "")


class Filesystem:
    def __init__(self, name: str, mountpoint: Path) -> None:
        self.name = name
        self.mountpoint = mountpoint
        self.root = mountpoint / "work"

    def make_cold(self) -> None:
        drop_caches()

    def run(self, workload: Workload, sizes: Sizes) -> float:
        if workload in COLD:
            self.make_cold()
        rate = workload(self.root, sizes)
        # The workload computes its rate from the size that it expects.
        if workload is seq_read and (self.root / "big").stat().st_size != sizes.mib * MIB:
            raise BenchError(f"{self.name} lost part of the file that was written to it")
        return rate

    def clear(self) -> None:
        shutil.rmtree(self.root)
        self.root.mkdir()
        os.sync()


class Pool(Filesystem):
    def __init__(self, binary: Path, shape: Shape, folder: Path, disks: list[Path]) -> None:
        super().__init__(shape.name, folder / "mount")
        self.binary = binary
        self.shape = shape
        self.disks = disks
        self.state_dir = folder / "state"
        self.file = folder / "pool.toml"
        self.pid: int | None = None
        self.earlier_peak_mib = 0.0
        self.mountpoint.mkdir(exist_ok=True)
        settings = 'name = "bench"\nmountpoint = "mount"\nstate_dir = "state"\n'
        self.file.write_text(settings + shape.toml(disks), encoding="utf-8")

    def command(self, verb: str, *arguments: str | Path, codes: tuple[int, ...] = (0,)) -> str:
        return call(self.binary, verb, self.file, *arguments, codes=codes)

    def rewrite(self, verb: str, *arguments: str | Path) -> None:
        """Runs a command that may ask before it rewrites stored data."""
        asks = "--yes" in call(self.binary, verb, "--help")
        self.command(verb, *arguments, *(["--yes"] if asks else []))

    def status(self) -> Any:
        return json.loads(self.command("status", "--json", codes=(0, 3)))

    def disk_counter(self, counter: str) -> int:
        return sum(int(disk[counter]) for disk in self.status()["disks"])

    def mount(self) -> None:
        self.command("mount")
        self.pid = self.status()["pid"]

    def umount(self) -> None:
        self.earlier_peak_mib = self.peak_resident_mib()
        self.command("umount")
        self.pid = None

    def peak_resident_mib(self) -> float:
        """Over all mounts so far."""
        if self.pid is None:
            return self.earlier_peak_mib
        fields = dict(
            line.split(":", 1) for line in Path(f"/proc/{self.pid}/status").read_text().splitlines()
        )
        return max(self.earlier_peak_mib, int(fields["VmHWM"].split()[0]) / 1024)

    def make_cold(self) -> None:
        """The daemon's own caches would survive dropping the kernel's."""
        self.umount()
        self.mount()
        drop_caches()

    def restart(self) -> None:
        """As after a boot: only what mounting reads is cached."""
        self.umount()
        drop_caches()
        self.mount()

    def clear(self) -> None:
        super().clear()
        # Or it would reclaim the space during another filesystem's turn.
        self.rewrite("gc")
        os.sync()

    @contextmanager
    def without(self, count: int) -> Iterator[None]:
        """Leaves bare folders in place of the first disks, as unmounting their drives would."""
        self.umount()
        for disk in self.disks[:count]:
            disk.rename(disk.with_suffix(".away"))
            disk.mkdir()
        self.mount()
        yield
        self.umount()
        for disk in self.disks[:count]:
            disk.with_suffix(".away").rename(disk)
        self.mount()

    def blank_first_disk(self) -> Path:
        """Leaves the pool mounted and cold."""
        self.umount()
        shutil.rmtree(self.disks[0])
        self.disks[0].mkdir()
        self.mount()
        drop_caches()
        return self.disks[0]


@contextmanager
def pool(
    options: Options,
    shape: Shape,
    disks: list[Path] | None = None,
    tier: Tier | None = None,
    encrypted: bool = False,
    compression: str | None = None,
) -> Iterator[Pool]:
    """A mounted pool, by default on new folders."""
    with scratch(options.folder) as folder:
        disks = disks or [folder / f"disk{index}" for index in range(shape.disks)]
        for disk in disks + (tier.disks if tier else []):
            disk.mkdir(exist_ok=True)
        made = Pool(options.binary, shape, folder, disks)
        if tier:
            made.file.write_text(made.file.read_text(encoding="utf-8") + tier.toml(), encoding="utf-8")
        if compression:
            text = made.file.read_text(encoding="utf-8")
            made.file.write_text(f'compression = "{compression}"\n{text}', encoding="utf-8")
        if encrypted:
            call(options.binary, "key", "generate", folder / "key")
            with made.file.open("a", encoding="utf-8") as file:
                file.write('[encryption]\nkey_file = "key"\n')
        made.command("init")
        try:
            made.mount()
            made.root.mkdir()
            yield made
        finally:
            # Tolerates a pool that a failure has left unmounted.
            made.command("umount", codes=(0, 1))


@contextmanager
def plain(options: Options) -> Iterator[Filesystem]:
    with scratch(options.folder) as folder:
        made = Filesystem(PLAIN, folder)
        made.root.mkdir()
        yield made


@contextmanager
def peers(options: Options) -> Iterator[list[Filesystem]]:
    with scratch(options.folder) as folder, ExitStack() as stack:
        stack.callback(call, HERE / "peers", "down", folder)
        call(HERE / "peers", "up", folder, *options.peers)
        made = [Filesystem(PEERS[name], folder / name) for name in options.peers]
        for peer in made:
            if not peer.mountpoint.is_mount():
                raise BenchError(f"{peer.name} did not mount")
            peer.root.mkdir()
        yield made
