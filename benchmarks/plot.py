"""One picture of the results, with a panel for each comparison that was run."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.job import Figures

COLOURS = {"dppjax": "C0", "single_chain": "C1", "outside": "C2", "dpmmlearn": "C3", "scikit-learn": "C4"}

_INDICES = {"dppjax": "rand_index", "scikit-learn": "sklearn_rand_index"}


def draw(results: Figures, path: Path) -> None:
    done = {name: case["figures"] for name, case in results["cases"].items() if "figures" in case}
    panels: list[Callable[[Axes], None]] = []
    if "efficiency" in done:
        panels += [partial(panel, done["efficiency"]["samplers"]) for panel in (_efficiency, _posteriors)]
    if "scaling" in done:
        panels.append(partial(_scaling, done["scaling"]["sizes"]))
    if cold := {name: figures["cold_seconds"] for name, figures in done.items() if "cold_seconds" in figures}:
        panels.append(partial(_cold_times, cold))
    if clustered := {name: own for name, own in done.items() if set(_INDICES.values()) <= set(own)}:
        panels.append(partial(_accuracy, clustered))
    if "cores" in done:
        panels.append(partial(_cores, done["cores"]))

    n_rows = max(-(-len(panels) // 2), 1)
    figure = Figure(figsize=(11, 3.6 * n_rows), layout="constrained")
    machine = results["machine"]
    caveat = "\nQuick mode: these figures mean nothing" if results["quick"] else ""
    figure.suptitle(f"{machine['processor']}; {machine['workers']} × {machine['devices'][0]}{caveat}")
    for place, panel in enumerate(panels, 1):
        axes = figure.add_subplot(n_rows, 2, place)
        axes.spines[["top", "right"]].set_visible(False)
        panel(axes)
    figure.savefig(path, dpi=120)


def _grouped_bars(axes: Axes, heights: dict[str, dict[str, float]], form: str) -> None:
    """`heights` is by sampler, then by group."""
    groups, width = list(heights["dppjax"]), 0.8 / len(heights)

    def offset(name: str, group: str) -> float:
        present = [other for other in heights if group in heights[other]]
        return (present.index(name) - (len(present) - 1) / 2) * width

    for name, values in heights.items():
        places = [groups.index(group) + offset(name, group) for group in values]
        bars = axes.bar(places, list(values.values()), width, label=name, color=COLOURS[name])
        axes.bar_label(bars, fmt=form, fontsize=8)
    axes.set_xticks(range(len(groups)), [group.replace("_", " ") for group in groups])
    axes.margins(y=0.25)
    axes.legend(frameon=False, ncols=len(heights), loc="upper center", fontsize=8)


def _efficiency(samplers: Figures, axes: Axes) -> None:
    _grouped_bars(axes, {name: run["per_cpu_second"] for name, run in samplers.items()}, "{:,.0f}")
    axes.set(title="Galaxy: warm-up included, compilation apart", ylabel="effective draws per CPU-second")


def _posteriors(samplers: Figures, axes: Axes) -> None:
    for name, run in samplers.items():
        key, style, label = (
            ("p_k", "o-", name) if "p_k" in run else ("p_clusters", "o--", f"{name} (clusters)")
        )
        axes.plot(run[key], style, label=label, color=COLOURS[name], markersize=4)
    axes.set(title="Galaxy: the posteriors", xlabel="K", ylabel="probability", xlim=(1, 13))
    axes.legend(frameon=False)


def _scaling(sizes: list[Figures], axes: Axes) -> None:
    n, seconds = (np.array([run[key] for run in sizes]) for key in ("n", "seconds_per_sweep"))
    axes.loglog(n, seconds, "o-", label="measured, with peak memory")
    axes.loglog(n, seconds[-1] * n / n[-1], ":", color="grey", label="linear in n")
    for run, point in zip(sizes, zip(n, seconds, strict=True), strict=True):
        axes.annotate(
            f"{run['peak_memory_gb']:.1f} GB", point, (0, 7), textcoords="offset points", ha="center"
        )
    axes.set(title=f"A sweep of {sizes[0]['chains']} chains", xlabel="rows", ylabel="seconds")
    axes.margins(0.12)
    axes.legend(frameon=False)


def _cold_times(seconds: dict[str, float], axes: Axes) -> None:
    axes.bar_label(axes.barh(list(seconds), list(seconds.values())), fmt="{:.0f}", padding=3)
    axes.invert_yaxis()
    axes.set(title="Default fits, from the start of the process", xlabel="seconds")


def _accuracy(cases: Figures, axes: Axes) -> None:
    _grouped_bars(
        axes, {who: {name: cases[name][key] for name in cases} for who, key in _INDICES.items()}, "{:.2f}"
    )
    axes.set(title="Several responses", ylabel="adjusted Rand index")


def _cores(figures: Figures, axes: Axes) -> None:
    axes.bar(["one core", "two cores"], [figures[key]["seconds"] for key in ("one_core", "two_cores")], 0.5)
    axes.set(title=f"Galaxy: two cores are {figures['speedup']:.2f} times as fast", ylabel="seconds")
