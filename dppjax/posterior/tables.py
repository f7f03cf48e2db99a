"""Small tables of text, for a terminal and for a notebook."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass

MISSING = "-"
WIDTH = 100  # characters in a line of text


@dataclass(frozen=True)
class Table:
    """Cells that are already text. The first column names the rows; the others are aligned as numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    @property
    def width(self) -> int:
        return max(map(len, self.text().splitlines()))

    def text(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
            for line in lines
        )

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            numbers = "".join(f'<{tag} style="text-align:right">{escape(cell)}</{tag}>' for cell in cells[1:])
            return f'<tr><th style="text-align:left">{escape(cells[0])}</th>{numbers}</tr>'

        body = "".join(row(cells, "td") for cells in self.rows)
        return f"<table><thead>{row(self.header, 'th')}</thead><tbody>{body}</tbody></table>"


def escape(text: str) -> str:
    """Text as HTML. A notebook would typeset what lies between two dollar signs of one element."""
    return html.escape(text).replace("$", "<span>$</span>")


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def number(value: float, style: str = ".4g") -> str:
    return MISSING if math.isnan(value) else format(value, style)
