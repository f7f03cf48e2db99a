"""Settings for `make docs`. The pages are plain Markdown, and link to each other as files."""

import re
from pathlib import Path
from typing import Any

import dppjax

project, release, author = "dppjax", dppjax.__version__, "The dppjax developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_member_order, add_module_names = "bysource", False
autodoc_typehints = "none"  # the docstrings give the shapes in words
napoleon_use_ivar = True
default_role, smartquotes = "code", False  # quotes in a docstring are Python's
html_theme, html_title, html_show_copyright = "furo", "dppjax", False
# Summaries are 100 characters wide, and should show without scrolling.
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}


def setup(app: Any) -> None:
    app.connect("source-read", _begin_with_the_readme)


def _begin_with_the_readme(app: Any, name: str, source: list[str]) -> None:
    """Its links start one folder above the pages'."""
    if name == "index":
        readme = (Path(app.srcdir).parent / "README.md").read_text()
        moved = re.sub(r"\]\((?!https?:|#)", "](../", readme).replace("](../docs/", "](")
        source[0] = moved + source[0][source[0].index("\n```{toctree}") :]
