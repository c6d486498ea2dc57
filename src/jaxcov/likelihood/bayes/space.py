"""The samplers move freely in `u`. This maps `u` to the parameters, and gives its prior density."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcov.errors import JaxcovError, option
from jaxcov.inference.admissibility import with_cones
from jaxcov.likelihood.bayes.priors import Prior, default_prior, log_density, with_choices
from jaxcov.models.bound import BoundModel
from jaxcov.models.cones import Entries, shortfall
from jaxcov.models.persistent import InitialCheck
from jaxcov.runtime.arrays import AnyArray

_ROUNDING = 1e-15  # by which a cone that is at 0 may seem to be broken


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
    constants: Float[AnyArray, " constants"]

    def limit(self, values: Float[AnyArray, " k"], xp: ModuleType = jnp) -> Float[AnyArray, ""]:
        """The largest covariance: `sqrt(var_alpha * var_beta)`, at the least of each."""
        known = xp.concatenate([values, self.constants])
        var_alpha = known[np.array(self.alphas)].min()
        var_beta = known[np.array(self.betas)].min()
        return xp.sqrt(var_alpha) * xp.sqrt(var_beta)

    def holds(self, values: Float[Array, " k"]) -> Bool[Array, ""]:
        """Whether a covariance that is fixed or tied is within its limit."""
        covariance = jnp.concatenate([values, self.constants])[self.own]
        return jnp.abs(covariance) <= self.limit(values)


class Space(eqx.Module):
    """The ranges and priors of the sampled values, each of which is a function of its own `u`.

    The values are the free parameters, with correlations for covariances, and then any extras.
    """

    lower: Float[AnyArray, " u"]
    upper: Float[AnyArray, " u"]
    scale: Float[AnyArray, " u"]
    coefficients: Float[AnyArray, "u terms"]  # of each prior
    squared: Bool[AnyArray, " k"]  # whether the model's coordinate is the parameter's square
    correlations: tuple[Correlation, ...]
    # Constraints that no change of variables removes: `walls @ x >= floor`.
    walls: Float[AnyArray, "walls k"]
    floor: Float[AnyArray, " walls"]
    cones: Entries | None = None  # for ties that are not linear

    def place(
        self, u: Float[Array, " u"]
    ) -> tuple[Float[Array, " k"], Float[Array, " extras"], Float[Array, ""]]:
        """The model's coordinates, the extras, and the log prior density of `u`."""
        values, log_jacobian = self._values(u)
        parameters, extras = jnp.split(values, [len(self.squared)])
        allowed = jnp.array(True)
        for correlation in self.correlations:
            if correlation.sampled:
                limit = correlation.limit(parameters)
                parameters = parameters.at[correlation.own].multiply(limit)
            else:
                allowed &= correlation.holds(parameters)
        x = jnp.where(self.squared, parameters**2, parameters)
        allowed &= (self.walls @ x >= self.floor).all()
        if self.cones is not None:
            allowed &= (shortfall(self.cones.at(x, jnp), jnp) <= _ROUNDING).all()
        log_prior = (log_density(self.coefficients, values) + log_jacobian).sum()
        return x, extras, jnp.where(allowed, log_prior, -jnp.inf)

    def locate(self, values: Float[np.ndarray, "*points u"]) -> Float[np.ndarray, "*points u"]:
        """The `u` of values that are strictly inside their ranges."""
        above_lower = np.where(np.isfinite(self.lower), values - self.lower, self.scale)
        below_upper = np.where(np.isfinite(self.upper), self.upper - values, self.scale)
        is_unbounded = np.isinf(self.lower) & np.isinf(self.upper)
        return np.where(is_unbounded, values / self.scale, np.log(above_lower / below_upper))

    def _values(self, u: Float[Array, " u"]) -> tuple[Float[Array, " u"], Float[Array, " u"]]:
        """The values, and the log of each one's derivative by its `u`, up to a constant.

        With no bound, a value is `scale * u`. With one, it is `lower + scale * exp(u)` or
        `upper - scale * exp(-u)`. With both, it is `lower + (upper - lower) * logistic(u)`.
        """
        has_lower = jnp.isfinite(self.lower)
        has_upper = jnp.isfinite(self.upper)
        has_both = has_lower & has_upper
        lower = jnp.where(has_lower, self.lower, 0)
        upper = jnp.where(has_upper, self.upper, 0)
        # This is 1 with only a lower bound, -1 with only an upper one, and otherwise 0.
        side = has_lower.astype(float) - has_upper
        only_bound = lower + upper

        one_sided = only_bound + side * self.scale * jnp.exp(side * u)
        two_sided = lower + (upper - lower) * jax.nn.sigmoid(u)
        values = jnp.where(side == 0, self.scale * u, one_sided)
        values = jnp.where(has_both, two_sided, values)
        log_logistic_derivative = u - 2 * jax.nn.softplus(u)
        return values, jnp.where(has_both, log_logistic_derivative, side * u)


@dataclass(frozen=True, eq=False)
class NamedSpace:
    """A space with its values' names and priors, which stay outside kernels."""

    space: Space
    priors: dict[str, Prior]  # in the order of `u`


def build_space(
    bound: BoundModel, variance: float, given: Mapping[str, str], extras: Mapping[str, Extra]
) -> NamedSpace:
    """The space of a model and its `extras`, under the priors `given` and defaults for the rest.

    `variance` is that of earnings, which sets the scale of the defaults.
    """
    names = list(bound.names)
    priors = [default_prior(slot, variance) for slot in bound.free]
    scale = np.append(bound.scales(variance), np.ones(len(extras)))
    lower = np.append(bound.to_parameters(bound.lower), [extra.lower for extra in extras.values()])
    upper = np.append(bound.to_parameters(bound.upper), np.full(len(extras), np.inf))
    for name in _moving_average_terms(bound):
        priors[bound.position[name]] = Prior("uniform", -1, 1)

    correlations = _correlations(bound)
    as_correlations = [correlation.own for correlation in correlations if correlation.sampled]
    for i in as_correlations:
        names[i] = names[i].replace("cov_alpha_beta", "corr_alpha_beta")
        priors[i] = Prior("uniform", -1, 1)
        lower[i] = -1
        upper[i] = 1
        scale[i] = 1

    defaults = dict(zip(names, priors, strict=True))
    for name, extra in extras.items():
        defaults[name] = extra.prior
    chosen = with_choices(defaults, given)
    lower, upper = _within_support(chosen, lower, upper)
    coefficients = np.array([prior.coefficients for prior in chosen.values()], float)
    walls, floor = _walls(bound, as_correlations)
    space = Space(lower, upper, scale, coefficients, bound.squared, correlations, walls, floor)
    if bound.formulas and (cones := with_cones(bound, variance, admissible=True).cones):
        space = replace(space, cones=cones.entries)
    return NamedSpace(space, chosen)


def _moving_average_terms(bound: BoundModel) -> list[str]:
    """The names of the moving averages' coefficients that are not fixed."""
    names = []
    for declaration in bound.declarations:
        for average in declaration.moving_averages:
            names += [name for name in average.coefficients if name in bound.position]
    return names


def _within_support(
    priors: Mapping[str, Prior], lower: Float[np.ndarray, " u"], upper: Float[np.ndarray, " u"]
) -> tuple[Float[np.ndarray, " u"], Float[np.ndarray, " u"]]:
    """Cut each range to where its prior has any density."""
    support = np.array([prior.support for prior in priors.values()])
    cut_lower = np.maximum(lower, support[:, 0])
    cut_upper = np.minimum(upper, support[:, 1])
    for i, (name, prior) in enumerate(priors.items()):
        if cut_lower[i] >= cut_upper[i]:
            raise JaxcovError(
                f"The prior {prior} leaves {name} no room within {lower[i]:g}:{upper[i]:g}. "
                f"Change the prior or the bounds, or hold it with {option('fix')}."
            )
    return cut_lower, cut_upper


def _correlations(bound: BoundModel) -> tuple[Correlation, ...]:
    """One for each component that has a covariance of a fixed effect and growth."""
    constants = np.array(list(bound.constant.values()), float)
    place = dict(bound.position)
    for i, name in enumerate(bound.constant):
        place[name] = len(bound.free) + i

    correlations = []
    for declaration in bound.declarations:
        alpha = f"{declaration.prefix}var_alpha"
        beta = f"{declaration.prefix}var_beta"
        covariance = f"{declaration.prefix}cov_alpha_beta"
        has_covariance = any(slot.name == covariance for slot in declaration.slots)
        is_expression = any(name.startswith((alpha, beta, covariance)) for name in bound.sums)
        if has_covariance and is_expression:
            raise JaxcovError(
                f"A sampler keeps {covariance} within its two variances, so none of the three may "
                f"be tied to an expression. Use {option('method', 'ml')}."
            )
        variances = [slot.name for slot in declaration.slots if slot.kind == "variance"]
        placed = [name for name in variances if name in place]
        alphas = tuple(place[name] for name in placed if name.startswith(alpha))
        betas = tuple(place[name] for name in placed if name.startswith(beta))
        if covariance in place and alphas and betas and len(placed) == len(variances):
            n_sharing = list(bound.position.values()).count(place[covariance])
            sampled = covariance in bound.names and n_sharing == 1
            correlations.append(Correlation(place[covariance], alphas, betas, sampled, constants))
    return tuple(correlations)


def _walls(
    bound: BoundModel, as_correlations: list[int]
) -> tuple[Float[np.ndarray, "walls k"], Float[np.ndarray, " walls"]]:
    """The linear constraints `walls @ x >= floor`."""
    # Polynomial variances must stay positive.
    rows = list(bound.inequalities.matrix)
    floors = list(bound.inequalities.floor)
    # The user's bounds are on a covariance, where it is the correlation that is sampled.
    unit = np.eye(len(bound.free))
    for i in as_correlations:
        rows += [unit[i], -unit[i]]
        floors += [bound.lower[i], -bound.upper[i]]
    # An ARMA's first value varies at least as much as its shock.
    for declaration in bound.declarations:
        for check in declaration.checks:
            if isinstance(check, InitialCheck):
                initial, shock = bound.affine([check.initial, check.shock])
                excess, on_formulas, (constant,) = np.split(initial - shock, [len(unit), -1])
                if not on_formulas.any():
                    rows.append(excess)
                    floors.append(-constant)
    return np.array(rows).reshape(len(rows), len(unit)), np.array(floors, float)
