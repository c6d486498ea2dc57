"""A separable model's moments laid out densely, so that they and their gradient are products.

With `j` running over the factors of all the terms, the covariance in stratum `z` is

    C[s, z, t] = sum_j table_j[z, s] * (weight_j[t - s] * later_j[t])

That is one matrix product for each earlier date `s`. Most of that cube holds no moment: early dates
have few strata, and late ones have few later dates. So the earlier dates are cut into a few
*bands*, and each band keeps only the box around its moments.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.models.cells import Cells, column_of, distinct, stratum_of, table_cells
from jaxcov.models.kernel import Kernel
from jaxcov.models.terms import DateTable, FactoredTerm, add_up, take
from jaxcov.runtime.arrays import AnyArray

# Bands pay while they have no more than this many places for each moment.
_MOST_WASTE = 6
_MOST_BANDS = 4  # since each is compiled apart
_WAVES_PER_BAND = 20  # since short panels gain nothing

# One array for each band.
InBands = list[Float[Array, "earlier strata later"]]


class Box(NamedTuple):
    """A band's ranges of earlier waves, of strata and of later waves."""

    earlier: range
    strata: range
    later: range

    @classmethod
    def around(cls, *positions: Int[np.ndarray, " moments"]) -> Box:
        return cls(*(range(each.min(), each.max() + 1) for each in positions))

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.earlier), len(self.strata), len(self.later)

    def rows(self, table: Float[Array, "*stack waves strata"]) -> Float[Array, "..."]:
        """Cut this band out of a table by earlier wave and stratum."""
        return table[..., _as_slice(self.earlier), _as_slice(self.strata)]

    def pairs(self, table: Float[Array, "*stack waves waves"]) -> Float[Array, "..."]:
        """Cut this band out of a table by earlier and later wave."""
        return table[..., _as_slice(self.earlier), _as_slice(self.later)]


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
        earlier = positions[0]
        n_bands = np.clip(len(waves) // _WAVES_PER_BAND, 1, _MOST_BANDS)
        band = earlier * n_bands // len(waves)
        members = [np.flatnonzero(band == number) for number in range(n_bands)]
        members = [own for own in members if len(own)]
        boxes = [Box.around(*(each[own] for each in positions)) for own in members]
        if sum(np.prod(box.shape) for box in boxes) > _MOST_WASTE * len(earlier):
            return None

        place = np.empty(len(earlier), np.int32)
        moment = []
        for box, own in zip(boxes, members, strict=True):
            within = [each[own] - edge.start for each, edge in zip(positions, box, strict=True)]
            flat = np.ravel_multi_index(within, box.shape)
            place[own] = flat + sum(before.size for before in moment)
            moment.append(_moments_at(flat, own, box, len(place)))
            if (moment[-1].flat[flat] != own).any():  # two moments are of the same cell
                return None
        return cls(tuple(boxes), waves, place, tuple(moment))

    @classmethod
    def whole(cls, kernel: Kernel, cells: Cells, n_real: int) -> Bands:
        """Lay out the first `n_real` cells in one band, whose shape no sample can change."""
        waves, positions = _positions(cells)
        box = Box(range(len(waves)), range(kernel.n_strata), range(len(waves)))
        place = np.ravel_multi_index(positions, box.shape).astype(np.int32)
        moment = _moments_at(place[:n_real], np.arange(n_real), box, len(place))
        return cls((box,), waves, place, (moment,))

    def lay_out(self, by_moment: Float[Array, " moments"]) -> InBands:
        """Put each moment's value in its place, and 0 in the others."""
        with_zero = jnp.append(by_moment, 0)
        return [take(with_zero, moment) for moment in self.moment]

    def moments(self, kernel: Kernel, x: Float[Array, " k"]) -> Float[Array, " moments"]:
        """Give the model's moments."""
        return self._read(self._covariances(kernel, x))

    def distance(
        self,
        kernel: Kernel,
        x: Float[Array, " k"],
        values: Float[Array, " moments"],
        weights: Float[Array, " moments"],
    ) -> tuple[Float[Array, " moments"], Float[Array, ""], Float[Array, " k"]]:
        """Give the model's moments `f`, `sum(weights * (f - values)^2)`, and half its gradient.

        The data go to the bands, since the other way round the gradient would need a scatter.
        """
        covariances, pullback = jax.vjp(partial(self._covariances, kernel), x)
        gaps = jax.tree.map(jnp.subtract, covariances, self.lay_out(values))
        weighted = jax.tree.map(jnp.multiply, gaps, self.lay_out(weights))
        objective = add_up(jax.tree.map(jnp.vdot, gaps, weighted))
        (gradient,) = pullback(weighted)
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

    def _covariances(self, kernel: Kernel, x: Float[Array, " k"]) -> InBands:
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
        left = jnp.stack(by_stratum)
        right = jnp.stack(by_later_wave)
        return [
            jnp.einsum("jsz,jst->szt", box.rows(left), box.pairs(right), precision="highest")
            for box in self.boxes
        ]


def _positions(
    cells: Cells,
) -> tuple[Int[np.ndarray, " waves"], tuple[Int[np.ndarray, " moments"], ...]]:
    """Find the waves, and each moment's earlier wave, stratum and later wave."""
    dates = column_of(cells, np.concatenate([cells.s[0], cells.t[0]]))
    waves, wave = distinct(dates)
    earlier, later = np.split(wave, 2)
    return waves.astype(np.int32), (earlier, stratum_of(cells)[0], later)


def _moments_at(
    places: Int[np.ndarray, " some"], moments: Int[np.ndarray, " some"], box: Box, n_moments: int
) -> Int[np.ndarray, "earlier strata later"]:
    moment = np.full(box.shape, n_moments, np.int32)
    moment.ravel()[places] = moments
    return moment
