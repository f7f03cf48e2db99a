"""Small tables of text, for a terminal and for a notebook."""

import html
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

MISSING = "-"
WIDTH = 100  # characters in a line of text
MOST_ROWS = 20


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


def fitted_table(
    index: str, columns: dict[str, list[str]], sizes: Any, source: str
) -> tuple[Table, list[str]]:
    """The largest rows and the first columns that fit a terminal, and a note if there are more."""
    shown = sorted(sorted(range(len(sizes)), key=lambda row: -sizes[row])[:MOST_ROWS])
    header = [index, *columns]
    rows = [[str(row), *(cells[row] for cells in columns.values())] for row in shown]
    width = len(header)
    while (table := Table(header[:width], [row[:width] for row in rows])).width > WIDTH - 2 and width > 4:
        width -= 1
    return table, [f"{source} has every {index} and column."] * (
        width < len(header) or len(shown) < len(sizes)
    )


class Section(NamedTuple):
    heading: str
    table: Table | None
    notes: Sequence[str]

    def text(self) -> str:
        margin = "  " * bool(self.heading)
        body = [self.table.text()] if self.table else []
        body += [textwrap.fill(note, WIDTH - len(margin), subsequent_indent=margin) for note in self.notes]
        return "\n".join(filter(None, [self.heading, *(textwrap.indent(part, margin) for part in body)]))

    def html(self) -> str:
        heading = f"<p><b>{escape(self.heading)}</b></p>" * bool(self.heading)
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return heading + (self.table.html() if self.table else "") + notes


class Shown:
    """A result that shows its sections, as text in a terminal and as HTML in a notebook."""

    def _sections(self) -> Sequence[Section]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(section.text() for section in self._sections())

    def _repr_html_(self) -> str:
        return f"<div>{''.join(section.html() for section in self._sections())}</div>"


def escape(text: str) -> str:
    """Text as HTML. A notebook would typeset what lies between two dollar signs of one element."""
    return html.escape(text).replace("$", "<span>$</span>")


def duration(seconds: float) -> str:
    for unit, length in (("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


def number(value: float, style: str = ".4g") -> str:
    return MISSING if math.isnan(value) else format(value, style)


def told_apart(one: float, other: float, decimals: int) -> tuple[str, str]:
    """Both with at least so many decimals, and with more if they would otherwise look equal."""
    while one != other and round(one, decimals) == round(other, decimals):
        decimals += 1
    return f"{one:,.{decimals}f}", f"{other:,.{decimals}f}"
