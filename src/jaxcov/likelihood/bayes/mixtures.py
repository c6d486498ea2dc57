"""A shock as its standard deviation times a mixture of normals with mean 0 and variance 1.

So `var_shock` and `var_transitory` keep their meaning, and may vary by period.

Each normal after the first has three sampled values: its `odds` against the first, its `spread`,
which is its standard deviation over that of the one before, and the `shift` of its mean from the
first's, in its own standard deviations. A spread is above 1, so the normals are always in order of
width and their labels cannot switch.
"""

from __future__ import annotations

from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcov.errors import JaxcovError, require_choice, require_count
from jaxcov.likelihood.bayes.priors import Prior
from jaxcov.likelihood.bayes.space import Extra
from jaxcov.models.distributions import BY_PERSON, MOST_NORMALS
from jaxcov.runtime.arrays import AnyArray

SHOCKS = ("shock", "transitory")
_EXTRAS = {
    "odds": Extra(Prior("lognormal", 0, 1.5), lower=0.0, start=0.4),
    "spread": Extra(Prior("lognormal", 0, 1.5), lower=1.0, start=2.0),
    "shift": Extra(Prior("normal", 0, 1.5), lower=-np.inf, start=0.0),
}


class MixtureDraw(NamedTuple):
    """The normals of a mixture with mean 0 and variance 1."""

    weight: Float[AnyArray, "*draws normals"]
    mean: Float[AnyArray, "*draws normals"]
    sd: Float[AnyArray, "*draws normals"]


def mixture_sizes(given: int | Mapping[str, int] | None) -> tuple[int, ...]:
    """How many normals each of `SHOCKS` has. One number serves for both."""
    if given is None:
        given = 1
    if not isinstance(given, Mapping):
        given = dict.fromkeys(SHOCKS, given)
    for name, size in given.items():
        require_choice("shock", name, SHOCKS)
        require_count("The number of normals in a mixture", size, 1)
        if size > MOST_NORMALS:
            raise JaxcovError(f"A mixture takes at most {MOST_NORMALS} normals, not {size}.")
    return tuple(int(given.get(name, 1)) for name in SHOCKS)


def count_extras(n_normals: int) -> int:
    """How many sampled values a mixture has."""
    return len(_EXTRAS) * (n_normals - 1)


def mixture_extras(sizes: tuple[int, ...]) -> dict[str, Extra]:
    """The mixtures' sampled values by name: by shock, then by kind of value, then by normal."""
    extras = {}
    for shock, size in zip(SHOCKS, sizes, strict=True):
        for kind, extra in _EXTRAS.items():
            for k in range(2, size + 1):
                extras[f"{shock}.{kind}[{k}]"] = extra
    return extras


def mixtures_from(
    extras: Float[AnyArray, "*draws extras"], sizes: tuple[int, ...], xp: ModuleType = jnp
) -> list[MixtureDraw]:
    """The mixture of each of `SHOCKS`, from values in the order of `mixture_extras`."""
    by_shock = xp.split(extras, [count_extras(sizes[0])], axis=-1)
    return [_standardised(values, xp) for values in by_shock]


def _standardised(values: Float[AnyArray, "*draws extras"], xp: ModuleType) -> MixtureDraw:
    """One mixture from its odds, spreads and shifts, moved to mean 0 and scaled to variance 1."""
    odds, spread, shift = xp.split(values, len(_EXTRAS), axis=-1)
    # The first normal is the standard one, with odds of 1.
    one = xp.ones((*values.shape[:-1], 1))
    odds = xp.concatenate([one, odds], axis=-1)
    spread = xp.concatenate([one, spread], axis=-1)
    shift = xp.concatenate([0 * one, shift], axis=-1)

    weight = odds / odds.sum(axis=-1, keepdims=True)
    sd = xp.cumprod(spread, axis=-1)
    mean = shift * sd
    mean = mean - (weight * mean).sum(axis=-1, keepdims=True)
    total_sd = xp.sqrt((weight * (mean**2 + sd**2)).sum(axis=-1, keepdims=True))
    return MixtureDraw(weight, mean / total_sd, sd / total_sd)


def describe_mixtures(
    extras: Float[np.ndarray, "chains draws extras"], sizes: tuple[int, ...]
) -> dict[str, Float[np.ndarray, "chains draws"]]:
    """Draws of each normal's weight, mean and standard deviation, and of each shock's shape."""
    described = {}
    for shock, size, mixture in zip(SHOCKS, sizes, mixtures_from(extras, sizes, np), strict=True):
        if size == 1:
            continue
        for kind, values in mixture._asdict().items():
            for k in range(size):
                described[f"{shock}.{kind}[{k + 1}]"] = values[..., k]
        # Each normal's third and fourth moments about 0.
        weight, mean, sd = mixture
        third = mean**3 + 3 * mean * sd**2
        fourth = mean**4 + 6 * mean**2 * sd**2 + 3 * sd**4
        described[f"{shock}.skewness"] = (weight * third).sum(axis=-1)
        described[f"{shock}.kurtosis"] = (weight * fourth).sum(axis=-1)
    return described


def median_shocks(
    draws: Mapping[str, Float[np.ndarray, "chains draws"]], stem: str
) -> tuple[str, dict[str, float]]:
    """A posterior's shock as text for a component's `shocks`, and the medians of its parameters.

    The text is "" if the shock is normal, with one variance for everyone.
    """

    def of_normal(kind: str, k: int) -> Float[np.ndarray, "chains draws"]:
        return draws[f"{stem}.{kind}[{k}]"]

    words = []
    parameters = {}
    n_normals = sum(f"{stem}.sd[{k}]" in draws for k in range(1, MOST_NORMALS + 1))
    if n_normals:
        words.append(f"mixture({n_normals})")
    dispersion = f"{stem}.dispersion"
    if dispersion in draws:
        words.append(BY_PERSON)
        parameters[dispersion] = draws[dispersion]
    for k in range(2, n_normals + 1):
        gap = of_normal("mean", k) - of_normal("mean", 1)
        parameters[f"{stem}.odds[{k}]"] = of_normal("weight", k) / of_normal("weight", 1)
        parameters[f"{stem}.spread[{k}]"] = of_normal("sd", k) / of_normal("sd", k - 1)
        parameters[f"{stem}.shift[{k}]"] = gap / of_normal("sd", k)
    medians = {name: float(np.median(values)) for name, values in parameters.items()}
    return "+".join(words), medians
