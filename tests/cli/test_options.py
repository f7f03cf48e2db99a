"""What the commands do before there is anything to sample."""

import csv
import io
import subprocess
import sys

import pandas as pd
import pytest

import dppjax
from dppjax.cli import grouping, main, messages, tables
from dppjax.cli.model import build_model
from dppjax.cli.parser import build_parser
from dppjax.posterior.grouping.cut import Cut

FILMS = "Films\n\ntitle,gross,year,rating\nA,12.5,1990,7\nB,$56.7M,2013,\nC,3.25,2001,5\n"


@pytest.fixture(autouse=True)
def films(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "films.csv").write_text(FILMS)


def test_help_imports_nothing_slow():
    command = [sys.executable, "-X", "importtime", "-m", "dppjax", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--response" in done.stdout and "dppjax.cli" in imported
    assert not imported & {"numpy", "jax", "pandas"}


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "required: COMMAND"),
        ("fit films.csv", "required: --out"),
        ("fit absent.csv --out o", "Cannot read absent.csv"),
        ("fit films.csv --out o", "The columns of films.csv are: 'title', 'gross'"),
        ("fit films.csv --out o --response yaer", "Did you mean 'year'?"),
        (
            "fit films.csv --out o --response Gross",
            "column 'gross' must be numbers, but has the text '$56.7M' in row 5",
        ),
        (
            "fit films.csv --out o --response year,rating",
            "1 row (row 5) of 3: 1 in column 'rating'. Fill them in, or pass --missing drop",
        ),
        ("fit films.csv --out o --response year --covariates year", "both a response and a covariate"),
        ("fit films.csv --out o --response year --formula year~1", "Leave out --response"),
        ("fit films.csv --out o --formula year~open(title)", "not allowed"),
        ("fit films.csv --out o --response year --chains 0", "--chains: '0' is not a whole number"),
        ("fit films.csv --out o --response year --slopes", "--slopes needs covariates"),
        ("fit films.csv --out o --response year --window 5 -1e3", "low < high"),
        ("fit films.csv --out o --response year --window 0 1 --no-cache", "misses the range of year"),
        ("fit films.csv --out films.csv --response year", "is a file"),
        ("summary films.csv", "not a saved dppjax fit"),
        ("resume absent", "Cannot read absent"),
        ("predict absent films.csv --out films.csv", "add --overwrite"),
        ("predict absent films.csv --level 95", "not a probability"),
        ("prior --rho -1", "rho"),
        ("prior --alpha 0.1", "--alpha needs --locations whittle-matern or generalized-cauchy"),
        ("prior --locations whittle-matern", "needs --alpha"),
        ("prior --weights dirichlet-process", "Give --rows"),
    ],
)
def test_a_user_error_is_one_line_and_leaves_nothing(command, message, capsys, tmp_path):
    assert main(command.split()) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert err.startswith("dppjax: error: ") and message in err
    assert [path.name for path in tmp_path.iterdir()] == ["films.csv"]


def test_a_result_never_replaces_the_input(tmp_path, capsys):
    (tmp_path / "rows.csv").write_text(FILMS)
    assert main(["fit", "rows.csv", "--response", "year", "--out", ".", "--overwrite"]) == 2
    assert "is the input" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (
            "",
            {
                "weights": dppjax.Softmax(local=True),
                "slopes": dppjax.Slopes(),
                "locations": None,
                "factors": "auto",
            },
        ),
        (
            "--no-slopes --no-standardize",
            {"weights": dppjax.Softmax(local=True), "slopes": None, "standardize": False},
        ),
        ("--weights softmax", {"weights": dppjax.Softmax(), "slopes": dppjax.Slopes()}),
        ("--concentration 2", {"weights": dppjax.Dirichlet(2), "slopes": dppjax.Slopes()}),
        (
            "--rho-prior 2 3 --nu 1 5",
            {"locations": dppjax.PowerExponential(dppjax.ShiftedGamma(2, 3), [1, 5])},
        ),
        ("--locations generalized-cauchy --alpha 0.1", {"locations": dppjax.GeneralizedCauchy(0.1, 2)}),
        (
            "--weights dirichlet-process",
            {"locations": dppjax.IndependentNormal(), "weights": dppjax.DirichletProcess()},
        ),
        ("--window -1e3 1 --window 2 3", {"window": ((-1000, 1), (2, 3))}),
        (
            "--variance 3 4 --covariance diagonal",
            {"variance": dppjax.InverseGamma(3, 4), "covariance": "diagonal"},
        ),
    ],
)
def test_flags_build_the_model(flags, expected):
    model = build_model(build_parser().parse_args(f"fit f --out o {flags}".split()), has_covariates=True)
    assert {name: getattr(model, name) for name in expected} == expected


@pytest.mark.parametrize(
    ("flags", "mean"),
    [
        ("--locations independent --components 2 5", 3.5),
        ("--weights dirichlet-process --rows 3", 1 + 1 / 2 + 1 / 3),
        ("--rho 12", 12),
    ],
)
def test_prior_gives_the_known_mean(flags, mean, capsys):
    assert main(["prior", *flags.split()]) == 0
    assert f"has mean {mean:.2f}," in capsys.readouterr().out


def test_written_text_is_never_a_formula():
    texts = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", " =1"]
    frame = pd.DataFrame({"=name": [*texts, "a\r=1", "-1.5"], "value": -2.5})
    header, *rows = csv.reader(io.StringIO(tables.to_csv(frame), newline=""))
    assert header == ["'=name", "value"]
    assert rows == [[text, "-2.5"] for text in [*(f"'{text}" for text in texts), "a\r=1", "-1.5"]]


def test_advice_names_flags():
    advice = 'Try n_warmup=400, thin=4, or pass skip_rows=2, header=False or decimal=",".'
    assert (
        messages.translate(advice)
        == 'Try --warmup 400, --thin 4, or pass --skip-rows 2, --no-header or --decimal ",".'
    )


@pytest.mark.parametrize("prior", [[], ["--locations", "independent"]])
def test_one_number_of_components_holds_k_under_any_prior(prior):
    options = build_parser().parse_args(["fit", "films.csv", "--out", "o", "--components", "3", *prior])
    assert build_model(options, False).n_components == 3


def test_a_folder_remembers_a_sample_size_and_an_earlier_releases_number(tmp_path):
    grouping.remember(tmp_path, Cut(sample_size=200))
    assert grouping.remembered(tmp_path) == Cut(sample_size=200)
    (tmp_path / grouping.FILE).write_text('{"separation": 2.0, "groups": 3}')
    assert grouping.remembered(tmp_path) == Cut(n=3)
