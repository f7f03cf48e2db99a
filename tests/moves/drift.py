"""Whether a move changed the law of an ensemble, by paired differences of statistics that ignore labels."""

import numpy as np
from scipy import special, stats

FALSE_ALARM = 1e-4  # for each call of `drifts`, by Bonferroni's bound
ROUNDING = 1e-5  # float32 alone can shift what a move keeps fixed


def drifts(ensemble, after):
    """The z-scores of the statistics whose means moved by more than chance allows."""
    old, new = _statistics(ensemble, ensemble.start), _statistics(ensemble, after)
    scores = {}
    for name in old:
        assert np.isfinite(new[name]).all(), name
        # Bounded values have means that are close to normal, however heavy the statistic's tails.
        low, centre, high = np.quantile(old[name], [0.1, 0.5, 0.9])
        first, last = (np.tanh(2 * (side[name] - centre) / max(high - low, 0.1)) for side in (old, new))
        for label, change in [(name, last - first), (f"spread of {name}", last**2 - first**2)]:
            scores[label] = change.mean() / (change.std() / np.sqrt(len(change)) + ROUNDING)
    limit = stats.norm.isf(FALSE_ALARM / 2 / len(scores))
    return {name: round(float(z), 1) for name, z in scores.items() if abs(z) > limit}


def _statistics(ensemble, state):
    mixtures, x, y = ensemble.to_mixtures(state), ensemble.x, ensemble.y
    active, location, covariance = mixtures.active, mixtures.location, mixtures.covariance
    k = active.sum(1)
    log_terms, weights = mixtures.log_terms(y, x), np.exp(mixtures.log_weights(x))
    memberships = special.softmax(log_terms, axis=-1)
    pairs = active[:, None] & active[:, :, None] & ~np.eye(active.shape[1], dtype=bool)
    gaps = np.linalg.norm(location[:, None] - location[:, :, None], axis=-1)
    values = {
        "K": k,
        "log likelihood": special.logsumexp(log_terms, axis=-1).sum(1),
        "two rows together": (memberships[:, 0] * memberships[:, 1]).sum(1),
        "clusters": (1 - (1 - memberships).prod(1)).sum(1),
        "least gap": gaps.min((1, 2), where=pairs, initial=5),
        "largest gap": gaps.max((1, 2), where=pairs, initial=0),
        "least weight": weights.mean(1).min(1, where=active, initial=1),
        "squared weights": (weights**2).sum(2).mean(1),
        "change of weights": np.abs(weights[:, 0] - weights[:, -1]).sum(1),
        "rho": np.log(mixtures.rho_excess),
        "nu": mixtures.nu_index,
        "slope scale": np.log(mixtures.slope_scale),
        "mass": np.log(mixtures.mass),
    }
    if ensemble.is_student:
        values["df"] = np.log(mixtures.df)
        values["df times the worst fit"] = (values["df"] - 1.5) * special.logsumexp(log_terms, axis=-1).min(1)
    if "offsets" in state.observation:
        offsets = state.observation["offsets"][:, ensemble.observation.order[0].argsort(), : len(x)].mT
        offsets = offsets * ensemble.scales.unit
        values |= _columns("true value", (y + offsets)[:, 0])
        values["log likelihood of the true values"] = mixtures.log_density(y + offsets, x).sum(1)
    # A hyperparameter can keep its own law and lose its tie to K.
    values |= {f"K times {name}": (k - 3) * values[name] for name in ("rho", "nu")}
    values["clusters times mass"] = (values["clusters"] - 2) * values["mass"]
    values |= {f"K = {count}": k == count for count in (1, 2, 3, active.shape[1])}
    for name, growing in state.growing.items():
        values |= {f"direction of {name}": growing, f"K times direction of {name}": (k - 3) * (growing - 0.5)}
    if not ensemble.sticks:
        values |= _columns("level", ensemble.level(state.components.logits.astype(float), active))

    variances = np.diagonal(covariance, axis1=-2, axis2=-1)
    by_component = {
        "location": location,
        "log variance": np.log(variances),
        "variance over its scale": np.log(variances / mixtures.variance_scale[:, None]),
        "slope": mixtures.slopes.reshape(*active.shape, -1),
        "residual": (y[:, 0, None] - mixtures.means(x)[:, 0]) / np.sqrt(variances),
        "correlation": covariance[..., 0, 1:] / np.sqrt(variances[..., :1] * variances[..., 1:]),
    }
    if mixtures.slopes.size:
        standard = (mixtures.slopes - ensemble.scales.slope_mean) ** 2 / variances[:, :, None]
        by_component["slope over its scale"] = np.log(standard.sum(2) / mixtures.slope_scale[:, None, None])
    for name, value in by_component.items():
        value = np.where(active[..., None], value, 0)
        values |= _columns(f"mean {name}", value.sum(1) / k[:, None])
        values |= _columns(f"first row's {name}", (memberships[:, 0, :, None] * value).sum(1))
        values |= _columns(f"largest {name}", value.max(1, where=active[..., None], initial=-np.inf))
    values |= _columns("variance scale", np.log(mixtures.variance_scale))
    if ensemble.shared:
        shape, common = np.log(mixtures.variance_shape), mixtures.common
        offsets = (memberships[:, 0, :, None, None] * (covariance / common[:, None, :1, :1])).sum(1)
        offsets = (offsets - common / common[:, :1, :1]).reshape(len(k), -1)
        values |= {"variance shape": shape} | _columns("common", common.reshape(len(k), -1))
        values |= _columns("scaled offset from common", offsets * np.exp(shape / 2)[:, None])
    return {name: np.asarray(value, float) for name, value in values.items()}


def _columns(name, table):
    return {f"{name} {j}": column for j, column in enumerate(table.T)}
