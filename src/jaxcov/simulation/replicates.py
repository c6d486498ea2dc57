"""A chunk of a study's replicates, as a task for the batch runner: draw, fit, and measure."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxcov.distance.by_cohort import GroupSums
from jaxcov.distance.derivatives import Derivatives
from jaxcov.distance.estimate import is_exact
from jaxcov.distance.exact import ExactPrediction
from jaxcov.distance.model_weights import FirstStep
from jaxcov.distance.multistart import best_of, with_first
from jaxcov.distance.overidentification import WeightedTest
from jaxcov.distance.prediction import Prediction, Target, whiten
from jaxcov.distance.projections import qr
from jaxcov.distance.robust_variance import RobustVariance
from jaxcov.distance.score_tests import FittedSample
from jaxcov.distance.solver import Solver
from jaxcov.inference.constraints import Boundary
from jaxcov.inference.functions import Nulls
from jaxcov.inference.small_samples import Scaling, jackknife_factors_of, seen_share_of
from jaxcov.inference.trials import Scores
from jaxcov.inference.whitening import inverse_root
from jaxcov.models.kernel import CellMap
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.blocks import map_first
from jaxcov.simulation.process import Process
from jaxcov.simulation.scoring import Hypotheses, to_rows
from jaxcov.simulation.sources import Headcount, Measure, Sample, SampleSource


class Wanted(NamedTuple):
    """What a fit's replicates are to measure, beyond the estimate."""

    scaling: Scaling | None = None  # for standard errors from the sample's variance
    edges: tuple[int, ...] = ()  # for standard errors from the groups' residuals
    weighted: WeightedTest | None = None
    newey: bool = False
    robust_errors: bool = False
    # These two serve robust standard errors and score tests.
    robust: RobustVariance | None = None
    boundary: Boundary | None = None

    def recounted(self, heads: Headcount) -> "Wanted":
        """Put a sample's own counts in the corrections, as a fit to it alone would have them."""
        n = jnp.maximum(heads.by_moment, 1)
        gain = jackknife_factors_of(n, heads.centred, jnp)
        scaling = self.scaling
        if scaling is not None and scaling.moments is not None:
            scaling = scaling._replace(moments=gain)
        robust = self.robust
        if robust is not None:
            robust = robust._replace(
                gain=gain, people=jnp.maximum(n, 2), most_df=heads.total - 1, n_units=heads.total
            )
        weighted = self.weighted
        if weighted is not None:
            share = seen_share_of(n, heads.centred, jnp)
            weighted = weighted._replace(
                root=None if weighted.root is None else jnp.sqrt(n),
                informative=(share > 0).astype(float),
                gain=jnp.where(share > 0, share, jnp.inf) ** -0.5,
            )
        return self._replace(scaling=scaling, robust=robust, weighted=weighted)


class Fitter(NamedTuple):
    """How one model is fitted to each replicate."""

    name: str  # the prefix of its rows
    solver: Solver
    starts: Float[AnyArray, "starts coordinates"]
    first: FirstStep | None  # for weights that come from a first fit
    released: Solver | None  # without the constraints, for Wald tests
    wanted: Wanted | None
    released_boundary: Boundary | None = None
    hypotheses: tuple[Hypotheses, ...] = ()  # for score tests


class Fitted(NamedTuple):
    """A fit of one replicate, or a stack of them. Checkpoints store these fields by name.

    With `Q factor` the weighted Jacobian, standard errors and tests follow from these small
    matrices once the binding constraints are known.
    """

    x: Float[AnyArray, "*stack k"]
    status: Int[AnyArray, "*stack"]
    factor: Float[AnyArray, "*stack k k"] = None
    meat: Float[AnyArray, "*stack k k"] = None  # the covariance of Q' times the weighted moments
    explained: Float[AnyArray, "*stack k"] = None  # Q' times the weighted residuals, of length 1
    misfit: Float[AnyArray, "*stack k+1 k+1"] = None  # as `newey_outcome` takes it
    weighted: Float[AnyArray, "*stack 4"] = None  # as `weighted_statistic` takes it
    group_gram: Float[AnyArray, "*stack groups k k"] = None  # the `GroupSums` of Q
    group_score: Float[AnyArray, "*stack groups k"] = None

    def replicate(self, number: int) -> "Fitted":
        """Take one fit from a stack."""
        return Fitted._make(None if part is None else part[number] for part in self)

    def to_rows(self, name: str) -> dict[str, AnyArray]:
        return {f"{name}.{key}": part for key, part in self._asdict().items() if part is not None}

    @classmethod
    def from_rows(cls, rows: Mapping[str, AnyArray], name: str) -> "Fitted":
        return cls(*(rows.get(f"{name}.{key}") for key in cls._fields))


class FitGroup(NamedTuple):
    """All the fits to one true model's moments under one kind of weights."""

    truth: int
    measure: Measure
    fitters: tuple[Fitter, ...]


class DistanceBatch(NamedTuple):
    """All that `run_replicates` needs."""

    source: SampleSource
    groups: tuple[FitGroup, ...]
    seed: Int[AnyArray, ""]
    at_once: int

    def drawing_from(self, process: Process) -> "DistanceBatch":
        """Put another process in the place of its one true model."""
        return self._replace(source=replace(self.source, processes=(process,)))  # type: ignore[call-arg]


class _Question(NamedTuple):
    """What is to be measured at one model's minimum, which is the same in every replicate.

    It holds no names, so that all true models share a compiled kernel.
    """

    prediction: Prediction
    wanted: Wanted
    nulls: list[Nulls]


class _Minimum(NamedTuple):
    """One model's minimum in a replicate, or a stack of them."""

    target: Target
    found: Fitted
    restricted: list[Float[Array, "*stack hypotheses k"]]  # the minima under the nulls


class _Solved(NamedTuple):
    question: _Question
    minima: _Minimum


class _Measured(NamedTuple):
    """A fit with what was wanted of it, or a stack of them."""

    found: Fitted
    scores: list[Scores]  # for each of its nulls


def run_replicates(
    batch: DistanceBatch, numbers: Int[Array, " chunk"], count: Int[Array, ""]
) -> dict[str, Array]:
    """Draw the first `count` of these replicates, and return the rows of all their fits."""
    samples = batch.source.draw(batch.seed, numbers, count, batch.at_once)
    rows: dict[str, Array] = {}
    for truth, measure, fitters in batch.groups:
        targets, sums = _targets(measure, samples[truth], count, batch.at_once)
        solved: dict[str, _Solved] = {}
        for fitter in fitters:
            solved |= _solve(fitter, targets, count)
        fits = list(solved.values())
        if any(fitter.wanted is not None for fitter in fitters):
            measured = _measure_all(measure, samples[truth], sums, fits, count, batch.at_once)
        else:
            measured = [_Measured(fit.minima.found, []) for fit in fits]
        hypotheses = {fitter.name: fitter.hypotheses for fitter in fitters}
        for name, (found, scores) in zip(solved, measured, strict=True):
            rows |= found.to_rows(name)
            for tested, own in zip(hypotheses.get(name, ()), scores, strict=True):
                rows |= to_rows(tested.name, own)
    return rows


@compiling.kernel
def _targets(
    measure: Measure, samples: Float[Array, "chunk ..."], count: Int[Array, ""], at_once: int
) -> tuple[Target, PyTree]:
    return map_first(lambda sample: measure.take(sample), samples, count, at_once)


def _solve(fitter: Fitter, targets: Target, count: Int[Array, ""]) -> dict[str, _Solved]:
    """Fit a chunk of replicates. Return the minima by the prefix of their rows."""
    if fitter.first is not None:
        targets = fitter.first.reweigh(targets, count)
    prediction = fitter.solver.prediction.without_guesses()
    wanted = Wanted() if fitter.wanted is None else fitter.wanted

    best = best_of(fitter.solver, targets, fitter.starts[None], count)
    nulls = [own.nulls for own in fitter.hypotheses]
    held = [own.restricted_fits(targets, best.x, count) for own in fitter.hypotheses]
    minima = _Minimum(targets, Fitted(best.x, best.status), held)
    solved = {fitter.name: _Solved(_Question(prediction, wanted, nulls), minima)}

    released = fitter.released
    if released is not None:
        starts = with_first(best.x, fitter.starts, released.lower, released.upper)
        free = best_of(released, targets, starts, count)
        untested = wanted._replace(weighted=None, newey=False, boundary=fitter.released_boundary)
        minima = _Minimum(targets, Fitted(free.x, free.status), [])
        solved[f"{fitter.name}.released"] = _Solved(_Question(prediction, untested, []), minima)
    return solved


@compiling.kernel
def _measure_all(
    measure: Measure,
    samples: Float[Array, "chunk ..."],
    sums: PyTree,
    fits: list[_Solved],
    count: Int[Array, ""],
    at_once: int,
) -> list[_Measured]:
    """Measure all fits in one kernel, so that they share each replicate's influences and Omega."""
    questions = [fit.question for fit in fits]
    forms_omega = any(_needs_omega(fit.question.wanted, fit.minima.target) for fit in fits)

    def one(replicate: tuple[Sample, PyTree, list[_Minimum]]) -> list[_Measured]:
        sample, own_sums, minima = replicate
        variance = measure.variance(sample, own_sums, forms_omega)
        heads = measure.headcount(sample, own_sums)
        return list(map(partial(_measure_one, variance, heads), questions, minima))

    return map_first(one, (samples, sums, [fit.minima for fit in fits]), count, at_once)


def _needs_omega(wanted: Wanted, targets: Target) -> bool:
    if wanted.weighted is None:
        return wanted.newey
    return wanted.newey or wanted.weighted.is_exact_in_omega(targets.root[0])


def _with_own_mix(prediction: Prediction, target: Target) -> Prediction:
    """Pool entry cohorts in a replicate's own shares, where it has any, in the Jacobian too."""
    if target.cell_weights is None:
        return prediction
    assert isinstance(prediction, ExactPrediction)
    if prediction.mixing is not None:
        return replace(prediction, mixing=replace(prediction.mixing, shares=target.cell_weights))
    return replace(prediction, cell_map=CellMap(prediction.cell_map.cells, target.cell_weights))


def _measure_one(
    variance: Any, heads: Headcount | None, question: _Question, minimum: _Minimum
) -> _Measured:
    """Measure one fit of one replicate, whose moments have this `Measure.variance`."""
    wanted = question.wanted if heads is None else question.wanted.recounted(heads)
    target = minimum.target
    prediction = _with_own_mix(question.prediction.for_batches(), target)
    fitted, transposed = prediction.linearize(minimum.found.x, None)
    jacobian = transposed.T
    gaps = target.values - fitted
    residuals = whiten(target.root, gaps)
    objective = residuals @ residuals
    basis, factor = qr(whiten(target.root, jacobian))
    explained = jnp.where(is_exact(objective, target), 0, residuals @ basis / objective**0.5)
    found = minimum.found._replace(factor=factor, explained=explained)

    if wanted.scaling is not None:
        meat = wanted.scaling.covariance_of(variance, whiten(target.root.T, basis))
        found = found._replace(meat=meat)
    scores = []
    if wanted.robust is not None and wanted.boundary is not None:
        derivatives = Derivatives(prediction, target, target)
        sample = FittedSample.of(
            derivatives, wanted.boundary, wanted.robust, variance, found.x, jnp
        )
        if wanted.robust_errors:
            found = found._replace(meat=factor @ sample.covariance(jnp) @ factor.T)
        if question.nulls:
            sample = sample.for_tests(jnp)
        for nulls, restricted in zip(question.nulls, minimum.restricted, strict=True):
            scores.append(sample.scores(nulls, restricted, jnp))
    if wanted.edges:
        group_gram, group_score = GroupSums.of(basis, residuals, wanted.edges, jnp)
        found = found._replace(group_gram=group_gram, group_score=group_score)
    if wanted.weighted is not None:
        sums = wanted.weighted.sums(jacobian, target.root, gaps, variance, jnp)
        found = found._replace(weighted=sums)
    if wanted.newey:
        whitened = inverse_root(variance.omega(), jnp) @ jnp.column_stack([jacobian, gaps])
        _, misfit = qr(whitened)
        found = found._replace(misfit=misfit)
    return _Measured(found, scores)
