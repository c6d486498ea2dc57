"""Forward filtering and backward sampling of one person's fixed effect, growth and AR(1).

Given the normals that their shocks came from, a person's earnings are

    y[t] = loadings[t] @ effects + z[t] + noise[t],    z[t] = rho * z[t-1] + shock[t]

with one or two independent standard normal effects, and normal noise and shocks.

The filter follows the AR(1) alone. It is linear, so it is run on the loadings of the person's
effects as well as on earnings, which leaves a small regression for those effects.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

# The cross products of the standardised prediction errors of the series that are filtered, on and
# below the diagonal. Series 0 is earnings, and the others are the loadings.
_CrossProducts = dict[tuple[int, int], Float[Array, ""]]


class PersonModel(NamedTuple):
    """One person's earnings and the terms of their equation, or everyone's on a second axis."""

    y: Float[Array, " periods *people"]  # less the mean of the noise
    seen: Bool[Array, " periods *people"]
    loadings: tuple[Float[Array, " periods *people"], ...]  # one or two
    noise_variance: Float[Array, " periods *people"]
    shock_mean: Float[Array, " periods *people"]  # 0 before entry
    shock_variance: Float[Array, " periods *people"]  # 0 before entry


class Filtered(NamedTuple):
    """What the forward pass finds for one person."""

    log_likelihood: Float[Array, ""]  # without its constant
    # Given earnings so far and the effects, `z` has the mean `means[0] - means[1:] @ effects`.
    means: tuple[Float[Array, " periods"], ...]
    variance: Float[Array, " periods"]
    # The effects are `solve(factor.T, scores + standard normals)`; `factor` is a lower triangle.
    factor: list[list[Float[Array, ""]]]
    scores: list[Float[Array, ""]]


def filter_forward(rho: Float[Array, ""], person: PersonModel) -> Filtered:
    """Run the Kalman filter, and integrate the effects out of the likelihood.

    With `v` the prediction errors' variances, and `e` the standardised errors of earnings,

        -2 log-likelihood = sum(log v) + e'e + log det(factor @ factor.T) - scores @ scores
    """
    n_effects = len(person.loadings)
    n_series = 1 + n_effects
    pairs = [(i, j) for i in range(n_series) for j in range(i + 1)]

    def step(carry: tuple, now: PersonModel) -> tuple:
        means, variance, products, log_variances = carry
        # Predict. The shock's mean moves only the series of earnings.
        means = [rho * mean for mean in means]
        means[0] = means[0] + now.shock_mean
        variance = rho**2 * variance + now.shock_variance

        error_variance = jnp.where(now.seen, variance + now.noise_variance, 1)
        precision = now.seen / error_variance
        series = (now.y, *now.loadings)
        errors = [value - mean for value, mean in zip(series, means, strict=True)]
        products = {(i, j): products[i, j] + errors[i] * errors[j] * precision for i, j in pairs}

        # Update. The gain is 0 where the person is not seen.
        gain = variance * precision
        means = tuple(mean + gain * error for mean, error in zip(means, errors, strict=True))
        variance = variance * (1 - gain)
        log_variances = log_variances + jnp.log(error_variance)
        return (means, variance, products, log_variances), (means, variance)

    zero = jnp.zeros(())
    start: tuple = ((zero,) * n_series, zero, dict.fromkeys(pairs, zero), zero)
    means: tuple[Array, ...]
    variance: Array
    last, (means, variance) = jax.lax.scan(step, start, person)
    _, _, products, log_variances = last

    factor, scores = _regression(products, n_effects)
    deviance = log_variances + products[0, 0]
    for i, score in enumerate(scores):
        deviance += 2 * jnp.log(factor[i][i]) - score**2
    return Filtered(-deviance / 2, means, variance, factor, scores)


def _regression(products: _CrossProducts, n_effects: int) -> tuple[list[list[Array]], list[Array]]:
    """The effects' posterior, from the standardised errors `e` of earnings and `X` of loadings.

    `factor @ factor.T` is its precision `I + X'X`, and `scores` is `solve(factor, X'e)`. The
    Cholesky factor is written out, because batches of tiny matrices are slow in LAPACK.
    """
    first = jnp.sqrt(1 + products[1, 1])
    factor = [[first]]
    scores = [products[1, 0] / first]
    if n_effects == 2:
        below = products[2, 1] / first
        second = jnp.sqrt(1 + products[2, 2] - below**2)
        factor.append([below, second])
        scores.append((products[2, 0] - below * scores[0]) / second)
    return factor, scores


def sample_backward(
    rho: Float[Array, ""], person: PersonModel, normals: Float[Array, " 2+periods"]
) -> tuple[Float[Array, " effects"], Float[Array, " periods"]]:
    """Draw the effects and the path of `z`, from two standard normals and one for each period.

    The path is drawn from its end. The next `z`, less its shock's mean, is a signal of `rho * z`
    with the shock's variance `q`. So if the filter gave `z` the mean `m` and the variance `P`,

        gain = rho P / (rho**2 P + q)
        z ~ N(m + gain * (signal - rho m), P (1 - gain * rho))
    """
    filtered = filter_forward(rho, person)
    effects = _draw_effects(filtered, normals[:2])
    explained = sum(mean * effect for mean, effect in zip(filtered.means[1:], effects, strict=True))
    means = filtered.means[0] - explained

    def step(later: tuple, now: tuple) -> tuple:
        signal, signal_noise, has_signal = later
        mean, variance, normal, shock_mean, shock_variance = now
        signal_variance = rho**2 * variance + signal_noise
        gain = jnp.where(has_signal & (signal_variance > 0), rho * variance / signal_variance, 0)
        remaining_variance = jnp.maximum(variance * (1 - gain * rho), 0)
        z = mean + gain * (signal - rho * mean) + jnp.sqrt(remaining_variance) * normal
        return (z - shock_mean, shock_variance, jnp.array(True)), z

    periods = (means, filtered.variance, normals[2:], person.shock_mean, person.shock_variance)
    no_signal = (jnp.zeros(()), jnp.ones(()), jnp.array(False))
    path: Array
    _, path = jax.lax.scan(step, no_signal, periods, reverse=True)
    return jnp.stack(effects), path


def _draw_effects(filtered: Filtered, normals: Float[Array, " 2"]) -> list[Float[Array, ""]]:
    """Solve `factor.T @ effects = scores + normals`, from the last effect to the first."""
    factor = filtered.factor
    first = filtered.scores[0] + normals[0]
    if len(factor) == 1:
        return [first / factor[0][0]]
    second = (filtered.scores[1] + normals[1]) / factor[1][1]
    return [(first - factor[1][0] * second) / factor[0][0], second]
