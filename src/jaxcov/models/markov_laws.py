"""The distributions behind a non-linear persistent part: equations (N1) to (N3).

Each is set by a few *indices*, such as a location and some log scales, and each index is linear
in its own coefficients: `index[n] = coefficients[n] @ basis[n]`. A likelihood then gets everyone's
scores from one derivative for each index, and not one for each coefficient.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Key

from jaxcov.errors import JaxcovError, require_choice
from jaxcov.models.user_code import require_unchanged, traced_code
from jaxcov.runtime.arrays import AnyArray

Scalar = Float[Array, ""]
Indices = Float[Array, " indices"]
Values = Float[AnyArray, " values"]
History = Float[Array, " periods"]

# Terms in experience are in decades from this many years, the middle of a working life.
MIDDLE_OF_CAREER = 20
# The logits of 3/4 and of 11/12 lie this far above that of the rank before.
_TO_QUARTILE = math.log(3)
_TO_LAST_TWELFTH = math.log(11 / 3)
# A quantile is searched for within this many times `scale` of the last state.
_FARTHEST_MOVE = 100.0
_HALVINGS = 44  # of that range, which leaves about twelve digits


class Clock(NamedTuple):
    """When the state moves. It is static, and holds no dates, so like panels share kernels."""

    per_year: int
    step: int  # periods from one wave to the next

    def powers(self, h: Float[Array, ""], degree: int) -> Float[Array, " degree+1"]:
        """Return `1, a, a^2, ...`, where `a` is experience in decades from mid-career."""
        decades = (h / self.per_year - MIDDLE_OF_CAREER) / 10
        return jnp.stack([decades**power for power in range(degree + 1)])


class Transition(eqx.Module):
    """The distribution of the new state given the old one, at the experience `h` of the new."""

    scale: float = eqx.field(static=True)  # about the standard deviation of earnings

    @abc.abstractmethod
    def basis(self, old: Scalar, h: Scalar) -> Float[Array, "indices terms"]:
        """Give the terms that each index is linear in."""

    @abc.abstractmethod
    def cdf(self, indices: Indices, new: Scalar, old: Scalar, h: Scalar) -> Scalar:
        """Give the probability that the state ends at or below `new`."""

    def density(
        self, indices: Indices, new: Scalar, old: Scalar, h: Scalar, finest: Scalar | float = 0.0
    ) -> Scalar:
        """Give its derivative by `new`. A grid asks to blur any peak narrower than `finest`."""
        _, slope = jax.jvp(lambda at: self.cdf(indices, at, old, h), (new,), (jnp.ones_like(new),))
        return slope

    def indices(self, values: Values, old: Scalar, h: Scalar) -> Indices:
        basis = self.basis(old, h)
        return (values.reshape(basis.shape) * basis).sum(axis=1)

    def quantile(self, values: Values, rank: Scalar, old: Scalar, h: Scalar) -> Scalar:
        """Invert the distribution function by bisection. No derivative passes through it."""
        values, old = jax.lax.stop_gradient((values, old))
        indices = self.indices(values, old, h)

        def halve(number: Int[Array, ""], new: Scalar) -> Scalar:
            move = _FARTHEST_MOVE * self.scale / 2.0 ** (number + 1)
            is_too_low = self.cdf(indices, new, old, h) < rank
            return jnp.where(is_too_low, new + move, new - move)

        return jax.lax.fori_loop(0, _HALVINGS, halve, old + 0 * rank)

    def polished(self, values: Values, new: Scalar, rank: Scalar, old: Scalar, h: Scalar) -> Scalar:
        """Take a Newton step from the quantile `new`, which gives it its first derivatives."""
        indices = self.indices(values, old, h)
        return new - (self.cdf(indices, new, old, h) - rank) / self.density(indices, new, old, h)


class SplineTransition(Transition):
    """Equation (N2): the logit of the distribution function is a smoothed linear spline.

    Its indices are the median's drift, and the logs of three scales below it and three above.
    """

    clock: Clock = eqx.field(static=True)
    degree: int = eqx.field(static=True)  # in the state
    age_degree: int = eqx.field(static=True)

    def basis(self, old: Scalar, h: Scalar) -> Float[Array, "7 terms"]:
        # It is bounded, so that no polynomial explodes for the few people who are far out.
        level = jnp.tanh(old / (2 * self.scale))
        chebyshev = [jnp.ones_like(level), level]
        while len(chebyshev) <= self.degree:
            chebyshev.append(2 * level * chebyshev[-1] - chebyshev[-2])
        in_age = list(self.clock.powers(h, self.age_degree)[1:])

        def terms(linear: Scalar) -> Float[Array, " terms"]:
            in_state = [chebyshev[0], linear, *chebyshev[2 : self.degree + 1]]
            in_both = [linear * age for age in in_age[:1]]
            return jnp.stack([*in_state, *in_age, *in_both])

        # The drift is linear in the state itself, so that an AR(1) is a special case.
        return jnp.stack([terms(old), *[terms(level)] * 6])

    def cdf(self, indices: Indices, new: Scalar, old: Scalar, h: Scalar) -> Scalar:
        logit, _ = _spline(indices, new - old, 0.0)
        return jax.nn.sigmoid(logit)

    def density(
        self, indices: Indices, new: Scalar, old: Scalar, h: Scalar, finest: Scalar | float = 0.0
    ) -> Scalar:
        logit, slope = _spline(indices, new - old, finest)
        odds = jnp.exp(-jnp.abs(logit))  # of the nearer tail, so that both keep their digits
        return slope * odds / (1 + odds) ** 2


def at_least(width: Float[Array, "..."], floor: Float[Array, "..."] | float) -> Float[Array, "..."]:
    """Give a smooth maximum, which adds under 0.1% to a width of twice the floor."""
    return jnp.sqrt(jnp.sqrt(jnp.sqrt(width**8 + floor**8)))


def _spline(indices: Indices, change: Scalar, finest: Scalar | float) -> tuple[Scalar, Scalar]:
    """Give the logit of the probability of at most this change, and its slope."""
    shock = change - indices[0]
    down1, down2, down3, up1, up2, up3 = jnp.exp(indices[1:])
    quartiles = (-_TO_QUARTILE * down1, _TO_QUARTILE * up1)
    lowest = quartiles[0] - _TO_LAST_TWELFTH * down2
    highest = quartiles[1] + _TO_LAST_TWELFTH * up2
    knots = (lowest, quartiles[0], 0.0, quartiles[1], highest)
    slopes = (1 / down3, 1 / down2, 1 / down1, 1 / up1, 1 / up2, 1 / up3)
    rounding = at_least((up1 + down1) / 4, finest) ** 2

    slope = (slopes[0] + slopes[-1]) / 2
    logit = slope * shock
    for knot, before, after in zip(knots, slopes[:-1], slopes[1:], strict=True):
        bend = (after - before) / 2
        distance = jnp.sqrt((shock - knot) ** 2 + rounding)
        logit += bend * (distance - jnp.sqrt(knot**2 + rounding))
        slope += bend * (shock - knot) / distance
    return logit, slope


class OwnTransition(Transition):
    """A user's distribution function. Each of its parameters is an index."""

    component: Any  # with a method `cdf`
    names: tuple[str, ...] = eqx.field(static=True)
    code: str = eqx.field(static=True)

    def basis(self, old: Scalar, h: Scalar) -> Float[Array, "indices 1"]:
        name = type(self.component).__name__
        require_unchanged(name, self.code, code_of_cdf(self.component, self.names))
        return jnp.ones((len(self.names), 1))

    def cdf(self, indices: Indices, new: Scalar, old: Scalar, h: Scalar) -> Scalar:
        return _own_cdf(self.component, self.names, indices, new, old, h)


def _own_cdf(component: Any, names: tuple[str, ...], values: Values, *where: Scalar) -> Scalar:
    params = {name: values[i] for i, name in enumerate(names)}
    probability = jnp.asarray(component.cdf(params, *where), values.dtype)
    if probability.shape != ():
        raise JaxcovError(f"{type(component).__name__}.cdf must return one number.")
    return probability


def code_of_cdf(component: Any, names: tuple[str, ...]) -> str:
    """Give a digest of what a user's distribution function computes."""
    where = [np.zeros(())] * 3
    return traced_code(_own_cdf, component, names, np.zeros(len(names)), *where)


class Normals(NamedTuple):
    """The normals in a mixture, on the first axis."""

    shares: Float[Array, "normals ..."]
    means: Float[Array, "normals ..."]
    log_sds: Float[Array, "normals ..."]


class NormalMixture(eqx.Module):
    """Equation (N3): one normal or two, whose indices are polynomials in experience.

    The indices are the mean, unless that is 0; each log standard deviation; and for two normals,
    the log odds of the second, and how far its mean lies above that of the first.
    """

    clock: Clock = eqx.field(static=True)
    normals: int = eqx.field(static=True)
    age_degree: int = eqx.field(static=True)
    has_mean: bool = eqx.field(static=True)

    def basis(self, h: Scalar) -> Float[Array, " terms"]:
        return self.clock.powers(h, self.age_degree)

    def indices(self, values: Values, h: Scalar) -> Indices:
        return values.reshape(-1, self.age_degree + 1) @ self.basis(h)

    def at(self, indices: Float[Array, "indices ..."]) -> Normals:
        mean = jnp.zeros_like(indices[0])
        if self.has_mean:
            mean = indices[0]
            indices = indices[1:]
        if self.normals == 1:
            return Normals(jnp.ones_like(indices), mean[None], indices)
        log_odds, gap = indices[2:]
        share = jax.nn.sigmoid(log_odds)
        means = jnp.stack([mean - share * gap, mean + (1 - share) * gap])
        return Normals(jnp.stack([1 - share, share]), means, indices[:2])

    def draw(self, values: Values, key: Key[Array, ""], h: Scalar) -> Scalar:
        shares, means, log_sds = self.at(self.indices(values, h))
        normal_key, choice_key = jax.random.split(key)
        each = means + jnp.exp(log_sds) * jax.random.normal(normal_key)
        return jnp.where(jax.random.uniform(choice_key) < shares[0], each[0], each[-1])


def _vector(params: Mapping[str, Scalar], names: tuple[str, ...]) -> Values:
    return jnp.stack([params[name] for name in names])


class MarkovState(eqx.Module):
    """A persistent part on one grid. Its values are the transition's, then the first state's."""

    transition: Transition
    initial: NormalMixture
    n_transition: int = eqx.field(static=True)  # values
    names: tuple[str, ...] = eqx.field(static=True)
    first_wave: int = eqx.field(static=True)  # its position among the grid's periods

    def split(self, values: Values) -> tuple[Values, Values]:
        return values[: self.n_transition], values[self.n_transition :]

    def simulate(
        self, params: Mapping[str, Scalar], key: Key[Array, ""], h: History, parts: object
    ) -> History:
        """Draw one person, as `Component.simulate` does, from their first wave after entry."""
        waves = slice(self.first_wave, None, self.initial.clock.step)
        at_waves = h[waves].astype(float)
        path = self.path(_vector(params, self.names), key, at_waves, at_waves >= 0)
        return jnp.zeros(len(h)).at[waves].set(path)

    def path(self, values: Values, key: Key[Array, ""], h: History, has_begun: Array) -> History:
        """Draw the state in consecutive waves, with a first state where it first `has_begun`."""
        of_transition, of_initial = self.split(values)
        initial_key, shock_key = jax.random.split(key)
        start = jnp.argmax(has_begun)
        initial = self.initial.draw(of_initial, initial_key, h[start])
        # Ranks of exactly 0 would have no quantile.
        ranks = jax.random.uniform(shock_key, h.shape, minval=1e-15)

        def step(old: Scalar, wave: tuple[Array, Array, Array]) -> tuple[Scalar, Scalar]:
            moves, rank, experience = wave
            moved = self.transition.quantile(of_transition, rank, old, experience)
            new = jnp.where(moves, moved, initial)
            return new, new

        later = (jnp.arange(1, len(h)) > start, ranks[1:], h[1:])
        _, states = jax.lax.scan(step, initial, later)
        return jnp.append(initial, states)


class Absence(eqx.Module):
    """Equation (N11): waves with no earnings, and leaving the panel for good.

    Its values are the coefficients of the first's log odds, and last the log odds of the second.
    """

    clock: Clock = eqx.field(static=True)
    age_degree: int = eqx.field(static=True)  # 0 or 1

    def log_odds(
        self, values: Values, state: Float[Array, "..."], h: Scalar
    ) -> Float[Array, "..."]:
        level, slope = self.clock.powers(h, self.age_degree) @ values[:-1].reshape(-1, 2)
        return level + slope * state

    def leaving(self, values: Values, periods: int) -> Scalar:
        """Give the probability of leaving within so many periods."""
        return -jnp.expm1(periods * jax.nn.log_sigmoid(-values[-1]))

    def draw(
        self,
        values: Values,
        key: Key[Array, ""],
        h: History,
        state: History,
        at_risk: Array,
        step: int,
    ) -> Bool[Array, " periods"]:
        """Mark the dates with no earnings. They are `step` apart, and one leaves only `at_risk`."""
        for_idleness, for_leaving = jax.random.uniform(key, (2, len(h)))
        log_odds = jax.vmap(self.log_odds, (None, 0, 0))(values, state, h)
        leaves = at_risk & (for_leaving < self.leaving(values, step))
        return (for_idleness < jax.nn.sigmoid(log_odds)) | (leaves.cumsum() > 0)


class MixtureNoise(eqx.Module):
    """A transitory part on one grid. Its values are the mixture's, then any of `absence`."""

    mixture: NormalMixture
    absence: Absence | None
    n_mixture: int = eqx.field(static=True)  # values
    names: tuple[str, ...] = eqx.field(static=True)
    first_wave: int = eqx.field(static=True)  # its position among the grid's periods
    state: str = eqx.field(static=True)  # the part that `absence` depends on

    def split(self, values: Values) -> tuple[Values, Values]:
        return values[: self.n_mixture], values[self.n_mixture :]

    def simulate(
        self,
        params: Mapping[str, Scalar],
        key: Key[Array, ""],
        h: History,
        parts: Mapping[str, History],
    ) -> History:
        """Draw one person, as `Component.simulate` does."""
        of_mixture, of_absence = self.split(_vector(params, self.names))
        h = h.astype(float)
        shocks = self.path(of_mixture, key, h)
        if self.absence is None:
            return shocks
        require_choice("earlier part", self.state, parts)
        at_risk = (jnp.arange(len(h)) > self.first_wave) & (h > 0)
        own_key = jax.random.split(key, len(h) + 1)[-1]
        is_absent = self.absence.draw(of_absence, own_key, h, parts[self.state], at_risk, step=1)
        return jnp.where(is_absent, jnp.nan, shocks)

    def path(self, values: Values, key: Key[Array, ""], h: History) -> History:
        """Draw the shock at each of `h`, given the mixture's values."""
        keys = jax.random.split(key, len(h))
        return jax.vmap(self.mixture.draw, in_axes=(None, 0, 0))(values, keys, h)
