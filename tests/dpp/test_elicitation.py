"""The prior whose K has a stated mean and standard deviation, in Python and at the command line."""

import re

import numpy as np
import pytest

from dppjax.cli import main
from dppjax.dpp import PowerExponential, ShiftedGamma
from dppjax.errors import InputError


def moments(law):
    counts = np.arange(len(law))
    return law @ counts, np.sqrt(law @ (counts - law @ counts) ** 2)


@pytest.mark.parametrize("nonempty", [True, False])
@pytest.mark.parametrize(
    ("mean", "sd", "options"),
    [
        (2, 1.5, {}),
        (5, 8, {}),
        (5, 1.8, {}),
        (5, 1.5, {}),
        (5, 0.2, {}),
        (4, 1, {"d": 2}),
        (30, 10, {"d": 2}),
        (5, 3, {"d": 10}),
        (5, 1.7, {"s": 0.5}),
        (5, 1.3, {"nu": 2}),
        (6, 3, {"nu": (1.0, 2.0, 10.0), "s": 0.7}),
        (60, 10, {"n_frequencies": 300}),
    ],
)
def test_the_law_of_k_has_the_stated_moments(mean, sd, options, nonempty):
    prior = PowerExponential.from_moments(mean, sd, nonempty=nonempty, **options)
    assert moments(prior.prior_k(options.get("d", 1), nonempty)) == pytest.approx((mean, sd), rel=1e-6)
    assert all(getattr(prior, name) == value for name, value in options.items() if name != "d")


@pytest.mark.parametrize("sd", [1, 3])
def test_simulated_counts_have_them_too(sd):
    prior = PowerExponential.from_moments(5, sd)
    offsets = np.array([len(prior.simulate(seed)) - 5 for seed in range(1500)])
    for values in (offsets, offsets**2 - sd**2):
        assert abs(values.mean()) < 4 * values.std() / np.sqrt(len(values))


def test_it_changes_no_more_than_it_must():
    plain = PowerExponential.from_moments(5)
    assert (plain.rho, plain.nu, plain.s) == (pytest.approx(PowerExponential.rho_for(5)), 2, None)
    natural = moments(plain.prior_k())[1]
    assert PowerExponential.from_moments(5, natural) == plain
    wider, narrower = (PowerExponential.from_moments(5, natural * factor) for factor in (1.0002, 0.9998))
    assert isinstance(wider.rho, ShiftedGamma) and (wider.nu, wider.s) == (2, None)
    assert narrower.nu == 2 and 0.5 < narrower.s < 0.501


@pytest.mark.parametrize(("mean", "sd", "d"), [(4, 0.1, 1), (3, 1, 2), (5, 1, 10), (2, 3, 1), (1.5, 2, 1)])
def test_the_limit_that_an_error_names_can_be_had(mean, sd, d):
    with pytest.raises(InputError, match=r"the sd of K (must be at least|can be at most)") as raised:
        PowerExponential.from_moments(mean, sd, d=d)
    limit = float(re.search(r"at \w+ (\d+\.?\d*)", str(raised.value))[1])
    found = PowerExponential.from_moments(mean, limit, d=d)
    assert moments(found.prior_k(d)) == pytest.approx((mean, limit), rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((1, 1), "must be above 1"), ((60, 5), "`n_frequencies`"), ((5, 0), "sd_k is 0"), (("5",), "mean_k is")],
)
def test_errors_name_the_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        PowerExponential.from_moments(*arguments)


@pytest.mark.parametrize(
    ("sd", "shared", "stated"),
    [(3, "", ""), (1, "", ""), (1.5, "--dimensions 2", ""), (3, "", "--nu 1 5 --s 0.6")],
)
def test_the_command_prints_options_that_give_the_same_prior(sd, shared, stated, capsys):
    assert main(f"prior --mean 5 --sd {sd} {shared} {stated}".split()) == 0
    *_, summary, advice = capsys.readouterr().out.splitlines()
    assert f"has mean 5.00, sd {sd:.2f} " in summary and stated in advice
    assert main(f"prior {advice.partition(': ')[2]} {shared}".split()) == 0
    assert capsys.readouterr().out.splitlines()[-1] == summary


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--sd 2", "--sd needs --mean"),
        ("--mean 4 --rho 3", "Leave out --rho"),
        ("--mean 4 --locations independent", "Leave out --locations"),
        ("--mean 4 --weights dirichlet-process --rows 9", "finds a power-exponential prior"),
        ("--mean 4 --sd 0.1", "must be at least"),
        ("--mean nan", "is nan"),
        ("--s 0.7 --locations independent", "--s needs --locations power-exponential"),
    ],
)
def test_the_command_names_faults(flags, message, capsys):
    assert main(["prior", *flags.split()]) == 2
    assert message in capsys.readouterr().err
