"""With no experience column, everyone enters in the first wave. When that matters, and when not."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov.doubts import Doubt, vetted
from jaxcov.errors import Notice, option
from jaxcov.inference.identification import generic_point
from jaxcov.models.bound import BoundModel
from jaxcov.models.kernel import CellMap, Kernel
from jaxcov.models.model import Model, bind
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.date_pairs import DatePairs, OneCohort
from jaxcov.people.continuity import LATE_STARTS
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.precision import in_float64

_EARLIER = 3  # periods by which entry is moved, to see whether anything follows
_ROUNDING = 1e-9  # moments that differ by no more than this share of the largest are the same


def _reads_entry(bound: BoundModel) -> bool:
    return bound.reads_reports or any(declaration.reads_entry for declaration in bound.declarations)


def entry_notices(bound: BoundModel, dates: DatePairs) -> list[Notice]:
    """Say that entry in the first wave was assumed, if the model or the moments use that date."""
    scheme = dates.scheme
    if scheme.has_experience:
        return []
    if scheme.by == "time" and not _reads_entry(bound):
        return []
    message = (
        "There is no experience column, so everyone is taken to enter the labour market in "
        f"{scheme.calendar.label(scheme.waves[0])}, the first wave."
    )
    return [Notice("entry_assumed", message, warning=False)]


def require_entry_known(model: Model, moments: CovarianceSet, accepted: Collection[str]) -> None:
    """Refuse a model that depends on entry dates, if they are unknown and people start late.

    People who first appear later may be younger, and the model would take them for older.
    """
    if LATE_STARTS not in moments.notices or "entry_assumed" in accepted:
        return
    if depends_on_entry(model, moments):
        message = (
            f"{LATE_STARTS.message} With no experience column all are taken to enter in the first, "
            f"and the model {model.name} depends on when they did."
        )
        remedy = (
            f"Name a column of experience or age with {option('experience')}, or fit a model that "
            "does not depend on entry, such as ar."
        )
        vetted([Doubt("entry_assumed", message, remedy=remedy)], accepted)


@in_float64
def depends_on_entry(
    model: Model, moments: CovarianceSet | OneCohort, in_levels: bool = False
) -> bool:
    """Say whether the model's moments would differ if everyone had entered earlier.

    `in_levels` keeps the parameters that a fit to moments of changes would leave out.
    """

    def bound_to(dates: DatePairs) -> BoundModel:
        grid = replace(dates.grid, differenced=False) if in_levels else dates.grid
        return bind(model, dates.cell_map.cells, grid)

    bound = bound_to(moments)
    if not _reads_entry(bound):
        return False
    if bound.has_simulators:  # it has no exact moments to compare
        return True

    earlier_pools = replace(moments.pools, entry=moments.pools.entry - _EARLIER)
    older = replace(moments, pools=earlier_pools)
    older_bound = bound_to(older)
    if older_bound.names != bound.names:
        return True
    x = generic_point(bound, 1.0)
    with compiling.quickly():
        as_assumed = np.asarray(_moments(bound.kernel, x, moments.cell_map))
        if_older = np.asarray(_moments(older_bound.kernel, x, older.cell_map))
    are_same = np.abs(as_assumed - if_older).max() <= _ROUNDING * np.abs(as_assumed).max()
    return not are_same


@compiling.kernel
def _moments(
    kernel: Kernel, x: Float[AnyArray, " k"], cell_map: CellMap
) -> Float[Array, " moments"]:
    return kernel.moments(x, cell_map)
