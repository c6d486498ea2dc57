"""Distributions of shocks. Each has mean 0, variance 1 and no autocorrelation."""

import abc
import math
import re
from collections.abc import Sequence
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Key

from jaxcov.errors import JaxcovError
from jaxcov.likelihood.bayes.mixtures import mixtures_from
from jaxcov.models.distributions import BY_PERSON
from jaxcov.runtime.arrays import AnyArray
from jaxcov.simulation.variates import normals

_FORMS = (
    "normal, t(DF), lognormal, lognormal(SD), exponential, uniform, "
    "mixture(SHARE, MEAN, SD; SHARE, MEAN, SD; ...), arch(A) or garch(A, B)"
)
# Beyond this SD of its log, most of a lognormal's variance is in draws that no study would see.
_WIDEST_LOGNORMAL = 3

Drawn = Float[Array, "periods people"]
_Line = tuple[Drawn, Drawn]  # an intercept and a slope


class Shocks(eqx.Module):
    """A distribution from which to draw people's shocks."""

    @abc.abstractmethod
    def draw(self, key: Key[Array, ""], periods: int, people: int) -> Drawn:
        """Draw a block of people's shocks in consecutive periods.

        Asking for more periods must leave the earlier ones as they are. Simulated moments rely on
        that, because the number of shocks that matter can change with the parameters.
        """


@final
class Normal(Shocks):
    """Standard normal shocks."""

    def draw(self, key: Key[Array, ""], periods: int, people: int) -> Drawn:
        return normals(key, periods, people)


@final
class StudentT(Shocks):
    """Student's t, scaled to a variance of 1.

    A draw is one coordinate of a bivariate t in polar form (Bailey, 1994), which needs no loop of
    rejections. With `u` and `w` uniform, it is `sqrt((df - 2) (u^(-2 / df) - 1)) cos(2 pi w)`.
    """

    df: Float[AnyArray, ""]

    def draw(self, key: Key[Array, ""], periods: int, people: int) -> Drawn:
        tail, turn = jax.random.uniform(key, (periods, 2, people)).swapaxes(0, 1)
        squared_radius = (self.df - 2) * jnp.expm1(-2 * jnp.log1p(-tail) / self.df)
        return jnp.sqrt(squared_radius) * jnp.cos(2 * jnp.pi * turn)


@final
class Lognormal(Shocks):
    """Shocks `(exp(s z - s^2 / 2) - 1) / sqrt(exp(s^2) - 1)`, with `z` normal."""

    sd_of_log: Float[AnyArray, ""]  # s

    def draw(self, key: Key[Array, ""], periods: int, people: int) -> Drawn:
        normal = jax.random.normal(key, (periods, people))
        centred = jnp.expm1(self.sd_of_log * (normal - self.sd_of_log / 2))
        return centred / jnp.sqrt(jnp.expm1(self.sd_of_log**2))


@final
class Exponential(Shocks):
    """Standard exponential shocks, less their mean of 1."""

    def draw(self, key: Key[Array, ""], periods: int, people: int) -> Drawn:
        return jax.random.exponential(key, (periods, people)) - 1


@final
class Uniform(Shocks):
    """Shocks that are uniform within `sqrt(3)` of 0."""

    def draw(self, key: Key[Array, ""], periods: int, people: int) -> Drawn:
        return jax.random.uniform(key, (periods, people), minval=-(3**0.5), maxval=3**0.5)


@final
class Mixture(Shocks):
    """A mixture of normals."""

    edges: Float[AnyArray, " normals-1"]  # the cumulative shares, less the last
    means: Float[AnyArray, " normals"]
    deviations: Float[AnyArray, " normals"]

    def draw(self, key: Key[Array, ""], periods: int, people: int) -> Drawn:
        choice_key, normal_key = jax.random.split(key)
        uniform = jax.random.uniform(choice_key, (periods, 1, people))
        chosen = (uniform >= self.edges[:, None]).sum(axis=1)
        means = jnp.asarray(self.means)[chosen]
        deviations = jnp.asarray(self.deviations)[chosen]
        return means + deviations * normals(normal_key, periods, people)


@final
class Garch(Shocks):
    """Shocks `sqrt(v) z`, with `z` normal and a conditional variance `v` that follows

        v[t] = (1 - arch - garch) + (arch z[t-1]^2 + garch) v[t-1].

    It starts at 1, which is its mean in every period.
    """

    arch: Float[AnyArray, ""]
    garch: Float[AnyArray, ""]

    def draw(self, key: Key[Array, ""], periods: int, people: int) -> Drawn:
        normal = normals(key, periods, people)
        # Each variance is a linear function of the last, so they need no loop over periods.
        slope = jnp.roll(self.arch * normal**2 + self.garch, 1, axis=0)
        intercept = jnp.full_like(slope, 1 - self.arch - self.garch).at[0].set(1)
        variance, _ = jax.lax.associative_scan(_composed, (intercept, slope))
        return normal * jnp.sqrt(variance)


def _composed(early: _Line, late: _Line) -> _Line:
    """Return the linear function that applies `early`, and then `late`."""
    early_intercept, early_slope = early
    late_intercept, late_slope = late
    return late_intercept + late_slope * early_intercept, late_slope * early_slope


@final
class ByPerson(Shocks):
    """Shocks whose variance differs by person.

    With `s` the dispersion and `z` normal, a person's variance is `exp(s z - s^2 / 2)`, of mean 1.
    """

    shared: Shocks
    dispersion: Float[AnyArray, ""]

    def draw(self, key: Key[Array, ""], periods: int, people: int) -> Drawn:
        person_key, shock_key = jax.random.split(key)
        normal = jax.random.normal(person_key, (people,))
        scale = jnp.exp(self.dispersion * (normal - self.dispersion / 2) / 2)
        return scale * self.shared.draw(shock_key, periods, people)


def parse_shocks(text: str) -> Shocks:
    """Read a distribution as a user writes it, such as `t(5)`."""
    match read_call(text):
        case "normal", []:
            return Normal()
        case "lognormal", []:
            return _lognormal(1.0)
        case "lognormal", [[sd_of_log]]:
            return _lognormal(sd_of_log)
        case "exponential", []:
            return Exponential()
        case "uniform", []:
            return Uniform()
        case "t", [[df]]:
            return _student(df)
        case "arch", [[arch]]:
            return _garch(arch, 0.0)
        case "garch", [[arch, garch]]:
            return _garch(arch, garch)
        case "mixture", [_, _, *_] as rows if all(len(row) == 3 for row in rows):
            shares, means, deviations = np.array(rows).T
            return _mixture(shares, means, deviations)
    raise JaxcovError(f"Could not read the shocks {text!r}. Write {_FORMS}.")


def read_call(text: str) -> tuple[str, list[list[float]]] | None:
    """Read `name` or `name(1, 2; 3, 4)` as the name and rows of finite numbers, or give None."""
    written = re.fullmatch(r"\s*([a-z_]+)\s*(?:\((.*)\))?\s*", str(text).lower())
    if written is None:
        return None
    name, arguments = written.groups(default="")
    try:
        rows = [[float(word) for word in row.split(",")] for row in arguments.split(";") if row]
    except ValueError:
        return None
    are_finite = all(math.isfinite(number) for row in rows for number in row)
    return (name, rows) if are_finite else None


def shocks_at(kind: str, values: Sequence[float]) -> Shocks:
    """Make a distribution from the values of the parameters that `shock_slots` declares."""
    numbers = np.array(values, float)
    if kind == BY_PERSON:
        return ByPerson(Normal(), np.array(numbers[-1]))
    if kind.endswith(BY_PERSON):
        shared = shocks_at(kind.removesuffix(f"+{BY_PERSON}"), values[:-1])
        return ByPerson(shared, np.array(numbers[-1]))
    if kind == "mixture":
        # Every normal but the first has its odds, its spread and its shift.
        n_others = len(numbers) // 3
        odds_and_spreads = numbers[: 2 * n_others]
        if odds_and_spreads.min() <= 0:
            raise JaxcovError("A mixture's odds and spreads must be above 0. Change them.")
        shares, means, deviations = mixtures_from(numbers, (n_others + 1, 1), np)[0]
        return _mixture(shares, means, deviations)
    if kind == "t":
        return _student(numbers[0])
    if kind == "arch":
        return _garch(numbers[0], 0.0)
    return _garch(numbers[0], numbers[1])


def _lognormal(sd_of_log: float) -> Shocks:
    if not 1e-6 <= sd_of_log <= _WIDEST_LOGNORMAL:
        raise JaxcovError(
            f"The SD of a lognormal's log must be from 1e-6 to {_WIDEST_LOGNORMAL}, not "
            f"{sd_of_log:g}."
        )
    return Lognormal(np.array(sd_of_log))


def _student(df: float) -> Shocks:
    if df <= 2:
        raise JaxcovError(f"t({df:g}) has no variance. Use more than 2 degrees of freedom.")
    return StudentT(np.array(df))


def _garch(arch: float, garch: float) -> Shocks:
    if min(arch, garch) < 0 or arch + garch >= 1:
        raise JaxcovError(
            "ARCH and GARCH coefficients must be at least 0, with a sum below 1. Change them."
        )
    return Garch(np.array(arch), np.array(garch))


def _mixture(
    shares: Float[np.ndarray, " normals"],
    means: Float[np.ndarray, " normals"],
    deviations: Float[np.ndarray, " normals"],
) -> Shocks:
    """Shift and scale a mixture of normals to a mean of 0 and a variance of 1."""
    means = means - shares @ means
    variance = shares @ (means**2 + deviations**2)
    if shares.min() <= 0 or abs(shares.sum() - 1) > 1e-9 or deviations.min() < 0 or variance == 0:
        raise JaxcovError(
            "A mixture needs positive shares that sum to 1, no negative SD, and some variance. "
            "Write it like mixture(0.9, 0, 1; 0.1, -2, 3)."
        )
    scale = variance**0.5
    return Mixture(np.cumsum(shares)[:-1], means / scale, deviations / scale)
