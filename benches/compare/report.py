"""Markdown tables, verdicts, and the marked sections of the page that they go in."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from bench import BenchError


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


def verdict(shown: str, met: bool) -> str:
    return f"{shown} met" if met else f"{shown} **missed**"


# Ratios are rounded towards missing, so that a missed one never reads as equal to its target.
def at_least(ratio: float, target: float) -> str:
    return verdict(f"{math.floor(round(ratio * 100, 6)) / 100:.2f} ×", ratio >= target)


def at_most(ratio: float, target: float) -> str:
    return verdict(f"{math.ceil(round(ratio * 100, 6)) / 100:.2f} ×", ratio <= target)


def under(value: float, limit: float) -> str:
    return verdict(f"{value:,}" if isinstance(value, int) else figure(value), value < limit)


def table(header: list[str], rows: Iterable[Iterable[str | float]], labels: int = 1) -> str:
    """The first `labels` columns are set left, and the others right."""
    rule = ["---"] * labels + ["---:"] * (len(header) - labels)
    body = [[cell if isinstance(cell, str) else figure(cell) for cell in row] for row in rows]
    return "\n".join("| " + " | ".join(cells) + " |" for cells in [header, rule, *body])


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
