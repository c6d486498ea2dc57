"""Simulated moments as a `Refitter`. Refits are those of minimum distance, on a quadratic.

Where the quadratic misses the simulation, `finishing.py` ends the fit on the simulation itself.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from operator import itemgetter

import jax
import numpy as np
from jaxtyping import Float

from jaxcov.distance.derivatives import Derivatives
from jaxcov.distance.estimate import (
    Estimate,
    Problem,
    SimulationNoise,
    minimize,
    problem_of,
    whole_look,
)
from jaxcov.distance.prediction import Target
from jaxcov.distance.profiles import restricted_fits
from jaxcov.distance.refitter import DistanceRefitter
from jaxcov.inference.functions import Nulls
from jaxcov.inference.refitting import Resampling
from jaxcov.inference.trials import Trials
from jaxcov.models.bound import BoundModel
from jaxcov.models.model import Model
from jaxcov.moments.moment_set import MomentSet
from jaxcov.runtime.batch import Job
from jaxcov.runtime.precision import in_float64
from jaxcov.smm.finishing import Finisher, FinishingSolver
from jaxcov.smm.gaps import WeightedGaps
from jaxcov.smm.quadratic import ConfidenceRegion, SimulatedPrediction
from jaxcov.smm.simulator import Points

_REPLICATES_IN_A_CHUNK = 16


@dataclass(frozen=True, eq=False)
class SimulatedRefitter(DistanceRefitter):
    """Nothing is simulated for it until a refit is first wanted."""

    model: Model
    weights: str
    region: ConfidenceRegion
    gaps: WeightedGaps
    max_iterations: int
    noise: SimulationNoise | None = None

    @property
    def bound(self) -> BoundModel:
        return self.region.bound

    @property
    def moments(self) -> MomentSet:
        return self.region.simulate.moments

    @property
    def x(self) -> Float[np.ndarray, " k"]:
        return self.region.x

    def near(self, x: Float[np.ndarray, " k"]) -> SimulatedRefitter:
        return replace(self, region=replace(self.region, x=x))

    @cached_property
    @in_float64
    def problem(self) -> Problem:
        prediction = self.region.prediction
        target = Target(self.moments.values, self.region.root)
        look = cache(partial(whole_look, prediction, self.x, target.root))
        problem = problem_of(
            self.model,
            self.moments,
            self.weights,
            self.bound,
            prediction,
            target,
            self.max_iterations,
            look,
        )
        solver = FinishingSolver.of(problem.solver, Finisher(self.region, self.gaps))
        return replace(problem, solver=solver, noise=self.noise)

    @cached_property
    def estimate(self) -> Estimate:
        """The minimum that refits find. It differs from `x` by the simulation's roughness."""
        return minimize(self.problem, self.x[None])

    @in_float64
    def at(self, nulls: Nulls, starts: Points) -> Trials:
        """A fit that was finished on the simulation is tested on its own derivatives there."""
        planes: dict[bytes, SimulatedPrediction] = {}
        finisher = Finisher(self.region, self.gaps, planes)
        solver = FinishingSolver.of(self.problem.solver, finisher).for_trials()
        fits = restricted_fits(replace(self.problem, solver=solver), nulls, starts[:, None])
        found = self.tested(nulls, fits)
        trials = []
        for i, x in enumerate(fits.x):
            one = slice(i, i + 1)
            plane = planes.get(x.tobytes())
            if plane is None or not np.isfinite(fits.objective[i]):
                trials.append(jax.tree.map(itemgetter(one), found))
            else:
                trials.append(self._on_tangent(nulls.take(one), x[None], self.region.curved(plane)))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trials)

    def _on_tangent(self, null: Nulls, x: Points, tangent: SimulatedPrediction) -> Trials:
        # The residuals, the weights and the score's bias are still those of the estimate.
        derivatives = Derivatives.of(tangent, self.problem.target)
        sample = self.tested_sample._replace(derivatives=derivatives, misfit=None)
        with np.errstate(all="ignore"):
            scores = sample.scores(null, x, np)
        values, _ = null.linearized(x, np)
        return Trials(x, values, scores)

    def bootstrap_job(
        self, resampling: Resampling, recentre: Float[np.ndarray, " moments"] | None = None
    ) -> Job:
        """Replicates simulate, so they run on the host, in chunks that soon reach a checkpoint."""
        job = super().bootstrap_job(resampling, recentre)
        return replace(job, on_host=True, chunk_size=min(job.chunk_size, _REPLICATES_IN_A_CHUNK))
