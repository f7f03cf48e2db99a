"""Run the Python blocks of each page in order, in an empty folder. A comment must name each warning."""

import inspect
import re
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import dppjax

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These compile models of their own.
SLOW = {
    "covariates.md",
    "multivariate.md",
    "scaling.md",
    "priors.md",
    "api.md",
    "real-tables.md",
    "measurements.md",
    "wide-tables.md",
}

UNSEEN = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)  # by default


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture(scope="module")
def fit():
    """That of the first example."""
    return dppjax.run_chains(jax.random.key(0), dppjax.load_galaxy(), progress=False)


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.name, marks=[pytest.mark.slow] * (p.name in SLOW)) for p in PAGES if blocks(p)],
)
def test_snippets_run(page, fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {} if page.name == "README.md" else {"jax": jax, "np": np, "dppjax": dppjax, "fit": fit}
    for block in blocks(page):
        with warnings.catch_warnings(record=True, action="always") as raised:
            exec(compile(block, str(page), "exec"), names)
        seen = {
            own.category.__name__: str(own.message) for own in raised if not issubclass(own.category, UNSEEN)
        }
        assert set(seen) <= set(re.findall(r"#.*\b(\w+Warning)\b", block)), f"{seen} in:\n{block}"
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    public = dppjax.__all__ + [name for name in vars(dppjax.Fit) if not name.startswith("_")]
    assert [name for name in public if not re.search(rf"`{name}\b", text)] == []


def test_a_fits_methods_describe_every_argument():
    lacking = []
    for name, method in vars(dppjax.Fit).items():
        if inspect.isfunction(method) and method.__module__ == "dppjax.fit" and not name.startswith("_"):
            described = re.findall(r"^    ([\w, ]+): ", inspect.getdoc(method), re.MULTILINE)
            arguments = set(inspect.signature(method).parameters) - {"self"}
            lacking += [(name, own) for own in arguments - set(", ".join(described).split(", "))]
    assert lacking == []
