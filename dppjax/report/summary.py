"""A fit in words and tables: the short form that is its repr, and the full summary."""

from dataclasses import dataclass

import numpy as np

from dppjax.data import View
from dppjax.data.names import count, listing
from dppjax.data.scales import NAMES
from dppjax.diagnostics.traces import is_constant
from dppjax.engine.run import Run
from dppjax.model.model import Model, covariates_of, is_finite, repulsion_of
from dppjax.posterior.answers import SUBJECTS, Answers
from dppjax.posterior.grouping.groups import Groups
from dppjax.posterior.scores import NO_SCORES, SCORE_BUDGET
from dppjax.tables import Section, Shown, Table, number

_RARE = 0.0005  # counts less probable than this would print as 0.000


@dataclass(frozen=True, repr=False)
class Summary(Shown):
    """The main answers of a fit and whether to trust them. Print it, or show it in a notebook."""

    _parts: tuple[Section, ...]

    def _sections(self) -> tuple[Section, ...]:
        return self._parts


def summarise(answers: Answers, *, full: bool = False) -> Summary:
    """The verdict, the groups and what tells them apart, for a terminal or a notebook.

    Args:
        full: To add the priors, the numbers of components and clusters, the scores and the diagnostics.
    """
    run, problems = answers.run, answers.problems
    cautioned = _caution_lines(run, not problems)
    lines = [_extent(run), *_limits(run.view), *cautioned]
    if not full:
        lines += [f"{SUBJECTS[run.settings.until].capitalize()} have settled."] * (not cautioned)
        more = Section("", None, ["fit.summary(full=True) adds the priors, the scores and the diagnostics."])
        return Summary(
            (Section(title(run.view, run.model), None, lines), *answers.groups()._sections(), more)
        )
    sections = (
        Section(title(run.view, run.model), None, [*lines, _settled(answers)]),
        *answers.groups()._sections(),
        Section("Model", None, [f"{name}: {part}" for name, part in run.model.describe().items()]),
        _counts(answers),
        _scores(answers),
        Section("Diagnostics", answers.diagnostics._table(), answers.diagnostics._notes()),
    )
    return Summary(sections)


def headline(run: Run, answers: Answers | None) -> Section:
    """A few lines, even for a run with no draws and so no answers."""
    lines, converged = [_extent(run)], True
    if answers:
        for name, trace in run.counts.items():
            draws = trace.values
            shares = np.bincount(draws.ravel()) / draws.size
            mode = f"{shares.argmax()} (probability {shares.max():.2f}), mean {draws.mean():.2f}"
            constant = f"{shares.argmax()} in every draw"
            lines.append(f"{name}: {constant if is_constant(draws) else f'most probably {mode}'}")
        converged = not answers.problems
    passes = "Every convergence check passes."
    if run.settings.until == "groups" and run.problems:
        passes = "The groups have settled, but these counts have not."
    return Section(title(run.view, run.model), None, lines + (_caution_lines(run, converged) or [passes]))


def groups_alone(groups: Groups) -> Section:
    """For a long table whose chains over all the rows have not been needed yet."""
    view, verdict = groups._view, "settled" if groups.converged else "NOT SETTLED"
    found = f"{count(view.rows.n, 'row')}; {count(groups._consensus.n_groups, 'group')}, {verdict}"
    later = "All the rows are sampled when an answer first needs that, as fit.summary() does."
    return Section(title(view, groups._ladder.model), None, [found, later])


def title(view: View, model: Model) -> str:
    """What was fitted to what."""
    kind = "DPP" if repulsion_of(model) else "Non-repulsive" if is_finite(model) else "Dirichlet process"
    given = f" given {_listed(view.x_names)}" if any(covariates_of(model, view)) else ""
    kind = "Latent class" if is_finite(model) and not view.given.d else kind
    factors = f"{count(view.d, 'factor')} of " if view.projection else ""
    return f"{kind} mixture of {factors}{_listed(view.y_coding.names)}{given}"


def cautions(run: Run, converged: bool) -> dict[str, str]:
    """Each reason to doubt a run, with its remedy."""
    settings, found = run.settings, {}
    if not run.complete:
        total = f"{'at least ' if settings.goal else ''}{settings.n_sweeps:,}"
        found["INCOMPLETE"] = f"{run.sweeps_done:,} of {total} sweeps are done. fit.resume() does the rest."
    if not converged:
        found["NOT CONVERGED"] = "the results may be wrong. fit.diagnostics() says why, and what to do."
    if run.capacity_reached:
        found["CAPACITY REACHED"] = (
            f"some draws were limited by the room for components (now {settings.capacity}), so K may be too "
            "low. Run again with a larger capacity."
        )
    return found


def _settled(answers: Answers) -> str:
    lists = zip(("Settled", "Not settled"), answers.settled, strict=True)
    return " ".join(f"{verdict}: {'; '.join(subjects)}." for verdict, subjects in lists if subjects)


def _caution_lines(run: Run, converged: bool) -> list[str]:
    return [f"{flag}: {text}" for flag, text in cautions(run, converged).items()]


def _listed(names: tuple[str, ...]) -> str:
    return ", ".join(names) if len(names) <= 4 else f"{', '.join(names[:3])} and {len(names) - 3:,} more"


def _extent(run: Run) -> str:
    n_chains, n_draws = run.draws.n_components.shape
    dropped = int((~run.view.data.kept).sum())
    rows = count(run.view.rows.n, "row") + (f" ({dropped:,} dropped)" if dropped else "")
    if (run.view.counts != 1).any():
        rows += f" that count {run.view.total:,}"
    if run.view.subjects:
        rows += f" of {count(run.view.n, 'subject')}"
    rows += " under survey weights" * (run.view.weights is not None)
    given = run.view.rows
    kinds = {
        "blank cell": np.isnan(given.cells).sum(),
        "censored cell": given.is_censored.sum(),
        "ordinal column": len(given.source.recording.ratings),
        "known error": given.observed.has_error.sum(),
    }
    if found := [count(int(number), kind) for kind, number in kinds.items() if number]:
        rows += f" with {' and '.join(found)}"
    thinned = f", thinned by {run.settings.thin}," if run.settings.thin > 1 else ""
    return (
        f"{rows}; {count(n_chains, 'chain')} of {count(n_draws, 'draw')}{thinned} "
        f"after {count(run.settings.n_warmup, 'warm-up sweep')}"
    )


def _limits(view: View) -> list[str]:
    """The kinds, scales and limits of whole columns, some of which were chosen from the data."""
    recording = view.source.recording
    kinds = {"Counts": view.of_kind("count"), "Angles": view.of_kind("angle")}
    kinds |= {
        f"On a {name} scale": tuple(own.column for own in view.scales if own.power == power)
        for power, name in NAMES.items()
    }
    return [f"{kind}: {listing(names, 12)}." for kind, names in kinds.items() if names] + [
        f"{side}: {', '.join(f'{name} at {limit:.10g}' for name, limit in limits.items())}."
        for side, limits in (("Floors", recording.floors), ("Ceilings", recording.ceilings))
        if limits
    ]


def _counts(answers: Answers) -> Section:
    posteriors = answers.counts
    prior = answers.run.model.prior_k(answers.n_located, answers.run.view.total)
    likely = np.concatenate(
        [p.values[p.probabilities >= min(_RARE, p.probabilities.max())] for p in posteriors.values()]
    )
    rows = []
    if (below := prior[: likely.min()].sum()) >= _RARE:
        rows.append([f"< {likely.min()}", f"{below:.3f}", *[""] * len(posteriors)])
    for k in range(likely.min(), likely.max() + 1):
        cells = [f"{p[k]:.3f} ± {number(p.errors[p.values == k].sum(), '.3f')}" for p in posteriors.values()]
        rows.append([str(k), f"{prior[k : k + 1].sum():.3f}", *cells])
    if (above := prior[likely.max() + 1 :].sum()) >= _RARE:
        rows.append([f"> {likely.max()}", f"{above:.3f}", *[""] * len(posteriors)])
    means = [f"{p.mean:.3f} ± {number(p.mean_error, '.3f')}" for p in posteriors.values()]
    rows.append(["mean", f"{prior @ np.arange(len(prior)):.3f}", *means])
    note = "± is the Monte Carlo error."
    note = f"A group may take several clusters, which fit.clusters('vi') lists. {note}"
    if "components" in posteriors:
        note = f"The prior is of the components; clusters are those that hold a row. {note}"
    return Section(f"Number of {' and '.join(posteriors)}", Table(["k", "prior", *posteriors], rows), [note])


def _scores(answers: Answers) -> Section:
    if answers.run.view.projection:
        return Section("Prediction", None, [NO_SCORES])
    if SCORE_BUDGET.is_slow(answers.run):
        return Section("Prediction", None, ["fit.lpml() and fit.waic() give the scores, which take a while."])
    scores = answers.scores()
    lpml, warning = scores.lpml(), scores.warning()
    line = (
        f"LPML {lpml:.1f} (standard error {number(lpml.standard_error, '.1f')}), "
        f"WAIC {scores.waic():.1f}. Higher is better."
    )
    return Section("Prediction", None, [line, warning] if warning else [line])
