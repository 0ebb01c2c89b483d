"""The eight workloads on our pools and on the filesystems that people would use instead."""

from contextlib import ExitStack

import filesystems
from bench import Options, Samples
from chart import bar_chart
from filesystems import CAUCHY, PEERS, REED_SOLOMON, SHAPES, Filesystem, Shape
from report import Report, at_least, judge, table
from workloads import (
    Workload,
    append_fsync,
    label,
    rand_read,
    rand_write,
    seq_read,
    seq_write,
    small_create,
    small_read,
    stat_walk,
)

# The workload, the least ratio, the peer that it is taken against, and the pools that it is asked of.
TARGETS: list[tuple[Workload, float, str, list[Shape]]] = [
    (seq_write, 0.85, "btrfs", SHAPES),
    (seq_write, 2, "gluster", SHAPES),
    (seq_read, 1.2, "btrfs", SHAPES),
    (seq_read, 1.2, "mergerfs", SHAPES),
    (rand_read, 0.8, "btrfs", SHAPES),
    (rand_write, 1, "mergerfs", SHAPES),
    (append_fsync, 1.2, "btrfs", [REED_SOLOMON]),
    (append_fsync, 1, "gluster", [CAUCHY]),
    (small_create, 1.2, "mergerfs", SHAPES),
    (small_read, 1.5, "mergerfs", SHAPES),
    (stat_walk, 1, "btrfs", SHAPES),
]


def measure(options: Options, contenders: list[Filesystem]) -> Samples:
    """They take turns within each round, so that a drift of the machine falls on all alike."""
    samples = Samples()
    for _ in range(options.rounds):
        for contender in contenders:
            for workload in options.workloads:
                samples.add(label(workload), contender.name, contender.run(workload, options.sizes))
            contender.clear()
    return samples


def judge_targets(samples: Samples) -> None:
    for workload, least, peer, shapes in TARGETS:
        what = label(workload)
        for shape in shapes if (what, PEERS[peer]) in samples else []:
            judged = at_least(samples[what, shape.name] / samples[what, PEERS[peer]], least)
            judge(f"{workload.__name__}, {shape.name} to {PEERS[peer]}", judged)


def against_peers(options: Options) -> Report:
    with ExitStack() as stack:
        contenders: list[Filesystem] = [
            stack.enter_context(filesystems.pool(options, shape)) for shape in SHAPES
        ]
        contenders += stack.enter_context(filesystems.peers(options))
        contenders.append(stack.enter_context(filesystems.plain(options)))
        samples = measure(options, contenders)
    judge_targets(samples)
    names = [contender.name for contender in contenders]
    rates = {what: {name: samples[what, name] for name in names} for what in map(label, options.workloads)}
    return Report(
        f"A file of {options.sizes.mib:,} MiB and {options.sizes.files:,} small files, all on one drive, "
        f"with default options; medians of {options.rounds}. Every write workload ends in fsync. Before each "
        "cold one the page cache is dropped and our pools are remounted. mergerfs and the plain directory "
        "have no redundancy; the others store 1.5 times the data.",
        [
            "![The rates of the table below, as bars](performance.svg)",
            table(["Workload", *names], [[what, *row.values()] for what, row in rates.items()]),
        ],
        {"performance.svg": bar_chart(rates, {shape.name for shape in SHAPES})},
    )
