"""Readies moments for a model that reads covariates, and refuses any that are missing."""

from __future__ import annotations

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov.errors import JaxcovError, option
from jaxcov.inference.identification import generic_point
from jaxcov.models.cells import Cells, Grid
from jaxcov.models.kernel import Kernel
from jaxcov.models.model import Model, bind, bind_for_names, covariates_of
from jaxcov.models.simulators import SimulatedTerm
from jaxcov.moments.composition import Covariates
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.precision import in_float64

# Covariances that differ by no more than this share of the largest are the same.
_ROUNDING = 1e-11


def suited_to(model: Model, moments: CovarianceSet, by_person: bool = False) -> CovarianceSet:
    """Say how finely the model needs the covariates of the people behind these moments."""
    people = moments.people_with_covariates
    wanted = set(covariates_of(model))
    if not wanted or people is None or not wanted <= set(people.outline.covariates):
        # `bind` refuses a model that needs some.
        return moments if moments.covariates is None else replace(moments, covariates=None)
    if people.outline.n_censored:
        raise JaxcovError(
            "Censored values are modelled as if people of one age had one variance, which a model "
            f"with covariates denies. Make them a {option('cohort')}, and use a profile by cohort."
        )
    plain = replace(moments, covariates=None)
    declarations = bind_for_names(model, plain).declarations
    by_means = not any(declaration.nonlinear_in for declaration in declarations)
    if by_person and len(moments.pools) > people.outline.n_people:
        by_means = False  # the pools' kinds would outnumber the people's own
    known = moments.covariates
    if known and known.by_person:
        return moments
    if known and known.is_settled and known.by_means == by_means and not by_person:
        return moments
    suited = replace(moments, covariates=Covariates(people, True, by_means, by_person))
    require_known(model, suited.cell_map.cells, suited.grid)
    return suited


@in_float64
def require_known(model: Model, cells: Cells, grid: Grid) -> None:
    """Refuse a covariate that is missing where it matters to the covariance in some cell.

    It does if the covariances move when other values stand in for the missing ones.
    """
    paths = grid.kinds.paths
    if paths is None or not covariates_of(model) or not np.isnan(paths.values).any():
        return
    x = generic_point(bind(model, cells, grid), 1.0)

    def covariances(blend: Float[np.ndarray, "1+periods covariates"]) -> Float[np.ndarray, "..."]:
        kinds = replace(grid.kinds, paths=replace(paths, blend=blend))
        kernel = bind(model, cells, replace(grid, kinds=kinds)).kernel
        with compiling.quickly(cells.s.size < 10**5):
            return np.asarray(_exact_parts(kernel, x, cells))

    def matters(blend: Float[np.ndarray, "1+periods covariates"]) -> bool:
        return bool(np.abs(covariances(blend) - usual).max() > _ROUNDING * np.abs(usual).max())

    is_ever_unknown = np.isnan(paths.values).any(axis=0)
    usual = covariances(0 * is_ever_unknown)
    # Unequal moves, so that those of two periods or two covariates can't cancel.
    moves = np.random.default_rng(0).uniform(0.3, 0.7, is_ever_unknown.shape)
    if not matters(moves):
        return
    for column, number in reversed(np.argwhere(is_ever_unknown)):
        alone = np.zeros_like(moves)
        alone[column, number] = 0.5
        if matters(alone):
            break
    name = paths.names[number]
    period = grid.calendar.label((paths.first + max(column - 1, 0)) * paths.subperiods)
    when = f"in {period}" if column else f"before {period}"
    raise JaxcovError(
        f"The covariate {name!r} is missing {when} for some people, but a shock or an effect needs "
        "it then. Shocks arrive in periods without earnings too, from entry on. Add those rows, or "
        f'say what stands in: Covariate("{name}", missing=0) or missing="nearest", and in a model '
        f"file, {name} = {{ missing = 0 }} under [covariates]."
    )


@compiling.kernel
def _exact_parts(kernel: Kernel, x: Float[AnyArray, " k"], cells: Cells) -> Float[Array, "*cells"]:
    """Add up the terms that have a covariance. The others read no covariates."""
    covariance = jnp.zeros(cells.s.shape)
    for term, values in zip(kernel.terms, kernel.values(x), strict=True):
        if not isinstance(term, SimulatedTerm):
            covariance += term.lookup(term.tables(values), cells)
    return covariance
