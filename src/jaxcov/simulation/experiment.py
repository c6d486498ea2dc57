"""What all of a study's estimators share at one sample size."""

from dataclasses import dataclass, replace

import numpy as np

from jaxcov.errors import JaxcovError
from jaxcov.models.model import code_of
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.simulation.design import Design
from jaxcov.simulation.people import draw_histories
from jaxcov.simulation.plan import NEWEY, Plan
from jaxcov.simulation.population import as_one_cohort, pooled, stand_in_histories, stratum_patterns
from jaxcov.simulation.process import Process, make_process, shocks_by_part
from jaxcov.simulation.shocks import Normal
from jaxcov.simulation.truth import Truth, make_truth


@dataclass(frozen=True, eq=False)
class Experiment:
    """A plan with its true models bound to the design, ready to draw from."""

    plan: Plan
    design: Design
    truths: dict[str, Truth]
    processes: list[Process]  # one for each truth; none under the shortcut
    moments: CovarianceSet  # the same set as every replicate's, with other values

    @property
    def code(self) -> str:
        """A digest of what the user's own components compute, in the truths and in the fits."""
        in_truths = [truth.bound.code for truth in self.truths.values()]
        in_fits = [code_of(model, self.moments) for model in self.plan.fits.values()]
        return "".join(in_truths + in_fits)

    @property
    def comparable(self) -> bool:
        """Whether the fitted models run in the same periods as the true ones."""
        return self.design.span == self.moments.scheme.subperiods


def set_up_experiment(plan: Plan) -> Experiment:
    design = plan.design
    if plan.shortcut and plan.taken["by"] == "experience" and plan.means_of is None:
        true_models = [model for model, _ in plan.truths.values()]
        design = as_one_cohort(design, [*true_models, *plan.fits.values()])
    truths = {}
    for label, (model, params) in plan.truths.items():
        try:
            truths[label] = make_truth(model, params, design)
        except JaxcovError as error:
            raise JaxcovError(f"In the true model {label}: {error}") from error
    if plan.shortcut:
        _check_shortcut(plan, truths)
        return Experiment(plan, design, truths, [], _stand_in_moments(plan, design))
    processes = [make_process(truth, plan.shocks) for truth in truths.values()]
    pilot = draw_histories(processes[0], design, plan.seed, 0)
    return Experiment(plan, design, truths, processes, plan.moments(pilot))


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
