"""The distribution of latent earnings at each date: a Tobit model with no controls in each cell.

A cell is one column of one band's histories. Its latent values are normal, and z is an observation
in standard units. The scores of its mean and of the log of its deviation are

    E[z | data]  and  E[z^2 | data] - 1,

which are z and z^2 - 1 for an exact value, and m and z m for a censored one, where m is the
inverse Mills ratio. Newton's steps are in Olsen's parameters, where the likelihood is concave.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcov.errors import JaxcovError, listing, option
from jaxcov.people.entry_bands import EntryBands, Marginals
from jaxcov.people.histories import Histories, Outline, People
from jaxcov.tables.blocks import add
from jaxcov.tables.mills import inverse_mills

TITLE = "Allowing for censoring"
MAX_ITERATIONS = 50
# Newton's method converges quadratically, so after a step this small the rest is negligible.
CONVERGED = 1e-4  # in standard units
# Each cell also has this many exact values like the column's. That gives a cell of two or three
# people an estimate, and fades as 1 / n.
PRIOR_PEOPLE = 2.0
_CELLS_AT_ONCE = 2**18
# A cell of so many people, of whom a smaller share is exact, says too little of its distribution.
_LARGE_CELL = 20
_LEAST_EXACT = 0.05
_LONGEST_STEP = 0.5  # by which 1 / std may fall, as a share of itself

Pair = Float[np.ndarray, "bands columns 2"]  # for the mean, and for the log of the deviation
Information = Float[np.ndarray, "bands columns 2 2"]


class TobitScores(NamedTuple):
    """Of some observations, in standard units."""

    z: Float[np.ndarray, "*shape"]
    first: Float[np.ndarray, "*shape"]  # E[z | data]
    second: Float[np.ndarray, "*shape"]  # E[z^2 | data] - 1
    slope: Float[np.ndarray, "*shape"]  # of `first` in z

    @classmethod
    def of(
        cls, z: Float[np.ndarray, "*shape"], censored: Bool[np.ndarray, "*shape"]
    ) -> TobitScores:
        limit = z[censored]
        mills = inverse_mills(limit)
        first = z.copy()
        first[censored] = mills
        second = z * z - 1
        second[censored] = limit * mills
        slope = np.ones_like(z)
        slope[censored] = mills * (mills - limit)
        return cls(z, first, second, slope)


class Observations(NamedTuple):
    """Some people's observations, in the order of the first stage's rows."""

    rows: slice  # among those of the whole block
    person: Int[np.ndarray, " some"]
    cell: Int[np.ndarray, " some"]  # a place in the flat table of bands by columns
    weight: Float[np.ndarray, " some"]
    censored: Bool[np.ndarray, " some"]
    scores: TobitScores


def observations(histories: Histories, marginals: Marginals) -> Iterator[Observations]:
    """Yield a block's observations, a few at a time."""
    assert histories.censored is not None
    band = marginals.bands.of_people(histories.cohort, histories.entry)
    n_columns = len(histories.waves)
    first_row = 0
    for people in _slices(histories):
        person, column = np.nonzero(~np.isnan(histories.y[people]))
        person += people.start
        cell = band[person] * n_columns + column
        z = (histories.y[person, column] - marginals.mean.take(cell)) / marginals.std.take(cell)
        censored = histories.censored[person, column]
        weight = histories.cell_weights[person, column]
        rows = slice(first_row, first_row + len(cell))
        first_row = rows.stop
        yield Observations(rows, person, cell, weight, censored, TobitScores.of(z, censored))


def _slices(histories: Histories) -> list[slice]:
    """Cut a block's people into runs, so that no temporary table is as large as the block."""
    step = max(_CELLS_AT_ONCE // len(histories.waves), 1)
    return [slice(start, start + step) for start in range(0, len(histories.y), step)]


class CellSums(NamedTuple):
    """Sums over each cell's observations. All but the counts are weighted."""

    people: Float[np.ndarray, "bands columns"]
    n_censored: Float[np.ndarray, "bands columns"]
    weight: Float[np.ndarray, "bands columns"]
    scores: Pair
    information: Information

    @classmethod
    def of(cls, some: Observations, shape: tuple[int, ...]) -> CellSums:
        def by_cell(values: np.ndarray | None) -> Float[np.ndarray, "bands columns"]:
            return np.bincount(some.cell, values, np.prod(shape)).reshape(shape)

        weight = some.weight
        z, first, second, slope = some.scores
        on_mean = by_cell(weight * slope)
        mixed = by_cell(weight * slope * z)
        on_std = by_cell(weight * (slope * z * z + ~some.censored))
        return cls(
            people=by_cell(None),
            n_censored=by_cell(some.censored),
            weight=by_cell(weight),
            scores=np.stack([by_cell(weight * first), by_cell(weight * second)], axis=-1),
            information=_symmetric(on_mean, mixed, on_std),
        )

    def with_prior(self, marginals: Marginals, prior: Marginals) -> CellSums:
        """Add exact values with the `prior`'s moments, at the weight of each cell's own people."""
        weight = PRIOR_PEOPLE * np.where(self.people, self.weight / np.maximum(self.people, 1), 1)
        z = (prior.mean - marginals.mean) / marginals.std
        square = z * z + (prior.std / marginals.std) ** 2
        return self._replace(
            weight=self.weight + weight,
            scores=self.scores + np.stack([weight * z, weight * (square - 1)], axis=-1),
            information=self.information + _symmetric(weight, weight * z, weight * (square + 1)),
        )


def _symmetric(first: np.ndarray, mixed: np.ndarray, second: np.ndarray) -> Information:
    return np.stack([first, mixed, mixed, second], axis=-1).reshape(*first.shape, 2, 2)


def stepped(marginals: Marginals, step: Pair) -> Marginals:
    """Move by a step in Olsen's parameters, in standard units. One that goes too far is cut."""
    step = step * _LONGEST_STEP / np.maximum(step[..., 1:], _LONGEST_STEP)
    std = marginals.std / (1 - step[..., 1])
    return marginals._replace(mean=marginals.mean + std * step[..., 0], std=std)


def fit_marginals(people: People) -> tuple[Marginals, Information]:
    """Fit each cell.

    Also returns the matrices that turn an observation's two scores into its pseudo-values of z and
    of z^2 - 1, which are its influence on the cell's estimates of their means.
    """
    prior = capped_marginals(people)
    marginals = prior
    for _ in range(MAX_ITERATIONS):
        sums = reduce(add, people.map(partial(_cell_sums, marginals), TITLE))
        assert sums is not None
        require_exact_values(sums, people.outline)
        sums = sums.with_prior(marginals, prior)
        step = np.linalg.solve(sums.information, sums.scores[..., None])[..., 0]
        if np.abs(step).max() < CONVERGED**2:
            on_scores = np.linalg.inv(sums.information) * sums.weight[..., None, None]
            return marginals, np.diag([1, 2]) @ on_scores  # E[z^2] rises twice as fast as log std
        marginals = stepped(marginals, step)
    raise not_converged()


def pseudo_values(histories: Histories) -> Float[np.ndarray, "2 people columns"]:
    """What stands in for each y, and how far what stands in for y^2 exceeds its square."""
    assert histories.censored is not None
    marginals, on_scores = fit_marginals(histories)
    band = marginals.bands.of_people(histories.cohort, histories.entry)
    mean = marginals.mean[band]
    std = marginals.std[band]
    scores = TobitScores.of((histories.y - mean) / std, histories.censored)
    first, second = np.einsum("pcij,jpc->ipc", on_scores[band], [scores.first, scores.second])
    return np.array([mean + std * first, std**2 * (1 + second - first**2)])


def _cell_sums(marginals: Marginals, histories: Histories) -> CellSums | None:
    sums = (CellSums.of(some, marginals.mean.shape) for some in observations(histories, marginals))
    return reduce(add, sums, None)


def capped_marginals(people: People) -> Marginals:
    """The bands, each with its column's mean and its variable's deviation, ceilings and all."""
    outline = people.outline
    counts, powers = reduce(add, people.map(partial(_census, outline.level), TITLE))
    weight, first, second = powers
    mean = first / np.where(weight > 0, weight, 1)
    variable = outline.variables.of_columns(np.arange(len(weight)))
    variance = np.bincount(variable, second - mean * first) / np.bincount(variable, weight)
    bands = EntryBands.of(counts)
    each_band = np.ones((len(bands), 1))
    return Marginals(
        bands, each_band * (mean + outline.level), each_band * variance[variable] ** 0.5
    )


def _census(
    level: float, histories: Histories
) -> tuple[dict[tuple[int, int], int], Float[np.ndarray, "3 columns"]]:
    """The people of each cohort and entry period, and the sums of 1, y and y^2 in each column."""
    cohort = np.zeros_like(histories.entry) if histories.cohort is None else histories.cohort
    counts = Counter(zip(cohort.tolist(), histories.entry.tolist(), strict=True))
    powers = np.zeros((3, len(histories.waves)))
    for people in _slices(histories):
        seen = ~np.isnan(histories.y[people])
        y = np.where(seen, histories.y[people] - level, 0)
        powers += (histories.cell_weights[people] * [seen, y, y * y]).sum(axis=1)
    return dict(counts), powers


def require_exact_values(sums: CellSums, outline: Outline) -> None:
    """Refuse a large cell in which nearly everyone is censored."""
    n_exact = sums.people - sums.n_censored
    is_blind = (sums.people >= _LARGE_CELL) & (n_exact < _LEAST_EXACT * sums.people)
    if is_blind.any():
        periods = np.unique(outline.waves[is_blind.any(axis=0)])
        raise JaxcovError(
            f"In {listing(map(outline.calendar.label, periods))}, over {1 - _LEAST_EXACT:.0%} of "
            "the people of some cohort or age are censored, so their latent earnings can't be "
            f"estimated. Check {option('ceiling')}, or leave that group out."
        )


def not_converged() -> JaxcovError:
    return JaxcovError(
        "The Tobit models for the censored values did not converge. Leave out periods or groups "
        "in which nearly everyone is censored, or use fewer controls."
    )
