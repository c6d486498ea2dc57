"""What all of a study's estimators share at one sample size."""

from dataclasses import dataclass, replace

import numpy as np

from jaxcov.errors import JaxcovError
from jaxcov.models.model import code_of
from jaxcov.moments.moment_set import MomentSet
from jaxcov.simulation.design import Design
from jaxcov.simulation.people import draw_histories
from jaxcov.simulation.plan import NEWEY, Plan
from jaxcov.simulation.population import as_one_cohort, groups, pooled, stand_in_histories
from jaxcov.simulation.process import Process, make_process, shocks_by_part
from jaxcov.simulation.shocks import Normal
from jaxcov.simulation.truth import Truth, make_truth


@dataclass(frozen=True, eq=False)
class Experiment:
    plan: Plan
    design: Design
    truths: dict[str, Truth]
    processes: list[Process]  # one for each truth; none under the shortcut
    moments: MomentSet  # the same set as every replicate's, with other values

    @property
    def code(self) -> str:
        """Tells what any components of the user's own compute, in the truths and in the fits."""
        truths = [truth.bound.code for truth in self.truths.values()]
        return "".join(truths + [code_of(model, self.moments) for model in self.plan.fits.values()])

    @property
    def comparable(self) -> bool:
        """Whether the fitted models run in the same periods as the true ones."""
        return self.design.span == self.moments.scheme.subperiods


def set_up_experiment(plan: Plan) -> Experiment:
    design = plan.design
    if plan.shortcut and plan.taken["by"] == "experience" and plan.means_of is None:
        models = [*(model for model, _ in plan.truths.values()), *plan.fits.values()]
        design = as_one_cohort(design, models)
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


def _stand_in_moments(plan: Plan, design: Design) -> MomentSet:
    moments = plan.moments(stand_in_histories(design, plan.taken["min_count"]))
    among = list(groups(design, moments))
    people = pooled([group.pair_weights for group in among], among, len(moments))
    return replace(moments, n=people.astype(np.int64))


def _check_shortcut(plan: Plan, truths: dict[str, Truth]) -> None:
    kinds = [kind for truth in truths.values() for kind in shocks_by_part(truth, plan.shocks)]
    obstacles = {
        "shocks that are not normal": not all(isinstance(kind, Normal) for kind in kinds),
        "a component that draws itself": any(t.bound.has_simulators for t in truths.values()),
        "annual totals": plan.design.total,
        "a first stage": plan.controls is not None,
        "person weights": plan.design.weight is not None,
        "diagonal or optimal weights": bool(set(plan.weights) - {"identity", "counts"}),
        "the jackknife": plan.se == "jackknife",
        "likelihood methods": bool(set(plan.method_options) - {"md"}),
        "Newey's test": NEWEY in (plan.tests or ()),
    }
    for name in (name for name, present in obstacles.items() if present):
        raise JaxcovError(
            f"The Gaussian shortcut draws moments but no people, so it cannot go with {name}. "
            "Leave one of the two out."
        )
