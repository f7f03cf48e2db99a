"""An experiment's results, and their JSON, Markdown and PNG files."""

import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

Row = dict[str, Any]


@dataclass(frozen=True)
class Estimate:
    """A value with its standard error. `digits` only affects how it is printed."""

    value: float
    error: float | None = None
    digits: int = 2

    def __str__(self) -> str:
        value = f"{self.value:.{self.digits}f}"
        return value if self.error is None else f"{value} ± {self.error:.{self.digits}f}"


@dataclass
class Report:
    """`run` says how the results were made, and `tables` are lists of rows under their titles."""

    title: str
    run: dict[str, Any]
    tables: dict[str, list[Row]]
    figure: Figure | None = None
    notes: list[str] = field(default_factory=list)

    def markdown(self) -> str:
        run = ", ".join(f"{name} = {value}" for name, value in self.run.items())
        tables = [f"## {title}\n\n{markdown_table(rows)}" for title, rows in self.tables.items()]
        return "\n\n".join([f"# {self.title}", run, *self.notes, *tables]) + "\n"

    def write(self, folder: Path, name: str) -> None:
        record = _plain({"title": self.title, "run": self.run, "notes": self.notes, "tables": self.tables})
        text = json.dumps(record, indent=1, ensure_ascii=False, allow_nan=False)
        (folder / f"{name}.json").write_text(text + "\n", encoding="utf-8")
        (folder / f"{name}.md").write_text(self.markdown(), encoding="utf-8")
        if self.figure is not None:
            self.figure.savefig(folder / f"{name}.png", dpi=100)


def markdown_table(rows: list[Row]) -> str:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, ["---"] * len(columns), *([_cell(row.get(name)) for name in columns] for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return "–" if value is None else str(value)


def _plain(value: Any) -> Any:
    """JSON has no NaN, which a run too short for a statistic gives."""
    if isinstance(value, Estimate):
        value = {name: part for name, part in asdict(value).items() if name != "digits"}
    if isinstance(value, dict):
        return {name: _plain(part) for name, part in value.items()}
    if isinstance(value, list):
        return [_plain(part) for part in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
