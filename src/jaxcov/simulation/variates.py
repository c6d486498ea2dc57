"""Normal, chi-squared and Wishart draws, made of `jax.random`'s own.

With `wide`, the same draws come with no branch and no open-ended loop, for which a GPU would wait.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Key

from jaxcov.models.terms import take

_BITS = 23  # of a uniform, which single precision then holds exactly
# Below this size, skipping a triangle's zeros saves less than the extra products cost.
_WORTH_SPLITTING = 48
# A round rejects under 3% of chi-squared draws, so fewer than one in 1e18 needs more than these.
_ROUNDS = 12
# No chi-squared is negative. If every round rejects, the root of this fails the replicate.
_REJECTED = -1.0
# One key for the normals, and one for each round. Splitting for many matrices at once is faster.
KEYS_PER_WISHART = 1 + _ROUNDS

_Search = tuple[Int[Array, ""], Float[Array, "*shape"]]  # the next round, and the draws so far


def normals(key: Key[Array, ""], rows: int, columns: int) -> Float[Array, "rows columns"]:
    """Draw standard normals, two from each 64 random bits. More rows leave the first as they are.

    They take most of a study's time, and this is 2.5 times as fast as `jax.random.normal`. Each is
    the midpoint of one of 2^23 equally likely bins, so the variance errs by under a millionth.
    """
    bits = jax.random.bits(key, (rows, -(-columns // 2)), jnp.uint64)
    halves = jnp.hstack([(bits >> 32).astype(jnp.uint32), bits.astype(jnp.uint32)])
    bins = (halves[:, :columns] >> (32 - _BITS)).astype(jnp.float32)
    centred = (bins + 0.5) * 2.0 ** (1 - _BITS) - 1
    return jax.lax.erf_inv(centred).astype(float) * 2**0.5


def wishart(
    keys: Key[Array, " keys"], people: Float[Array, ""], size: int, wide: bool = False
) -> Float[Array, "size size"]:
    """Draw the sum, over `people`, of `v v'`, where `v` is a 1 followed by standard normals.

    By Bartlett's decomposition the sum is `A A'`, with `A` lower triangular. `A[j, j]^2` is
    chi-squared with `people - j` degrees of freedom, and the entries below are standard normal.
    Because `v` starts with a constant, `A[0, 0]^2` is `people` itself. The rank is at most
    `people`, so only so many columns are kept.
    """
    row = np.arange(size)[:, None]
    column = np.arange(size)
    n_below = size * (size - 1) // 2

    def draw() -> tuple[Float[Array, " below"], Float[Array, " size"]]:
        squares = chi_squared(keys[1:], jnp.maximum(people - column, 1), wide)
        squares = squares.at[0].set(people)
        # These take most of a large study's time. In single precision they are quicker, and
        # their rounding is a ten-millionth of the moments' sampling error.
        below = jax.random.normal(keys[0], (n_below,), jnp.float32)
        return below.astype(float), jnp.sqrt(squares)

    def nobody() -> tuple[Float[Array, " below"], Float[Array, " size"]]:
        return jnp.zeros(n_below), jnp.zeros(size)

    if wide:
        below, diagonal = draw()
    else:
        # The branch also stops XLA from working the draws out again wherever they are read.
        below, diagonal = jax.lax.cond(people > 0, draw, nobody)
    place = np.where(row > column, row * (row - 1) // 2 + column, 0).astype(np.int32)
    bartlett = jnp.where(row == column, diagonal, take(below, place))
    is_kept = (row >= column) & (column < people)
    return _times_transpose(bartlett * is_kept)


def _times_transpose(lower: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """Return `lower @ lower.T`, without multiplying the zeros in its upper right quarter."""
    if len(lower) < _WORTH_SPLITTING:
        return jnp.inner(lower, lower)
    half = len(lower) // 2
    left = jnp.inner(lower[:, :half], lower[:half, :half])
    corner = jnp.inner(lower[half:], lower[half:])
    right = jnp.vstack([left[half:].T, corner])
    return jnp.hstack([left, right])


def chi_squared(
    keys: Key[Array, " rounds"], df: Float[Array, "*shape"], wide: bool = False
) -> Float[Array, "*shape"]:
    """Draw a chi-squared for each of `df`. JAX's own goes element by element on a CPU.

    A chi-squared is twice a gamma of shape `a = df / 2`. Marsaglia and Tsang (2000) draw a gamma
    of shape `a + 1` as `d v`, with `d = a + 1 - 1/3`, `v = (1 + z / sqrt(9 d))^3` and `z` normal.
    They accept it if `log(u) < z^2 / 2 + d (1 - v + log(v))` for a uniform `u`. Times another
    uniform to the power `1 / a`, it has the shape `a`.
    """
    d = df / 2 + 1 - 1 / 3

    def attempt(key: Key[Array, ""]) -> Float[Array, "*shape"]:
        uniforms = jax.random.uniform(key, (3 * df.size,)).reshape(3, *df.shape)
        z = jax.lax.erf_inv(2 * uniforms[0] - 1) * 2**0.5
        v = (1 + z / jnp.sqrt(9 * d)) ** 3
        is_accepted = jnp.log(uniforms[1]) < z**2 / 2 + d * (1 - v + jnp.log(v))
        return jnp.where(is_accepted, 2 * d * v * uniforms[2] ** (2 / df), _REJECTED)

    if wide:
        rounds = jax.vmap(attempt)(keys)
        first_accepted = (rounds >= 0).argmax(axis=0, keepdims=True)
        return jnp.take_along_axis(rounds, first_accepted, 0)[0]

    def is_unfinished(search: _Search) -> Array:
        turn, found = search
        return (found < 0).any() & (turn < len(keys))

    def try_again(search: _Search) -> _Search:
        turn, found = search
        return turn + 1, jnp.where(found < 0, attempt(keys[turn]), found)

    start = (jnp.zeros((), int), jnp.full(df.shape, _REJECTED))
    _, draws = jax.lax.while_loop(is_unfinished, try_again, start)
    return draws
