"""Turn the chains' snapshots into draws in the user's units, and join them."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import jax
import numpy as np

from dppjax.engine.run import Draws
from dppjax.model.scaling import Units
from dppjax.moves.sweep import Snapshot

_BY_SLOT = ("log_weights", "weight_slopes", "locations", "slopes", "covariances")


def in_user_units(snapshot: Snapshot, units: Units, xp: Any) -> dict[str, Any]:
    """The fields of `Draws`, with the slots where they are. `xp` is numpy or jax.numpy."""
    logits = (snapshot.logits[..., None] * units.logit_map).sum(-2)
    log_weights = xp.where(snapshot.active, logits[..., 0], -xp.inf)
    log_weights -= log_weights.max(-1, keepdims=True)
    hyperparameters = dict(snapshot.hyperparameters)
    hyperparameters["variance_scale"] = hyperparameters["variance_scale"] * units.unit**2
    return {
        "n_components": snapshot.n_clusters
        if "mass" in hyperparameters
        else snapshot.active.sum(-1, dtype="int32"),
        "n_clusters": snapshot.n_clusters,
        "log_likelihood": snapshot.log_likelihood + units.log_jacobian,
        "log_weights": log_weights - xp.log(xp.exp(log_weights).sum(-1, keepdims=True)),
        "weight_slopes": logits[..., 1:],
        "locations": units.origin + units.unit * snapshot.location,
        "slopes": units.slope_mean
        + xp.einsum("cp,...pd->...cd", units.slope_map, snapshot.slopes) * units.unit,
        "covariances": snapshot.covariance * np.outer(units.unit, units.unit),
        "hyperparameters": hyperparameters,
    }


def to_draws(snapshot: Snapshot, units: Units) -> Draws:
    """From snapshots with the axes (chain, draw). The slots in use come first, and idle ones are cut off."""
    n_slots = snapshot.active.sum(-1).max(initial=1)
    order = np.argsort(~snapshot.active, axis=-1, kind="stable")[..., :n_slots]
    chain, draw, _ = np.ogrid[: order.shape[0], : order.shape[1], :1]
    names = ("active", "location", "slopes", "covariance", "logits")
    packed = snapshot._replace(**{name: getattr(snapshot, name)[chain, draw, order] for name in names})
    packed = jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, packed)
    draws = Draws(**in_user_units(packed, units, np))
    if "nu" in draws.hyperparameters and np.isnan(draws.hyperparameters["nu"]).any():
        del draws.hyperparameters["nu"]  # a user's own spectral density has none
    return draws


def join(parts: Sequence[Draws]) -> Draws:
    """Along the axis of draws."""
    parts = [part for part in parts if part.n_components.size] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    n_slots = max(part.log_weights.shape[2] for part in parts)
    parts = [_widen(part, n_slots) for part in parts]
    names = [field.name for field in fields(Draws) if field.name != "hyperparameters"]
    arrays = {name: np.concatenate([getattr(part, name) for part in parts], 1) for name in names}
    shared = {
        name: np.concatenate([part.hyperparameters[name] for part in parts], 1)
        for name in parts[0].hyperparameters
    }
    return Draws(**arrays, hyperparameters=shared)


def _widen(draws: Draws, n_slots: int) -> Draws:
    have = draws.log_weights.shape[2]
    if have == n_slots:
        return draws
    wide = {name: getattr(draws, name)[:, :, np.minimum(np.arange(n_slots), have - 1)] for name in _BY_SLOT}
    wide["log_weights"][:, :, have:] = -np.inf
    return replace(draws, **wide)
