"""The covariances of a whole simulated panel, inside a kernel."""

from __future__ import annotations

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.covariances import PeopleBlock
from jaxcov.moments.resampling import Resampler, Tile
from jaxcov.moments.strata import positions_by_label
from jaxcov.moments.tiling import pool_places, tile_shape
from jaxcov.moments.windows import Windows
from jaxcov.runtime.arrays import AnyArray


class CovarianceLayout(eqx.Module):
    """All that these covariances need besides y. Pass it to a kernel as an argument."""

    resampler: Resampler  # its tiles lack `y` and `seen`
    rows: Int[AnyArray, "tiles size"]  # the row of y in each place, or -1 for none
    columns: Int[AnyArray, " columns"]  # that of y for each of the data's, or -1 for none

    @classmethod
    def of(
        cls,
        moments: CovarianceSet,
        waves: Int[np.ndarray, " columns"],
        stratum: Int[np.ndarray, " people"],
        weight: Float[np.ndarray, " people"] | None = None,
    ) -> CovarianceLayout:
        """Lay out simulated people, on the host, for the device that is being sized for.

        Args:
            moments: They must have their people. Only their definition is kept.
            waves: The period of each column of y. It may lack waves in which nobody is seen.
            stratum: For each row of y, a position in `moments.sample.outline.strata`. A row with
                -1 is padding, and is left out.
            weight: By person.
        """
        strata = moments.influence.sample.strata
        _, *members = positions_by_label(stratum + 1, len(strata) + 1)
        sizes = np.array([len(own) for own in members])
        _, size = tile_shape(sizes)
        n_tiles = np.maximum(-(-sizes // size), 1)
        padded = [
            np.pad(own, (0, count * size - len(own)), constant_values=-1)
            for own, count in zip(members, n_tiles, strict=True)
        ]
        rows = np.concatenate(padded).reshape(-1, size).astype(np.int32)
        blocks = PeopleBlock(
            y=None,
            seen=None,
            unit=(rows < 0).astype(np.int32),  # everyone is unit 0, and padding is nobody's
            stratum=np.arange(len(strata), dtype=np.int32).repeat(n_tiles),
            weight=None if weight is None else np.nan_to_num(weight)[rows],
        )
        resampler = Resampler(
            tiles=Tile(blocks),
            pools=pool_places(moments),
            pooling=moments.pooling,
            n_strata=len(strata),
            n_units=1,
            n_coefficients=0,
            clustered=False,
            shares_products=False,
            first_waves=strata.first_waves,
            windows=Windows.of(strata.first_waves, len(strata.outline.waves), None),
        )
        is_simulated = np.isin(strata.outline.waves, waves)
        return cls(resampler, rows, np.where(is_simulated, np.cumsum(is_simulated) - 1, -1))

    def values(self, y: Float[Array, "people columns"]) -> Float[Array, " moments"]:
        """Take the moments of a panel, through `Covariances.sums` and `finish`.

        `y` has a column for each wave and, within it, for each variable, with NaN where it is not
        seen. It holds levels if the data did, even for moments of changes. No first stage is run.
        A moment that too few people enter is NaN.
        """
        resampler = self.resampler
        as_in_data = jnp.where(self.columns >= 0, jnp.asarray(y)[:, self.columns], jnp.nan)
        raw = resampler.tiles.block._replace(y=as_in_data[self.rows])
        tiles = Tile(PeopleBlock.of(raw, 0.0, jnp))
        replicate = replace(resampler, tiles=tiles).replicate(jnp.ones(1), None)
        fewest = 1 if resampler.pooling.statistic.raw_products else 2
        return jnp.where(replicate.people >= fewest, replicate.values, jnp.nan)
