"""A user's moments are of y as it is, so a model with a mean of 0 needs data with a mean of 0."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float

from jaxcov.doubts import Doubt, vetted
from jaxcov.errors import Notice, listing, option
from jaxcov.facts.target_names import fact_of
from jaxcov.facts.target_statistic import TargetStatistic
from jaxcov.facts.targets import FactMoments
from jaxcov.moments.passes import total
from jaxcov.moments.statistic import values_in
from jaxcov.moments.views import View
from jaxcov.people.histories import Histories

# A wave's mean is not 0 if it is this many standard errors away. Chance does that in a few of
# 10,000 panels of 40 waves.
_SIGNIFICANT = 4.5
_FEWEST_PEOPLE = 30  # in a wave, for that standard error to be trusted
# Such means matter if they move a target by this many of its own standard errors.
_MATERIAL = 0.5


def require_zero_means(targets: FactMoments, accepted: Collection[str]) -> list[Notice]:
    """Refuse a user's moments that owe much to the waves' means, or warn if that is accepted."""
    people = targets.people
    is_own = np.array([fact_of(target) is None for target in targets.facts])
    if people is None or not is_own.any():
        return []
    weight, squared_weight, sums, squares = total(people, _sums_by_column, "The waves' means")
    with np.errstate(all="ignore"):  # a variable may be absent from a wave
        means = np.nan_to_num(sums / weight)
        effective_people = weight**2 / squared_weight
        std_errors = np.sqrt((squares / weight - means**2) / effective_people)
    is_significant = np.abs(means) > _SIGNIFICANT * std_errors
    if not (is_significant & (effective_people >= _FEWEST_PEOPLE)).any():
        return []

    own = [target for target, keep in zip(targets.facts, is_own, strict=True) if keep]
    centred = View(people, partial(_less, means), people.outline)
    moves = values_in(centred, TargetStatistic.of(centred, own)) - targets.values[is_own]
    is_moved = ~(np.abs(moves) <= _MATERIAL * targets.std_errors[is_own])
    if not is_moved.any():
        return []
    moved = np.array(targets.names)[is_own][is_moved]
    message = (
        "The model has a mean of 0 in every wave, but the data's means are not 0, and they enter "
        f"the target {listing(moved, 3)}."
    )
    remedy = f"Take them off with a dummy for each period in {option('controls')}."
    return vetted([Doubt("nonzero_means", message, remedy=remedy)], accepted)


def _sums_by_column(histories: Histories) -> Float[np.ndarray, "4 columns"]:
    weight = np.where(np.isnan(histories.y), 0, histories.cell_weights)
    y = np.nan_to_num(histories.y)
    return np.array([table.sum(axis=0) for table in (weight, weight**2, weight * y, weight * y**2)])


def _less(means: Float[np.ndarray, " columns"], histories: Histories) -> Histories:
    return replace(histories, y=histories.y - means)
