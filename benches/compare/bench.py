"""What all parts share: the options of a run, scratch space, and running programs."""

import json
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from workloads import Sizes, Workload

HERE = Path(__file__).resolve().parent
PROJECT = HERE.parents[1]


class BenchError(Exception):
    """A part cannot give an honest figure."""


@dataclass(frozen=True)
class Options:
    binary: Path
    floor: Path | None
    fill: Path | None
    folder: Path
    sizes: Sizes
    many_files: int
    rounds: int
    peers: list[str]
    workloads: list[Workload]
    quick: bool
    log_seconds: int


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def call(*command: str | Path, codes: tuple[int, ...] = (0,)) -> str:
    """The command's output. It goes through files, as a daemon could hold a pipe open for ever."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=output, stderr=errors, check=False)
        output.seek(0)
        errors.seek(0)
        if done.returncode not in codes:
            words = shlex.join(map(str, command))
            raise BenchError(f"`{words}` exited with {done.returncode}: {errors.read().strip()}")
        return output.read()


def build(*target: str) -> Path:
    """Builds one of the project's programs for release."""
    note(f"building {target[-1]}")
    manifest = PROJECT / "Cargo.toml"
    messages = call(
        "cargo",
        "build",
        "--release",
        "--message-format=json-render-diagnostics",
        "--manifest-path",
        manifest,
        *target,
    )
    programs = [json.loads(line).get("executable") for line in messages.splitlines()]
    return Path(next(program for program in programs if program and Path(program).name == target[-1]))


@contextmanager
def scratch(parent: Path) -> Iterator[Path]:
    folder = Path(tempfile.mkdtemp(prefix="stratusfs-bench-", dir=parent))
    try:
        yield folder
    finally:
        call("rm", "-rf", "--one-file-system", folder)


@contextmanager
def mounted(folder: Path, *command: str | Path) -> Iterator[Path]:
    """Mounts on a new folder, with a command that takes it as its last argument."""
    folder.mkdir(parents=True)
    call(*command, folder)
    try:
        yield folder
    finally:
        call("umount", "--lazy", folder)


def seconds(action: Callable[[], object]) -> float:
    start = time.monotonic()
    action()
    return time.monotonic() - start


def cpu_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


class Samples:
    """Figures by what was measured and on which filesystem. Indexing gives the median."""

    def __init__(self) -> None:
        self.values: dict[tuple[str, str], list[float]] = {}

    def add(self, what: str, where: str, value: float) -> None:
        note(f"  {where}: {what}: {value:,.2f}")
        self.values.setdefault((what, where), []).append(value)

    def __contains__(self, key: tuple[str, str]) -> bool:
        return key in self.values

    def __getitem__(self, key: tuple[str, str]) -> float:
        return statistics.median(self.values[key])
