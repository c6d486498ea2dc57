"""The samplers move freely in `u`. This maps `u` to the parameters, and gives its prior density."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov.errors import JaxcovError, option
from jaxcov.likelihood.bayes.priors import Prior, default_prior, log_density, with_choices
from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import AnyArray
from jaxcov.models.persistent import InitialCheck


class Extra(NamedTuple):
    """A sampled quantity that is not one of the model's parameters."""

    prior: Prior
    lower: float
    start: float


class Correlation(eqx.Module):
    """Keeps `cov_alpha_beta` within what its two variances allow.

    Positions are among the model's values, followed by `constants`.
    """

    own: int = eqx.field(static=True)
    alphas: tuple[int, ...] = eqx.field(static=True)
    betas: tuple[int, ...] = eqx.field(static=True)
    sampled: bool = eqx.field(static=True)  # as a correlation, and not fixed or tied
    constants: AnyArray

    def limit(self, values: Any, xp: Any = jnp) -> Any:
        known = xp.concatenate([values, self.constants])
        alpha, beta = (known[np.array(places)].min() for places in (self.alphas, self.betas))
        return xp.sqrt(alpha) * xp.sqrt(beta)

    def holds(self, values: Array) -> Array:
        return jnp.abs(jnp.concatenate([values, self.constants])[self.own]) <= self.limit(values)


class Space(eqx.Module):
    """Values are the free parameters, with correlations for covariances, and then any extras."""

    lower: AnyArray
    upper: AnyArray
    scale: AnyArray
    coefficients: AnyArray
    squared: AnyArray
    correlations: tuple[Correlation, ...]
    # Constraints that no change of variables removes: `walls @ x >= floor`.
    walls: AnyArray
    floor: AnyArray

    def place(self, u: Array) -> tuple[Array, Array, Array]:
        """The model's coordinates, the extras, and the log prior density of `u`."""
        values, log_slope = self._values(u)
        own, extras = jnp.split(values, [len(self.squared)])
        allowed = jnp.array(True)
        for each in self.correlations:
            if each.sampled:
                own = own.at[each.own].multiply(each.limit(own))
            else:
                allowed &= each.holds(own)
        x = jnp.where(self.squared, own**2, own)
        allowed &= (self.walls @ x >= self.floor).all()
        density = (log_density(self.coefficients, values) + log_slope).sum()
        return x, extras, jnp.where(allowed, density, -jnp.inf)

    def locate(self, values: np.ndarray) -> np.ndarray:
        """The `u` of values that are strictly inside their ranges."""
        above = np.where(np.isfinite(self.lower), values - self.lower, self.scale)
        below = np.where(np.isfinite(self.upper), self.upper - values, self.scale)
        unlimited = np.isinf(self.lower) & np.isinf(self.upper)
        return np.where(unlimited, values / self.scale, np.log(above / below))

    def _values(self, u: Array) -> tuple[Array, Array]:
        has_lower, has_upper = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        lower, upper = jnp.where(has_lower, self.lower, 0), jnp.where(has_upper, self.upper, 0)
        sign = 1.0 * has_lower - has_upper
        one_sided = lower + upper + sign * self.scale * jnp.exp(sign * u)
        between, both = lower + (upper - lower) * jax.nn.sigmoid(u), has_lower & has_upper
        values = jnp.where(both, between, jnp.where(sign == 0, self.scale * u, one_sided))
        return values, jnp.where(both, u - 2 * jax.nn.softplus(u), sign * u)


@dataclass(frozen=True, eq=False)
class NamedSpace:
    space: Space
    priors: dict[str, Prior]  # in the order of `u`


def build_space(
    bound: BoundModel, variance: float, given: Mapping[str, str], extras: Mapping[str, Extra]
) -> NamedSpace:
    names, scale = bound.names, np.append(bound.scales(variance), np.ones(len(extras)))
    priors = [default_prior(slot, variance) for slot in bound.free]
    ranges = np.column_stack([bound.to_parameters(bound.lower), bound.to_parameters(bound.upper)])
    for name in _moving_average_terms(bound):
        priors[bound.position[name]] = Prior("uniform", -1, 1)
    correlations = _correlations(bound)
    for each in (each for each in correlations if each.sampled):
        names[each.own] = names[each.own].replace("cov_alpha_beta", "corr_alpha_beta")
        priors[each.own], ranges[each.own], scale[each.own] = Prior("uniform", -1, 1), (-1, 1), 1
    defaults = dict(zip(names, priors, strict=True)) | {n: e.prior for n, e in extras.items()}
    chosen = with_choices(defaults, given)
    ranges = np.vstack([ranges, *((extra.lower, np.inf) for extra in extras.values())])
    lower, upper = _within_support(chosen, ranges)
    coefficients = np.array([prior.coefficients for prior in chosen.values()], float)
    walls = _walls(bound, [each.own for each in correlations if each.sampled])
    return NamedSpace(
        Space(lower, upper, scale, coefficients, bound.squared, correlations, *walls), chosen
    )


def _moving_average_terms(bound: BoundModel) -> list[str]:
    averages = [
        average for declaration in bound.declarations for average in declaration.moving_averages
    ]
    return [name for each in averages for name in each.coefficients if name in bound.position]


def _within_support(priors: Mapping[str, Prior], ranges: np.ndarray) -> tuple[Any, Any]:
    support = np.array([prior.support for prior in priors.values()])
    lower, upper = np.maximum(ranges[:, 0], support[:, 0]), np.minimum(ranges[:, 1], support[:, 1])
    for i in np.flatnonzero(lower >= upper):
        name = list(priors)[i]
        raise JaxcovError(
            f"The prior {priors[name]} leaves {name} no room within {ranges[i, 0]:g}:"
            f"{ranges[i, 1]:g}. Change the prior or the bounds, or hold it with {option('fix')}."
        )
    return lower, upper


def _correlations(bound: BoundModel) -> tuple[Correlation, ...]:
    constants = np.array([*bound.constant.values()], float)
    place = dict(bound.position) | {n: len(bound.free) + i for i, n in enumerate(bound.constant)}
    found = []
    for declaration in bound.declarations:
        name = f"{declaration.prefix}cov_alpha_beta"
        variances = [slot.name for slot in declaration.slots if slot.kind == "variance"]
        stems = tuple(
            declaration.prefix + stem for stem in ("var_alpha", "var_beta", "cov_alpha_beta")
        )
        if any(s.name == name for s in declaration.slots) and any(
            n.startswith(stems) for n in bound.sums
        ):
            raise JaxcovError(
                f"A sampler keeps {name} within its two variances, so none of the three may be "
                f"tied to an expression. Use {option('method', 'ml')}."
            )
        alphas, betas = (
            tuple(place[n] for n in variances if n.startswith(stem) and n in place)
            for stem in stems[:2]
        )
        if name in place and alphas and betas:
            alone = name in bound.names and [*bound.position.values()].count(place[name]) == 1
            found.append(Correlation(place[name], alphas, betas, alone, constants))
    return tuple(found)


def _walls(bound: BoundModel, covariances: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Polynomial variances, an ARMA's first value, and the user's bounds on a covariance."""
    unit = np.eye(len(bound.free))
    rows, floors = [*bound.inequalities.matrix], [*bound.inequalities.floor]
    for i in covariances:
        rows += [unit[i], -unit[i]]
        floors += [bound.lower[i], -bound.upper[i]]
    for check in (check for declaration in bound.declarations for check in declaration.checks):
        if isinstance(check, InitialCheck):
            excess = np.subtract(*bound.affine([check.initial, check.shock]))
            rows.append(excess[:-1])
            floors.append(-excess[-1])
    return np.array(rows).reshape(len(rows), len(unit)), np.array(floors, float)
