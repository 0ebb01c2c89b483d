"""What snapshots cost: making, comparing, sending and deleting one, and keeping a thousand."""

import dataclasses
import fcntl
import io
import random
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import filesystems
from bench import BenchError, Options, Samples, build, call, note, seconds
from filesystems import REED_SOLOMON, RESIDENT_LIMIT_MIB, Filesystem, Pool
from report import Cell, Report, at_least, at_most, ratio, table, under
from restarts import BATCH, numbered, write_tiny
from workloads import MIB, Sizes, fsync_path, label, seq_read, seq_write

CHANGED_FILES = 100
# btrfs is filled through its mount, and would take minutes over as many files as our pool.
PEER_SHARE = 10
Command = list[str | Path]


class Snapshots:
    """The commands of one of our pools."""

    def __init__(self, filesystem: Filesystem, program: Command) -> None:
        self.filesystem, self.program = filesystem, program

    def snapshot(self, verb: str, *arguments: str) -> Command:
        binary, file = self.program
        return [binary, "snapshot", verb, file, *arguments]

    def create(self, name: str) -> Command:
        return self.snapshot("create", name)

    def delete(self, name: str) -> Command:
        return self.snapshot("delete", name, "--yes")

    def diff(self, base: str, name: str) -> Command:
        return self.snapshot("diff", base, name)

    def send(self, name: str, base: str | None = None) -> Command:
        binary, file = self.program
        return [binary, "send", file, name, *(["--since", base] if base else [])]


class BtrfsSnapshots(Snapshots):
    def path(self, name: str) -> Path:
        return self.filesystem.mountpoint / f"snapshot-{name}"

    def create(self, name: str) -> Command:
        return [*self.program, "subvolume", "snapshot", "-r", self.filesystem.mountpoint, self.path(name)]

    def delete(self, name: str) -> Command:
        return [*self.program, "subvolume", "delete", "--commit-after", self.path(name)]

    def diff(self, base: str, name: str) -> Command:
        return [*self.program, "send", "--no-data", "-p", self.path(base), self.path(name)]

    def send(self, name: str, base: str | None = None) -> Command:
        parent: Command = ["-p", self.path(base)] if base else []
        return [*self.program, "send", *parent, self.path(name)]


@contextmanager
def ours(options: Options) -> Iterator[Snapshots]:
    with filesystems.pool(options, REED_SOLOMON) as pool:
        yield Snapshots(pool, [pool.binary, pool.file])


@contextmanager
def btrfs(options: Options) -> Iterator[Snapshots]:
    with filesystems.peers(dataclasses.replace(options, peers=["btrfs"])) as (peer,):
        yield BtrfsSnapshots(peer, ["btrfs", "--quiet"])


def timed(command: Command, least_bytes: int = 0) -> float:
    """Milliseconds, with the output read from a pipe as a receiver would."""

    def drain() -> None:
        buffer, total = bytearray(MIB), 0
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, bufsize=0) as child:
            assert isinstance(child.stdout, io.RawIOBase)
            fcntl.fcntl(child.stdout, fcntl.F_SETPIPE_SZ, MIB)
            while count := child.stdout.readinto(buffer):
                total += count
        if child.returncode or total < least_bytes:
            raise BenchError(f"{command} exited with {child.returncode} after {total:,} bytes")

    return 1000 * seconds(drain)


def fill(options: Options, filesystem: Filesystem, count: int) -> None:
    note(f"  creating {count:,} files on {filesystem.name}")
    if isinstance(filesystem, Pool):
        filesystem.root.rmdir()
        filesystem.umount()
        call(options.fill or build("--example", "fill"), filesystem.file, str(count))
        filesystem.mount()
        return
    for index in range(count):
        if index % BATCH < 2:
            numbered(filesystem.root, index).parent.mkdir(exist_ok=True)
        write_tiny(numbered(filesystem.root, index))
    fsync_path(filesystem.root)


def time_commands(options: Options, subject: Snapshots, count: int) -> Samples:
    samples, root = Samples(), subject.filesystem.root
    fill(options, subject.filesystem, count)
    call(*subject.create("0"))
    samples.add("full send", "", timed(subject.send("0"), 100 * count))
    for turn in range(options.rounds):
        base, name = str(turn), str(turn + 1)
        for index in random.Random(turn).sample(range(count), CHANGED_FILES):
            numbered(root, index).write_bytes(b"y" * 100)
        fsync_path(numbered(root, index))
        samples.add("create", "", timed(subject.create(name)))
        samples.add("diff", "", timed(subject.diff(base, name), 10 * CHANGED_FILES))
        samples.add("incremental send", "", timed(subject.send(name, base), 100 * CHANGED_FILES))
        samples.add("delete", "", timed(subject.delete(base)))
    return samples


def time_streaming(options: Options, subject: Snapshots) -> tuple[float, float]:
    """MiB/s of a full send, and of reading the same file."""
    samples, filesystem, mib = Samples(), subject.filesystem, options.sizes.mib
    filesystem.run(seq_write, options.sizes)
    call(*subject.create("0"))
    for _ in range(options.rounds):
        samples.add("read", filesystem.name, filesystem.run(seq_read, options.sizes))
        filesystem.make_cold()
        samples.add("send", filesystem.name, 1000 * mib / timed(subject.send("0"), mib * MIB))
    return samples["send", filesystem.name], samples["read", filesystem.name]


def snapshots(options: Options) -> Report:
    many = options.many_files
    peer_many = max(BATCH, many // PEER_SHARE)
    results = []
    for make, count in [(ours, BATCH), (ours, many), (btrfs, BATCH), (btrfs, peer_many)]:
        with make(options) as subject:
            results.append(time_commands(options, subject, count))
    _, large, _, peer_large = results
    rows: list[list[Cell]] = []
    for what in ["create", "full send", "incremental send", "diff", "delete"]:
        rows.append([f"{what}, ms", *(samples[what, ""] for samples in results)])
    small, _, peer_small, _ = (samples["create", ""] for samples in results)
    growth, peer_growth = large["create", ""] / small, peer_large["create", ""] / peer_small
    rows.append(["create, to that of the smaller pool", "", at_most(growth, 2), "", ratio(peer_growth)])
    for what in ["incremental send", "diff", "delete"]:
        share, peer_share = (100 * each[what, ""] / each["full send", ""] for each in (large, peer_large))
        rows.append([f"{what}, % of the full send", "", under(share, 1), "", peer_share])
    with ours(options) as subject, btrfs(options) as peer:
        (sent, read), (peer_sent, peer_read) = (time_streaming(options, each) for each in (subject, peer))
    streaming: list[list[Cell]] = [
        [REED_SOLOMON.name, sent, read, at_least(sent / read, 0.8)],
        [peer.filesystem.name, peer_sent, peer_read, ratio(peer_sent / peer_read)],
    ]
    header = ["Measure", f"{BATCH:,} files", f"{many:,} files", f"btrfs, {BATCH:,}", f"btrfs, {peer_many:,}"]
    return Report(
        f"Files of 100 bytes in a pool of {REED_SOLOMON.name} and on btrfs raid6, with warm caches. "
        f"Between two snapshots {CHANGED_FILES} files are rewritten. Each time is that of the whole command. "
        "btrfs's diff is `send --no-data`, and its deletion frees the room later. "
        "The second table is one cold file of "
        f"{options.sizes.mib:,} MiB. Medians of {options.rounds}, but the small files are sent in full once.",
        [
            table(header, rows),
            table(["Filesystem", "Full send, MiB/s", "seq_read, MiB/s", "Ratio"], streaming),
        ],
    )


def thousand_snapshots(options: Options) -> Report:
    count = 10 if options.quick else 1000
    sizes, samples = Sizes(mib=max(32, options.sizes.mib // 4), files=options.sizes.files), Samples()
    rates: dict[str, list[Cell]] = {label(workload): [] for workload in options.workloads}
    for make in (ours, btrfs):
        with ExitStack() as stack:
            plain, laden = (stack.enter_context(make(options)) for _ in range(2))
            name = laden.filesystem.name
            note(f"  taking {count:,} snapshots on {name}")
            for number in range(count):
                (laden.filesystem.mountpoint / f"changed{number % 10}").write_text(str(number))
                call(*laden.create(str(number)))
            # In turns, so that a drift of the machine falls on both alike.
            for _ in range(options.rounds if make is ours else 1):
                for subject, where in [(plain, name), (laden, f"{name}, with snapshots")]:
                    for workload in options.workloads:
                        samples.add(label(workload), where, subject.filesystem.run(workload, sizes))
                    subject.filesystem.clear()
            for what, cells in rates.items():
                without, kept = samples[what, name], samples[what, f"{name}, with snapshots"]
                share = kept / without
                cells += [without, kept, at_least(share, 0.9) if make is ours else ratio(share)]
            if isinstance(plain.filesystem, Pool) and isinstance(laden.filesystem, Pool):
                peaks = [plain.filesystem.peak_resident_mib(), laden.filesystem.peak_resident_mib()]
    rows: list[list[Cell]] = [[what, *cells] for what, cells in rates.items()]
    rows.append(["peak resident MiB", peaks[0], under(peaks[1], RESIDENT_LIMIT_MIB), "", "", "", ""])
    header = [
        "Workload",
        "No snapshots",
        f"{count:,}",
        "Kept",
        "btrfs, none",
        f"btrfs, {count:,}",
        "btrfs, kept",
    ]
    return Report(
        f"Two pools of {REED_SOLOMON.name} in turns, with a file of {sizes.mib:,} MiB and "
        f"{sizes.files:,} small files; medians of {options.rounds}, and one round on btrfs raid6. "
        "A file changes before each snapshot.",
        [table(header, rows)],
    )
