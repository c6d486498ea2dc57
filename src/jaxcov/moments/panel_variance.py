"""The sampling variance of any statistic of a panel.

With `psi` the influence of each unit (rows) on each value (columns), `Omega = psi' psi`. A unit's
influence is the sum of its people's, plus the first stage's correction. `psi` is never held whole:
each method makes one pass, and only sums come back.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxcov.moments.first_stage import FirstStageCorrection, normal_equations, unit_scores
from jaxcov.moments.passes import Positions, add_all, add_by_unit, total, whole_units
from jaxcov.moments.statistic import DeviceScores, Statistic, total_sums
from jaxcov.moments.strata import count_units, sampling_units, unit_numbers
from jaxcov.moments.variance import Further, OwnTerms, UnitWork, squares
from jaxcov.people.histories import Histories, People
from jaxcov.runtime.memory import how_many, require_memory

_Value = TypeVar("_Value")
# The most of `psi` that is laid out at once: by the only thread, or by each of several.
_BYTES_ALONE = 2**27
_BYTES_IN_A_THREAD = 2**24

Matrix = Float[np.ndarray, "values k"]
# The positions of some units or people in a part, and their rows of `psi @ matrix`.
SomeScores = tuple[Int[np.ndarray, " some"], Float[np.ndarray, "some k"]]


class InfluencePowers(NamedTuple):
    """Sums over units of powers of their influence, were the first stage known.

    They give the skewness of an estimate, and the degrees of freedom of its variance.
    """

    second: Float[np.ndarray, "groups values"]
    third: Float[np.ndarray, "groups values"]
    fourth: Float[np.ndarray, "groups values"]


class PanelVariance:
    """The `SamplingVariance` of a statistic whose people are at hand.

    `linear` is from the statistic's `linearise`, and `size` is the number of its values.
    """

    def __init__(self, people: People, statistic: Statistic, linear: object, size: int) -> None:
        self.people = people
        self.statistic = statistic
        self.linear = linear
        self.size = size

    def own_variances(self) -> Float[np.ndarray, " values"]:
        return self._own_variances

    def variances(self) -> Float[np.ndarray, " values"]:
        outline = self.people.outline
        if outline.controls or outline.clustered:
            return self._over_psi(_squares_by_value, "Variances of the moments")
        return self._own_variances

    def omega(self) -> Float[np.ndarray, "values values"]:
        require_memory(
            32 * self.size**2,
            f"The covariance of {self.size:,} moments",
            "Use fewer moments, or weights that do not need it",
        )
        return self._over_psi(_cross_product, "Covariance of the moments")

    def omega_and_powers(self) -> tuple[Float[np.ndarray, "values values"], InfluencePowers]:
        """Return `Omega` of a few values, and their powers as those of one group."""
        return self._over_psi(_with_powers, "Standard errors")

    def covariance_of(self, matrix: Matrix) -> Float[np.ndarray, "k k"]:
        return total(self.people, _PartScores(self._part, matrix).covariance, "Standard errors")

    def times(self, matrix: Matrix) -> Matrix:
        return total(self.people, _PartScores(self._part, matrix).with_values, "Allowing for bias")

    def squares_of(self, matrix: Matrix) -> tuple[Float[np.ndarray, "k k"], OwnTerms]:
        return total(self.people, _PartScores(self._part, matrix).squares, "Testing the model")

    def scores(self, matrix: Matrix) -> Float[np.ndarray, "units k"]:
        """Return `psi @ matrix`."""
        scores = np.zeros((self.people.outline.n_units, matrix.shape[1]))
        for units, own in self.people.map(_PartScores(self._part, matrix).numbered, "Scores"):
            scores[units] = own
        return scores

    def over_units(self, matrix: Matrix, work: UnitWork, further: Further | None) -> Any:
        """Add up `work` on the rows of `psi @ matrix`, which are never all held at once."""
        scores = _PartScores(self._part, matrix, further)
        return total(self.people, partial(scores.add_up, work), "Sampling variances")

    @cached_property
    def correction(self) -> FirstStageCorrection | None:
        """It is None if there is no first stage, or the statistic takes it as known."""
        if not self.people.outline.controls:
            return None
        jacobian = self.statistic.first_stage_jacobian(self.people, self.linear)
        if jacobian is None:
            return None
        gram = total(self.people, normal_equations, "Allowing for the first stage").gram
        return FirstStageCorrection(jacobian, gram)

    def _over_psi(self, work: Callable[[_UnitInfluence], _Value], title: str) -> _Value:
        return total(self.people, partial(self._part.add_up, work), title)

    @cached_property
    def _own_variances(self) -> Float[np.ndarray, " values"]:
        return total(self.people, self._uncorrected.own_variances, "Variances of the moments")

    @cached_property
    def _uncorrected(self) -> _PartInfluence:
        return _PartInfluence(self.statistic, self.linear, self.size)

    @cached_property
    def _part(self) -> _PartInfluence:
        return replace(self._uncorrected, correction=self.correction)


class Measurement(NamedTuple):
    """A statistic's values in a panel. The variance makes its passes only when it is asked."""

    values: Float[np.ndarray, " values"]
    sums: Any  # the statistic's own, with any counts
    variance: PanelVariance


def measure(people: People, statistic: Statistic) -> Measurement:
    sums = total_sums(people, statistic)
    values = statistic.finish(sums)
    variance = PanelVariance(people, statistic, statistic.linearise(sums), len(values))
    return Measurement(values, sums, variance)


class _UnitInfluence(NamedTuple):
    """Some rows of `psi`, transposed."""

    units: Int[np.ndarray, " units"]  # their positions in the part
    own: Float[np.ndarray, "values units"]  # were the first stage known
    corrected: Float[np.ndarray, "values units"]


def _squares_by_value(psi: _UnitInfluence) -> Float[np.ndarray, " values"]:
    return np.einsum("mi,mi->m", psi.corrected, psi.corrected)


def _cross_product(psi: _UnitInfluence) -> Float[np.ndarray, "values values"]:
    return psi.corrected @ psi.corrected.T


def _with_powers(psi: _UnitInfluence) -> tuple[np.ndarray, InfluencePowers]:
    squared = psi.own * psi.own
    powers = InfluencePowers(
        second=squared.sum(axis=-1)[None],
        third=np.einsum("mi,mi->m", squared, psi.own)[None],
        fourth=np.einsum("mi,mi->m", squared, squared)[None],
    )
    return _cross_product(psi), powers


@dataclass(frozen=True, eq=False)
class _PartInfluence:
    """Sums of `psi` over one part of a panel. It holds no people, so it may go to a worker."""

    statistic: Statistic
    linear: object
    size: int
    correction: FirstStageCorrection | None = None

    def own_variances(self, histories: Histories) -> Float[np.ndarray, " values"]:
        read = self.statistic.reader(histories)

        def of_block(people: Positions) -> list[tuple[np.ndarray, np.ndarray]]:
            influence = self.statistic.influence(read(people), self.linear)
            return [(rows, np.einsum("mi,mi->m", psi, psi)) for rows, psi in influence]

        variances = np.zeros(self.size)
        for found in self.statistic.map(of_block, self.statistic.split(histories)):
            for rows, own in found:
                variances[rows] += own
        return variances

    def add_up(self, work: Callable[[_UnitInfluence], _Value], histories: Histories) -> _Value:
        return add_all(self.map(work, histories))

    def map(
        self, work: Callable[[_UnitInfluence], _Value], histories: Histories
    ) -> Iterator[_Value]:
        """Do `work` on `psi` itself, for as many units at a time as there is room for."""
        read = self.statistic.reader(histories)
        regression = unit_scores(histories) if self.correction else None

        def on(people: Positions) -> _Value:
            blocks = list(self.statistic.split(histories, people))
            if histories.cluster is None:
                units, own = self._of_people(read, blocks)
            else:
                units, own = self._of_clusters(read, blocks, histories.cluster)
            if self.correction is None or regression is None:
                return work(_UnitInfluence(units, own, own))
            corrected = own + self.correction.influence(regression[units]).T
            return work(_UnitInfluence(units, own, corrected))

        room = _BYTES_IN_A_THREAD if self.statistic.in_threads else _BYTES_ALONE
        at_once = how_many(8 * self.size, within=room, most=self.statistic.block_size(histories))
        return self.statistic.map(on, whole_units(histories, at_once))

    def _of_people(
        self, read: Callable[[Positions], object], blocks: list[Positions]
    ) -> tuple[Positions, Float[np.ndarray, "values people"]]:
        """Lay the influence of these blocks side by side."""
        people = np.concatenate(blocks)
        own = np.zeros((self.size, len(people)))
        first = 0
        for block in blocks:
            for rows, psi in self.statistic.influence(read(block), self.linear):
                own[rows, first : first + len(block)] = psi
            first += len(block)
        return people, own

    def _of_clusters(
        self,
        read: Callable[[Positions], object],
        blocks: list[Positions],
        cluster: Int[np.ndarray, " everyone"],
    ) -> tuple[Int[np.ndarray, " units"], Float[np.ndarray, "values units"]]:
        """Add up the influence of these blocks by cluster. A cluster may span several."""
        units = np.unique(cluster[np.concatenate(blocks)])
        own = np.zeros((self.size, len(units)))
        for block in blocks:
            columns = np.searchsorted(units, cluster[block])
            for rows, psi in self.statistic.influence(read(block), self.linear):
                if len(blocks) == 1:
                    own[rows] = add_by_unit(psi, columns)
                else:  # NumPy adds far more quickly at flat places than at pairs of them
                    places = rows[:, None] * len(units) + columns
                    np.add.at(own.ravel(), places.ravel(), psi.ravel())
        return units, own


@dataclass(frozen=True, eq=False)
class _PartScores:
    """Sums of the scores, `psi @ matrix`, over one part of a panel. They need no whole rows."""

    influence: _PartInfluence
    matrix: Matrix
    further: Further | None = None

    def add_up(self, work: UnitWork, histories: Histories) -> Any:
        if self.further is None and (device := self._whole_on_device(histories)):
            return device.add_up(work, histories)
        numbers = unit_numbers(histories)
        return add_all(work(own, numbers[units]) for units, own in self._by_unit(histories))

    def of(self, histories: Histories) -> Float[np.ndarray, "units k"]:
        scores = np.zeros((count_units(histories), self.matrix.shape[1]))
        for units, own in self._by_unit(histories):
            scores[units] = own
        return scores

    def with_values(self, histories: Histories) -> Matrix:
        """Return the covariance of the scores with each value."""
        statistic = self.influence.statistic
        read = statistic.reader(histories)
        by_person = self.of(histories)[sampling_units(histories)]
        covariance = np.zeros(self.matrix.shape)
        for people in statistic.split(histories):
            for rows, psi in statistic.influence(read(people), self.influence.linear):
                covariance[rows] += psi @ by_person[people]
        return covariance

    def numbered(self, histories: Histories) -> SomeScores:
        """Return the units' numbers in the whole panel, and their scores."""
        return unit_numbers(histories), self.of(histories)

    def covariance(self, histories: Histories) -> Float[np.ndarray, "k k"]:
        if device := self._whole_on_device(histories):
            return device.cross_product(histories)
        scores = self.of(histories)
        return scores.T @ scores

    def squares(self, histories: Histories) -> tuple[Float[np.ndarray, "k k"], OwnTerms]:
        return squares(self.of(histories))

    def _by_unit(self, histories: Histories) -> Iterator[SomeScores]:
        """Yield some of the part's units at a time, with the first stage's correction."""
        if histories.cluster is None:
            uncorrected = self._by_person(histories, self.further)
        else:
            uncorrected = self._by_cluster(histories)
        if self.influence.correction is None:
            yield from uncorrected
            return
        correction = self.influence.correction.combined(self.matrix)
        regression = unit_scores(histories)
        for units, own in uncorrected:
            yield units, own + correction.influence(regression[units])

    def _by_cluster(self, histories: Histories) -> Iterator[SomeScores]:
        cluster = sampling_units(histories)
        scores = np.zeros((count_units(histories), self.matrix.shape[1]))
        for people, own in self._by_person(histories, None):
            np.add.at(scores, cluster[people], own)
        if self.further is not None:
            # It is not linear in `psi`, so it needs each cluster's own.
            for units, term in self.influence.map(self._further_term, histories):
                scores[units] += term
        yield np.arange(len(scores)), scores

    def _further_term(self, psi: _UnitInfluence) -> SomeScores:
        assert self.further is not None
        return psi.units, self.further(psi.corrected, np.arange(self.influence.size))

    def _by_person(self, histories: Histories, further: Further | None) -> Iterator[SomeScores]:
        if further is None and self._on_device:
            return self._on_device.by_person(histories)
        statistic = self.influence.statistic
        read = statistic.reader(histories)

        def of_block(people: Positions) -> SomeScores:
            scores = np.zeros((len(people), self.matrix.shape[1]))
            for rows, psi in statistic.influence(read(people), self.influence.linear):
                scores += psi.T @ self.matrix[rows]
                if further is not None:
                    scores += further(psi, rows)
            return people, scores

        return statistic.map(of_block, statistic.split(histories))

    def _whole_on_device(self, histories: Histories) -> DeviceScores | None:
        """Return any device's scores if they are the units' own, with nothing to add to them."""
        if histories.cluster is not None or self.influence.correction is not None:
            return None
        return self._on_device

    @cached_property
    def _on_device(self) -> DeviceScores | None:
        return self.influence.statistic.device_scores(self.influence.linear, self.matrix)
