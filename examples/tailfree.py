"""The linear dependent tailfree process (LDTFP) of Jara and Hanson (2011), a rival in the subsampling study.

y = xᵀβ + σe. The quantiles of N(0, 1) cut the line into 2^J cells, the leaves of a binary tree, and e is
normal within its cell. The root sends e left with the chance 1/2, so xᵀβ is the median. A node at level
j = 2..J sends it left with the chance logistic(xᵀτ), with τ ~ N(0, 2n (XᵀX)⁻¹ / (αj²)).

Every function takes a `whitened` design, for which n (XᵀX)⁻¹ is the identity.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy import stats

from examples.options import Lengths

# These are the settings of the first example in the authors' DPpackage. Its priors suit a standardised y.
N_LEVELS = 4
MEDIAN_VARIANCE = 1000.0  # of each entry of β
PRECISION_SHAPE = PRECISION_RATE = 1.01  # of the gamma prior of 1 / σ²
ALPHA_SHAPE = ALPHA_RATE = 1.0

N_CELLS = 2**N_LEVELS
EDGES = stats.norm.ppf(np.linspace(0, 1, N_CELLS + 1))
CELL_MEANS = -N_CELLS * np.diff(stats.norm.pdf(EDGES))
NODE_LEVELS = np.concatenate([np.full(2 ** (level - 1), level) for level in range(2, N_LEVELS + 1)])
# (node, cell): 1 for the cells below a node's left branch, -1 for those below its right, and otherwise 0.
BRANCHES = np.vstack(
    [
        np.kron(np.eye(2 ** (level - 1)), np.repeat([1, -1], N_CELLS // 2**level))
        for level in range(2, N_LEVELS + 1)
    ]
)

N_WALKS = 8  # steps of β and σ in a sweep, since they are the slowest to mix
WALK_RANGE = 8.0  # of their steps' sizes, since the density is rough on a fine scale
N_LEAPFROGS, LEAPFROG_STEP = 4, 0.5  # about a third of a turn, where the masses match the curvature
ALPHA_STEP = 0.7  # of log α, whose prior has the standard deviation 1.3


class Parameters(NamedTuple):
    median: Float[Array, "*stack q"]  # β
    log_scale: Float[Array, "*stack"]  # log σ
    nodes: Float[Array, "*stack node q"]  # τ
    log_alpha: Float[Array, "*stack"]


def whitened(fitted: Float[np.ndarray, "n p"], new: Float[np.ndarray, "row p"]) -> Float[np.ndarray, "row q"]:
    """(1, new), in the coordinates that give the fitted rows orthogonal columns with the mean square 1."""
    fitted, new = (np.column_stack([np.ones(len(x)), x]) for x in (fitted, new))
    return np.linalg.solve(np.linalg.cholesky(fitted.T @ fitted / len(fitted)), new.T).T


@jax.jit
def log_densities(
    parameters: Parameters, y: Float[Array, "*#stack row"], design: Float[Array, "row q"]
) -> Float[Array, "*stack row"]:
    return _given_cells(_log_cell_chances(parameters.nodes, design), parameters, y, design)


@jax.jit
def means(parameters: Parameters, design: Float[Array, "row q"]) -> Float[Array, "*stack row"]:
    """E(y | x)."""
    chances = jnp.exp(_log_cell_chances(parameters.nodes, design))
    return parameters.median @ design.T + jnp.exp(parameters.log_scale)[..., None] * (chances @ CELL_MEANS)


@partial(jax.jit, static_argnames="lengths")
def sample(
    key: PRNGKeyArray, y: Float[Array, " n"], design: Float[Array, "n q"], lengths: Lengths
) -> Parameters:
    """Draws with the axes (chain, draw)."""

    def advance(parameters: Parameters, key: PRNGKeyArray, n_sweeps: int) -> Parameters:
        keys = jax.random.split(key, n_sweeps)
        return jax.lax.scan(lambda old, key: (sweep(key, old, y, design), None), parameters, keys)[0]

    def chain(key: PRNGKeyArray) -> Parameters:
        to_start, to_warm, to_draw = jax.random.split(key, 3)
        warm = advance(_start(to_start, y, design), to_warm, lengths.n_warmup)
        keys = jax.random.split(to_draw, lengths.n_draws)
        return jax.lax.scan(lambda old, key: (advance(old, key, lengths.thin),) * 2, warm, keys)[1]

    return jax.vmap(chain)(jax.random.split(key, lengths.n_chains))


def sweep(
    key: PRNGKeyArray, parameters: Parameters, y: Float[Array, " n"], design: Float[Array, "n q"]
) -> Parameters:
    steps = (_walk_median_and_scale, _move_nodes, _draw_alpha, _rescale_nodes)
    for step, own in zip(steps, jax.random.split(key, len(steps)), strict=True):
        parameters = step(own, parameters, y, design)
    return parameters


def _start(key: PRNGKeyArray, y: Array, design: Array) -> Parameters:
    """About least squares, and twice as spread as its standard errors, so that R-hat can tell."""
    (n, q), (median, scale) = design.shape, _least_squares(y, design)
    offsets = 2 * jax.random.normal(key, (q + 1,)) / np.sqrt(n)
    nodes = jnp.zeros((len(NODE_LEVELS), q))
    return Parameters(median + scale * offsets[1:], jnp.log(scale) + offsets[0], nodes, jnp.zeros(()))


def _walk_median_and_scale(key: PRNGKeyArray, parameters: Parameters, y: Array, design: Array) -> Parameters:
    """The density jumps where a row changes its cell, so its gradient in β and σ would mislead.

    Nodes that have fitted themselves to the present cells would hold β and σ in place. So they keep their
    offsets from a rough fit to the cells, which is a shear with the Jacobian 1.
    """
    (n, q), precisions = design.shape, _node_precisions(parameters.log_alpha)

    def rough_fit(turns: Float[Array, "node row"]) -> Float[Array, "node q"]:
        return turns @ design / 2 / _curvatures(precisions, turns, design)

    offsets = parameters.nodes - rough_fit(_turns(parameters, y, design))

    def at(position: Float[Array, " q+1"]) -> Parameters:
        moved = parameters._replace(median=position[1:], log_scale=position[0])
        return moved._replace(nodes=offsets + rough_fit(_turns(moved, y, design)))

    def log_posterior(position: Float[Array, " q+1"]) -> Float[Array, ""]:
        moved = at(position)
        log_normal = -(_errors_and_cells(moved, y, design)[0] ** 2).sum() / 2 - n * moved.log_scale
        log_nodes = _log_node_posterior(moved.nodes, precisions, _turns(moved, y, design), design)
        log_median_prior = -(moved.median**2).sum() / (2 * MEDIAN_VARIANCE)
        log_scale_prior = _log_gamma_of_log(-2 * moved.log_scale, PRECISION_SHAPE, PRECISION_RATE)
        return log_normal + log_nodes + log_median_prior + log_scale_prior

    to_size, to_turn, to_accept = jax.random.split(key, 3)
    errors = jnp.append(np.sqrt(0.5), jnp.full(q, _least_squares(y, design)[1])) / np.sqrt(n)
    sizes = 2 * WALK_RANGE ** -jax.random.uniform(to_size, (N_WALKS, 1))
    steps = sizes * errors * jax.random.normal(to_turn, (N_WALKS, q + 1))
    return at(_walk(to_accept, jnp.append(parameters.log_scale, parameters.median), log_posterior, steps))


def _move_nodes(key: PRNGKeyArray, parameters: Parameters, y: Array, design: Array) -> Parameters:
    """Given the rows' cells, the nodes are logistic regressions. They move by Hamiltonian Monte Carlo."""
    turns, precisions = _turns(parameters, y, design), _node_precisions(parameters.log_alpha)
    log_posterior = partial(_log_node_posterior, precisions=precisions, turns=turns, design=design)
    curvatures = _curvatures(precisions, turns, design)
    to_size, to_move = jax.random.split(key)
    step = LEAPFROG_STEP * (0.5 + jax.random.uniform(to_size))
    hmc = blackjax.hmc(log_posterior, step, 1 / curvatures.ravel(), N_LEAPFROGS)
    return parameters._replace(nodes=hmc.step(to_move, hmc.init(parameters.nodes))[0].position)


def _draw_alpha(key: PRNGKeyArray, parameters: Parameters, y: Array, design: Array) -> Parameters:
    """From its gamma law given the nodes."""
    shape = ALPHA_SHAPE + parameters.nodes.size / 2
    rate = ALPHA_RATE + (_node_precisions(0.0) * parameters.nodes**2).sum() / 2
    return parameters._replace(log_alpha=jax.random.loggamma(key, shape) - jnp.log(rate))


def _rescale_nodes(key: PRNGKeyArray, parameters: Parameters, y: Array, design: Array) -> Parameters:
    """Nodes with few rows pin α, so this moves it with τ√α fixed, whose prior does not depend on it."""
    turns = _turns(parameters, y, design)

    def at(log_alpha: Float[Array, ""]) -> Parameters:
        nodes = parameters.nodes * jnp.exp((parameters.log_alpha - log_alpha) / 2)
        return parameters._replace(nodes=nodes, log_alpha=log_alpha)

    def log_posterior(log_alpha: Float[Array, ""]) -> Float[Array, ""]:
        log_prior = _log_gamma_of_log(log_alpha, ALPHA_SHAPE, ALPHA_RATE)
        return _log_turn_chances(at(log_alpha).nodes, turns, design) + log_prior

    to_step, to_accept = jax.random.split(key)
    steps = ALPHA_STEP * jax.random.normal(to_step, (1,))
    return at(_walk(to_accept, parameters.log_alpha, log_posterior, steps))


def _walk(key: PRNGKeyArray, position: Array, log_posterior: Callable[[Array], Array], steps: Array) -> Array:
    """Metropolis's random walk, with steps that were drawn from a symmetric law."""
    kernel = blackjax.mcmc.random_walk.build_additive_step()

    def once(state: Any, given: tuple[PRNGKeyArray, Array]) -> tuple[Any, None]:
        return kernel(given[0], state, log_posterior, lambda *_: given[1])[0], None

    start = blackjax.mcmc.random_walk.init(position, log_posterior)
    return jax.lax.scan(once, start, (jax.random.split(key, len(steps)), steps))[0].position


def _least_squares(y: Array, design: Array) -> tuple[Float[Array, " q"], Float[Array, ""]]:
    coefficients = y @ design / len(y)
    return coefficients, jnp.sqrt(((y - design @ coefficients) ** 2).mean())


def _errors_and_cells(
    parameters: Parameters, y: Array, design: Array
) -> tuple[Array, Int[Array, "*stack row"]]:
    errors = (y - parameters.median @ design.T) * jnp.exp(-parameters.log_scale)[..., None]
    return errors, jnp.searchsorted(EDGES[1:-1], errors, method="compare_all")


def _given_cells(
    log_chances: Float[Array, "*stack row cell"], parameters: Parameters, y: Array, design: Array
) -> Float[Array, "*stack row"]:
    errors, cells = _errors_and_cells(parameters, y, design)
    log_normal = jax.scipy.stats.norm.logpdf(errors) - parameters.log_scale[..., None]
    return log_normal + np.log(N_CELLS) + jnp.take_along_axis(log_chances, cells[..., None], -1)[..., 0]


def _log_cell_chances(nodes: Float[Array, "*stack node q"], design: Array) -> Float[Array, "*stack row cell"]:
    log_odds = design @ nodes.mT
    log_left = jax.nn.log_sigmoid(log_odds)  # that of the right branch is less by the log odds
    return log_left @ np.abs(BRANCHES) + log_odds @ np.minimum(BRANCHES, 0) - np.log(2)


def _turns(parameters: Parameters, y: Array, design: Array) -> Float[Array, "node row"]:
    return jnp.asarray(BRANCHES)[:, _errors_and_cells(parameters, y, design)[1]]


def _log_turn_chances(nodes: Array, turns: Float[Array, "node row"], design: Array) -> Float[Array, ""]:
    return (jnp.abs(turns) * jax.nn.log_sigmoid(turns * (nodes @ design.T))).sum()


def _log_node_posterior(nodes: Array, precisions: Array, turns: Array, design: Array) -> Float[Array, ""]:
    return _log_turn_chances(nodes, turns, design) - (precisions * nodes**2).sum() / 2


def _curvatures(precisions: Array, turns: Float[Array, "node row"], design: Array) -> Float[Array, "node q"]:
    """Of that log posterior at τ = 0, where they are largest."""
    return precisions + jnp.abs(turns) @ design**2 / 4


def _node_precisions(log_alpha: Float[Array, ""] | float) -> Float[Array, "node 1"]:
    return jnp.exp(log_alpha) * NODE_LEVELS[:, None] ** 2 / 2


def _log_gamma_of_log(value: Array, shape: float, rate: float) -> Array:
    """The log density of the log of a gamma variable, up to a constant."""
    return shape * value - rate * jnp.exp(value)
