"""Run the Python blocks of the tutorials and the gallery, and rewrite what they print and draw.

What a block prints or warns goes in a `text` block below it. The figures that it leaves open go to the
files of the images that come next, in order. So to add a picture, write its `![caption](file)` there.
"""

import argparse
import contextlib
import io
import re
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

FOLDER = Path(__file__).resolve().parent
TUTORIALS = sorted(FOLDER.glob("*.md"))
GALLERY = FOLDER.parent / "gallery.md"  # it loads the fits that the tutorials save, so it runs last

BLOCK = re.compile(
    r"^```python\n(?P<code>(?s:.*?))^```\n"
    r"(?:\n```text\n(?P<output>(?s:.*?))^```\n)?"
    r"(?P<images>(?:\n!\[.*\]\(.+\)\n)*)",
    re.MULTILINE,
)
UNSEEN = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)  # by default
WIDTH, DPI = 100, 100


class Result(NamedTuple):
    printed: str
    warned: list[Warning | str]
    figures: list[Figure]

    @property
    def output(self) -> str:
        messages = dict.fromkeys(f"{type(own).__name__}: {own}" for own in self.warned)
        lines = [*(textwrap.fill(own, WIDTH) for own in messages), *self.printed.splitlines()]
        return "".join(line.rstrip() + "\n" for line in lines)


def run(code: str, names: dict[str, Any], page: Path) -> Result:
    """Run one block among the names that the page's earlier blocks made."""
    plt.close("all")
    with (
        warnings.catch_warnings(record=True, action="always") as raised,
        contextlib.redirect_stdout(io.StringIO()) as printed,
        pd.option_context("display.width", WIDTH, "display.max_columns", None),  # whatever the terminal
    ):
        exec(compile(code, str(page), "exec"), names)
    figures = [plt.figure(number) for number in plt.get_fignums()]
    plt.close("all")
    warned = [own.message for own in raised if not issubclass(own.category, UNSEEN)]
    return Result(printed.getvalue(), warned, figures)


def images(block: re.Match[str]) -> list[str]:
    return re.findall(r"\]\(([^()]+)\)$", block["images"], re.MULTILINE)


def render(page: Path) -> None:
    """Rewrite a page's output and images. Files that its code writes go to the working folder."""
    names: dict[str, Any] = {}

    def rewritten(block: re.Match[str]) -> str:
        result, files = run(block["code"], names, page), images(block)
        if len(result.figures) != len(files):
            counts = f"{len(result.figures)} figures and {len(files)} images"
            raise ValueError(f"{page} has {counts} for this block:\n{block['code']}")
        for figure, file in zip(result.figures, files, strict=True):
            _save(figure, page.parent / file)
        output = f"\n```text\n{result.output}```\n" if result.output else ""
        return f"```python\n{block['code']}```\n{output}{block['images']}"

    page.write_text(BLOCK.sub(rewritten, page.read_text("utf-8")), "utf-8")


def _save(figure: Figure, path: Path) -> None:
    """A palette of 256 colours takes about a third of the space."""
    figure.savefig(full := io.BytesIO(), format="png", dpi=DPI)
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.open(full).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=[*TUTORIALS, GALLERY], help="default: all")
    parser.add_argument("--folder", type=Path, help="where to run them, and keep the fits that they save")
    options = parser.parse_args()
    pages = [page.resolve() for page in options.pages]
    plt.switch_backend("Agg")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(options.folder or scratch):
        for page in pages:
            print(f"Running {page.name}", flush=True)
            render(page)


if __name__ == "__main__":
    main()
