"""A chunk of a study's replicates, as a task for the batch runner: draw, fit, and measure."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcov.inference.by_cohort import GroupSums
from jaxcov.inference.constraints import Boundary
from jaxcov.inference.derivatives import Derivatives
from jaxcov.inference.distance import Distance, Target, whiten
from jaxcov.inference.estimate import is_exact
from jaxcov.inference.functions import Nulls
from jaxcov.inference.model_weights import FirstStep
from jaxcov.inference.multistart import best_of, with_first
from jaxcov.inference.overidentification import Frame, WeightedTest
from jaxcov.inference.robust_variance import RobustVariance
from jaxcov.inference.score_tests import FittedSample
from jaxcov.inference.small_samples import Scaling
from jaxcov.inference.solver import Solver
from jaxcov.inference.weights import inverse_root
from jaxcov.models.cells import AnyArray
from jaxcov.runtime import compiling
from jaxcov.runtime.blocks import map_first, one_by_one
from jaxcov.simulation.scoring import Hypotheses, to_rows
from jaxcov.simulation.sources import Measure, SampleSource


class Wanted(NamedTuple):
    """What a fit's replicates are to measure, beyond the estimate."""

    scaling: Scaling | None = None  # for errors from the sample's variance
    edges: tuple[int, ...] = ()  # for errors from the groups' residuals
    weighted: WeightedTest | None = None
    newey: bool = False
    robust_errors: bool = False
    # For those, and for score tests.
    robust: RobustVariance | None = None
    boundary: Boundary | None = None


class Fitter(NamedTuple):
    name: str  # the prefix of its rows
    solver: Solver
    starts: AnyArray
    first: FirstStep | None
    released: Solver | None  # without the constraints, for Wald tests
    wanted: Wanted | None
    released_boundary: Boundary | None = None
    hypotheses: tuple[Hypotheses, ...] = ()  # for score tests


class Fitted(NamedTuple):
    """A fit of one replicate, or a stack of them. Checkpoints store these fields by name.

    With `Q factor` the weighted Jacobian, errors and tests follow from these small matrices once
    the binding constraints are known.
    """

    x: AnyArray
    status: AnyArray
    factor: AnyArray = None
    meat: AnyArray = None  # the sampling covariance of Q' times the weighted moments
    explained: AnyArray = None  # Q' times the weighted residuals, scaled to length 1
    misfit: AnyArray = None  # as `newey_outcome` takes it
    weighted: AnyArray = None  # as `weighted_outcome` takes it
    group_gram: AnyArray = None  # the `GroupSums` of Q
    group_score: AnyArray = None

    def to_rows(self, name: str) -> dict[str, AnyArray]:
        return {f"{name}.{key}": part for key, part in self._asdict().items() if part is not None}

    @classmethod
    def from_rows(cls, rows: Mapping[str, AnyArray], name: str) -> "Fitted":
        return cls(*(rows.get(f"{name}.{key}") for key in cls._fields))


class Trial(NamedTuple):
    """All the fits to one true model's moments under one kind of weights."""

    truth: int
    measure: Measure
    fitters: tuple[Fitter, ...]


class Batch(NamedTuple):
    source: SampleSource
    trials: tuple[Trial, ...]
    seed: AnyArray
    at_once: int


def run_replicates(batch: Batch, numbers: Array, count: Array) -> dict[str, Array]:
    samples = batch.source.draw(batch.seed, numbers, count, batch.at_once)
    rows: dict[str, Array] = {}
    for truth, measure, fitters in batch.trials:
        targets, sums = _targets(measure, samples[truth], count, batch.at_once)
        solved: dict[str, Solved] = {}
        for fitter in fitters:
            own = fitter.first.reweigh(targets, count) if fitter.first else targets
            solved |= _solve(fitter, own, count)
        found: list[tuple[Fitted, dict]] = [(each.found, {}) for each in solved.values()]
        if any(fitter.wanted is not None for fitter in fitters):
            stack = (samples[truth], sums)
            found = _with_evidence(measure, stack, [*solved.values()], count, batch.at_once)
        for name, (each, tests) in zip(solved, found, strict=True):
            rows |= each.to_rows(name) | tests
    return rows


class Solved(NamedTuple):
    """A chunk's minima under one model, and what is still to be measured there."""

    distance: Distance
    wanted: Wanted
    nulls: dict[str, Nulls]  # by the prefix of their rows
    targets: Target
    found: Fitted
    restricted: dict[str, Array]  # the minima under those


def _solve(fitter: Fitter, targets: Target, count: Array) -> dict[str, Solved]:
    distance, wanted = replace(fitter.solver.distance, sketch=None), fitter.wanted or Wanted()

    def fitted(solver: Solver, starts: Array) -> Fitted:
        best = best_of(solver, targets, starts, count)
        return Fitted(best.x, best.status)

    found = fitted(fitter.solver, fitter.starts[None])
    nulls = {own.name: own.nulls for own in fitter.hypotheses}
    held = {own.name: own.restricted_fits(targets, found.x, count) for own in fitter.hypotheses}
    solved = {fitter.name: Solved(distance, wanted, nulls, targets, found, held)}
    if (released := fitter.released) is not None:
        freed = fitted(released, with_first(found.x, fitter.starts, released.lower, released.upper))
        untested = wanted._replace(weighted=None, newey=False, boundary=fitter.released_boundary)
        solved[f"{fitter.name}.released"] = Solved(distance, untested, {}, targets, freed, {})
    return solved


@compiling.kernel
def _targets(measure: Measure, samples: Any, count: Array, at_once: int) -> tuple[Target, Any]:
    return map_first(lambda sample: measure.take(sample), samples, count, at_once)


@compiling.kernel
def _with_evidence(
    measure: Measure, samples: tuple[Any, Any], fits: list[Solved], count: Array, at_once: int
) -> list[tuple[Fitted, dict]]:
    """One kernel for all the fits, so that they share each replicate's influences and Omega."""

    def one(replicate: tuple[Any, list[Any]]) -> list[tuple[Fitted, dict]]:
        (sample, sums), parts = replicate
        own = [Solved._make(fit[:3] + part) for fit, part in zip(fits, parts, strict=True)]
        lines, variances = [*map(_linearized, own)], [measure.variance(sample, sums)] * len(fits)
        complements = [line.frame and line.frame.complement for line in lines]
        if measure.knows_omega or any(complements) or any(fit.wanted.newey for fit in fits):
            variances = variances[0].formed(complements)
        return [*map(_measured, own, lines, variances)]

    return map_first(one, (samples, [fit[3:] for fit in fits]), count, at_once)


class _Line(NamedTuple):
    fitted: Array
    slopes: Array  # moments x coordinates
    frame: Frame | None


def _linearized(fit: Solved) -> _Line:
    (fitted, slopes), test = fit.distance.linearize(fit.found.x, None), fit.wanted.weighted
    return _Line(fitted, slopes.T, test and test.frame(slopes.T, fit.targets.root, jnp))


def _measured(fit: Solved, line: _Line, variance: Any) -> tuple[Fitted, dict]:
    """For one replicate. Also the rows of its score tests."""
    wanted, target, found = fit.wanted, fit.targets, fit.found
    tests: dict[str, AnyArray] = {}
    fitted, slopes, frame = line
    gaps = target.values - fitted
    (basis, factor), residuals = _qr(whiten(target.root, slopes)), whiten(target.root, gaps)
    objective = residuals @ residuals
    explained = jnp.where(is_exact(objective, target), 0, residuals @ basis / objective**0.5)
    found = found._replace(factor=factor, explained=explained)
    if wanted.scaling is not None:
        found = found._replace(
            meat=wanted.scaling.covariance_of(variance, whiten(target.root.T, basis))
        )
    if wanted.robust and wanted.boundary:
        derivatives = Derivatives(replace(fit.distance, roomy=None), target, target)
        known = (wanted.boundary, wanted.robust, variance, found.x)
        sample = FittedSample.of(derivatives, *known, jnp)
        if wanted.robust_errors:
            found = found._replace(meat=factor @ sample.covariance(jnp) @ factor.T)
        sample = sample.for_tests(jnp) if fit.nulls else sample
        for name, nulls in fit.nulls.items():
            tests |= to_rows(name, sample.scores(nulls, fit.restricted[name], jnp))
    if wanted.edges:
        gram, scores = GroupSums.of(basis, residuals, wanted.edges, jnp)
        found = found._replace(group_gram=gram, group_score=scores)
    if wanted.weighted and frame:
        found = found._replace(weighted=wanted.weighted.sums(frame, gaps, variance, jnp))
    if wanted.newey:
        whitened = inverse_root(variance.omega(), jnp) @ jnp.column_stack([slopes, gaps])
        found = found._replace(misfit=_qr(whitened)[1])
    return found, tests


@one_by_one
def _qr(matrix: Array) -> tuple[Array, Array]:
    return jnp.linalg.qr(matrix)
