"""Draws which normal each shock came from, with the AR(1) path integrated out.

Given the path, a large shock can neither move to the next period nor pass to the other kind. This
is the method of Gerlach, Carter and Kohn (2000): a backward pass sums up what later earnings say
of each `z`, and a forward pass draws each period's pair of labels given all the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov.likelihood.bayes.paths import Person
from jaxcov.likelihood.bayes.process import GibbsProcess, GibbsShocks


class LaterLikelihood(NamedTuple):
    """Later earnings have the likelihood `exp(pull * z - precision * z**2 / 2)`."""

    precision: Array
    pull: Array


def _later_evidence(rho: Array, people: Person) -> LaterLikelihood:
    def step(later: LaterLikelihood, now: Person) -> tuple[LaterLikelihood, LaterLikelihood]:
        own = now.seen / now.noise_variance
        precision, pull = later.precision + own, later.pull + own * now.y
        fade = rho / (1 + precision * now.shock_variance)
        return LaterLikelihood(
            rho * fade * precision, fade * (pull - precision * now.shock_mean)
        ), later

    nothing = jnp.zeros(people.y.shape[1])
    return jax.lax.scan(step, LaterLikelihood(nothing, nothing), people, reverse=True)[1]


def draw_without_paths(
    process: GibbsProcess, people: Person, y: Array, scales: Array, uniforms: Array
) -> tuple[Array, Array]:
    """Arrays are period x person. `y` is net of the means and effects, and `people` has that `y`
    under the present labels. `scales` multiply each person's two kinds of shock."""
    rho, kinds = process.rho, (process.persistent, process.transitory)
    sizes = [len(kind.mean) for kind in kinds]
    pairs = [(k, j) for k in range(sizes[0]) for j in range(sizes[1])]

    def step(carry: tuple[Array, Array], now: tuple) -> tuple:
        (mean, variance), (shock, noise, y, seen, entered, later, uniform) = carry, now
        logs, roots, options = [], [], []
        for k, j in pairs:
            ahead = rho * mean + entered * scales[0] * shock.mean[k]
            wide = rho**2 * variance + entered * scales[0] ** 2 * shock.variance[k]
            total = jnp.where(seen, wide + scales[1] ** 2 * noise.variance[j], 1)
            error, precision = y - scales[1] * noise.mean[j] - ahead, seen / total
            z, left = ahead + wide * precision * error, wide * (1 - wide * precision)
            blur = 1 + later.precision * left
            fit = (z * (2 * later.pull - later.precision * z) + later.pull**2 * left) / blur
            prior = shock.log_weight[k] + noise.log_weight[j]
            logs.append(prior + (fit - precision * error**2) / 2)
            roots.append(jax.lax.rsqrt(total * blur))
            options.append((z, left))
        highest = jnp.stack(logs).max(axis=0)
        odds = [jnp.exp(log - highest) * root for log, root in zip(logs, roots, strict=True)]
        rest, chosen, pair = uniform * sum(odds), options[0], jnp.zeros(len(y), jnp.int8)
        for passed, (z, left) in zip(odds, options[1:], strict=False):
            rest -= passed
            pair += rest >= 0
            chosen = jnp.where(rest >= 0, z, chosen[0]), jnp.where(rest >= 0, left, chosen[1])
        return chosen, pair

    by_period = (GibbsShocks(*(jnp.broadcast_to(a, k.mean.shape).T for a in k)) for k in kinds)
    entered, later = people.shock_variance > 0, _later_evidence(rho, people)
    start = (jnp.zeros(y.shape[1]),) * 2
    periods = (*by_period, y, people.seen, entered, later, uniforms)
    pair: Array = jax.lax.scan(step, start, periods)[1]
    return pair // sizes[1], pair % sizes[1]
