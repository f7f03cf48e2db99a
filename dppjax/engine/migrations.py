"""Bring a run that an earlier format saved up to the present one. Each step describes a frozen format."""

from dataclasses import replace

from dppjax.engine.run import Run


def migrate(run: Run, version: int) -> Run:
    for step in [_give_parts_their_state, _aim_at_components, _drop_absent_families][version - 1 :]:
        run = step(run)
    return run


def _give_parts_their_state(run: Run) -> Run:
    """Version 1 had one flat state, with every model's fields."""
    names = {"variance_scale": "family.variance_scale"}
    if "slope_scale" in run.draws.hyperparameters:
        names |= {"slope_scale": "family.slope_scale"}
    if "rho" in run.draws.hyperparameters:
        names |= {name: f"locations.{name}" for name in ("rho_excess", "nu_index", "log_interaction")}
        names |= {"log_steps.rho": "locations.log_step"}
    if "mass" in run.draws.hyperparameters:
        names |= {"mass": "weights.mass", "lump": "weights.lump"}
    if run.draws.weight_slopes.shape[3]:
        names |= {"log_steps.softmax": "weights.log_step"}
    names |= {
        name: name for name in run.state if name.startswith(("components.", "growing.", "active", "sweeps"))
    }
    return replace(run, state={new: run.state[old] for old, new in names.items()})


def _aim_at_components(run: Run) -> Run:
    """Version 2 knew no other aim."""
    return replace(run, settings=replace(run.settings, until="components"))


def _drop_absent_families(run: Run) -> Run:
    """Version 3 held empty arrays for them. It had no subsamples, which are fitted when they are needed."""
    parameters = {name: own for name, own in run.draws.parameters.items() if own.shape[-1]}
    return replace(run, draws=replace(run.draws, parameters=parameters))
