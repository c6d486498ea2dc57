"""What all the cases of one plan share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxcov.distance.small_cells import FEW_PEOPLE
from jaxcov.distance.weights import FROM_MODEL
from jaxcov.errors import JaxcovError, option
from jaxcov.models.model import code_of
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.people.histories import Histories
from jaxcov.simulation.design import Design
from jaxcov.simulation.observation import Observer, make_observer
from jaxcov.simulation.people import Simulated
from jaxcov.simulation.plan import NEWEY, Plan
from jaxcov.simulation.population import (
    as_one_cohort,
    pooled,
    population_moments,
    stand_in_histories,
    stratum_patterns,
)
from jaxcov.simulation.process import Process, make_process, shocks_by_part
from jaxcov.simulation.shocks import Normal
from jaxcov.simulation.truth import Truth, make_truth

# No replicate has this many standard deviations fewer people in a moment than the first has.
_SAFE_MARGIN = 4
_FEWEST_TO_WEIGHT = 3  # people


class Sampler(NamedTuple):
    """Draws a plan's replicates one at a time, on the host."""

    plan: Plan
    observer: Observer | None

    def panel(self, process: Process, number: int) -> Histories:
        """Draw what is seen in one replicate."""
        people = Simulated(process, self.plan.design, self.plan.seed, number, self.observer)
        return people.in_memory("A panel")


@dataclass(frozen=True, eq=False)
class Experiment:
    """A plan with its true models bound to the design, ready to draw from."""

    plan: Plan
    design: Design
    truths: dict[str, Truth]
    processes: list[Process]  # one for each truth; none under the shortcut
    observer: Observer | None  # None if nothing needs one

    @property
    def code(self) -> str:
        """A digest of what the user's own components and rules compute."""
        codes = [truth.bound.code for truth in self.truths.values()]
        codes += [code_of(model, self.moments) for model in self.plan.fits.values()]
        if self.observer is not None:
            codes.append(self.observer.code)
        if self.plan.correction is not None:
            codes.append(make_observer(self.plan.correction.observe, self.design).code)
        return "".join(codes)

    @property
    def comparable(self) -> bool:
        """Whether the fitted models run in the same periods as the true ones."""
        return self.design.span == self.moments.scheme.subperiods

    @property
    def sampler(self) -> Sampler:
        return Sampler(self.plan, self.observer)

    @cached_property
    def moments(self) -> CovarianceSet:
        """The moments of all whom the design sees. No replicate has others."""
        if self.plan.shortcut:
            return _stand_in_moments(self.plan, self.design)
        y = Simulated(self.processes[0], self.design, self.plan.seed, 0).table()
        is_gap = ~np.isfinite(y)
        y[is_gap] = 0 if is_gap.all() else y[~is_gap].mean()
        return self.plan.moments(self.design.histories(y))

    @cached_property
    def pilots(self) -> dict[str, CovarianceSet]:
        """The moments of each true model's first replicate."""
        panels = (self.sampler.panel(process, 0) for process in self.processes)
        return dict(zip(self.truths, map(self.plan.moments, panels), strict=True))

    def population(self, key: str) -> CovarianceSet:
        """Give one true model's moments in a large sample, or with no formula, in the first."""
        truth = self.truths[key]
        if truth.bound.has_covariances:
            return population_moments(truth, self.moments)
        pilot = self.pilots[key]
        if len(pilot) < len(self.moments):
            return self.moments
        return replace(self.moments, values=pilot.values)

    @cached_property
    def has_gaps(self) -> bool:
        """Whether a replicate may lack some of the observations that the design has."""
        if self.observer is not None and self.observer.hides:
            return True
        if not all(truth.bound.has_covariances for truth in self.truths.values()):
            return True
        return any(process.simulators for process in self.processes) and bool(self._thinned)

    @cached_property
    def _thinned(self) -> list[CovarianceSet]:
        """Those of the `pilots` that do lack some."""
        everyone = self.moments.counts("").sum()
        return [pilot for pilot in self.pilots.values() if pilot.counts("").sum() != everyone]

    @cached_property
    def obstacle_to_kernel(self) -> str | None:
        """Say why one kernel, laid out for the design, would not fit each panel as `fit` does."""
        plan = self.plan
        if plan.correction is not None:
            return "its bias is corrected"
        if self.has_gaps and self.design.covariates is not None:
            return "the mix of covariates depends on who is seen"
        if not (self.has_gaps and self._thinned):
            return None
        if set(plan.weights) & set(FROM_MODEL):
            return "weights from the model depend on who is seen"
        if plan.se and self.design.cluster is not None:
            return "the clusters' sizes depend on who is seen"
        if not all(self._keeps_enough(pilot) for pilot in self._thinned):
            return "some moments may be left with few people"
        return None

    def _keeps_enough(self, pilot: CovarianceSet) -> bool:
        """Tell from one replicate whether all will have the design's parameters and corrections.

        Standard errors treat small cells apart, so no moment may become one. Estimates alone need
        only every date's variance, since a moment that empties gets no weight.
        """
        whole = self.moments
        if pilot.scheme.waves != whole.scheme.waves:
            return False
        if self.plan.se or not whole.index.is_variance.any():
            n = pilot.counts("")
            n_needed = len(whole)
            fewest = FEW_PEOPLE
        else:
            n = pilot.counts("")[pilot.index.is_variance]
            n_needed = whole.index.is_variance.sum()
            fewest = _FEWEST_TO_WEIGHT
        lowest = n - _SAFE_MARGIN * np.sqrt(n)
        return len(n) == n_needed and lowest.min() >= max(fewest, whole.min_count)


def set_up_experiment(plan: Plan) -> Experiment:
    design = plan.design
    if plan.shortcut and plan.taken["by"] == "experience" and plan.means_of is None:
        true_models = [each.model for each in plan.truths.values()]
        design = as_one_cohort(design, [*true_models, *plan.fits.values()])
    truths = {}
    for key, each in plan.truths.items():
        try:
            truths[key] = make_truth(each.model, each.params, design)
        except JaxcovError as error:
            raise JaxcovError(f"In the true model {key}: {error}") from error
    if plan.shortcut:
        _check_shortcut(plan, truths)
        return Experiment(plan, design, truths, [], None)
    processes = [make_process(truth, plan.shocks) for truth in truths.values()]
    observer = None
    if plan.observe is not None or plan.functions:
        observer = make_observer(plan.observe, design)
    return Experiment(plan, design, truths, processes, observer)


def _stand_in_moments(plan: Plan, design: Design) -> CovarianceSet:
    """Return the design's set of moments, with their counts, without drawing anyone."""
    moments = plan.moments(stand_in_histories(design, plan.taken["min_count"]))
    strata = stratum_patterns(design, moments)
    people = pooled([stratum.pair_weights for stratum in strata], strata, len(moments))
    return replace(moments, n=people.astype(np.int64))


def _check_shortcut(plan: Plan, truths: dict[str, Truth]) -> None:
    """Refuse whatever needs people, or shocks that are not normal."""
    kinds = [kind for truth in truths.values() for kind in shocks_by_part(truth, plan.shocks)]
    obstacles = {
        "shocks that are not normal": not all(isinstance(kind, Normal) for kind in kinds),
        "a component that draws itself": any(t.bound.has_simulators for t in truths.values()),
        option("observe"): plan.observe is not None,
        "an estimator that is a function": bool(plan.functions),
        "a correction of bias": plan.correction is not None,
        "annual totals": plan.design.total,
        "a first stage": plan.controls is not None,
        "person weights": plan.design.weight is not None,
        "diagonal or optimal weights": bool(set(plan.weights) - {"identity", "counts"}),
        "the jackknife": plan.se == "jackknife",
        "likelihood methods": not all(method.runs_in_kernel for method in plan.methods),
        "Newey's test": NEWEY in (plan.tests or ()),
    }
    present = [name for name, is_present in obstacles.items() if is_present]
    if present:
        raise JaxcovError(
            "The Gaussian shortcut draws moments but no people, so it cannot go with "
            f"{present[0]}. Leave one of the two out."
        )
