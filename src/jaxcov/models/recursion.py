"""Powers of `rho`, and the variance that an AR(1) builds up.

Their derivatives are written out, because autodiff would carry a whole triangular matrix for every
parameter of the component although only `rho` moves it.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def powers(base: Array, count: int) -> Array:
    """`base ** arange(count)`, with finite derivatives at 0 and below."""
    return jax.lax.pow(base, jax.lax.iota(base.dtype, count))


@powers.defjvp
def _powers_derivative(count: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    values = powers(primals[0], count)
    slopes = jnp.pad(values[:-1], (1, 0)) * jnp.arange(count, dtype=values.dtype)
    return values, slopes * tangents[0]


@jax.custom_jvp
def accumulate(new: Array, retained: Array) -> Array:
    """`total = retained * previous total + new` along the last axis, as one matrix product."""
    periods = jax.lax.iota(np.int32, new.shape[-1])
    elapsed = periods - periods[:, None]
    decay = powers(retained, len(periods)).at[elapsed].get(mode="clip", wrap_negative_indices=False)
    return jnp.matmul(new, jnp.where(elapsed >= 0, decay, 0), precision="highest")


@accumulate.defjvp
def _accumulate_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    total = accumulate(*primals)
    arriving = tangents[0] + tangents[1] * jnp.pad(total[:, :-1], ((0, 0), (1, 0)))
    return total, _as_linear(arriving, primals[1])


_as_linear = accumulate.fun  # reverse mode must see the matrix product to transpose it
