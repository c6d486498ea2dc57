"""Lays a panel that is in memory out for `Resampler`."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.covariances import PeopleBlock
from jaxcov.moments.resampling import Resampler, Tile
from jaxcov.moments.strata import Strata, design_rows
from jaxcov.moments.windows import Windows
from jaxcov.people.histories import Histories
from jaxcov.runtime.hardware import on_cpu


class TileCost(NamedTuple):
    most: int  # people in a tile
    overhead: int  # what a tile costs beyond its people, counted in people


_ON_CPU = TileCost(most=1024, overhead=32)
_ON_GPU = TileCost(most=2**15, overhead=1024)
_SKIPPING_UNDRAWN = TileCost(most=2048, overhead=512)
# Up to this many dates, each person's outer products are small enough to keep.
_SHORT_HISTORY = 32
_LARGE_STRATUM = 200  # people
_SHARE_DRAWN = 0.632  # at least once in a bootstrap: 1 - 1/e
_PEOPLE_IN_A_WINDOW = 384  # at most, so that it stays in the processor's cache
# A wave's people share their columns of the design, unless that makes rows this many times wider.
_MOST_WIDENING = 4


def pool_places(moments: CovarianceSet) -> Int[np.ndarray, "depth moments"]:
    """Find each moment's pools in the flat array of stratum x date x date."""
    strata = moments.influence.sample.strata
    pools = moments.pools
    assert pools.source is not None
    n_dates = len(strata.dates)
    places = np.ravel_multi_index(tuple(pools.source.T), (len(strata), n_dates, n_dates))
    index, _ = pools.stacked
    return places[index].astype(np.int32)


def tile_shape(people: Int[np.ndarray, " strata"], cost: TileCost | None = None) -> tuple[int, int]:
    """Choose the number of tiles and their size, to waste least on padding and on overhead."""
    if cost is None:
        cost = _ON_CPU if on_cpu() else _ON_GPU
    powers_of_two = [2**k for k in range(3, cost.most.bit_length())]
    sizes = sorted({max(_even_size(int(people.max()), cost.most), 2), *powers_of_two})
    shapes = [(int(np.ceil(people / size).sum()), size) for size in sizes]
    return min(shapes, key=lambda shape: shape[0] * (shape[1] + cost.overhead))


def _even_size(count: int, most: int) -> int:
    """Return the size of the fewest equal pieces, of `most` or under, that hold `count`."""
    n_pieces = -(-count // most)
    return -(-count // n_pieces)


class _DesignLayout(NamedTuple):
    """How the first stage's sparse design is laid out in tiles."""

    width: int  # the columns kept for each observation
    # Which columns each wave uses, if they are few enough for its people to share them.
    used: Bool[np.ndarray, "waves controls"] | None


@dataclass(frozen=True, eq=False)
class Tiling:
    """The sizes of a panel's tiles, the memory that they take, and then the tiles themselves."""

    moments: CovarianceSet
    redrawn: bool = False  # so that a third of the people count 0 times

    @cached_property
    def histories(self) -> Histories:
        return self.moments.influence.sample.people.in_memory("Resampling on the device")

    @property
    def strata(self) -> Strata:
        return self.moments.influence.sample.strata

    @property
    def n_coefficients(self) -> int:
        stage = self.histories.first_stage
        return 0 if stage is None else stage.design.shape[1]

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The number of tiles, and the people in each."""
        people = np.array([len(members) for members in self.strata.members(self.histories)])
        return tile_shape(people, _SKIPPING_UNDRAWN if self.skips_undrawn else None)

    @property
    def skips_undrawn(self) -> bool:
        """It pays for long histories in large strata, with replicates taken one at a time."""
        outline = self.strata.outline
        is_long = len(outline.waves) > _SHORT_HISTORY
        is_large = outline.n_people > _LARGE_STRATUM * len(self.strata)
        return self.redrawn and is_long and is_large and on_cpu()

    def _windows(self) -> Windows:
        people = None
        if self.skips_undrawn:
            _, size = self.shape
            # All but one tile in a thousand have no more people drawn than this.
            drawn = int(_SHARE_DRAWN * size + 1.5 * size**0.5)
            people = _even_size(drawn, _PEOPLE_IN_A_WINDOW)
        return Windows.of(self.strata.first_waves, len(self.histories.waves), people)

    def resampler(self, *, with_reports: bool) -> Resampler:
        """`with_reports` also redoes the experience averages, which most models do not read."""
        strata = self.strata
        return Resampler(
            tiles=self._tiles(with_reports),
            pools=pool_places(self.moments),
            pooling=self.moments.pooling,
            n_strata=len(strata),
            n_units=strata.outline.n_units,
            n_coefficients=self.n_coefficients,
            clustered=strata.outline.clustered,
            shares_products=not self.n_coefficients and len(strata.dates) <= _SHORT_HISTORY,
            first_waves=strata.first_waves,
            windows=self._windows(),
        )

    def memory(self, weights: str) -> tuple[float, float]:
        """Estimate the bytes that the tiles take, and the working memory of one replicate."""
        outline = self.strata.outline
        n_tiles, size = self.shape
        # Each observation has y and `seen`, perhaps a report, and an entry and a column for each
        # control. The host has a copy, and the device another.
        report_bytes = 8 if outline.has_reports else 0
        observation_bytes = 9 + report_bytes + 12 * self._design.width
        shared = 2 * n_tiles * size * len(outline.waves) * observation_bytes
        return shared, 8 * self._working_numbers(weights)

    def _working_numbers(self, weights: str) -> float:
        outline = self.strata.outline
        _, size = self.shape
        n_waves = len(outline.waves)
        n_moments = len(self.moments)
        one_table = len(self.strata) * n_waves**2

        numbers = one_table * (9 if outline.has_reports else 6)
        numbers += 3 * outline.n_units + 12 * self.moments.pools.stacked[0].size
        if not on_cpu():
            numbers += 4 * size * n_waves
        if outline.controls:
            width, used = self._design
            each_observation = 4 + width
            if used is None:
                each_observation += width**2
            numbers += 3 * self.n_coefficients**2 + size * n_waves * each_observation
        if weights not in ("diagonal", "optimal"):
            return numbers
        numbers += 6 * one_table  # the sums of powers
        if weights == "optimal" or outline.controls or outline.clustered:
            numbers += min(outline.n_units, 1024) * n_waves**2  # a tile's influence
            numbers *= 1 + self.n_coefficients  # with the derivative by each coefficient
            numbers += 3 * n_moments * outline.n_units
        if weights == "optimal":
            numbers += 3 * n_moments**2
        return numbers

    @cached_property
    def _design(self) -> _DesignLayout:
        if self.histories.first_stage is None:
            return _DesignLayout(0, None)
        design = self.histories.first_stage.design
        row_sizes = np.diff(design.indptr)
        _, wave = np.nonzero(~np.isnan(self.histories.y))
        used = np.zeros((len(self.histories.waves), design.shape[1]), bool)
        used[np.repeat(wave.astype(np.int16), row_sizes), design.indices] = True
        widest_wave = int(used.sum(axis=1).max())
        if widest_wave <= _MOST_WIDENING * row_sizes.max():
            return _DesignLayout(widest_wave, used)
        return _DesignLayout(int(row_sizes.max()), None)

    def _tiles(self, with_reports: bool) -> Tile:
        histories = self.histories
        tiles = self._empty_tiles(with_reports)
        design_row = design_rows(histories) if self._design.width else None
        _, size = self.shape
        for number, (stratum, people) in enumerate(self.strata.blocks(histories, size)):
            block = self.strata.block(histories, stratum, people)
            tiles.block.stratum[number] = stratum
            for stack, own in zip(tiles.block._replace(stratum=None), block, strict=True):
                if stack is not None:
                    stack[number, : len(people)] = own
            if design_row is not None:
                self._fill_design(tiles, number, block.seen, design_row[people])
        return tiles

    def _empty_tiles(self, with_reports: bool) -> Tile:
        histories = self.histories
        n_tiles, size = self.shape
        shape = (n_tiles, size, len(histories.waves))
        weight = None
        if histories.weight is not None:
            weight = np.zeros(shape if histories.has_period_weights else self.shape)
        blocks = PeopleBlock(
            y=np.zeros(shape),
            seen=np.zeros(shape, bool),
            unit=np.full(self.shape, self.strata.outline.n_units, np.int32),
            stratum=np.zeros(n_tiles, np.int32),
            weight=weight,
            reports=np.zeros(shape) if with_reports and histories.experience is not None else None,
        )
        width, used = self._design
        if not width:
            return Tile(blocks)
        if used is None:
            columns = np.zeros((*shape, width), np.int32)
        else:
            used_first = np.argsort(~used, kind="stable")[:, :width].astype(np.int32)
            columns = np.tile(used_first, (n_tiles, 1, 1, 1))
        return Tile(blocks, columns, np.zeros((*shape, width)))

    def _fill_design(
        self,
        tiles: Tile,
        number: int,
        seen: Bool[np.ndarray, "people waves"],
        design_row: Int[np.ndarray, "people waves"],
    ) -> None:
        """Write the controls of one tile's observations into their slots."""
        assert self.histories.first_stage is not None
        controls = self.histories.first_stage.design[design_row[seen]]
        row_sizes = np.diff(controls.indptr)
        person, wave = (np.repeat(position, row_sizes) for position in np.nonzero(seen))
        if self._design.used is None:
            slot = np.arange(controls.nnz) - np.repeat(controls.indptr[:-1], row_sizes)
            tiles.columns[number, person, wave, slot] = controls.indices
        else:
            slot = np.cumsum(self._design.used, axis=1)[wave, controls.indices] - 1
        tiles.entries[number, person, wave, slot] = controls.data
