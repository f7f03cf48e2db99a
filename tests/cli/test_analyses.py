"""Whole analyses from the command line: kinds of columns, subjects, and the tables that reviewers ask for."""

import numpy as np
import pandas as pd
import pytest

from dppjax.cli import main

pytestmark = pytest.mark.slow
SHORT = "--chains", 4, "--warmup", 150, "--draws", 50, "--quiet"


def run(*arguments):
    return main(list(map(str, arguments)))


def test_counts_and_survey_weights_then_outcomes_odds_and_a_table_over_k(tmp_path):
    generator, truth = np.random.default_rng(0), 1 * (np.arange(150) % 3 == 0)
    frame = pd.DataFrame({"score": generator.normal(8 * truth), "years": generator.uniform(1, 3, 150)})
    frame["visits"], frame["weight"] = generator.poisson(frame["years"] * (1 + 9 * truth)), 1 + truth
    frame["pay"], frame["age"] = generator.normal(10 + 5 * truth), generator.normal(truth)
    frame.to_csv(source := tmp_path / "people.csv", index=False)
    stated = "--kinds", "visits=count", "--exposure", "years", "--survey-weights", "weight"
    assert run("fit", source, "--response", "score", "visits", *stated, "--out", tmp_path, *SHORT) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "groups.csv")["share"], 0.5, atol=0.05)

    assert run("relate", tmp_path, source, "--outcomes", "pay", "--predictors", "age") == 0
    means = pd.read_csv(tmp_path / "outcomes.csv")["estimate"][:2]
    np.testing.assert_allclose(sorted(means), frame.groupby(truth)["pay"].mean(), atol=0.1)
    assert abs(np.log(pd.read_csv(tmp_path / "odds_ratios.csv")["odds ratio"].item())) > 0.5

    frame.loc[0, "score"] = -30
    frame.to_csv(source, index=False)
    assert run("predict", tmp_path, source, "--out", tmp_path / "new.csv") == 0
    new = pd.read_csv(tmp_path / "new.csv")
    assert new["share_less_likely"].idxmin() == 0 and new["most_unusual"][0] == "score"

    assert run("compare", tmp_path, "--up-to", 2, "--quiet") == 0
    assert pd.read_csv(tmp_path / "comparison.csv").iloc[0, 0] == "K=2"


def test_subjects(tmp_path):
    generator, owner, time = np.random.default_rng(0), np.arange(160) // 4, np.arange(160) % 4
    y = generator.normal(generator.normal(size=40)[owner] + 4 * time * (owner % 2), 0.4)
    pd.DataFrame({"id": owner, "t": time, "y": y}).to_csv(source := tmp_path / "visits.csv", index=False)
    stated = "--response", "y", "--covariates", "t", "--subject", "id", "--random"
    assert run("fit", source, *stated, "--out", tmp_path, *SHORT) == 0
    groups = pd.read_csv(tmp_path / "subjects.csv")["group"]
    np.testing.assert_array_equal(groups != groups[0], np.arange(40) % 2)
    assert run("predict", tmp_path, source, "--out", tmp_path / "new.csv") == 0
    np.testing.assert_array_equal(pd.read_csv(tmp_path / "new.csv")["group"], groups[owner])
