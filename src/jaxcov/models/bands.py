"""A separable model's moments laid out densely, so that they and their gradient are products.

With `j` running over the factors of all the terms, the covariance in stratum `z` is

    C[s, z, t] = sum_j table_j[z, s] * (weight_j[t - s] * later_j[t])

That is one matrix product for each earlier date `s`. Most of that cube holds no moment: early dates
have few strata, and late ones have few later dates. So the earlier dates are cut into a few
*bands*, and each band keeps only the box around its moments.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcov.models.cells import Cells, column_of, distinct, stratum_of, table_cells
from jaxcov.models.kernel import Kernel
from jaxcov.models.terms import DateTable, FactoredTerm, take
from jaxcov.runtime.arrays import AnyArray

# Bands pay while they have no more than this many places for each moment.
_MOST_WASTE = 6
_MOST_BANDS = 4  # since each is compiled apart
_WAVES_PER_BAND = 20  # since short panels gain nothing

# One array for each band.
InBands = list[Float[Array, "earlier strata later"]]
_ByStratum = Float[Array, "factors waves strata"]
_ByLaterWave = Float[Array, "factors waves waves"]


class Box(NamedTuple):
    """A band's ranges of earlier waves, of strata and of later waves."""

    earlier: range
    strata: range
    later: range

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.earlier), len(self.strata), len(self.later)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def rows(self, table: Float[Array, "*stack waves strata"]) -> Float[Array, "..."]:
        """Cut this band out of a table by earlier wave and stratum."""
        return table[..., _as_slice(self.earlier), _as_slice(self.strata)]

    def pairs(self, table: Float[Array, "*stack waves waves"]) -> Float[Array, "..."]:
        """Cut this band out of a table by earlier and later wave."""
        return table[..., _as_slice(self.earlier), _as_slice(self.later)]


class _Positions(NamedTuple):
    """Each moment's earlier wave, stratum and later wave."""

    earlier: Int[np.ndarray, " moments"]
    stratum: Int[np.ndarray, " moments"]
    later: Int[np.ndarray, " moments"]


def padded(values: Array, ranges: tuple[range, ...], shape: tuple[int, ...]) -> Array:
    """Pad the last axes, which cover these `ranges`, with zeros to their full `shape`."""
    margins = [(some.start, size - some.stop) for some, size in zip(ranges, shape, strict=True)]
    unchanged = [(0, 0) for _ in range(values.ndim - len(shape))]
    return jnp.pad(values, unchanged + margins)


def _as_slice(positions: range) -> slice:
    return slice(positions.start, positions.stop)


class Bands(eqx.Module):
    """Where each moment lies in the bands, for moments that are each one cell.

    Attributes:
        waves: The dates that have moments, counted from the first.
        place: Of each moment, in all the bands one after another.
        moment: For each band, the moment in each place, or one past the last if there is none.
    """

    boxes: tuple[Box, ...] = eqx.field(static=True)
    waves: Int[AnyArray, " waves"]
    place: Int[AnyArray, " moments"]
    moment: tuple[Int[AnyArray, "earlier strata later"], ...]

    @classmethod
    def of(cls, kernel: Kernel, cells: Cells) -> Bands | None:
        """Lay out these cells, or give None where that would not pay."""
        if not kernel.separable:
            return None
        waves, positions = _positions(cells)
        boxes = _boxes_around(positions, len(waves), kernel.n_strata)
        n_moments = len(positions.earlier)
        if sum(box.size for box in boxes) > _MOST_WASTE * n_moments:
            return None
        bands = cls._in_boxes(boxes, waves, positions, n_moments)
        n_places_taken = sum(np.count_nonzero(own < n_moments) for own in bands.moment)
        if n_places_taken < n_moments:  # two moments are of the same cell
            return None
        return bands

    @classmethod
    def whole(cls, kernel: Kernel, cells: Cells, n_real: int) -> Bands:
        """Lay out the first `n_real` cells in one band, whose shape no sample can change."""
        waves, positions = _positions(cells)
        box = Box(range(len(waves)), range(kernel.n_strata), range(len(waves)))
        return cls._in_boxes([box], waves, positions, n_real)

    @classmethod
    def _in_boxes(
        cls, boxes: list[Box], waves: Int[np.ndarray, " waves"], positions: _Positions, n_real: int
    ) -> Bands:
        """Give each cell its place in these boxes, and each place its cell if that is real."""
        edges = np.cumsum([0, *(box.size for box in boxes)])
        # By earlier wave: the place that stratum 0 would have at wave 0, and a stratum's length.
        origin = np.zeros(len(waves), np.int32)
        length = np.zeros(len(waves), np.int32)
        for box, edge in zip(boxes, edges, strict=False):
            first_rows = np.arange(len(box.earlier)) * len(box.strata) - box.strata.start
            origin[box.earlier] = edge + first_rows * len(box.later) - box.later.start
            length[box.earlier] = len(box.later)
        earlier, stratum, later = positions
        place = origin.take(earlier) + length.take(earlier) * stratum + later

        moment = np.full(edges[-1], len(place), np.int32)
        moment[place[:n_real]] = np.arange(n_real, dtype=np.int32)
        by_band = zip(np.split(moment, edges[1:-1]), boxes, strict=True)
        moments = tuple(own.reshape(box.shape) for own, box in by_band)
        return cls(tuple(boxes), waves, place.astype(np.int32), moments)

    def lay_out(self, by_moment: Float[Array, " moments"]) -> InBands:
        """Put each moment's value in its place, and 0 in the others."""
        return [by_moment.at[moment].get(mode="fill", fill_value=0) for moment in self.moment]

    def moments(self, kernel: Kernel, x: Float[Array, " k"]) -> Float[Array, " moments"]:
        """Give the model's moments."""
        return self._read(self._covariances(*self._factors(kernel, x)))

    def distance(
        self,
        kernel: Kernel,
        x: Float[Array, " k"],
        values: Float[Array, " moments"],
        root: Float[Array, " moments"],
    ) -> tuple[Float[Array, " moments"], Float[Array, ""], Float[Array, " k"]]:
        """Give the model's moments `f`, `sum((root * (f - values))^2)`, and half its gradient.

        The data go to the bands, since the other way round the gradient would need a scatter.
        """
        (left, right), pullback = jax.vjp(partial(self._factors, kernel), x)
        covariances = self._covariances(left, right)
        objective = jnp.zeros(())
        by_left = jnp.zeros_like(left)
        by_right = jnp.zeros_like(right)
        by_band = zip(
            self.boxes, covariances, self.lay_out(values), self.lay_out(root), strict=True
        )
        for box, fitted, own_values, own_root in by_band:
            gaps = fitted - own_values
            weighted = own_root**2 * gaps
            objective += jnp.vdot(gaps, weighted)
            # Autodiff would order these products so that the band had to be transposed.
            of_rows = jnp.einsum("szt,jst->szj", weighted, box.pairs(right), precision="highest")
            of_pairs = jnp.einsum("jsz,szt->sjt", box.rows(left), weighted, precision="highest")
            by_left += padded(of_rows.transpose(2, 0, 1), (box.earlier, box.strata), left.shape[1:])
            by_right += padded(of_pairs.swapaxes(0, 1), (box.earlier, box.later), right.shape[1:])
        (gradient,) = pullback((by_left, by_right))
        return self._read(covariances), objective, gradient

    def by_wave(self, kernel: Kernel, table: DateTable) -> Float[Array, "waves strata"]:
        """Turn a term's table, and give it its full size."""
        return jnp.broadcast_to(self.at_waves(kernel, table.T), (len(self.waves), kernel.n_strata))

    def at_waves(
        self, kernel: Kernel, by_date: Float[Array, "#dates ..."]
    ) -> Float[Array, "#waves ..."]:
        """Leave out any dates that are no waves."""
        if len(by_date) == 1 or len(self.waves) == kernel.width:
            return by_date
        return take(by_date, self.waves)

    @property
    def every_pair(self) -> Cells:
        """A square of cells by earlier and later wave. Below the diagonal they mean nothing."""
        earlier = self.waves[:, None]
        return table_cells(earlier, jnp.maximum(earlier, self.waves))

    def _read(self, covariances: InBands) -> Float[Array, " moments"]:
        joined = jnp.concatenate([band.ravel() for band in covariances])
        return take(joined, self.place)

    def _factors(self, kernel: Kernel, x: Float[Array, " k"]) -> tuple[_ByStratum, _ByLaterWave]:
        """Stack each `table_j`, and each `weight_j * later_j`."""
        square = (len(self.waves), len(self.waves))
        by_stratum = []
        by_later_wave = []
        for term, tables in zip(kernel.terms, kernel.tables(x), strict=True):
            assert isinstance(term, FactoredTerm)
            later = term.later(tables)
            for table, weight in term.factors(tables, self.every_pair):
                if later is not None:
                    weight = weight * self.at_waves(kernel, later[0])
                by_stratum.append(self.by_wave(kernel, table))
                by_later_wave.append(jnp.broadcast_to(weight, square))
        return jnp.stack(by_stratum), jnp.stack(by_later_wave)

    def _covariances(self, left: _ByStratum, right: _ByLaterWave) -> InBands:
        return [
            jnp.einsum("jsz,jst->szt", box.rows(left), box.pairs(right), precision="highest")
            for box in self.boxes
        ]


def _positions(cells: Cells) -> tuple[Int[np.ndarray, " waves"], _Positions]:
    """Find the waves, and where each moment is among them and among the strata."""
    dates = column_of(cells, np.concatenate([cells.s[0], cells.t[0]]))
    waves, wave = distinct(dates)
    earlier, later = np.split(wave, 2)
    return waves.astype(np.int32), _Positions(earlier, stratum_of(cells)[0], later)


def _boxes_around(positions: _Positions, n_waves: int, n_strata: int) -> list[Box]:
    """Cut the earlier waves into bands of one length, and find the box around each's moments."""
    has_stratum = np.zeros((n_waves, n_strata), bool)
    has_stratum.ravel()[positions.earlier * n_strata + positions.stratum] = True
    has_later = np.zeros((n_waves, n_waves), bool)
    has_later.ravel()[positions.earlier * n_waves + positions.later] = True

    n_bands = np.clip(n_waves // _WAVES_PER_BAND, 1, _MOST_BANDS)
    band = np.arange(n_waves) * n_bands // n_waves
    boxes = []
    for number in range(n_bands):
        earlier = (band == number) & has_later.any(axis=1)
        if earlier.any():
            strata = has_stratum[earlier].any(axis=0)
            later = has_later[earlier].any(axis=0)
            boxes.append(Box(_span(earlier), _span(strata), _span(later)))
    return boxes


def _span(marks: Bool[np.ndarray, " positions"]) -> range:
    """Give the range from the first mark to the last."""
    marked = np.flatnonzero(marks)
    return range(marked[0], marked[-1] + 1)
