"""The draws of `jax.random.normal`, to 12 digits, in half its time on a CPU.

Both turn the same uniform `u` in (-1, 1) into `sqrt(2) erfinv(u)`. In double precision XLA takes
logarithms one at a time, and chooses among three polynomials. Here all is plain arithmetic, which
runs on whole vectors.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jaxtyping import Float, Key

# With `w = -log(1 - u^2)`, `erfinv(u) / u` is close to a polynomial in `1 / (w + _SHIFT)`.
_SHIFT = 12.0
_DEGREE = 28
_LARGEST_W = 37.0  # beyond that of the uniform nearest to 1
_MANTISSA_BITS = 52
# Of `atanh(s) / s` in powers of `s^2`, to double precision for `|s| < 0.172`.
_ATANH_SERIES = 1 / np.arange(1, 20, 2)


def standard_normal(key: Key[Array, ""], shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    u = jax.random.uniform(key, shape, minval=np.nextafter(-1.0, 0.0))
    w = -_log((1 - u) * (1 + u))
    ratio = _ratio()
    offset, scale = ratio.mapparms()
    return u * _polynomial(ratio.coef, offset + scale / (w + _SHIFT))


@functools.cache
def _ratio() -> np.polynomial.Polynomial:
    """Interpolate `sqrt(2) erfinv(u) / u`, as a function of `1 / (w + _SHIFT)`."""

    def exact(inverse: np.ndarray) -> np.ndarray:
        w = 1 / inverse - _SHIFT
        u = np.sqrt(-np.expm1(-w))
        tail = np.exp(-w) / (1 + u)  # 1 - u, with all its digits
        return 2**0.5 * scipy.special.erfcinv(tail) / u

    domain = [1 / (_LARGEST_W + _SHIFT), 1 / _SHIFT]
    series = np.polynomial.Chebyshev.interpolate(exact, _DEGREE, domain)
    return np.polynomial.Polynomial(np.polynomial.chebyshev.cheb2poly(series.coef), domain)


def _log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Split `x` into `m 2^e`, with `m` near 1. Then `log(m) = 2 atanh((m - 1) / (m + 1))`."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> _MANTISSA_BITS
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    return exponent.astype(jnp.int32) * np.log(2) + 2 * s * _polynomial(_ATANH_SERIES, s * s)


def _polynomial(
    coefficients: Float[np.ndarray, " terms"], x: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """Add the even powers to the odd ones (Estrin). Horner's steps would wait for each other."""
    if len(coefficients) == 1:
        return coefficients[0]
    square = x * x
    return _polynomial(coefficients[::2], square) + x * _polynomial(coefficients[1::2], square)
