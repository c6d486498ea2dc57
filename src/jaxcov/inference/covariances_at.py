"""The model's covariance or correlation between two places, such as two siblings at one age."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcov.errors import JaxcovError
from jaxcov.inference.findings import Findings
from jaxcov.inference.parts import Parts, experience_in, part_weights, terms_at
from jaxcov.inference.places import Place, read_place
from jaxcov.models.expressions import Expression
from jaxcov.moments.cell_maps import make_cell_map
from jaxcov.moments.date_pairs import DatePairs
from jaxcov.moments.pools import Pools
from jaxcov.runtime.arrays import AnyArray

# As in `permanent_corr[older, h=10; younger, h=10]`, where the part is optional.
_NAME = re.compile(r"(?:(?P<part>[^\[]+)_)?(?P<kind>cov|corr)\[(?P<places>.*)\]")


def covariance_named(findings: Findings, name: str) -> Expression | None:
    """Give the function of the parameters that `name` stands for, or None if it is no covariance.

    It is the mean of the model's covariance over the sample's pairs of observations in the two
    places. A correlation divides that by the standard deviations of the same people.
    """
    match = _NAME.fullmatch(name)
    if findings.model is None or match is None:
        return None
    bound = Parts.of(findings).bound
    in_part = part_weights(bound, match["part"] or "total")
    if in_part is None:
        return None

    moments = findings.dates
    pools, is_turned = _pools_between(moments, *_places(match["places"], moments, name))
    if len(pools) == 0:
        raise JaxcovError(
            f"The fit has no moment behind {name}, as nobody was seen in both places, or their "
            "moment was left out. Choose a pair that the sample has."
        )
    people = pools.share * (1 if moments.n is None else moments.n[pools.moment])
    weight = people / people.sum()
    # Experience is dated from entry, since the reports behind a variance are not a pair's own.
    pools = replace(pools, averages=None)
    stacked = pools.followed_by(_at_one_end(pools, is_turned))
    stacked = stacked.followed_by(_at_one_end(pools, ~is_turned))
    every = np.arange(len(stacked))[None]
    cell_map = make_cell_map(moments.scheme, stacked, bound.grid, every, np.ones(every.shape))

    def value(params: Mapping[str, AnyArray]) -> Float[AnyArray, ""]:
        by_pool = in_part @ terms_at(bound, cell_map, params)
        covariance, first, second = by_pool.reshape(3, -1) @ weight
        return covariance if match["kind"] == "cov" else covariance / jnp.sqrt(first * second)

    return value


def _places(text: str, moments: DatePairs, name: str) -> tuple[Place, Place]:
    scheme = moments.scheme
    sides = text.split(";")
    if len(sides) != 2:
        raise JaxcovError(
            f"{name} needs two places with a semicolon between them, as in cov[h=5; h=10] or "
            "corr[older, h=10; younger, h=10]."
        )
    first, second = (read_place(side, scheme.calendar, scheme.variables) for side in sides)
    if len(scheme.variables) > 1 and None in (first.variable, second.variable):
        raise JaxcovError(f"Name a variable on each side of the semicolon in {name}.")
    return first, second


def _pools_between(
    moments: DatePairs, first: Place, second: Place
) -> tuple[Pools, Bool[np.ndarray, " pools"]]:
    """Find the pools with one end in each place, and mark those whose later end is in the first.

    A place with no date or experience of its own is at the other's date.
    """
    pools = moments.composition.matched
    index = moments.index
    earlier = (pools.s, index.variable_s[pools.moment])
    later = (pools.t, index.variable_t[pools.moment])
    in_order = _is_at(first, moments, *earlier) & _is_at(second, moments, *later)
    turned = _is_at(second, moments, *earlier) & _is_at(first, moments, *later)
    chosen = in_order | turned
    if not (first.is_dated and second.is_dated):
        chosen &= pools.s == pools.t
    return pools.take(chosen), ~in_order[chosen]


def _is_at(
    place: Place,
    moments: DatePairs,
    date: Int[np.ndarray, " pools"],
    variable: Int[np.ndarray, " pools"],
) -> Bool[np.ndarray, " pools"]:
    chosen = variable == (place.variable or 0)
    if place.experience is not None:
        chosen &= experience_in(moments.composition.matched, date, variable) == place.experience
    if place.periods is not None:
        chosen &= np.isin(date, place.periods)
    if place.cohort is not None:
        raise JaxcovError("A covariance is over all cohorts. Give a period and h= to follow one.")
    return chosen


def _at_one_end(pools: Pools, is_later: Bool[np.ndarray, " pools"]) -> Pools:
    """Turn each pool into that of the same people's variance at one of its two dates."""
    date = np.where(is_later, pools.t, pools.s)
    variables = pools.variables
    if variables is not None:
        variable = np.where(is_later, variables[:, 1], variables[:, 0])
        variables = np.column_stack([variable, variable])
    return replace(pools, s=date, t=date, variables=variables)
