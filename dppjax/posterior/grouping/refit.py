"""A draw's components, fitted again to more rows than it saw. Their number stays as it is.

A subsample decides how many components there are and roughly where. Its noise should decide no more.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from dppjax.data import Data
from dppjax.model.model import Model
from dppjax.numerics.host import invert_lower
from dppjax.numerics.shares import indicators
from dppjax.posterior.chances import TINY, log_sum, softmax
from dppjax.posterior.mixture import Mixture

N_STEPS = 5  # of EM


def refitted(draw: Mixture, cells: Float[np.ndarray, "row cell"], data: Data, model: Model) -> Mixture:
    """For complete cells, with the covariates of `data`. Slopes of the weights are kept.

    The draw counts as d + 1 rows of each component, so that one with few rows keeps its shape.
    """
    (y, codes), x, first = np.hsplit(cells, [draw.d]), data.x, draw
    used, prior_rows = list(model._covariates(data)[0]), draw.d + 1
    design = np.column_stack([np.ones(len(x)), (x - draw.centre)[:, used]])
    anchor, levels = prior_rows * design.T @ design / len(x), indicators(codes, draw.category_sizes)
    anchor += 1e-9 * np.diag(np.diag(anchor)) + TINY * np.eye(len(anchor))  # a covariate may be constant here
    residuals = y - first.means_at(x)[..., 0].mT
    kept = np.eye(draw.d) if model.covariance == "diagonal" else 1
    for _ in range(N_STEPS):
        chances = draw.memberships(cells, x)[..., 0]
        counts, weights = chances.sum(axis=1), chances[..., None] * _tail_weights(draw, y, x)
        weighted = (weights * design).mT
        shifts = np.linalg.solve(weighted @ design + anchor, weighted @ residuals)
        left, totals = residuals - design @ shifts, (counts + prior_rows)[:, None, None]
        scatters = kept * ((weights * left).mT @ left) + prior_rows * first.covariances[..., 0]
        slopes = first.slopes.copy()
        slopes[:, :, used, 0] += shifts[:, 1:].mT
        expected = len(x) * softmax(draw.logits_at(x)).mean(axis=1)
        log_weights = draw.log_weights + np.log((counts[:, None] + TINY) / (expected + TINY))
        draw = replace(
            draw,
            log_weights=log_weights - log_sum(log_weights.copy()),
            locations=first.locations + shifts[:, 0, :, None],
            slopes=slopes,
            covariances=(scatters / totals)[..., None],
            category_shares=((chances @ levels)[..., None] + prior_rows * first.category_shares) / totals,
        )
    return draw


def _tail_weights(
    draw: Mixture, y: Float[np.ndarray, "row d"], x: Float[np.ndarray, "row covariate"]
) -> Float[np.ndarray, "slot row 1"] | float:
    """Under Student's tails a far row tells less."""
    if draw.df is None:
        return 1.0
    whitened = (y - draw.means_at(x)[..., 0].mT) @ invert_lower(draw.factors[:, 0]).mT
    return (draw.df + draw.d) / (draw.df + (whitened**2).sum(axis=-1, keepdims=True))
