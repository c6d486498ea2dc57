"""A model bound to its targets, whether it is to predict them exactly or by simulation."""

from __future__ import annotations

from dataclasses import replace

from jaxcov.errors import JaxcovError, Notice
from jaxcov.facts.targets import FactMoments
from jaxcov.facts.wave_means import require_zero_means
from jaxcov.inference.admissibility import with_cones
from jaxcov.methods import Request
from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import Cells
from jaxcov.models.model import Model, bind
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.simulation.design import Design
from jaxcov.simulation.truth import bind_to_design


def bind_to_targets(
    model: Model, design: Design, moments: FactMoments | CovarianceSet, request: Request
) -> tuple[BoundModel, Cells]:
    """Bind a model, with its constraints, to every pair of waves that a design's strata reach."""
    unbound, cells = bind_to_design(model, design)
    # As in minimum distance, changes leave out the parameters that cannot move them.
    grid = replace(unbound.grid, differenced=moments.dates.scheme.differences)
    bound = bind(model, cells, grid)
    bound = with_cones(bound, moments.typical_variance, request.options.admissible_only)
    if len(bound.free) > len(moments):
        raise JaxcovError(
            f"The model has {len(bound.free)} free parameters, but there are only "
            f"{len(moments)} targets. Fix some parameters, or add targets."
        )
    return bound, cells


def with_means_checked(
    moments: FactMoments | CovarianceSet, bound: BoundModel, request: Request
) -> FactMoments | CovarianceSet:
    """Only a component that draws itself can give earnings a mean."""
    if bound.has_simulators or not isinstance(moments, FactMoments):
        return moments
    notices = require_zero_means(moments, request.accepted)
    return replace(moments, notices=(*moments.notices, *notices))


def without_errors(weights: str) -> Notice:
    message = (
        f"The targets came with no standard errors, so they are fitted with {weights} weights, "
        "and the estimates have no standard errors. A column std_error would give them."
    )
    return Notice("no_standard_errors", message)
