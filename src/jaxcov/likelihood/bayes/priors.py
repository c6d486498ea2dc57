"""Priors: as users write them, such as `normal(0.9, 0.1)`, and as kernels evaluate them."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov.errors import JaxcovError, require_choice, unknown
from jaxcov.models.parameters import Slot

# What the two numbers of each family mean.
_FAMILIES = {
    "normal": "mean, sd",
    "lognormal": "mean of the log, sd of the log",
    "uniform": "lower, upper",
    "gamma": "shape, scale",
    "inverse_gamma": "shape, scale",
    "beta": "a, b",
}
# Beyond these sizes, a prior's coefficients would overflow.
_SMALLEST_SD = 1e-100
_LARGEST_NUMBER = 1e100


class PriorCoefficients(NamedTuple):
    """Any family's log density at `v`, up to a constant, as the weights of a few terms.

    As numbers, every prior runs in the same compiled code.
    """

    centre: float = 0
    square: float = 0  # of (v - centre) ** 2
    linear: float = 0  # of v
    inverse: float = 0  # of 1 / v
    log: float = 0  # of log(v)
    log_square: float = 0  # of log(v) ** 2
    log_rest: float = 0  # of log(1 - v)


@dataclass(frozen=True)
class Prior:
    """A prior distribution, as a family and its two numbers. It is cut to the parameter's range."""

    family: str
    a: float
    b: float

    def __str__(self) -> str:
        return f"{self.family}({self.a:.12g}, {self.b:.12g})"

    @property
    def support(self) -> tuple[float, float]:
        match self.family:
            case "normal":
                return -math.inf, math.inf
            case "uniform":
                return self.a, self.b
            case "beta":
                return 0.0, 1.0
        return 0.0, math.inf

    @property
    def coefficients(self) -> PriorCoefficients:
        a = self.a
        b = self.b
        match self.family:
            case "normal":
                return PriorCoefficients(centre=a, square=-0.5 / b**2)
            case "lognormal":
                return PriorCoefficients(log=a / b**2 - 1, log_square=-0.5 / b**2)
            case "gamma":
                return PriorCoefficients(linear=-1 / b, log=a - 1)
            case "inverse_gamma":
                return PriorCoefficients(inverse=-b, log=-a - 1)
            case "beta":
                return PriorCoefficients(log=a - 1, log_rest=b - 1)
        return PriorCoefficients()  # a uniform


def log_density(
    coefficients: Float[Array, "values terms"], values: Float[Array, " values"]
) -> Float[Array, " values"]:
    """Each value's log prior density, up to a constant, from its row of `PriorCoefficients`."""
    centre, square, linear, inverse, log, log_square, log_rest = coefficients.T
    # Where a term has no weight, a safe value stands in, since 0 times NaN is NaN.
    needs_positive = (inverse != 0) | (log != 0) | (log_square != 0)
    positive = jnp.where(needs_positive, values, 1)
    below_one = jnp.where(log_rest != 0, values, 0)
    log_value = jnp.log(positive)

    powers = square * (values - centre) ** 2 + linear * values + inverse / positive
    logs = log_value * (log + log_square * log_value)
    return powers + logs + log_rest * jnp.log1p(-below_one)


def default_prior(slot: Slot, variance: float) -> Prior:
    """A prior that is weak beside the `variance` of earnings, and so the same in any units."""
    if slot.kind == "variance":
        # The standard deviation is half-normal, with twice that of y as its scale. The square of
        # a half-normal with scale s is gamma(1/2, 2 s**2).
        return Prior("gamma", 0.5, _rounded(8 * variance * slot.scale))
    if slot.kind == "coefficient":
        return Prior("normal", 0, _rounded(10 * variance * slot.scale))
    if slot.kind == "loading":
        return Prior("lognormal", 0, 1)
    if math.isfinite(slot.upper - slot.lower):
        return Prior("uniform", slot.lower, slot.upper)
    return Prior("normal", slot.starts[0], max(_rounded(slot.scale), abs(slot.starts[0])))


def with_choices(defaults: Mapping[str, Prior], given: Mapping[str, str]) -> dict[str, Prior]:
    """Put the user's priors in place of the defaults.

    A bare stem such as `var_shock` stands for every `var_shock[...]`, unless it is a name.
    """
    if not isinstance(given, Mapping):
        raise JaxcovError('Give priors by name, such as {"rho": "normal(0.9, 0.1)"}.')
    priors = dict(defaults)
    # Stems go first, so that a member's own prior overrides its family's.
    for stem, text in given.items():
        if stem not in defaults:
            members = [name for name in defaults if name.startswith(f"{stem}[")]
            if not members:
                raise unknown("sampled parameter", stem, defaults)
            priors.update(dict.fromkeys(members, parse_prior(stem, text)))
    for name, text in given.items():
        if name in defaults:
            priors[name] = parse_prior(name, text)
    return priors


def parse_prior(name: str, text: str) -> Prior:
    """Read text such as `normal(0.9, 0.1)`. `name` is the parameter's, for messages."""
    malformed = JaxcovError(
        f"The prior on {name} must be a family and two numbers, such as 'normal(0.9, 0.1)', "
        f"not {text!r}."
    )
    match = re.fullmatch(r"\s*(\w+)\s*\(([^,]*),([^,]*)\)\s*", str(text))
    if match is None:
        raise malformed
    try:
        a = float(match[2])
        b = float(match[3])
    except ValueError:
        raise malformed from None
    family = match[1].lower()
    require_choice("family of priors", family, _FAMILIES)

    if family == "uniform":
        rule = "the first below the second"
        holds = a < b
    elif family in ("normal", "lognormal"):
        rule = "the second above 0"
        holds = b > _SMALLEST_SD
    else:
        rule = "both above 0"
        holds = a > 0 and b > 0
    if not (holds and abs(a) < _LARGEST_NUMBER and abs(b) < _LARGEST_NUMBER):
        raise JaxcovError(
            f"The prior on {name} is {family}({_FAMILIES[family]}), which needs finite numbers "
            f"with {rule}, unlike {text!r}."
        )
    return Prior(family, a, b)


def _rounded(value: float) -> float:
    """Keep two digits, so that a default prior prints as it is."""
    return float(f"{value:.2g}")
