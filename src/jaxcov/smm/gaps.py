"""The weighted gaps between simulated moments and the data's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcov.distance.prediction import whiten
from jaxcov.distance.weights import FROM_MODEL, weigh
from jaxcov.errors import JaxcovError, option
from jaxcov.facts.targets import FactMoments
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.smm.simulator import MomentSimulator, Points

# Targets that came with no standard errors are each divided by their own size.
RELATIVE = "relative"
# With no standard errors to go by, this share of a target's size stands in for one.
_USUAL_RELATIVE_ERROR = 0.02
# A fall of this much in a chi-square moves an estimate by its root, a seventh of a standard error.
_NEGLIGIBLE_CHI_SQUARE = 0.02
# Where a model is far from the data, a fall by this share moves the moments by a hundredth of their
# distance from it.
_NEGLIGIBLE_SHARE_OF_MISFIT = 1e-4
# With no standard errors to go by, a fall by this share shortens the gaps by a thousandth.
_NEGLIGIBLE_SHARE = 2e-3
# Where those gaps vanish, this is the square of one of 0.03% of a target, which is below the
# simulation's own error.
_NEGLIGIBLE_SQUARED_GAP = 1e-7


class Weighted(NamedTuple):
    """The moments that can be weighted, the name of their weights, and a root of those."""

    moments: FactMoments | CovarianceSet
    weights: str
    root: Float[np.ndarray, "*moments moments"]


def choose_weights(moments: FactMoments | CovarianceSet, asked: str | None) -> Weighted:
    if asked in FROM_MODEL:
        raise JaxcovError(
            f"{option('weights', asked)} needs a model's covariances in closed form. Use other "
            f"weights, or {option('method', 'md')}."
        )
    if moments.variance is None:
        if asked is None:
            return Weighted(moments, RELATIVE, 1 / np.abs(moments.values))
        if asked in ("diagonal", "optimal"):
            raise JaxcovError(f"{option('weights', asked)} needs a column std_error. Add one.")
    if asked == "counts" and moments.n is None:
        raise JaxcovError(f"Published targets have no counts for {option('weights', asked)}.")
    # Facts are in units of all kinds, so equal weights would mean little.
    name = asked or ("identity" if isinstance(moments, CovarianceSet) else "diagonal")
    usable, root = weigh(moments, name)
    return Weighted(usable, name, root)


@dataclass(frozen=True, eq=False)
class WeightedGaps:
    """From points to `root (simulated - data)`, on one stream of random numbers."""

    simulate: MomentSimulator
    root: Float[np.ndarray, "*moments moments"]
    # The sampling covariance of the weighted moments. None if they came with no standard errors.
    omega: Float[np.ndarray, "moments moments"] | None
    stream: int = 0

    def __call__(self, points: Points) -> Float[np.ndarray, "points moments"]:
        return self.of(self.simulate(points, self.stream))

    def of(self, simulated: Float[np.ndarray, "*points moments"]) -> np.ndarray:
        return whiten(self.root, (simulated - self.simulate.moments.values).T).T

    def on_stream(self, stream: int) -> WeightedGaps:
        return replace(self, stream=stream)

    @cached_property
    def rough_omega(self) -> Float[np.ndarray, "moments moments"]:
        """`omega`, or a guess at its size."""
        if self.omega is not None:
            return self.omega
        return np.diag((_USUAL_RELATIVE_ERROR * self.root * self.simulate.moments.values) ** 2)

    @property
    def standard_errors(self) -> Float[np.ndarray, " moments"]:
        return np.sqrt(np.diag(self.rough_omega))

    def negligible(self, objective: float) -> float:
        """A fall in the objective that is not worth another step."""
        if self.omega is None:
            weighted_targets = whiten(self.root, self.simulate.moments.values)
            floor = _NEGLIGIBLE_SQUARED_GAP * np.mean(weighted_targets**2)
            return _NEGLIGIBLE_SHARE * objective + floor
        variances = np.diag(self.omega)
        by_chi_square = _NEGLIGIBLE_CHI_SQUARE * variances[variances > 0].min()
        return max(by_chi_square, _NEGLIGIBLE_SHARE_OF_MISFIT * objective)
