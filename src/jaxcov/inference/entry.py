"""With no experience column, everyone enters in the first wave. When that matters, and when not."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from jax import Array

from jaxcov.doubts import Doubt, vetted
from jaxcov.errors import Notice, option
from jaxcov.inference.identification import generic_point
from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import AnyArray
from jaxcov.models.kernel import CellMap, Kernel
from jaxcov.models.model import Model, bind
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.date_pairs import DatePairs, OneCohort
from jaxcov.people.continuity import LATE_STARTS
from jaxcov.runtime import compiling
from jaxcov.runtime.precision import in_float64

_EARLIER = 3  # periods by which entry is moved, to see whether anything follows


def _reads_entry(bound: BoundModel) -> bool:
    return bound.reads_reports or any(declaration.reads_entry for declaration in bound.declarations)


def entry_notices(bound: BoundModel, dates: DatePairs) -> list[Notice]:
    scheme = dates.scheme
    if scheme.has_experience or not (_reads_entry(bound) or scheme.by != "time"):
        return []
    message = (
        "There is no experience column, so everyone is taken to enter the labour market in "
        f"{scheme.calendar.label(scheme.waves[0])}, the first wave."
    )
    return [Notice("entry_assumed", message, warning=False)]


def require_entry_known(model: Model, moments: CovarianceSet, accepted: Collection[str]) -> None:
    """People who first appear later may be younger, and the model would take them for older."""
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
    """Whether the model's moments would be others if everyone had entered earlier.

    `in_levels` keeps the parameters that a fit to moments of changes would leave out.
    """

    def bound_to(own: DatePairs) -> BoundModel:
        grid = replace(own.grid, differenced=False) if in_levels else own.grid
        return bind(model, own.cell_map.cells, grid)

    bound = bound_to(moments)
    if not _reads_entry(bound) or bound.has_simulators:
        return _reads_entry(bound)
    older = replace(moments, pools=replace(moments.pools, entry=moments.pools.entry - _EARLIER))
    moved = bound_to(older)
    if moved.names != bound.names:
        return True
    x = generic_point(bound, 1.0)
    with compiling.quickly():
        now = np.asarray(_moments(bound.kernel, x, moments.cell_map))
        then = np.asarray(_moments(moved.kernel, x, older.cell_map))
    return not np.abs(now - then).max() <= 1e-9 * np.abs(now).max()


@compiling.kernel
def _moments(kernel: Kernel, x: AnyArray, cell_map: CellMap) -> Array:
    return kernel.moments(x, cell_map)
