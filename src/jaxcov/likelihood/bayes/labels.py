"""Draws which normal each shock came from, with the AR(1) path integrated out.

Given the path, a large shock can neither move to the next period nor pass to the other kind. This
is the method of Gerlach, Carter and Kohn (2000): a backward pass sums up what later earnings say
of each `z`, and a forward pass draws each period's pair of labels given all the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxcov.likelihood.bayes.paths import PersonModel
from jaxcov.likelihood.bayes.process import GibbsProcess, GibbsShocks


class LaterLikelihood(NamedTuple):
    """As a function of `z`, later earnings have the density `exp(pull z - precision z**2 / 2)`."""

    precision: Float[Array, "*periods people"]
    pull: Float[Array, "*periods people"]


class _Candidate(NamedTuple):
    """What follows from one pair of labels in one period.

    Its probability is proportional to `factor * exp(exponent)`.
    """

    exponent: Float[Array, " people"]
    factor: Float[Array, " people"]
    # Those of `z`, given earnings up to this period.
    mean: Float[Array, " people"]
    variance: Float[Array, " people"]


def draw_without_paths(
    process: GibbsProcess,
    people: PersonModel,
    y: Float[Array, "periods people"],
    scales: Float[Array, "2 #people"],
    sizes: Float[Array, "periods people"],
    uniforms: Float[Array, "periods people"],
) -> tuple[Int[Array, "periods people"], Int[Array, "periods people"]]:
    """New labels for the persistent shocks, and for the transitory ones.

    `y` is net of the means and effects, and `people` has that `y` under the present labels.
    `scales` multiply each person's two kinds of shock, and `sizes` each persistent shock.

    A pair's probability is the product of its prior weights, the density of this period's
    prediction error, and the expected density of later earnings.
    """
    rho = process.rho
    shock_scale, noise_scale = scales
    n_persistent = len(process.persistent.mean)
    n_transitory = len(process.transitory.mean)
    pairs = [(k, j) for k in range(n_persistent) for j in range(n_transitory)]

    def step(previous: tuple[Array, Array], now: tuple) -> tuple[tuple[Array, Array], Array]:
        previous_mean, previous_variance = previous
        shock, noise, y, seen, size, later, uniform = now
        candidates = []
        for k, j in pairs:
            # One step of the Kalman filter, with shock k and noise j.
            predicted = rho * previous_mean + size * shock_scale * shock.mean[k]
            shock_variance = (size * shock_scale) ** 2 * shock.variance[k]
            predicted_variance = rho**2 * previous_variance + shock_variance
            noise_variance = noise_scale**2 * noise.variance[j]
            error_variance = jnp.where(seen, predicted_variance + noise_variance, 1)
            error = y - noise_scale * noise.mean[j] - predicted
            precision = seen / error_variance
            gain = predicted_variance * precision
            mean = predicted + gain * error
            variance = predicted_variance * (1 - gain)

            later_fit, widening = _expected_later(later, mean, variance)
            log_prior = shock.log_weight[k] + noise.log_weight[j]
            exponent = log_prior + (later_fit - precision * error**2) / 2
            factor = jax.lax.rsqrt(error_variance * widening)
            candidates.append(_Candidate(exponent, factor, mean, variance))
        return _choose(candidates, uniform)

    periods = (
        _by_period(process.persistent),
        _by_period(process.transitory),
        y,
        people.seen,
        sizes,
        _later_likelihoods(rho, people),
        uniforms,
    )
    zeros = jnp.zeros(y.shape[1])
    _, pair = jax.lax.scan(step, (zeros, zeros), periods)
    return pair // n_transitory, pair % n_transitory


def _later_likelihoods(rho: Float[Array, ""], people: PersonModel) -> LaterLikelihood:
    """The backward pass: for each period, what the earnings after it say of its `z`.

    Each step adds a period's own earnings, and then integrates over its shock, with mean `m` and
    variance `q`, to reach the period before:

        pull <- rho (pull - precision * m) / (1 + precision * q)
        precision <- rho**2 precision / (1 + precision * q)
    """

    def step(later: LaterLikelihood, now: PersonModel) -> tuple[LaterLikelihood, LaterLikelihood]:
        own_precision = now.seen / now.noise_variance
        precision = later.precision + own_precision
        pull = later.pull + own_precision * now.y
        fade = rho / (1 + precision * now.shock_variance)
        for_period_before = LaterLikelihood(
            precision=rho * fade * precision, pull=fade * (pull - precision * now.shock_mean)
        )
        return for_period_before, later

    zeros = jnp.zeros(people.y.shape[1])
    _, by_period = jax.lax.scan(step, LaterLikelihood(zeros, zeros), people, reverse=True)
    return by_period


def _expected_later(
    later: LaterLikelihood, mean: Float[Array, " people"], variance: Float[Array, " people"]
) -> tuple[Float[Array, " people"], Float[Array, " people"]]:
    """The density of later earnings, averaged over a normal `z` with this mean and variance.

    It is `exp(fit / 2) / sqrt(widening)`, and this returns `fit` and `widening`.
    """
    widening = 1 + later.precision * variance
    at_mean = mean * (2 * later.pull - later.precision * mean)
    fit = (at_mean + later.pull**2 * variance) / widening
    return fit, widening


def _choose(
    candidates: list[_Candidate], uniform: Float[Array, " people"]
) -> tuple[tuple[Array, Array], Int[Array, " people"]]:
    """Draw a candidate for each person. Returns its mean and variance of `z`, and its number."""
    highest = jnp.stack([candidate.exponent for candidate in candidates]).max(axis=0)
    odds = [jnp.exp(candidate.exponent - highest) * candidate.factor for candidate in candidates]
    remainder = uniform * sum(odds)
    number = jnp.zeros(len(uniform), jnp.int8)
    mean = candidates[0].mean
    variance = candidates[0].variance
    for passed_odds, following in zip(odds[:-1], candidates[1:], strict=True):
        remainder -= passed_odds
        goes_on = remainder >= 0
        number += goes_on
        mean = jnp.where(goes_on, following.mean, mean)
        variance = jnp.where(goes_on, following.variance, variance)
    return (mean, variance), number


def _by_period(shocks: GibbsShocks) -> GibbsShocks:
    """Turn each array to period x normal, for a loop over periods."""
    return jax.tree.map(lambda array: jnp.broadcast_to(array, shocks.mean.shape).T, shocks)
