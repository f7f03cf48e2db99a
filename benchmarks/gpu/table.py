"""The GPU command's results as Markdown, a line at a time."""

from benchmarks.job import Figures

_COLUMNS = {
    "size": "Size",
    "compile_seconds": "Compile s",
    "run_seconds": "Run s",
    "host_gb": "Host GB",
    "device_gb": "Device GB",
    "draws_per_second": "Effective draws/s",
}
_NO_GPU = "There is no GPU here. Its code runs on the CPU, at small sizes, so these are not a GPU's times."


def heading(results: Figures) -> str:
    machine = results["machine"]
    about = f"{machine['devices'][0]}; {machine['cores']} cores of {machine['processor']}"
    about += f"; Python {machine['python']}, jax {machine['jax']}; {results['date']}."
    names = ["Case", "On", *_COLUMNS.values(), "Check"]
    notes = [] if results["has_gpu"] else [_NO_GPU]
    return "\n".join([about, *notes, "", _row(names), _row(["---"] * len(names))])


def line(step: Figures, has_gpu: bool) -> str:
    cells = [_cell(step.get(name, "")) for name in _COLUMNS]
    return _row([step["case"], _side(step["side"], has_gpu), *cells, outcome(step)])


def outcome(step: Figures) -> str:
    troubles = [f"{name}: {step[name]}" for name in ("skipped", "failed", "overran") if name in step]
    return troubles[0] if troubles else step.get("check", "")


def comparisons(results: Figures) -> list[str]:
    rates = {(step["case"], step["side"]): step.get("draws_per_second") for step in results["steps"]}
    ours, lines = _side("gpu", results["has_gpu"]), []
    for (case, side), rate in rates.items():
        if side in ("cpu", "c", "graph") and rate and (own := rates[case, "gpu"]):
            other = _side(side, results["has_gpu"])
            lines.append(f"- {case}, effective draws a second: {ours} / {other} = {_cell(own / rate)}")
    return ["", *lines]


def report(results: Figures) -> str:
    lines = [line(step, results["has_gpu"]) for step in results["steps"]]
    return "\n".join([heading(results), *lines, *comparisons(results), ""])


def _side(side: str, has_gpu: bool) -> str:
    gpu = "GPU" if has_gpu else "GPU's code path"
    on_gpu = {"gpu": gpu, "graph": f"{gpu}, one graph", "stored": f"{gpu}, store filled"}
    return (on_gpu | {"cpu": "CPU", "c": "C, one core"})[side]


def _cell(value: str | float) -> str:
    return value if isinstance(value, str) else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _row(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"
