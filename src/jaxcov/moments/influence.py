"""The sampling variance of moments, from each unit's influence `psi`, which is never whole."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import scipy
from jaxtyping import Bool, Float

from jaxcov.data.histories import Histories
from jaxcov.moments import first_stage
from jaxcov.moments.covariances import Centres
from jaxcov.moments.pools import Pools
from jaxcov.moments.sample import Sample, add, total
from jaxcov.moments.strata import Strata, count_units, in_blocks, sampling_units, unit_numbers
from jaxcov.moments.sweeps import Runs, Sweep
from jaxcov.moments.variance import Further, OwnTerms, UnitWork, squares
from jaxcov.runtime.memory import how_many, require_memory

# A block of products, people by pools, that stays in the processor's cache.
_PEOPLE, _POOLS = 512, 384
# With fewer products of a person and a pool, NumPy is done before a kernel has been compiled.
_WORTH_A_KERNEL = 5 * 10**7


@dataclass(frozen=True, eq=False)
class Influence:
    """The `SamplingVariance` of moments whose people are at hand. Each method is one pass."""

    sample: Sample
    pools: Pools
    centres: Centres

    def subset(self, keep: Bool[np.ndarray, " moments"], pools: Pools) -> Influence:
        return Influence(self.sample, pools, Centres(*(part[keep] for part in self.centres)))

    def own_variances(self) -> Float[np.ndarray, " moments"]:
        return self._own_variances

    def variances(self) -> Float[np.ndarray, " moments"]:
        if self.sample.outline.controls or self.sample.outline.clustered:
            return self._total(self._psi.variances, "Variances of the moments")
        return self._own_variances

    def omega(self) -> Float[np.ndarray, "moments moments"]:
        size = len(self.centres.weight)
        require_memory(
            32 * size**2,
            f"The covariance of {size:,} moments",
            "Use fewer moments, or weights that do not need it",
        )
        return self._total(self._psi.omega, "Covariance of the moments")

    def covariance_of(self, matrix: Float[np.ndarray, "moments k"]) -> Float[np.ndarray, "k k"]:
        return self._total(_Scores(self._psi, matrix).covariance, "Standard errors")

    def times(self, matrix: Float[np.ndarray, "moments k"]) -> Float[np.ndarray, "moments k"]:
        return self._total(_Scores(self._psi, matrix).with_moments, "Allowing for bias")

    def squares_of(self, matrix: Float[np.ndarray, "moments k"]) -> tuple[np.ndarray, OwnTerms]:
        return total(self.sample.people, _Scores(self._psi, matrix).squares, "Testing the model")

    def scores(self, matrix: Float[np.ndarray, "moments k"]) -> Float[np.ndarray, "units k"]:
        """`psi @ matrix`."""
        whole = np.zeros((self.sample.outline.n_units, matrix.shape[1]))
        for units, own in self.sample.people.map(_Scores(self._psi, matrix).numbered, "Scores"):
            whole[units] = own
        return whole

    def over_units(
        self, matrix: Float[np.ndarray, "moments k"], work: UnitWork, further: Further | None
    ) -> Any:
        """The sum of `work` on the rows of `psi @ matrix`, which are never all held at once."""
        scores = _Scores(self._psi, matrix, further)
        return total(self.sample.people, partial(scores.summed, work), "Sampling variances")

    def by_rows(
        self, rows_of: Callable[[Histories], np.ndarray], n_rows: int
    ) -> Float[np.ndarray, "2 rows moments"]:
        """For groups of people: the sum of their `psi`, and their share of each moment's weight.

        The first stage is taken as known, since its term is a sum over people's own controls.
        """
        return self._total(partial(self._products.by_rows, rows_of, n_rows), "Sums by atom")

    def pool_overlaps(self) -> list[Float[np.ndarray, "pools pools"]]:
        """For each stratum, how many people each two of its pools have in common."""
        size = sum(len(own) ** 2 for own in self._products.by_stratum)
        require_memory(16.0 * size, "Counting the people that moments share", "Use fewer moments")
        return total(self.sample.people, self._products.overlaps, "Counting people")

    def overlaps(self) -> Float[np.ndarray, "moments moments"]:
        """The same for each two moments."""
        shared = np.zeros((len(self.centres.weight),) * 2)
        for own, table in zip(self._products.by_stratum, self.pool_overlaps(), strict=True):
            shared[np.ix_(self.pools.moment[own], self.pools.moment[own])] += table
        return shared

    def first_stage_response(self) -> tuple[Any, np.ndarray]:
        """The moments' sparse slopes by the first stage's coefficients, and its `X'WX`."""
        assert self._psi.gram is not None
        return self._psi.slopes, self._psi.gram

    def _total(self, work: Callable[[Histories], np.ndarray], title: str) -> np.ndarray:
        return total(self.sample.people, work, title)

    @cached_property
    def _own_variances(self) -> np.ndarray:
        return self._total(self._products.own_variances, "Variances of the moments")

    @cached_property
    def _products(self) -> _Psi:
        return _Psi(self.sample.strata, self.pools, self.centres)

    @cached_property
    def _psi(self) -> _Psi:
        if not self.sample.outline.controls:
            return self._products
        people, title = self.sample.people, "Allowing for the first stage"
        slopes = partial(first_stage.moment_slopes, self.sample.strata, self.pools, self.centres)
        gram = total(people, first_stage.normal_equations, title).gram
        return replace(self._products, slopes=total(people, slopes, title), gram=gram)


@dataclass(frozen=True, eq=False)
class _Psi:
    """Sums of `psi` over one block of a panel. It holds no people, so it may go to a worker."""

    strata: Strata
    pools: Pools
    centres: Centres
    # With a first stage, a unit adds `slopes @ gram^-1 @ its score in that regression`.
    slopes: Any = None
    gram: np.ndarray | None = None

    @property
    def size(self) -> int:
        return len(self.centres.weight)

    @cached_property
    def by_stratum(self) -> list[np.ndarray]:
        assert self.pools.source is not None
        return self.strata.by_stratum(self.pools.source)

    def omega(self, histories: Histories) -> np.ndarray:
        return sum((psi.T @ psi for psi in self.dense(histories)), np.zeros((self.size,) * 2))

    def variances(self, histories: Histories) -> np.ndarray:
        sums = (np.einsum("im,im->m", psi, psi) for psi in self.dense(histories))
        return sum(sums, np.zeros(self.size))

    def own_variances(self, histories: Histories) -> np.ndarray:
        sums = np.zeros(self.size)
        for block in self.strata.blocks(histories, _PEOPLE):
            for moments, psi in self.pieces(histories, *block):
                sums[moments] += np.einsum("mi,mi->m", psi, psi)
        return sums

    def by_rows(
        self, rows_of: Callable[[Histories], np.ndarray], n_rows: int, histories: Histories
    ) -> np.ndarray:
        row, sums = rows_of(histories), np.zeros((2, self.size, n_rows))
        # Where every product exceeds its centre by 1, `psi` is the person's share of the weight.
        zero = np.zeros(self.size)
        shares = replace(self, centres=Centres(self.centres.weight, zero, zero, zero - 1))
        flat = replace(histories, y=0 * histories.y + self.strata.offset)
        for stratum, people in self.strata.blocks(histories, _PEOPLE):
            places = (np.ones(len(people)), (np.arange(len(people)), row[people]))
            members = scipy.sparse.csr_array(places, shape=(len(people), n_rows))
            for table, of, among in zip(sums, (self, shares), (histories, flat), strict=True):
                for moments, psi in of.pieces(among, stratum, people):
                    table[moments] += psi @ members
        return sums.mT

    def overlaps(self, histories: Histories) -> list[np.ndarray]:
        assert self.pools.source is not None
        shared = [np.zeros((len(own), len(own))) for own in self.by_stratum]
        for stratum, people in self.strata.blocks(histories, 2048):
            _, i, j = self.pools.source[self.by_stratum[stratum]].T
            seen = self.strata.statistic.series(self.strata.block(histories, stratum, people)).seen
            present = seen[:, i] * seen[:, j]
            shared[stratum] += present.T @ present
        return shared

    def dense(self, histories: Histories) -> Iterator[Float[np.ndarray, "units moments"]]:
        """`psi` itself, for a run of units at a time."""
        unit, n_units = sampling_units(histories), count_units(histories)
        regression = None if self.gram is None else first_stage.unit_scores(histories)
        size = how_many(8 * self.size, within=2**27, most=n_units)
        for first in range(0, n_units, size):
            psi = np.zeros((min(size, n_units - first), self.size))
            among = (unit >= first) & (unit < first + size)
            for stratum, people in self.strata.blocks(histories, _PEOPLE, among):
                for moments, own in self.pieces(histories, stratum, people):
                    np.add.at(psi, np.ix_(unit[people] - first, moments), own.T)
            if regression is not None:
                psi += (self.slopes @ self.solve(regression[first : first + size].toarray().T)).T
            yield psi

    def pieces(
        self, histories: Histories, stratum: int, people: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Float[np.ndarray, "moments people"]]]:
        assert self.pools.source is not None
        on = self.strata.statistic.influence(self.strata.block(histories, stratum, people))
        for some in in_blocks(self.by_stratum[stratum], _POOLS * _PEOPLE // len(people)):
            moments, (_, i, j) = self.pools.moment[some], self.pools.source[some].T
            yield moments, on(i, j, Centres(*(part[moments] for part in self.centres)))

    def solve(self, right: np.ndarray) -> np.ndarray:
        return first_stage.solve_gram(self.gram, right, np, scipy.linalg)


@dataclass(frozen=True, eq=False)
class _Scores:
    """`psi @ matrix` for one block of a panel, on the device if the panel is large."""

    psi: _Psi
    matrix: Float[np.ndarray, "moments k"]
    further: Further | None = None

    def summed(self, work: UnitWork, histories: Histories) -> Any:
        numbers = unit_numbers(histories)
        return reduce(add, (work(own, numbers[units]) for units, own in self._by_unit(histories)))

    def of(self, histories: Histories) -> Float[np.ndarray, "units k"]:
        scores = np.zeros((count_units(histories), self.matrix.shape[1]))
        for units, own in self._by_unit(histories):
            scores[units] = own
        return scores

    def with_moments(self, histories: Histories) -> Float[np.ndarray, "moments k"]:
        """Their covariance with each moment."""
        scores, sums = self.of(histories)[sampling_units(histories)], np.zeros(self.matrix.shape)
        for stratum, people in self.psi.strata.blocks(histories, _PEOPLE):
            for moments, psi in self.psi.pieces(histories, stratum, people):
                sums[moments] += psi @ scores[people]
        return sums

    def numbered(self, histories: Histories) -> tuple[np.ndarray, np.ndarray]:
        return unit_numbers(histories), self.of(histories)

    def covariance(self, histories: Histories) -> np.ndarray:
        if self._runs and histories.cluster is None and self.psi.gram is None:
            tiles = Sweep(self.psi.strata).scores(self._runs, histories, squared=True)
            return sum((own for _, own in tiles), np.zeros((self.matrix.shape[1],) * 2))
        scores = self.of(histories)
        return scores.T @ scores

    def squares(self, histories: Histories) -> tuple[np.ndarray, OwnTerms]:
        return squares(self.of(histories))

    def _by_unit(self, histories: Histories) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some of the block's units at a time, with the first stage's term."""
        pieces = self._by_person if histories.cluster is None else self._by_cluster
        if self.psi.gram is None:
            yield from pieces(histories)
            return
        regression = first_stage.unit_scores(histories).tocsr()
        response = self.psi.solve(self.psi.slopes.T @ self.matrix)
        for units, own in pieces(histories):
            yield units, own + regression[units] @ response

    def _by_cluster(self, histories: Histories) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        scores = np.zeros((count_units(histories), self.matrix.shape[1]))
        for people, own in self._by_person(histories):
            np.add.at(scores, sampling_units(histories)[people], own)
        if self.further is not None:
            every = np.arange(self.psi.size)
            scores += np.vstack([self.further(psi.T, every) for psi in self.psi.dense(histories)])
        yield np.arange(len(scores)), scores

    def _by_person(self, histories: Histories) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        further = self.further if histories.cluster is None else None
        if further is None and self._runs:
            tiles = Sweep(self.psi.strata).scores(self._runs, histories, squared=False)
            yield from ((people, np.asarray(own)) for people, own in tiles)
            return
        for stratum, people in self.psi.strata.blocks(histories, _PEOPLE):
            own = np.zeros((len(people), self.matrix.shape[1]))
            for moments, psi in self.psi.pieces(histories, stratum, people):
                own += psi.T @ self.matrix[moments]
                if further is not None:
                    own += further(psi, moments)
            yield people, own

    @cached_property
    def _runs(self) -> Runs | None:
        pools = self.psi.pools
        assert pools.people is not None
        assert pools.source is not None
        if pools.people.sum() <= _WORTH_A_KERNEL or not self.matrix.size:
            return None
        return Sweep(self.psi.strata).runs(
            pools.source, pools.moment, self.psi.centres, self.matrix
        )
