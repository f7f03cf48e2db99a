"""Many chains, each with a data set of its own and started from the parameters that generated it.

Such a start is an exact posterior draw, so a correct move keeps the joint law of parameters and data.
"""

import jax
import numpy as np
from scipy import special

import dppjax as dj
from dppjax.api import _problem
from dppjax.moves.sweep import jump_plan
from dppjax.numerics.noise import with_noise
from dppjax.numerics.platform import jax_settings
from dppjax.parts.build import _observation
from dppjax.parts.state import Components, State
from dppjax.parts.units import Tiling
from tests.compiling import jit
from tests.exactness.prior import Mixtures, draw_joint

BLOCK = 128  # chains in one call
PADDED_ROWS = 8


def build_target(model, x, d):
    """The stand-in response fixes the sampler's origin and unit, which then serve every chain."""
    data = dj.Data(np.linspace(-1, 2, len(x))[:, None] * np.arange(2, 2 + d), x if x.size else None)
    problem = _problem(data, model, "float32")
    return problem.padded(problem.size._replace(n=PADDED_ROWS)), problem.scales


class Ensemble:
    def __init__(self, model, x, d, capacity, size, record=None, tile=0, is_long=True):
        rng = np.random.default_rng(0)
        self.x, self.sticks = x, isinstance(model.weights, dj.DirichletProcess)
        self.shared = model.variance.shared
        self.is_student = bool(model.family)
        self.target, self.scales = build_target(model, x, d)
        if tile:
            tiling = Tiling(np.int32(len(x)), tile, is_long)
            rows = self.target.units._replace(tiling=tiling, whole=np.float32(len(x)))
            self.target = self.target._replace(units=rows)
        mixtures, self.y = draw_joint(rng, model, x, d, capacity, size)
        true, self.observation = self.y, self.target.observation
        if record:
            self._observe(record(rng, true.reshape(-1, d)))
        response = self.y - x[:, : len(self.scales.slope_mean)] @ self.scales.slope_mean
        response = ((response - self.scales.origin) / self.scales.unit).mT.astype(np.float32)
        # Padding must count for nothing, whatever it holds.
        self.response = np.pad(response, [(0, 0), (0, 0), (0, PADDED_ROWS - len(x))], constant_values=1)
        self.keys = rng.integers(2**32, size=(size, 2), dtype=np.uint32)
        self.start = self._to_state(rng, mixtures)
        if hasattr(self.observation, "below"):
            offsets = np.pad(
                (true - self.y) / self.scales.unit, [(0, 0), (0, PADDED_ROWS - len(x)), (0, 0)]
            ).mT
            offsets = offsets[:, self.observation.order[0]]
            self.start = self.start.with_own("observation", offsets=np.float32(offsets))
        if self.start.locations:
            self._interaction = jit(jax.vmap(self.target.locations.log_interaction))
            self.start = self.start.with_own("locations", log_interaction=self.log_interaction(self.start))

    def _observe(self, observed):
        """The builder sees the rows of all chains as one table, which is then cut up."""
        size, n, _ = self.y.shape
        self.y = np.nan_to_num(observed.y).reshape(self.y.shape)
        whole = _observation(observed, self.scales.unit)

        def by_chain(leaf):
            leaf = leaf.astype({"f": np.float32, "i": np.int32, "b": bool}[leaf.dtype.kind])
            if leaf.ndim == 1:
                return np.broadcast_to(leaf, (size, *leaf.shape))
            return np.moveaxis(leaf.reshape(*leaf.shape[:-1], size, n), -2, 0)

        self.observation = jax.tree.map(by_chain, whole).padded(PADDED_ROWS, whole.most_hidden)

    def log_interaction(self, state):
        return _in_blocks(self._interaction, state)

    def advance(self, move, times, path=None):
        """Apply `move(noise, target, state) -> (state, tally)`. Returns the state and the summed tallies."""

        def step(key, seen, state, turn, target):
            target = target._replace(units=target.units._replace(y=seen[0]), observation=seen[1])
            return with_noise(move, key, turn, target, state)

        compiled = jit(jax.vmap(step, (0, 0, 0, None, None)), path)
        target = jax.device_put(self.target)

        def run(keys, seen, state):
            tallies = []
            for turn in range(times):
                state, tally = compiled(keys, seen, state, np.int32(turn), target)
                tallies.append(tally)
            return state, jax.tree.map(lambda *counts: np.sum(counts, 0), *tallies)

        state, tally = _in_blocks(run, self.keys, (self.response, self.observation), self.start)
        return state, {name: counts.sum(0) for name, counts in tally.items()}

    def level(self, logits, active):
        """What the sampler adds to all logits alike. It is standard normal."""
        if logits.shape[-1] > 1:
            return np.mean(logits, 1, where=active[..., None])
        return special.logsumexp(np.where(active[..., None], logits, -np.inf), 1)

    def to_mixtures(self, state):
        scales, ones = self.scales, np.ones(len(state.active))
        names = "location", "slopes", "whitener", "logits"
        location, slopes, whitener, logits = (
            np.asarray(getattr(state.components, name), float) for name in names
        )
        whitener = np.where(state.active[..., None, None], whitener, np.eye(len(scales.unit))) / scales.unit
        return Mixtures(
            active=state.active,
            location=scales.origin + scales.unit * location,
            covariance=np.linalg.inv(whitener.mT @ whitener),
            slopes=scales.slope_mean + scales.slope_map @ slopes * scales.unit,
            logits=logits @ scales.logit_map,
            rho_excess=state.locations.get("rho_excess", ones),
            nu_index=state.locations.get("nu_index", 0 * ones),
            variance_scale=jax.vmap(self.target.family.report)(state)["variance_scale"] * scales.unit**2,
            variance_shape=state.family.get("variance_shape", ones),
            common=state.family.get("common", ones[:, None, None]) * np.outer(scales.unit, scales.unit),
            slope_scale=state.family.get("slope_scale", ones),
            mass=state.weights.get("mass", ones),
            df=np.asarray(state.family.get("df", np.inf * ones), float),
        )

    def _to_state(self, rng, mixtures):
        scales, (size, capacity) = self.scales, mixtures.active.shape
        logits = mixtures.logits @ np.linalg.inv(scales.logit_map)
        logits += (rng.normal(size=logits[:, 0].shape) - self.level(logits, mixtures.active))[:, None]
        components = Components.of(
            location=(mixtures.location - scales.origin) / scales.unit,
            slopes=np.linalg.inv(scales.slope_map) @ (mixtures.slopes - scales.slope_mean) / scales.unit,
            whitener=np.tril(np.linalg.inv(np.linalg.cholesky(mixtures.covariance))) * scales.unit,
            logits=logits,
        )
        # Running chains have gaps in their masks.
        order = np.tile(np.arange(capacity), (size, 1))
        slots = (np.arange(size)[:, None], order if self.sticks else rng.permuted(order, axis=1))
        repulsion = {
            "rho_excess": mixtures.rho_excess,
            "nu_index": mixtures.nu_index,
            "log_step": np.zeros(size),
        }
        common = mixtures.common / np.outer(scales.unit, scales.unit)
        shared = {"common": common, "variance_shape": mixtures.variance_shape}
        sticks = {"mass": mixtures.mass, "lump": np.full(size, capacity - 1)}
        state = State(
            components=components.take(slots),
            active=mixtures.active[slots],
            locations=repulsion if hasattr(self.target.locations, "repulsion") else {},
            weights=sticks
            if self.sticks
            else {"log_step": np.full(size, -0.7)}
            if logits.shape[-1] > 1
            else {},
            family=(shared if self.shared else {"variance_scale": mixtures.variance_scale / scales.unit**2})
            | ({"slope_scale": mixtures.slope_scale} if mixtures.slopes.size else {})
            | ({"df": mixtures.df} if self.is_student else {}),
            observation={},
            growing={name: rng.random(size) < 0.5 for name in jump_plan(self.target) | {"split": None}},
            sweeps=np.zeros(size, int),
        )
        narrow = {"f": np.float32, "i": np.int32, "b": bool}
        return jax.tree.map(lambda leaf: leaf.astype(narrow[leaf.dtype.kind]), state)


def _in_blocks(function, *arguments):
    def block(first):
        return jax.device_get(function(*jax.tree.map(lambda leaf: leaf[first : first + BLOCK], arguments)))

    with jax_settings("float32"):
        results = [block(first) for first in range(0, len(jax.tree.leaves(arguments)[0]), BLOCK)]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)
