"""Draws the ratios of `table.py` as bars, each with a mark at its aim."""

from collections.abc import Iterator
from html import escape

LEFT, LONGEST, ROW, TOP = 300, 380, 20, 30


def shapes(rows: list[tuple[str, float, float]]) -> Iterator[str]:
    unit = LONGEST / max(1, *(max(ratio, aim) for _, ratio, aim in rows))
    even = f"{LEFT + unit:.1f}"
    yield f'<text x="{even}" y="{TOP - 12}" text-anchor="middle">equal to the other tool</text>'
    yield f'<path d="M{even} {TOP - 6} v{ROW * len(rows) + 6}" stroke="#afb8c1"/>'
    for number, (work, ratio, aim) in enumerate(rows):
        y = TOP + number * ROW
        yield f'<text x="{LEFT - 8}" y="{y + 14}" text-anchor="end">{escape(work)}</text>'
        yield f'<rect x="{LEFT}" y="{y + 4}" width="{ratio * unit:.1f}" height="12" fill="#1f6feb"/>'
        yield f'<path d="M{LEFT + aim * unit:.1f} {y + 1} v18" stroke="#1f2328" stroke-width="2"/>'
        yield f'<text x="{LEFT + LONGEST + 14}" y="{y + 14}">{ratio:.2f}</text>'


def draw(rows: list[tuple[str, float, float]]) -> str:
    """Each row has its work, its ratio and its aim."""
    size = f'width="{LEFT + LONGEST + 60}" height="{TOP + ROW * len(rows) + 12}"'
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" {size}>',
        '<rect width="100%" height="100%" fill="white"/>',
        '<g font-family="sans-serif" font-size="13" fill="#1f2328">',
        *shapes(rows),
        "</g></svg>\n",
    ]
    return "\n".join(lines)
