"""Each group's parameters in every draw."""

import numpy as np
from jaxtyping import Float, Int

from dppjax.data import Data
from dppjax.posterior.clustering.clusters import level_names, slope_names
from dppjax.posterior.clustering.search import even_rows
from dppjax.posterior.mixture import Mixture

_WEIGHT_ROWS = 2000


def parameters(
    mixture: Mixture, data: Data, owners: Int[np.ndarray, "draw slot"]
) -> dict[str, Float[np.ndarray, "draw group"]]:
    """Of the mixture of each group's components. With covariates they hold at the group's average ones."""
    x = data.x[even_rows(data, _WEIGHT_ROWS)]
    at_rows = np.broadcast_to(mixture.weights_at(x), (mixture.n_slots, len(x), mixture.n_draws))
    members = owners[:, None] == np.arange(owners.max() + 1)[:, None]
    weights = members * at_rows.mean(axis=1).T[:, None]
    shares = weights.sum(axis=-1)
    within = weights / shares[..., None]

    u = (x - mixture.centre)[:, : mixture.slopes.shape[2]]
    group_x = members @ np.einsum("krs,rp->skp", at_rows, u / len(u)) / shares[..., None]
    means = mixture.locations.transpose(2, 0, 1)[:, None] + np.einsum(
        "sgp,kdps->sgkd", group_x, mixture.slopes
    )
    mean = np.einsum("sgk,sgkd->sgd", within, means)
    variances = np.einsum("kdds->skd", mixture.covariances)[:, None] + (means - mean[:, :, None]) ** 2
    sd = np.sqrt(np.einsum("sgk,sgkd->sgd", within, variances))

    found = {"share": shares}
    for j, name in enumerate(data.y_names):
        found |= {f"mean {name}": mean[..., j], f"sd {name}": sd[..., j]}
    of_levels = np.einsum("sgk,kls->lsg", within, mixture.category_shares)
    found |= {f"share {name}": own for name, own in zip(level_names(data), of_levels, strict=True)}
    slopes = np.einsum("sgk,kdps->dpsg", within, mixture.slopes)
    return found | {name: slopes[place] for place, name in slope_names(mixture, data).items()}
