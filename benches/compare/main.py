"""Measures stratusfs, prints the results, and rewrites their sections of docs/performance.md.

It needs root, to mount and to drop the page cache, and an otherwise idle machine. On Debian the
parts use: fio fuse3 bindfs mergerfs btrfs-progs glusterfs-server glusterfs-client, and for the
modelled drives gcc pkg-config libfuse3-dev and 5 GiB of memory. The tier part also uses
postgresql sshfs openssh-sftp-server, and the encryption part gocryptfs.
"""

import argparse
import datetime
import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import part_buckets
import part_compression
import part_cpu
import part_encryption
import part_load
import part_peers
import part_repair
import part_reshape
import part_scale
import part_snapshots
import part_spinning
import part_spinning_jobs
import part_tier
from bench import PROJECT, BenchError, Options, build, call, note
from filesystems import PEERS
from report import Report, replace_section
from workloads import MIB, NEEDS, UNITS, Sizes


@dataclass(frozen=True)
class Part:
    title: str
    run: Callable[[Options], Report]
    # The most space that it takes at once, as a multiple of --mib.
    space: int
    programs: tuple[str, ...] = ()


MODEL_PROGRAMS = ("gcc", "pkg-config", "mkfs.btrfs")
PARTS = {
    "spinning": Part("On spinning drives", part_spinning.spinning, 0, (*MODEL_PROGRAMS, "mergerfs")),
    "spinning-shapes": Part("Wide codes and unequal drives", part_spinning.other_shapes, 0, MODEL_PROGRAMS),
    "spinning-jobs": Part("Jobs on spinning drives", part_spinning_jobs.spinning_jobs, 0, MODEL_PROGRAMS),
    "tier": Part("With a fast tier", part_tier.tier, 2, (*MODEL_PROGRAMS, "sshfs", "pg_config", "setpriv")),
    "buckets": Part("With a bucket", part_buckets.buckets, 3),
    "peers": Part("Against other filesystems", part_peers.against_peers, 12, ("fio",)),
    "compression": Part("Compression", part_compression.compression, 4, ("fio", "mkfs.btrfs")),
    "encryption": Part("With encryption", part_encryption.encryption, 4, ("fio", "gocryptfs")),
    "snapshots": Part("Snapshots", part_snapshots.snapshots, 6, ("mkfs.btrfs",)),
    "many-snapshots": Part(
        "A thousand snapshots", part_snapshots.thousand_snapshots, 4, ("fio", "mkfs.btrfs")
    ),
    "degraded": Part("Reading with disks gone", part_repair.degraded, 2),
    "cpu": Part("CPU per GiB", part_cpu.cpu, 0),
    "slow-disks": Part("Slow disks", part_load.slow_disks, 1, ("bindfs",)),
    "parallel": Part("Four readers and four writers", part_load.parallel, 4),
    "heal-latency": Part("Read latency during a heal", part_repair.heal_latency, 4),
    "rebuild": Part("Rebuilding a disk", part_repair.rebuild, 4),
    "reshape": Part("Encoding a pool anew", part_reshape.reshape, 7),
    "overwrites": Part("Reading after random overwrites", part_load.overwrites, 4, ("fio",)),
    "tenfold": Part("Ten times the data and the files", part_scale.tenfold, 17),
    "footprint": Part("Memory and space", part_scale.footprint, 22),
    "million": Part("A million files", part_scale.million, 6),
}
PEER_PROGRAMS = {"mergerfs": "mergerfs", "btrfs": "mkfs.btrfs", "gluster": "glusterd"}
WORKLOADS = {workload.__name__: workload for workload in UNITS}


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def some_of(choices: list[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        names = [name for name in text.split(",") if name]
        if unknown := set(names) - set(choices):
            raise argparse.ArgumentTypeError(
                f"unknown {', '.join(unknown)}; choose from {', '.join(choices)}"
            )
        return names

    return parse


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="benches/compare/run",
        description=__doc__,
        epilog="parts:\n" + "\n".join(f"  {name:17}{part.title}" for name, part in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("parts", nargs="*", type=some_of(list(PARTS)), metavar="PART", help="what to run (default: all)")
    add("--binary", type=Path, help="the stratusfs to measure (default: build it for release)")
    add("--floor", type=Path, help="the `floor` example, for the cpu part (default: build it for release)")
    add(
        "--fill", type=Path, help="the `fill` example, for the snapshots part (default: build it for release)"
    )
    add("--dir", type=Path, default=Path("/var/tmp"), help="a folder on the drive to use (default: /var/tmp)")
    add("--mib", type=positive, help="size of the large file (default: 1024)")
    add("--files", type=positive, help="number of small files (default: 3000)")
    add("--many", type=positive, help="files in the snapshots part's large pool (default: 1000000)")
    add("--rounds", type=positive, help="samples behind each median (default: 3)")
    add("--log-seconds", type=positive, help="how long the tier part writes its log (default: 20)")
    add("--page", type=Path, help="the page to rewrite (default: docs/performance.md)")
    trial = parser.add_argument_group(
        "trial runs, which rewrite no page unless --page names one"
    ).add_argument
    trial("--print", action="store_true", help="only print the results")
    trial("--quick", action="store_true", help="tiny sizes, to check that the benchmark works")
    trial("--peers", type=some_of(list(PEERS)), metavar="A,B", help=f"only these of {', '.join(PEERS)}")
    trial(
        "--only", type=some_of(list(WORKLOADS)), metavar="A,B", help="only these workloads of the peers part"
    )
    arguments = parser.parse_args()
    arguments.parts = [name for names in arguments.parts for name in names] or list(PARTS)
    if (
        not (arguments.page or arguments.print or arguments.quick or arguments.only)
        and arguments.peers is None
    ):
        arguments.page = PROJECT / "docs" / "performance.md"
    return arguments


def make_options(arguments: argparse.Namespace) -> Options:
    """Refuses at once what would otherwise fail minutes later."""
    mib, files, rounds = (32, 100, 1) if arguments.quick else (1024, 3000, 3)
    sizes = Sizes(mib=arguments.mib or mib, files=arguments.files or files)
    peers = list(PEERS) if arguments.peers is None else arguments.peers
    if os.geteuid() != 0:
        raise BenchError("only root can mount and drop the page cache; run this with sudo")
    programs = {program for name in arguments.parts for program in PARTS[name].programs}
    programs |= {PEER_PROGRAMS[peer] for peer in peers if "peers" in arguments.parts}
    if missing := sorted(program for program in programs if not shutil.which(program)):
        raise BenchError(f"not installed: {', '.join(missing)}; --help names the packages")
    needed_mib = max(PARTS[name].space for name in arguments.parts) * sizes.mib
    if shutil.disk_usage(arguments.dir).free < needed_mib * MIB:
        raise BenchError(
            f"{arguments.dir} needs {needed_mib:,} MiB free; choose another --dir or lower --mib"
        )
    chosen = {WORKLOADS[name] for name in arguments.only or WORKLOADS}
    chosen |= {NEEDS[workload] for workload in chosen if workload in NEEDS}
    return Options(
        binary=(arguments.binary or build("--bin", "stratusfs")).resolve(strict=True),
        floor=arguments.floor and arguments.floor.resolve(strict=True),
        fill=arguments.fill and arguments.fill.resolve(strict=True),
        folder=arguments.dir.resolve(),
        sizes=sizes,
        many_files=max(1000, arguments.many or (2000 if arguments.quick else 1_000_000)),
        rounds=arguments.rounds or rounds,
        peers=peers,
        workloads=[workload for workload in UNITS if workload in chosen],
        quick=arguments.quick,
        log_seconds=arguments.log_seconds or (3 if arguments.quick else 20),
    )


def machine(options: Options) -> str:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    filesystem = call("findmnt", "--noheadings", "--output=FSTYPE", "--target", options.folder).split()[-1]
    kernel = ".".join(platform.release().split(".")[:2])
    processor = model[1] if model else platform.machine()
    return f"{len(os.sched_getaffinity(0))} cores of {processor}, Linux {kernel}, {filesystem}"


def stolen_and_all_ticks() -> tuple[int, int]:
    """A virtual machine's host may give its processors to others, which slows user space most."""
    ticks = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[7], sum(ticks)


def run_part(name: str, options: Options, page: Path | None) -> None:
    part = PARTS[name]
    note(f"{part.title}:")
    before = stolen_and_all_ticks()
    report = part.run(options)
    stolen, elapsed = (now - then for now, then in zip(stolen_and_all_ticks(), before, strict=True))
    today = datetime.datetime.now(datetime.UTC).date()
    origin = f"Measured by `benches/compare/run {name}` on {today}: {machine(options)}."
    origin += f" The host withheld {stolen / max(1, elapsed):.0%} of the processor time."
    method = textwrap.fill(f"{report.method} {origin}", width=100, break_on_hyphens=False)
    text = "\n\n".join([*report.blocks, method])
    print(f"\n## {part.title}\n\n{text}\n", flush=True)
    if page:
        replace_section(page, name, part.title, text)
        for file, picture in report.pictures.items():
            page.with_name(file).write_text(picture, encoding="utf-8")


def main() -> int:
    arguments = parse_arguments()
    # Leaving by an exception unmounts and deletes what the running part has made.
    for ending in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, lambda number, _: sys.exit(128 + number))
    try:
        options = make_options(arguments)
    except (BenchError, OSError) as error:
        note(f"error: {error}")
        return 1
    failed = []
    for name in arguments.parts:
        try:
            run_part(name, options, arguments.page)
        except (BenchError, OSError, subprocess.CalledProcessError) as error:
            note(f"error: {name}: {error}")
            failed.append(name)
    if failed:
        note(f"These parts failed, and their sections are as they were: {', '.join(failed)}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
