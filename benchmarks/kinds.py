"""Default fits of counts, mixed tables and many items."""

import numpy as np

import dppjax
from benchmarks.job import Figures, Job, Unavailable
from benchmarks.labelled import score, to_groups
from benchmarks.measure import timed_fit
from benchmarks.peers import has_package, in_r

N_FOLDS = 5
_POISSON_MIXTURE = """
library(flexmix)
fits <- stepFlexmix({formula}, data = train, k = 1:4, nrep = 5, verbose = FALSE,
                    model = FLXMRglm(family = "poisson"), concomitant = {weights})
best <- getModel(fits, "BIC")
result <- log(rowSums(posterior(best, test, unscaled = TRUE)))
"""


def patents(job: Job) -> Figures:
    model = dppjax.Model(slopes=dppjax.Slopes(columns="lgRD"), weights=dppjax.Softmax(columns="RDS"))
    return _against_flexmix(job, "Patents", "lgRD + RDS", model, "Patents ~ lgRD", "FLXPmultinom(~RDS)")


def biochemists(job: Job) -> Figures:
    terms, model = "fem + mar + kid5 + phd + ment", dppjax.Model(slopes=dppjax.Slopes())
    return _against_flexmix(job, "art", terms, model, f"art ~ {terms}", "FLXPconstant()")


def _against_flexmix(
    job: Job, count: str, terms: str, model: "dppjax.Model", formula: str, weights: str
) -> Figures:
    """Both sides have the same covariates in the means and in the weights."""
    if not has_package("flexmix"):
        raise Unavailable("it needs R with flexmix")
    table, ours, theirs = dppjax.read_table(job.path), [], []
    folds = np.random.default_rng(0).permutation(len(table)) % N_FOLDS
    for fold in range(1 if job.quick else N_FOLDS):
        train, test = table[folds != fold], table[folds == fold]
        fit, _ = timed_fit(
            0, dppjax.Data.from_formula(f"count({count}) ~ {terms}", train), model=model, **job.lengths()
        )
        ours += [*fit.log_predictive_density(test, test)]
        theirs += [*in_r(_POISSON_MIXTURE.format(formula=formula, weights=weights), train, test)]
    gains = np.subtract(ours, theirs)
    return {
        "gain": gains.mean(),
        "gain_error": gains.std() / np.sqrt(len(gains)),
        "log_density": np.mean(ours),
    }


def count_groups(job: Job) -> Figures:
    """Three negative binomial groups in 5 columns. Half of 1,200 rows are held out."""
    generator = np.random.default_rng(0)
    truth, means = generator.choice(3, 1200, p=[0.5, 0.3, 0.2]), np.exp(generator.uniform(1, 4.5, (3, 5)))
    y = generator.negative_binomial(5, 5 / (5 + means[truth]))
    fit, figures = to_groups(job, dppjax.Data(y[:600], kinds="count"), 1 + truth[:600])
    ends, drawn = fit.predict_quantiles(probabilities=(0.05, 0.95)), fit.predict_draws(0)
    return figures | {
        "coverage": ((ends[0] <= y[600:]) & (y[600:] <= ends[1])).mean(),
        "impossible": sum(int(((own < 0) | (own % 1 > 0)).sum()) for own in (ends, drawn)),
    }


def prostate(job: Job) -> Figures:
    table, categories = dppjax.read_table(job.path), ["cv_history", "ecg", "bone_metastases", "performance"]
    data = dppjax.Data(table.iloc[:, :-1], categorical=categories)
    return to_groups(job, data, table["label"].to_numpy(), compiled=False)[1]


def oaks(job: Job) -> Figures:
    """Bacteria and fungi were sequenced apart, so each has a depth of its own."""
    table = dppjax.read_table(job.path)
    y, truth = table.iloc[:, :-1], table["label"].to_numpy()
    is_bacterium = y.columns.str.startswith("b_")
    depths = {
        name: y.loc[:, is_bacterium == own].sum(axis=1) for name, own in zip(y, is_bacterium, strict=True)
    }
    figures = to_groups(job, dppjax.Data(y, kinds="count", exposure=depths), truth, compiled=False)[1]
    of_logs = timed_fit(0, dppjax.Data(np.log1p(y), kinds="real"), **job.lengths())[0].groups()
    return figures | {"log_counts": score(of_logs.labels, truth)}


def items(job: Job) -> Figures:
    """Four classes of 1,000 rows, which differ in a tenth of 500 yes-or-no items, and then in half."""
    generator, found = np.random.default_rng(0), []
    truth, chances = generator.integers(4, size=1000), np.tile(generator.uniform(0.2, 0.8, 500), (4, 1))
    for n_telling in 50, 250:
        chances[:, :n_telling] = generator.uniform(0.1, 0.9, (4, n_telling))
        found.append(to_groups(job, 1 * (generator.random((1000, 500)) < chances[truth]), 1 + truth)[1])
    return found[0] | {"with_half": found[1]}
