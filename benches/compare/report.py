"""Markdown tables, verdicts, and the marked sections of the page that they go in."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from bench import BenchError, note


@dataclass(frozen=True)
class Report:
    """One part's section."""

    method: str
    blocks: list[str]
    # Files to put beside the page, by name.
    pictures: dict[str, str] = field(default_factory=dict)


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 10 else f"{value:.2f}"


def ratio(value: float) -> str:
    return f"{value:.2f} ×"


@dataclass(frozen=True)
class Judged:
    """A figure that has a target. The page shows the figure, and the terminal the verdict too."""

    shown: str
    target: str
    is_met: bool


Cell = str | float | Judged


# Ratios are rounded towards missing, so that a missed one never reads as equal to its target.
def at_least(value: float, target: float) -> Judged:
    return Judged(ratio(math.floor(round(value * 100, 6)) / 100), f"at least {target} ×", value >= target)


def at_most(value: float, target: float) -> Judged:
    return Judged(ratio(math.ceil(round(value * 100, 6)) / 100), f"at most {target} ×", value <= target)


def under(value: float, limit: float) -> Judged:
    return Judged(f"{value:,}" if isinstance(value, int) else figure(value), f"under {limit}", value < limit)


def text_of(cell: Cell) -> str:
    return cell if isinstance(cell, str) else cell.shown if isinstance(cell, Judged) else figure(cell)


def judge(what: str, cell: Cell) -> None:
    if isinstance(cell, Judged):
        note(f"  {'met' if cell.is_met else 'MISSED'}: {what}: {cell.shown}, for a target of {cell.target}")


def table(header: list[str], rows: Iterable[Iterable[Cell]], labels: int = 1) -> str:
    """The first `labels` columns are set left, and the others right."""
    lines = [header, ["---"] * labels + ["---:"] * (len(header) - labels)]
    for cells in map(list, rows):
        lines.append([text_of(cell) for cell in cells])
        for column, cell in zip(header, cells, strict=True):
            judge(", ".join([*lines[-1][:labels], column]), cell)
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def replace_section(page: Path, part: str, title: str, text: str) -> None:
    """Rewrites what is between the part's markers, which are first appended if they are absent."""
    begin, end = f"<!-- begin {part} -->", f"<!-- end {part} -->"
    old = page.read_text(encoding="utf-8") if page.exists() else "# Performance\n"
    if begin not in old and end not in old:
        old += f"\n## {title}\n\n{begin}\n{end}\n"
    before, _, rest = old.partition(begin)
    _, found, after = rest.partition(end)
    if not found:
        raise BenchError(f"{page} needs {begin} and then {end}; restore the missing one")
    page.write_text(f"{before}{begin}\n\n{text}\n\n{end}{after}", encoding="utf-8")
