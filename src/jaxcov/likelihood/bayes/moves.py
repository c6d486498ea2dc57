"""The random steps that a Gibbs sweep is made of."""

import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcov.likelihood.bayes.process import GibbsShocks

# Log odds are capped at this, so that their exponentials and the sums of those stay finite.
_LARGEST_LOG_ODDS = 600


def draw_all(
    generator: Callable[[Array, tuple[int]], Array],
    key: Array,
    shapes: Mapping[str, tuple[int, ...]],
) -> dict[str, Array]:
    """Random arrays of these shapes, by name, from one call. Each call is slow to compile."""
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    # The barrier keeps the compiler from copying the generator into each use of its numbers.
    numbers = jax.lax.optimization_barrier(generator(key, (ends[-1],)))
    pieces = jnp.split(numbers, ends[:-1])
    return {name: piece.reshape(shapes[name]) for name, piece in zip(shapes, pieces, strict=True)}


def metropolis(
    density: Callable[[Array], Array],
    start: Float[Array, " size *people"],
    moves: Float[Array, "moves size *people"],
    uniforms: Float[Array, " moves *people"],
) -> tuple[Float[Array, " size *people"], Float[Array, " moves *people"]]:
    """Try each of these symmetric moves in turn.

    Returns the last point, and each move's probability of acceptance, which is
    `min(1, exp(density(there) - density(here)))`. A log density with one value for each person
    moves each of them apart from the others.
    """

    def attempt(current: tuple[Array, Array], turn: tuple[Array, Array]) -> tuple[tuple, Array]:
        point, value = current
        move, uniform = turn
        proposal = point + move
        proposed_value = density(proposal)
        ratio = jnp.exp(jnp.minimum(proposed_value - value, 0))
        probability = jnp.where(jnp.isfinite(proposed_value), ratio, 0)
        is_accepted = uniform < probability
        point = jnp.where(is_accepted, proposal, point)
        value = jnp.where(is_accepted, proposed_value, value)
        return (point, value), probability

    # A first move of 0 finds the density at the start, without compiling it twice.
    moves = jnp.insert(moves, 0, 0, axis=0)
    uniforms = jnp.insert(uniforms, 0, 0, axis=0)
    lowest = jnp.full(uniforms.shape[1:], -jnp.inf, float)
    (last, _), probabilities = jax.lax.scan(attempt, (start, lowest), (moves, uniforms))
    return last, probabilities[1:]


def pick(
    table: Float[Array, "normals periods"], labels: Int[Array, "periods people"]
) -> Float[Array, "periods people"]:
    """For each shock, the table's entry for the normal that it came from."""
    picked = jnp.broadcast_to(table[0][:, None], labels.shape)
    for k in range(1, len(table)):
        picked = jnp.where(labels == k, table[k][:, None], picked)
    return picked


def log_densities(
    shocks: GibbsShocks, values: Float[Array, "periods people"]
) -> list[Float[Array, "periods people"]]:
    """For each normal, the log density of choosing it and then drawing each value from it."""
    densities = []
    for k in range(len(shocks.mean)):
        normal = GibbsShocks(
            shocks.log_weight[k][:, None], shocks.mean[k][:, None], shocks.variance[k][:, None]
        )
        densities.append(normal.log_density(1, values, values**2))
    return densities


def draw_labels(
    shocks: GibbsShocks,
    values: Float[Array, "periods people"],
    uniforms: Float[Array, "periods people"],
) -> Int[Array, "periods people"]:
    """Draw which normal each value came from, in proportion to its density under each."""
    labels = jnp.zeros(values.shape, jnp.int8)
    if len(shocks.mean) == 1:
        return labels
    *logs, log_of_last = log_densities(shocks, values)
    odds_against_last = [jnp.exp(jnp.minimum(log - log_of_last, _LARGEST_LOG_ODDS)) for log in logs]
    remainder = uniforms * (1 + sum(odds_against_last))
    for odds in odds_against_last:
        remainder -= odds
        labels += remainder >= 0
    return labels


def sums_by_label(
    terms: list[Float[Array, "periods people"]],
    where: Bool[Array, "periods people"],
    labels: Int[Array, "periods people"],
    n_normals: int,
) -> Float[Array, "terms normals periods"]:
    """Sum each term over the people marked in `where`, by the normal that their shock came from."""
    normals = np.arange(n_normals, dtype=np.int8)[:, None, None]
    members = (where & (labels == normals)).astype(float)
    return jnp.einsum("jtn,ktn->jkt", jnp.stack(terms), members)
