"""Turn the chains' snapshots into draws in the user's units, and join them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from dppjax.engine.run import Draws
from dppjax.moves.sweep import Snapshot
from dppjax.parts.family import Family
from dppjax.parts.state import Scales


def in_user_units(snapshot: Snapshot, family: Family, scales: Scales, xp: Any) -> dict[str, Any]:
    """The fields of `Draws`, with the slots where they are. `xp` is numpy or jax.numpy."""
    components = snapshot.components
    logits = (components.logits[..., None] * scales.logit_map).sum(-2)
    log_weights = xp.where(snapshot.active, logits[..., 0], -xp.inf)
    log_weights -= log_weights.max(-1, keepdims=True)
    return {
        "n_components": snapshot.n_components,
        "n_clusters": snapshot.n_clusters,
        "log_likelihood": snapshot.log_likelihood + scales.log_jacobian,
        "log_weights": log_weights - xp.log(xp.exp(log_weights).sum(-1, keepdims=True)),
        "weight_slopes": logits[..., 1:],
        "parameters": family.to_user(components, scales, xp),
        "hyperparameters": {
            name: value * scales.factors.get(name, 1) for name, value in snapshot.hyperparameters.items()
        },
    }


def to_draws(snapshot: Snapshot, family: Family, scales: Scales) -> Draws:
    """From snapshots with the axes (chain, draw). The slots in use come first, and idle ones are cut off."""
    n_slots = snapshot.active.sum(-1).max(initial=1)
    order = np.argsort(~snapshot.active, axis=-1, kind="stable")[..., :n_slots]
    slots = (*np.ogrid[: order.shape[0], : order.shape[1], :1][:2], order)
    # A prior reports NaN for what it lacks, as a user's own spectral density does for ν.
    reported = {name: v for name, v in snapshot.hyperparameters.items() if not np.isnan(v[:1, :1]).any()}
    packed = snapshot._replace(
        components=snapshot.components.take(slots), active=snapshot.active[slots], hyperparameters=reported
    )
    packed = jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, packed)
    return Draws(**in_user_units(packed, family, scales, np))


def join(parts: Sequence[Draws], axis: int = 1) -> Draws:
    """Along the axis of draws, or with 0 that of chains."""
    parts = [part for part in parts if part.n_components.size] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    n_slots = max(part.log_weights.shape[2] for part in parts)
    return jax.tree.map(
        lambda *leaves: np.concatenate(leaves, axis), *(_widen(part, n_slots) for part in parts)
    )


def _widen(draws: Draws, n_slots: int) -> Draws:
    have = draws.log_weights.shape[2]
    if have == n_slots:
        return draws
    slots = np.minimum(np.arange(n_slots), have - 1)
    by_slot = draws.log_weights, draws.weight_slopes, draws.parameters
    log_weights, weight_slopes, parameters = jax.tree.map(lambda own: own.take(slots, axis=2), by_slot)
    log_weights[:, :, have:] = -np.inf
    return replace(draws, log_weights=log_weights, weight_slopes=weight_slopes, parameters=parameters)
