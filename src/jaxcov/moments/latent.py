"""The covariances of latent earnings, some of which are censored, as a `Statistic`.

Each is the usual covariance, on the usual people, of the pseudo-values in `latent_pairs.py`. That
of a product is not the product of those of its factors, so a moment has two parts:

    the covariance of the pseudo-values of y  +  the mean `excess` of their products.

A change is a level less an earlier one, so the excess of two changes has four terms.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxcov.errors import Notice
from jaxcov.moments.covariances import Centres, PeopleBlock, Sums
from jaxcov.moments.first_stage import FirstStageJacobian
from jaxcov.moments.latent_pairs import LatentModel, Standardised
from jaxcov.moments.passes import Positions, total
from jaxcov.moments.pooled import PooledCovariances
from jaxcov.moments.statistic import InfluenceRows, Statistic
from jaxcov.moments.strata import design_rows, in_blocks
from jaxcov.people.histories import Histories, People

_PRODUCTS_AT_ONCE = 2**14  # of a person and a pool: a dozen such tables fit the processor's cache
_STEP = 1e-7  # of a forward difference, in standard units

# It has no counts, so it stays with suppressed moments, and in their files.
LATENT = Notice(
    "latent",
    "The covariances are those of latent earnings, which are taken to be normal where they are "
    "censored. Fat tails then bias the variances down, and more in levels than in differences.",
    warning=False,
)


class LatentBlock(NamedTuple):
    """People of one stratum."""

    y: Float[np.ndarray, "people columns"]  # as stored
    standardised: Standardised
    levels: PeopleBlock  # with the pseudo-values for y


@dataclass(frozen=True, eq=False)
class LatentCovariances(Statistic[LatentBlock, Sums, Centres]):
    """The covariances that `pooled` would take of the latent earnings."""

    pooled: PooledCovariances
    model: LatentModel

    title = "Taking moments"

    def block_size(self, histories: Histories) -> int:
        return self.pooled.block_size(histories)

    def split(self, histories: Histories, people: Positions | None = None) -> Iterator[Positions]:
        return self.pooled.split(histories, people)

    def reader(self, histories: Histories) -> Callable[[Positions], LatentBlock]:
        censored = histories.censored
        assert censored is not None
        read = self.pooled.reader(histories)
        band = self.model.bands_of(histories)

        def with_pseudo_values(people: Positions) -> LatentBlock:
            block = read(people)
            y = histories.y[people]
            standardised = self.model.standardised(band[people[0]], y, censored[people])
            levels = (self.model.levels(standardised) - self.pooled.strata.offset) * block.seen
            return LatentBlock(y, standardised, block._replace(y=levels))

        return with_pseudo_values

    def sums(self, block: LatentBlock) -> Sums:
        sums = self.pooled.sums(block.levels)
        for pools, excess in self.excess(block):
            sums.product[pools] += excess.sum(axis=1)
        return sums

    def add_up(self, histories: Histories) -> Sums:
        """As adding up `sums`, but with no table of all pools for each block."""
        sums = self.pooled.add_up(self.with_levels(histories))
        read = self.reader(histories)

        def of_block(people: Positions) -> list[tuple[np.ndarray, np.ndarray]]:
            return [(pools, excess.sum(axis=1)) for pools, excess in self.excess(read(people))]

        for found in self.map(of_block, self.split(histories)):
            for pools, excess in found:
                sums.product[pools] += excess
        return sums

    def with_levels(self, histories: Histories) -> Histories:
        """One part of a panel, with the pseudo-values for y."""
        read = self.reader(histories)
        y = histories.y.copy()
        for people in self.split(histories):
            block = read(people).levels
            y[people] = np.where(block.seen, block.y + self.pooled.strata.offset, np.nan)
        return replace(histories, y=y, censored=None)

    def finish(self, sums: Sums) -> Float[np.ndarray, " moments"]:
        return self.pooled.finish(sums)

    def linearise(self, sums: Sums) -> Centres:
        return self.pooled.linearise(sums)

    def influence(self, block: LatentBlock, linear: Centres) -> Iterator[InfluenceRows]:
        influence_on = self.pooled.strata.statistic.influence(block.levels)
        for pools, excess in self.excess(block):
            moments = self.pooled.moment[pools]
            _, first, second = self.pooled.source[pools].T
            centres = linear.take(moments)
            yield moments, influence_on(first, second, centres) + excess / centres.weight[:, None]

    def excess(self, block: LatentBlock) -> Iterator[InfluenceRows]:
        """Yield some pools at a time, with each person's weighted excess, or 0 if not in them."""
        seen, weight = self._members(block)
        people = block.standardised
        n_columns = len(people.z)
        own_pools = self.pooled.pools_by_stratum[block.levels.stratum]
        for pools in in_blocks(own_pools, max(_PRODUCTS_AT_ONCE // len(block.y), 1)):
            _, first, second = self.pooled.source[pools].T
            # Neighbouring changes share their ends, so each pair of levels is worked out once.
            pairs = self._ends[:, None, first] * n_columns + self._ends[:, second]
            distinct, place = np.unique(pairs, return_inverse=True)
            a, b = np.divmod(distinct, n_columns)
            by_ends = self.model.excess(people, a, people, b)[place]
            excess = _later_less_earlier(_later_less_earlier(by_ends))
            excess *= seen[first] * weight[second]
            yield pools, excess

    @cached_property
    def _ends(self) -> Int[np.ndarray, "ends dates"]:
        """The column of each date's level and, for a change, of the level that it starts from."""
        strata = self.pooled.strata
        n_columns = len(strata.outline.waves)
        ends = [np.arange(strata.statistic.lost, n_columns)]
        if strata.statistic.differences:
            starts, _ = strata.statistic.earlier(n_columns)
            ends.append(starts)
        return np.array(ends)

    def _members(
        self, block: LatentBlock
    ) -> tuple[Float[np.ndarray, "dates people"], Float[np.ndarray, "dates people"]]:
        """Who has a level or a change at each date, and their weight if they have."""
        statistic = self.pooled.strata.statistic
        seen = statistic.series(block.levels).seen
        return seen.T.copy(), (seen * statistic.weights(block.levels)).T.copy()

    def first_stage_jacobian(self, people: People, linear: Centres) -> FirstStageJacobian:
        return total(
            people, partial(self._jacobian_of_part, linear), "Allowing for the first stage"
        )

    def _jacobian_of_part(self, centres: Centres, histories: Histories) -> FirstStageJacobian:
        """A residual or a ceiling falls by its controls as the coefficients rise."""
        assert histories.first_stage is not None
        design = histories.first_stage.design
        design_row = design_rows(histories)
        read = self.reader(histories)

        def of_block(people: Positions) -> Float[np.ndarray, "3 entries"]:
            entries = [np.zeros((3, 0))]
            for column, moments, by_y in self._derivatives(read(people), centres):
                seen = ~np.isnan(histories.y[people, column])
                controls = design[design_row[people[seen], column]]
                used = np.unique(controls.indices)
                values = -by_y[:, seen] @ controls[:, used]
                places = np.meshgrid(moments, used, indexing="ij")
                entries.append(np.reshape([values, *places], (3, -1)))
            return np.concatenate(entries, axis=1)

        shape = (len(centres.weight), design.shape[1])
        jacobian = sparse.csr_array(shape)
        for values, *places in self.map(of_block, self.split(histories)):
            jacobian += sparse.csr_array((values, np.array(places, np.int64)), shape)
        return jacobian

    def _derivatives(
        self, block: LatentBlock, centres: Centres
    ) -> Iterator[tuple[int, Int[np.ndarray, " some"], Float[np.ndarray, "some people"]]]:
        """Yield a column, the moments that have it as one factor, and their derivatives by its y.

        A variance has it as both factors, and so comes up twice.
        """
        people = block.standardised
        step = _STEP * self.model.marginals.std[people.band]
        moved = self.model.standardised(people.band, block.y + step, people.censored.T)
        level_slope = (moved.first - people.first) / _STEP
        series = self.pooled.strata.statistic.series(block.levels).y.T
        seen, weight = self._members(block)

        pools = self.pooled.pools_by_stratum[block.levels.stratum]
        _, first, second = self.pooled.source[pools].T
        moments = self.pooled.moment[pools]
        own_date = np.concatenate([first, second])
        other_date = np.concatenate([second, first])
        other_mean = np.concatenate([centres.second[moments], centres.first[moments]])

        for date in np.flatnonzero(seen.any(axis=1)):
            sides = np.flatnonzero(own_date == date)
            at = sides % max(len(pools), 1)
            share = seen[first[at]] * weight[second[at]] / centres.weight[moments[at], None]
            deviation = series[other_date[sides]] - other_mean[sides, None]
            b, place = np.unique(self._ends[:, other_date[sides]], return_inverse=True)
            for sign, column in zip((1, -1), self._ends[:, date], strict=False):
                a = np.full(len(b), column)
                change = self.model.excess(moved, a, people, b)
                change -= self.model.excess(people, a, people, b)
                of_excess = _later_less_earlier(change[place]) / step[column]
                by_y = level_slope[column] * deviation + of_excess
                yield column, moments[at], sign * share * by_y


def _later_less_earlier(by_end: Float[np.ndarray, "ends ..."]) -> Float[np.ndarray, "..."]:
    """Turn what is linear in levels into the same for changes. A level has only one end."""
    return by_end[0] if len(by_end) == 1 else by_end[0] - by_end[1]
