"""Powers of `rho`, and the variance that an AR(1) builds up: equation (6).

Their derivatives are written out, because autodiff would carry a whole triangular matrix for every
parameter of the component although only `rho` moves it. Where `rho` varies, products of its values
take the place of its powers.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.models.terms import take
from jaxcov.runtime.arrays import AnyArray

_Scalar = Float[Array, ""]
_Table = Float[Array, "strata periods"]

# Repeated squaring is far quicker than `pow`, but its rounding error grows with the exponent.
_FEW_POWERS = 16


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def powers(base: _Scalar, count: int) -> Float[Array, " count"]:
    """Give `base ** arange(count)`, with finite derivatives at 0 and below."""
    if count > _FEW_POWERS:
        return jax.lax.pow(base, jax.lax.iota(base.dtype, count))
    # Multiply together the repeated squares that each exponent's binary digits call for.
    result = jnp.ones(count, base.dtype)
    square = base
    for digit in range((count - 1).bit_length()):
        is_wanted = np.arange(count) & 2**digit > 0
        result = result * jnp.where(is_wanted, square, 1)
        square = square * square
    return result


@powers.defjvp
def _powers_derivative(
    count: int, primals: tuple[_Scalar], tangents: tuple[_Scalar]
) -> tuple[Float[Array, " count"], Float[Array, " count"]]:
    """The derivative of `base^k` is `k base^(k - 1)`, which is read from the powers themselves."""
    (base,) = primals
    (d_base,) = tangents
    values = powers(base, count)
    one_power_lower = jnp.pad(values[:-1], (1, 0))
    derivatives = one_power_lower * jnp.arange(count, dtype=values.dtype)
    return values, derivatives * d_base


@jax.custom_jvp
def accumulate(new: _Table, retained: _Scalar) -> _Table:
    """Solve `total[t] = retained * total[t - 1] + new[t]`, as one matrix product.

    The solution is `total[t] = sum over s <= t of retained^(t - s) new[s]`.
    """
    n_periods = new.shape[-1]
    periods = jax.lax.iota(np.int32, n_periods)
    elapsed = periods - periods[:, None]
    # Nothing is retained over a negative time, which reads a last 0. That is added by a product,
    # since XLA would see through any other way, and take a power anew in each cell.
    with_zero = jnp.eye(n_periods + 1, n_periods, dtype=new.dtype)
    by_elapsed = jnp.matmul(with_zero, powers(retained, n_periods), precision="highest")
    decay = take(by_elapsed, jnp.where(elapsed >= 0, elapsed, n_periods))
    return jnp.matmul(new, decay, precision="highest")


@accumulate.defjvp
def _accumulate_derivative(
    primals: tuple[_Table, _Scalar], tangents: tuple[_Table, _Scalar]
) -> tuple[_Table, _Table]:
    """The derivative follows the same recursion, fed by `d_new[t] + d_retained * total[t - 1]`."""
    new, retained = primals
    d_new, d_retained = tangents
    total = accumulate(new, retained)
    previous_total = jnp.pad(total[:, :-1], ((0, 0), (1, 0)))
    return total, _as_linear(d_new + d_retained * previous_total, retained)


_as_linear = accumulate.fun  # reverse mode must see the matrix product to transpose it


def accumulate_varying(new: _Table, retained: _Table) -> _Table:
    """Solve `total[t] = retained[t] * total[t - 1] + new[t]`, a period at a time."""

    def step(total: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        added, share = period
        total = share * total + added
        return total, total

    _, totals = jax.lax.scan(step, jnp.zeros_like(new[:, 0]), (new.T, retained.T))
    return totals.T


def split_products(
    factors: Float[Array, "strata dates"],
) -> tuple[Float[Array, "levels strata dates"], Float[Array, "levels strata dates"]]:
    """Tabulate the product of the factors after a date `s`, up to a date `t >= s`, in two halves.

    The product is `until[level, :, s] * since[level, :, t]`, at `level_between(s, t)`. Level `j`
    cuts the dates into blocks of `2^(j - 1)`. `until` runs to the end of a date's block, and
    `since` from its start. At some level, any two dates lie in neighbouring blocks.

    A ratio of cumulative products would be simpler, but a factor may be 0.
    """
    width = factors.shape[1]
    dates = np.arange(width)
    until = jnp.ones_like(factors)
    since = factors
    levels = [(until, until)]
    for digit in range((width - 1).bit_length()):
        levels.append((until, since))
        # Blocks are joined in pairs. Each date takes in the whole product of its block's partner.
        length = 2**digit
        is_in_second = dates & length > 0
        end_of_partner = np.minimum((dates ^ length) | (length - 1), width - 1)
        of_partner = since[:, end_of_partner]
        until = until * jnp.where(is_in_second, 1, of_partner)
        since = since * jnp.where(is_in_second, of_partner, 1)
    untils, sinces = zip(*levels, strict=True)
    return jnp.stack(untils), jnp.stack(sinces)


def level_between(s: Int[AnyArray, "*cells"], t: Int[AnyArray, "*cells"]) -> Int[Array, "*cells"]:
    """Find two dates' level in `split_products`: the highest binary digit in which they differ."""
    return 32 - jax.lax.clz(jnp.asarray(s ^ t, jnp.int32))
