"""The likelihood of a bootstrap replicate: the same people, each counted as often as drawn."""

from __future__ import annotations

from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcov.likelihood.dense import taking_turns
from jaxcov.likelihood.gaussian import Gaussian
from jaxcov.likelihood.maximum import maximize
from jaxcov.likelihood.observations import Observations
from jaxcov.likelihood.rows import FilterRows, in_blocks, share_patterns
from jaxcov.likelihood.surface import Point, Surface
from jaxcov.moments.strata import design_rows, sampling_units
from jaxcov.moments.views import redrawn
from jaxcov.solve.marquardt import Status


@dataclass(frozen=True, eq=False)
class RedrawnLikelihood:
    """Fits one replicate, from the sample's estimate.

    Counts act as weights, so every array keeps its shape, and the fit's compiled code serves.
    """

    surface: Surface
    estimate: Point
    max_iterations: int

    @classmethod
    def of(cls, surface: Surface, estimate: Point, max_iterations: int) -> RedrawnLikelihood:
        # In NumPy, so that it can go to another device or to a worker.
        gaussian = Gaussian(surface.gaussian.engine, jax.device_get(surface.gaussian.blocks))
        return cls(replace(surface, gaussian=gaussian, little_work=False), estimate, max_iterations)

    def __call__(self, counts: Int[np.ndarray, " units"]) -> dict[str, np.ndarray]:
        surface = self._surface(counts)
        with taking_turns(surface.is_dense):
            start = surface.with_best_means(surface.at(self.estimate.x, self.estimate.means))
            if start.value == -np.inf:
                return _row(start.x, Status.NOT_FINITE, 0)
            climb = maximize(surface, start, self.max_iterations)
        return _row(climb.point.x, climb.status, climb.iterations)

    def _surface(self, counts: Int[np.ndarray, " units"]) -> Surface:
        surface = self.surface
        data = surface.data
        times = counts[sampling_units(data.histories)]
        seen, has_mean = self._still_seen(times)
        y = np.where(seen, self._residuals(counts), 0)
        # As in the sample, the weights add up to the number of people.
        weight = data.weight * times
        root = np.sqrt(weight * times.sum() / weight.sum())
        everyone = FilterRows(y.T * root, seen.T, root, data.stratum, surface.people.reports)
        drawn = jax.tree.map(lambda leaf: leaf[..., times > 0], everyone)

        n_blocks, width = surface.gaussian.blocks.rows.root.shape
        blocks = in_blocks(share_patterns(drawn), width, n_blocks * width)
        means = replace(data.means, free=data.means.free & has_mean)
        return replace(
            surface,
            data=replace(data, y=y, seen=seen, means=means),
            people=everyone,
            gaussian=Gaussian(surface.gaussian.engine, jax.device_put(blocks)),
        )

    def _still_seen(
        self, times: Int[np.ndarray, " people"]
    ) -> tuple[Bool[np.ndarray, "people periods"], Bool[np.ndarray, "groups dates"]]:
        """The observations that stay, and the means that keep any.

        As in the sample, one that is alone in its group at its date is left out.
        """
        data = self.surface.data
        table = data.means
        copies = data.seen * times[:, None]
        own_mean = table.index[data.stratum]
        behind_mean = np.bincount(own_mean.ravel(), copies.ravel(), table.free.size)
        has_enough = behind_mean >= self.surface.moments.min_count
        return (copies > 0) & has_enough[own_mean], has_enough.reshape(table.free.shape)

    def _residuals(self, counts: Int[np.ndarray, " units"]) -> Float[np.ndarray, "people periods"]:
        """Everyone's earnings, net of the first stage as this replicate estimates it."""
        data: Observations = self.surface.data
        histories = data.histories
        stage = histories.first_stage
        if stage is None:
            return data.y
        again = redrawn(histories, counts).in_memory("A likelihood").first_stage
        assert again is not None
        change = stage.design @ (again.coefficients - stage.coefficients)
        return data.y - data.on_periods(change[design_rows(histories)])


def _row(x: Float[np.ndarray, " k"], status: Status, iterations: int) -> dict[str, np.ndarray]:
    return {"x": x, "status": np.array(int(status)), "iterations": np.array(iterations)}
