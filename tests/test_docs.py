"""Run the Python blocks of each page in order, in an empty folder. A comment must name each warning.

The tutorials and the gallery show their output, so there the output must name it.
"""

import contextlib
import doctest
import functools
import importlib
import inspect
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from PIL import Image
from sklearn.metrics import adjusted_rand_score

import dppjax
from docs.tutorials import render

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
RENDERED = {page.stem: page for page in [*render.TUTORIALS, render.GALLERY]}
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
    "kinds.md",
    "subjects.md",
    "reporting.md",
}


def blocks(page):
    return list(render.BLOCK.finditer(page.read_text("utf-8")))


def warned(result):
    return {type(own).__name__: str(own) for own in result.warned}


@pytest.fixture(scope="module")
def fit():
    """That of the first example."""
    return dppjax.run_chains(jax.random.key(0), dppjax.load_galaxy(), progress=False)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW))
        for page in PAGES
        if blocks(page) and page not in RENDERED.values()
    ],
)
def test_snippets_run(page, fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {} if page.name == "README.md" else {"jax": jax, "np": np, "dppjax": dppjax, "fit": fit}
    for block in blocks(page):
        seen = warned(render.run(block["code"], names, page))
        assert set(seen) <= set(re.findall(r"#.*\b(\w+Warning)\b", block["code"])), f"{seen} in:\n{block[0]}"


@pytest.fixture(scope="module")
def names_of(tmp_path_factory):
    """Runs a rendered page once. Digits differ between processors, so only the kinds of output must match."""
    folder = tmp_path_factory.mktemp("tutorials")

    @functools.cache
    def run(name):
        page, names = RENDERED[name], {}
        shown = set(re.findall(r"^(\w+Warning): ", page.read_text("utf-8"), re.MULTILINE))
        for block in blocks(page):
            with contextlib.chdir(folder):
                result = render.run(block["code"], names, page)
            assert set(warned(result)) <= shown, f"{warned(result)} in:\n{block[0]}"
            assert bool(result.printed) == bool(block["output"]), f"Run `make tutorials` for:\n{block[0]}"
            assert len(result.figures) == len(render.images(block)), block[0]
            for figure in result.figures:
                figure.draw_without_rendering()
        return names

    return run


@pytest.mark.slow
def test_the_penguins_are_three_species_under_both_priors(names_of):
    names = names_of("populations")
    assert names["groups"].posterior[3] > 0.8
    assert adjusted_rand_score(names["penguins"]["species"], names["groups"].labels) > 0.9
    assert names["comparison"].table["agreement"].min() > 0.95
    assert names["other"].n_clusters.mean() > names["fit"].n_clusters.mean()


@pytest.mark.slow
def test_the_subtypes_differ_in_survival(names_of):
    outcome, groups = (names_of("subtypes")[name] for name in ("outcome", "groups"))
    assert (
        (groups.table["size"] / 418).between(groups.table["share lower"], groups.table["share upper"]).all()
    )
    assert outcome.table["lower"]["1 - 0"] > 0.1


@pytest.mark.slow
def test_each_chick_has_one_group(names_of):
    names = names_of("trajectories")
    assert (
        names["chicks"].assign(group=names["groups"].labels).groupby("Chick")["group"].nunique() == 1
    ).all()
    assert names["fit"].groups().converged


@pytest.mark.slow
def test_the_genes_divide_the_tissues(names_of):
    names = names_of("wide")
    assert len(names["groups"].table) > 7
    assert adjusted_rand_score(names["samples"]["y"], names["seven"].labels) > 0.7


@pytest.mark.slow
def test_the_gallery_runs_after_the_tutorials(names_of):
    for name in RENDERED:
        names_of(name)


def test_the_gallery_has_every_plot():
    code = "".join(block["code"] for block in blocks(render.GALLERY))
    assert [name for name in vars(dppjax.Fit) if name.startswith("plot") and f".{name}(" not in code] == []


def test_every_picture_is_shown_and_small():
    links = [(page, link) for page in PAGES for link in re.findall(r"\(([^()]+\.png)\)", page.read_text())]
    files = set((ROOT / "docs" / "images").rglob("*.png"))
    assert files == {(page.parent / link).resolve() for page, link in links}
    assert [file.name for file in files if file.stat().st_size > 100_000] == []


DRAWING = "```python\nimport matplotlib.pyplot as plt\nplt.figure(figsize=(2, 1))\n```\n"


def test_rendering_rewrites_only_the_output_and_the_pictures(tmp_path):
    def text(*outputs):
        codes = ["import warnings\nx = 6", "print(x * 7)", "warnings.warn('odd')\nprint(x)"]
        parts = [
            f"```python\n{code}\n```\n" + f"\n```text\n{output}\n```\n" * bool(output)
            for code, output in zip(codes, outputs, strict=True)
        ]
        return "\nWords.\n\n".join(
            [*parts, DRAWING + "\n![A (blank) one](new/a.png)\n", "```text\nkept\n```\n"]
        )

    (page := tmp_path / "page.md").write_text(text("stale", "", "stale"))
    for _ in range(2):
        render.render(page)
        assert page.read_text() == text("", "42", "UserWarning: odd\n6")
    with Image.open(tmp_path / "new" / "a.png") as image:
        assert image.size == (2 * render.DPI, render.DPI)


def test_rendering_refuses_a_figure_with_no_place(tmp_path):
    (page := tmp_path / "page.md").write_text(DRAWING)
    with pytest.raises(ValueError, match="1 figures and 0 images"):
        render.render(page)
    assert page.read_text() == DRAWING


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


@pytest.mark.parametrize("name", ["api", "data.data", "dpp.power_exponential", "dpp.spectral"])
def test_the_docstrings_examples_run(name):
    """An example that shows no output is only run."""
    module = importlib.import_module(f"dppjax.{name}")
    for test in doctest.DocTestFinder().find(module, extraglobs={"dppjax": dppjax, "jax": jax, "np": np}):
        for example in test.examples:
            example.options[doctest.ELLIPSIS], example.want = True, example.want or "..."
        assert not doctest.DocTestRunner().run(test).failed, test.name
