"""Each group's parameters, in every draw that tells all the groups apart."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from dppjax.data import View
from dppjax.data.kinds import unwrapped
from dppjax.posterior import statistics
from dppjax.posterior.clustering.coclustering import sample_labels
from dppjax.posterior.grouping import columns
from dppjax.posterior.grouping.draws import GroupedDraws
from dppjax.posterior.statistics import Statistic

_WEIGHT_ROWS = 2000  # weights that depend on covariates are averaged over an even sample of this many rows
_NONLINEAR_ROWS = 400  # of those, for means that are not linear in the covariates


@dataclass(frozen=True, repr=False, eq=False)
class GroupDraws:
    """Posterior draws of the groups, free of label switching. Entry i of every array is of one draw.

    Use them for any contrast between groups, or for an outcome by group, with its uncertainty. With one
    response there is no axis for its columns. A part that the model lacks is None.

    Attributes:
        shares: Each group's share of all rows. What their sum lacks of 1 is the share of the strays.
        means: With covariates, at the group's `covariate_means`. With limits or ratings, they are latent.
        sds: With covariates, the spread of rows that have those same covariates. With factors, and for
            a column that is rescaled, a count or an angle, both are those of all the group's rows.
        slopes: Of the means, with the axes (draw, group, covariate, column).
        covariate_means: The average covariates of the group's rows.
        categories: For each categorical response, the shares of its levels in `data.categories`.
    """

    shares: Float[np.ndarray, "draw group"]
    means: Float[np.ndarray, "draw group ..."]
    sds: Float[np.ndarray, "draw group ..."]
    slopes: Float[np.ndarray, "draw group covariate ..."] | None
    covariate_means: Float[np.ndarray, "draw group covariate"] | None
    categories: dict[str, Float[np.ndarray, "draw group level"]]
    _source: tuple[GroupedDraws, View] = field(repr=False)

    @classmethod
    def _of(cls, draws: GroupedDraws, view: View) -> "GroupDraws":
        """The moments of the mixture of each group's components."""
        mixture, members, x = draws.mixture, draws.members, view.x[view.typical_units(_WEIGHT_ROWS)]
        at_rows = np.broadcast_to(mixture.weights_at(x), (mixture.n_slots, len(x), mixture.n_draws))
        weights = members * at_rows.mean(axis=1).T[:, None]
        shares = weights.sum(axis=-1)
        within = weights / shares[..., None]

        u = members @ np.einsum("krs,rp->skp", at_rows, (x - mixture.centre) / len(x)) / shares[..., None]
        at_centre, variances, slopes = mixture.moments
        means = at_centre.transpose(2, 0, 1)[:, None] + np.einsum(
            "sgp,kdps->sgkd", u[..., : slopes.shape[2]], slopes
        )
        mean = np.einsum("sgk,sgkd->sgd", within, means)
        variances = variances.transpose(2, 0, 1)[:, None] + (means - mean[:, :, None]) ** 2
        sd = np.sqrt(np.einsum("sgk,sgkd->sgd", within, variances))
        mean, sd = columns.moments(draws, view) if view.projection else map(view.in_columns, (mean, sd))
        rows = view.rows.x[view.rows.typical_units(_NONLINEAR_ROWS if x.size else 1)] if view.nonlinear else x
        for j in view.nonlinear:
            margin = mixture.marginal([j])
            own = np.broadcast_to(mixture.weights_at(rows), (mixture.n_slots, len(rows), mixture.n_draws))
            raw = np.einsum(
                "sgk,msk->msg", members, np.einsum("krs,mkrs->msk", own, margin.raw_moments(rows))
            )
            mean[..., j], sd[..., j] = margin.mean_and_sd(raw / np.einsum("sgk,krs->sg", members, own))
        for j, period in view.periods.items():
            mean[..., j] = unwrapped(mean[..., j], period)
        slopes = view.slopes_in_columns(np.einsum("sgk,kdps->sgpd", within, slopes))
        margins = (mixture.marginal([view.given.d + j]).laws[0] for j in range(len(view.categories)))
        levels = (np.einsum("sgk,kls->sgl", within, law.moments.means) for law in margins)
        mean, sd, slopes = (own[..., 0] if view.given.d == 1 else own for own in (mean, sd, slopes))
        optional = slopes if slopes.size else None, u + mixture.centre if u.size else None
        return cls(
            shares, mean, sd, *optional, dict(zip(view.categories, levels, strict=True)), (draws, view)
        )

    @cached_property
    def labels(self) -> Int[np.ndarray, "draw row"]:
        """A group for each row, drawn given each draw. It is -1 where the row is stray, or was dropped."""
        draws, view = self._source
        slots = sample_labels(draws.mixture, view.seen, view.x)
        return view.on_rows(np.take_along_axis(draws.owners.astype(np.int16), slots, 1).T, np.int16(-1)).T

    @cached_property
    def _as_measured(self) -> tuple[columns.ByColumn, columns.ByColumn]:
        return columns.moments(*self._source)

    def __repr__(self) -> str:
        return "{} draws of {} groups".format(*self.shares.shape)

    def _statistics(self) -> list[Statistic]:
        (draws, view), stack = self._source, self.shares.shape
        means, sds = (own.reshape(*stack, view.given.d) for own in (self.means, self.sds))
        level_shares = np.concatenate([means[..., :0], *self.categories.values()], axis=-1)
        of_model = statistics.of_responses(view.given, means, sds, level_shares)
        is_latent = np.asarray(view.given.observed.is_interval.any(axis=0))
        latent = [name for name, own in zip(view.given.y_names, is_latent, strict=True) if own]
        if latent:
            of_rows = self._as_measured
            means, sds = np.where(is_latent, of_rows[0], means), np.where(is_latent, of_rows[1], sds)
        found = [
            Statistic("share", "", self.shares),
            *statistics.of_responses(view.given, means, sds, level_shares),
            *(own._replace(kind=f"latent {own.kind}") for own in of_model if own.column in latent),
        ]
        if self.slopes is not None:
            found += statistics.of_slopes(view, draws.mixture, self.slopes.reshape(*stack, -1, view.given.d))
        return (
            found
            if self.covariate_means is None
            else found + statistics.of_covariates(view, self.covariate_means)
        )
