"""The list of cases, with the targets that each is held to. The targets are for two cores."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

from benchmarks.job import Figures, Job, run_fresh
from benchmarks.labelled import over_tables, table_paths


@dataclass(frozen=True)
class Case:
    about: str
    function: str  # within this package
    file: str | None = None
    at_least: dict[str, float] = field(default_factory=dict)
    at_most: dict[str, float] = field(default_factory=dict)
    run: Callable[[Job], Figures] = run_fresh

    def targets(self, figures: Figures) -> Figures:
        """The verdict on each figure that has a target and was measured."""
        found, bounds = {}, {"at least": self.at_least, "at most": self.at_most}
        for name in (name for name in self.at_least | self.at_most if name in figures):
            target = " and ".join(f"{words} {own[name]:g}" for words, own in bounds.items() if name in own)
            is_met = self.at_least.get(name, -math.inf) <= figures[name] <= self.at_most.get(name, math.inf)
            found[name] = {"target": target, "met": is_met}
        return found


def _on_one_core_and_two(job: Job) -> Figures:
    """Two separate processes at once show how much the cores slow each other, whatever the code does."""
    two, one = (run_fresh(replace(job, cores=cores)) for cores in ([0, 1], [0]))
    with ThreadPoolExecutor(2) as pool:
        apart = list(pool.map(run_fresh, [replace(job, cores=[core]) for core in (0, 1)]))
    return {
        "speedup": one["seconds"] / two["seconds"],
        "speedup_of_two_processes": sum(one["seconds"] / run["seconds"] for run in apart),
        "one_core": one,
        "two_cores": two,
    }


def _at_each_size(job: Job) -> Figures:
    runs = [run_fresh(replace(job, n=n)) for n in ((80, 1000) if job.quick else (1000, 10_000, 100_000))]
    small, large = runs[-2:]  # the fixed cost of a sweep would flatter the first size
    slowdown = large["seconds_per_sweep"] / small["seconds_per_sweep"]
    return {
        "exponent_of_n": math.log(slowdown, large["n"] / small["n"]),
        "peak_memory_gb": max(run["peak_memory_gb"] for run in runs),
        "sizes": runs,
    }


def _at_each_width(job: Job) -> Figures:
    narrow, wide = (run_fresh(replace(job, n=d)) for d in ((60, 600) if job.quick else (2000, 20_000)))
    return {
        "time_ratio": wide["seconds"] / narrow["seconds"],
        "memory_ratio": wide["peak_memory_gb"] / narrow["peak_memory_gb"],
        "sizes": [narrow, wide],
    }


def _on_each_table(job: Job) -> Figures:
    """A process for each, so that its peak memory is that table's own."""
    found = {name: run_fresh(replace(job, path=path)) for name, path in table_paths(job).items()}
    return over_tables(found) | {"peak_memory_gb": max(run["peak_memory_gb"] for run in found.values())}


_AGREE_IN_TWO_MINUTES = {"cold_seconds": 120, "rhat_k": 1.1}

CASES = {
    "efficiency": Case(
        "effective draws per CPU-second on the galaxy data, against other samplers",
        "galaxy:efficiency",
        at_least={"k_over_single_chain": 3, "k_over_outside": 6},
    ),
    "default": Case(
        "the default galaxy call from a cold start, and a second call",
        "galaxy:default_call",
        at_most={"cold_seconds": 20, "second_seconds": 5, "second_compilations": 0, "largest_error": 0.012},
    ),
    "store": Case(
        "a new process on the galaxy data, with the store empty and filled",
        "panel:galaxy",
        at_most={"empty_share": 0.5},
    ),
    "panel": Case(
        "the same on labelled tables, beside scikit-learn and mclust (needs --panel)",
        "panel:times",
        at_least={
            "newer_empty_rand_index": 0.7,
            "newer_empty_told_rand_index": 0.77,
            "older_empty_rand_index": 0.9,
            "settled": 26,
            "least_agreement": 0.9,
        },
        at_most={"newer_filled_share": 0.25, "filled_share": 2, "longest_seconds": 30},
    ),
    "next-tables": Case(
        "those tables one after another, with one store (needs --panel)",
        "panel:in_turn",
        at_most={"empty_over_earlier": 0.4, "filled_over_mclust": 1.5, "programs": 14},
    ),
    "new-rows": Case(
        "the predict command, for a fit with floors",
        "panel:new_rows",
        "credit_cards.csv",
        at_most={"process_seconds": 3},
    ),
    "liver": Case(
        "the same on a trial's table, with blanks and categories",
        "panel:liver",
        "liver.csv",
        at_most={"filled_seconds": 30},
    ),
    "melbourne": Case(
        "the same on each day's temperature, given the day before's",
        "panel:melbourne",
        "melbourne.csv",
        at_most={"filled_seconds": 30},
    ),
    "modes": Case(
        "20 to 40 groups on a line or a grid, and 3 among columns of noise",
        "groups:modes",
        at_most={"wrong_counts": 0, "failed_verdicts": 0},
    ),
    "errors": Case(
        "reported Monte Carlo errors over the spread of 50 keys",
        "errors:spreads",
        at_least={"least": 0.75},
        at_most={"greatest": 1.25},
    ),
    "many-rows": Case("the groups of 100,000 rows", "groups:many_rows", at_most={"seconds": 3}),
    "shapes": Case(
        "one skewed, heavy or flat group; rare and crossing groups",
        "groups:shapes",
        at_most={"wrong_counts": 0},
    ),
    "repulsion": Case(
        "clusters under the default DPP, over those without repulsion (needs --panel)",
        "repulsion:tables",
        at_most={"cluster_ratio": 0.85},
    ),
    "wide": Case(
        "30 and 50 columns, with two keys", "groups:wide", at_least={"passes": 4, "least_agreement": 1}
    ),
    "wide-tables": Case(
        "labelled tables of many columns, beside k-means (needs --panel)",
        "wide:table",
        at_least={"rand_index": 0.84, "told_rand_index": 0.85, "settled_share": 1},
        at_most={"longest_seconds": 60, "peak_memory_gb": 2},
        run=_on_each_table,
    ),
    "wide-noise": Case(
        "noise, and 3 groups that differ in 10 of 1,000 columns",
        "wide:simulated",
        at_least={"right_share": 1, "ranked_first": 10},
        at_most={"longest_seconds": 20},
    ),
    "wide-scaling": Case(
        "2,000 and 20,000 columns",
        "wide:columns",
        at_most={"time_ratio": 10, "memory_ratio": 10},
        run=_at_each_width,
    ),
    "blanks": Case(
        "labelled tables with 15% of their cells hidden (needs --panel)",
        "tables:blanks",
        at_most={"largest_fall": 0.1},
    ),
    "real-tables": Case(
        "the cost of a sweep with blanks, and with counts",
        "tables:sweeps",
        at_most={"blanks_over_complete": 3},
    ),
    "ratings": Case(
        "nine ratings from 1 to 10",
        "likelihoods:ratings",
        "biopsy.csv",
        at_least={"rand_index": 0.8, "settled": 1},
        at_most={"cold_seconds": 60},
    ),
    "floors": Case(
        "samples of a cytometer's rows",
        "likelihoods:floors",
        "gvhd1.csv",
        at_least={"normal_rand_index": 0.8, "student_rand_index": 0.8},
    ),
    "censored": Case(
        "concentrations with detection limits",
        "likelihoods:censored",
        "plants_censored.csv",
        at_least={"gain": 0},
    ),
    "deconvolution": Case(
        "held-out densities with known errors, against pyGMMis",
        "likelihoods:deconvolution",
        "quasars.csv",
        at_least={"gain": 0},
    ),
    "tails": Case("five groups with heavy tails", "likelihoods:tails", at_least={"mode_is_five": 1}),
    "classes": Case("latent classes, against StepMix", "likelihoods:classes", at_least={"gain": 0}),
    **{
        name: Case("a regression of counts, against flexmix", f"kinds:{name}", f"{name}.csv", {"gain": 0})
        for name in ("patents", "biochemists")
    },
    "count-groups": Case(
        "three negative binomial groups",
        "kinds:count_groups",
        at_least={"right_count": 1, "coverage": 0.88},
        at_most={"impossible": 0, "coverage": 0.95},
    ),
    "prostate": Case("a mixed table", "kinds:prostate", "prostate.csv", {"rand_index": 0.5, "settled": 1}),
    "oaks": Case("114 counts with unequal depths, beside their logs", "kinds:oaks", "oaks.csv"),
    "items": Case("500 yes-or-no items", "kinds:items", at_least={"right_count": 1}, at_most={"seconds": 30}),
    "curves": Case(
        "simulated subjects with random slopes",
        "subjects:curves",
        at_least={"three_groups": 0.9},
        at_most={"shortfall": 0.03, "single": 1},
    ),
    **{
        name: Case(
            "subjects, against flexmix",
            "subjects:real",
            f"{name}.csv",
            {"settled": 1, "gain": 0},
            {"seconds": 30},
        )
        for name in ("paquid", "yeast", "chicks")
    },
    "many-subjects": Case(
        "20,000 subjects",
        "subjects:many",
        at_least={"settled": 1},
        at_most={"seconds": 60, "peak_memory_gb": 2, "time_ratio": 10},
    ),
    "outcomes": Case(
        "an outcome and an odds ratio over 200 samples, against StepMix",
        "relations:outcomes",
        at_least={"gap_coverage": 0.86, "odds_coverage": 0.86},
        at_most={"gap_bias": 0.05, "error_over_stepmix": 1, "gap_coverage": 0.94, "odds_coverage": 0.94},
    ),
    "survey": Case(
        "weighted shares over 200 samples",
        "relations:survey",
        None,
        {"share_coverage": 0.86},
        {"share_coverage": 0.94},
    ),
    "mixing": Case(
        "effective draws per CPU-second on those tables (needs --panel and --against)",
        "panel:mixing",
        at_least={"gain": 6},
    ),
    "cores": Case(
        "two cores against one", "galaxy:compiled_call", at_least={"speedup": 1.7}, run=_on_one_core_and_two
    ),
    "biopics": Case(
        "covariates in the weights and the means",
        "covariates:biopics",
        "biopics.csv",
        at_least={"effective_draws_k": 1000},
        at_most={"cold_seconds": 60, "rhat_k": 1.05},
    ),
    "tone": Case("two crossing regression lines", "covariates:tone", "tone.csv", at_most={"rhat_k": 1.05}),
    "regressions": Case(
        "cross-validation of the default priors with covariates, on four tables",
        "covariates:regressions",
        "biopics.csv",
    ),
    "study": Case(
        "100 subsamples in one batch",
        "covariates:study",
        "mqr2011_sim.csv",
        at_least={"default_passes": 95, "process_passes": 95},
        at_most={"default_root_mse": 4.7},
    ),
    "scaling": Case(
        "time per sweep and peak memory of 256 chains, up to 100,000 rows",
        "large:sweeps",
        at_most={"exponent_of_n": 1.1, "peak_memory_gb": 2},
        run=_at_each_size,
    ),
    "diamonds": Case(
        "53,940 rows with two keys, and the cost of the answers",
        "large:diamonds",
        "diamonds.csv",
        at_least={"settled": 1},
        at_most={"second_seconds": 20, "total_variation": 0.01},
    ),
    "passes": Case(
        "a sweep of 100,000 rows, in compiled passes (needs --label-pass)",
        "long:passes",
        at_most={"passes_4": 8, "passes_8": 8, "whole_call_passes_6": 6},
    ),
    "cytometry": Case(
        "long labelled tables, beside scikit-learn and FlowSOM (needs --panel)",
        "long:tables",
        at_least={"rand_index": 0.88, "told_rand_index": 0.85, "settled_share": 1},
        at_most={"longest_seconds": 45},
    ),
    "long-tails": Case(
        "100,000 rows of five t₈ groups, against a search by BIC",
        "long:tails",
        at_least={"right_count": 1},
        at_most={"over_search": 3},
    ),
    "million": Case(
        "a million rows of skewed groups, one of them 0.1%",
        "long:million",
        at_least={"right_count": 1, "settled": 1},
        at_most={"cold_seconds": 600, "peak_memory_gb": 3},
    ),
    "ten-million": Case(
        "sweeps and labels of ten million rows", "long:ten_million", at_most={"peak_memory_gb": 4}
    ),
    "faithful": Case("two responses", "multivariate:faithful", "faithful.csv", at_most=_AGREE_IN_TWO_MINUTES),
    "penguins": Case(
        "four responses and three species",
        "multivariate:penguins",
        "penguins.csv",
        at_least={"rand_index": 0.9},
        at_most=_AGREE_IN_TWO_MINUTES,
    ),
    "ten-dimensions": Case(
        "five clusters in ten dimensions", "multivariate:ten_dimensions", at_most=_AGREE_IN_TWO_MINUTES
    ),
}
