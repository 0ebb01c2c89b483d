"""Bar charts as SVG: one panel for each workload, each on its own scale."""

from html import escape

from report import figure

COLUMNS = 2
PANEL_WIDTH = 430
LABEL_WIDTH = 140
BAR_WIDTH = 220
ROW_HEIGHT = 19
MARGIN = 14
HIGHLIGHT = "#1f6feb"
OTHER = "#a8b1bb"


def text(x: float, y: float, content: str, attributes: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {attributes}>{escape(content)}</text>'


def panel(title: str, bars: dict[str, float], highlighted: set[str]) -> list[str]:
    shapes = [text(0, 12, title, 'font-weight="bold"')]
    longest = max(bars.values())
    for row, (name, value) in enumerate(bars.items(), start=1):
        top, width = row * ROW_HEIGHT + 2, max(1, BAR_WIDTH * value / longest)
        colour = HIGHLIGHT if name in highlighted else OTHER
        shapes += [
            text(LABEL_WIDTH - 6, top + 11, name, 'text-anchor="end"'),
            f'<rect x="{LABEL_WIDTH}" y="{top}" width="{width:.1f}" height="14" fill="{colour}"/>',
            text(LABEL_WIDTH + width + 5, top + 11, figure(value)),
        ]
    return shapes


def bar_chart(panels: dict[str, dict[str, float]], highlighted: set[str]) -> str:
    panel_height = (max(map(len, panels.values())) + 2) * ROW_HEIGHT
    width = COLUMNS * PANEL_WIDTH + 2 * MARGIN
    height = -(-len(panels) // COLUMNS) * panel_height + MARGIN
    style = 'font-family="sans-serif" font-size="12" fill="#1f2328"'
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" {style}>',
        "<title>The rate of each filesystem on each workload. Longer is faster.</title>",
        '<rect width="100%" height="100%" fill="white"/>',
    ]
    for index, (title, bars) in enumerate(panels.items()):
        row, column = divmod(index, COLUMNS)
        place = f"translate({MARGIN + column * PANEL_WIDTH} {MARGIN + row * panel_height})"
        lines += [f'<g transform="{place}">', *panel(title, bars, highlighted), "</g>"]
    return "\n".join([*lines, "</svg>\n"])
