"""A whole fit by simulated moments: a global search, a polish, and a verdict on fresh draws."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from jaxcov.data.histories import People
from jaxcov.errors import JaxcovError, Notice, listing, option, require_count
from jaxcov.facts.targets import Targets, exists, panel_targets
from jaxcov.inference.assessment import Evidence, assess
from jaxcov.inference.diagnosis import diagnose
from jaxcov.inference.entry import depends_on_entry, entry_notices, require_entry_known
from jaxcov.inference.findings import Convergence, Findings, HypothesisTest, chi_squared_test
from jaxcov.inference.identification import Identification, analyse
from jaxcov.inference.score_intervals import ScoreIntervals
from jaxcov.inference.starts import given_coordinates
from jaxcov.models.bound import BoundModel
from jaxcov.models.model import Model, bind, restrictions_of
from jaxcov.models.nonemployment import NoEarnings
from jaxcov.models.specification import describe_for_checkpoint
from jaxcov.moments.empirical import compute_moments
from jaxcov.moments.moment_set import MomentSet
from jaxcov.runtime.batch import Execution
from jaxcov.runtime.checkpoint import fingerprint
from jaxcov.runtime.precision import in_float64
from jaxcov.runtime.progress import progress_bar
from jaxcov.simulation.design import Design, cohort_design, copied_design
from jaxcov.simulation.population import stand_in_histories
from jaxcov.simulation.prediction import Predictor
from jaxcov.simulation.process import make_process
from jaxcov.simulation.search import Descent, Gaps, Scales, descend
from jaxcov.simulation.slopes import settled_slopes
from jaxcov.simulation.surrogate import SimulatedScores
from jaxcov.simulation.truth import Truth, bind_to_design

_COPIES, _PEOPLE_FOR_FILES = 10, 250_000
# The global search: its observations, its points for each parameter, and its short descents.
_SEARCH_SIZE, _POINTS_EACH, _DESCENTS, _SHORT = 120_000, 32, 4, 12
_FRESH, _MOST_ITERATIONS = 16, 60
_MOST_PERIODS = 120  # years, as for experience in a panel


@dataclass(frozen=True, kw_only=True)
class Matching:
    """The options of `fit` that belong to simulated moments."""

    people: int | None = None  # to simulate
    periods: int | None = None  # of a panel behind published targets
    seed: int = 0
    with_errors: bool = True
    intervals: str = "wald"
    max_iterations: int = _MOST_ITERATIONS
    how: Execution
    accepted: frozenset[str] = frozenset()


def explains_gaps(model: Model) -> bool:
    return any(isinstance(component, NoEarnings) for component in model.components)


def fit_panel(
    model: Model, people: People, names: Sequence[str] | None, options: Matching
) -> Findings:
    if options.periods is not None:
        raise JaxcovError(f"A panel has its own periods. Leave out {option('periods')}.")
    if len(people.outline.variables) > 1 or people.outline.variables.level_waves is not None:
        raise JaxcovError("Simulated moments are of the levels of one variable. Read only that.")
    idle = explains_gaps(model)
    targets, lacking = panel_targets(people, names, idle)
    size = options.people or max(_COPIES * people.outline.n_people, 20_000)

    def design(count: int) -> Design:
        copied = replace(copied_design(people, count), cluster=None)
        if not idle:
            return copied
        # The model explains the gaps, so they are not copied too.
        return replace(copied, seen=copied.reach[copied.stratum])

    message = f"Left out the usual targets that this panel cannot give: {listing(lacking)}."
    notices = [Notice("dropped", message, warning=False)] * bool(lacking)
    moments = compute_moments(people)
    require_entry_known(model, moments, options.accepted)
    return _fit(model, targets, design, size, moments, [*people.outline.notices, *notices], options)


def fit_targets(model: Model, targets: Targets, options: Matching) -> Findings:
    periods = max(fact.periods for fact in targets.facts)
    if options.periods is not None:
        periods = options.periods
    require_count("periods", periods, 2)
    if periods > _MOST_PERIODS:
        raise JaxcovError(
            f"These targets would be simulated over {periods:,} years, and the limit is "
            f"{_MOST_PERIODS}. Check their lags and ages, and {option('periods')}."
        )
    if short := [str(fact) for fact in targets.facts if not exists(fact, np.arange(periods))]:
        raise JaxcovError(
            f"A panel of {periods} periods cannot produce the target {listing(short)}."
        )

    def design(count: int) -> Design:
        return cohort_design(
            count, periods, first=1, entry_every=None, entries=None, attrition=0, seed=0
        )

    histories = stand_in_histories(design(2), 2)
    if options.periods is None:
        _require_any_length_serves(model, targets, histories)
    pattern = compute_moments(histories)
    message = f"The targets are matched in one cohort's first {periods} years."
    notices = [Notice("simulated_panel", message, warning=False)]
    size = options.people or min(_PEOPLE_FOR_FILES, 2 * 10**6 // periods)
    return _fit(
        model,
        targets,
        design,
        size,
        replace(pattern, n_people=None, n_observations=None, variance=None),
        notices,
        options,
    )


def _require_any_length_serves(model: Model, targets: Targets, histories: People) -> None:
    """A fact that pools all ages depends on which they were, unless nothing moves with age."""
    pooled = [fact for fact in targets.facts if fact.ages is None]
    if not pooled:
        return
    levels = compute_moments(histories)
    declarations = bind(model, levels.cell_map.cells, levels.grid).declarations
    moves = any(
        declaration.variations or declaration.starts_with_data for declaration in declarations
    )
    moments = compute_moments(histories, differences=all(fact.is_of_changes for fact in pooled))
    of_histories = any(fact.is_of_histories for fact in pooled)
    if moves or of_histories or depends_on_entry(model, moments, in_levels=True):
        raise JaxcovError(
            f"The targets {listing(pooled, 3)} pool all ages, and in the model {model.name} they "
            f"depend on which those were. Give the years from entry that they cover with "
            f"{option('periods')}, or give targets by experience, such as var[h=0-4]."
        )


@in_float64
def _fit(
    model: Model,
    targets: Targets,
    design: Any,
    size: int,
    moments: MomentSet,
    notices: list[Notice],
    options: Matching,
) -> Findings:
    require_count("The number of simulated people", size, 100)
    require_count("The seed", options.seed, 0)
    whole = design(size)
    unbound, cells = bind_to_design(model, whole)
    bound = bind(model, cells, unbound.grid)
    if len(bound.free) > len(targets.facts):
        raise JaxcovError(
            f"The model has {len(bound.free)} free parameters, but there are only "
            f"{len(targets.facts)} targets. Fix some parameters, or add targets."
        )
    scales, rounds = Scales.of(bound, targets.variance), count()
    described = [
        describe_for_checkpoint(model),
        targets.names,
        options.seed,
        size,
        moments.controls,
    ]
    identity = fingerprint(["smm", *described], targets.values.astype(np.float32), whole.seen)

    def predictor(own: Design, width: int = 1) -> Predictor:
        truth = Truth(own, bound, cells, scales.low)
        net = bool(moments.controls) and not bound.has_covariances
        return Predictor(
            truth, targets.facts, net, options.seed, options.how, identity, rounds, width
        )

    fine = predictor(whole)
    few = _SEARCH_SIZE * size // max(int(whole.count @ whole.seen.sum(axis=1)), 1)
    rough = fine if 2 * few > size else predictor(design(max(few, 100)), 2)

    def negligible(objective: float) -> float:
        return 2e-3 * objective + 1e-7 if targets.cov is None else max(0.02, 1e-4 * objective)

    with progress_bar("Simulated moments", 4, options.how.progress) as show:
        starts = _search(bound, model, targets, rough, scales)
        show(1)
        start = starts[0]
        if len(starts) > 1:
            start = descend(_gaps(targets, rough), scales, starts, _SHORT, negligible).x
        show(1)
        most = min(options.max_iterations, _MOST_ITERATIONS)
        best = descend(_gaps(targets, fine), scales, start[None], most, negligible)
        show(1)
        if not np.isfinite(best.objective):
            raise JaxcovError("The model gives no finite facts at the start. Give other starts.")
        verdict = _Verdict.of(bound, targets, fine, scales, best, options.with_errors)
        show(1)
    test = None
    if verdict.omega is not None:
        # Intervals are found when they are wanted, by when a cluster may have closed.
        here = replace(fine, how=Execution(device=options.how.device, progress=False))
        gaps = _gaps(targets, here)
        test = SimulatedScores(model, moments, bound, verdict.x, gaps, scales, verdict.omega)
    return _findings(model, targets, moments, notices, verdict, test, starts, size, options)


def _gaps(targets: Targets, predictor: Predictor, stream: int = 0) -> Gaps:
    return lambda points: (predictor(points, stream) - targets.values) / targets.units


def _search(
    bound: BoundModel, model: Model, targets: Targets, predictor: Predictor, scales: Scales
) -> np.ndarray:
    """The best few of many scattered points, which all have any starts that the user gave."""
    given = given_coordinates(bound, restrictions_of(model).start)
    given = np.clip(given, scales.lower, scales.upper)
    if not np.isnan(given).any():
        return given[None]
    points = np.where(
        np.isnan(given), scales.scattered(_POINTS_EACH * np.isnan(given).sum()), given
    )
    gaps = _gaps(targets, predictor)(points)
    if np.isnan(gaps).all():
        make_process(replace(predictor.truth, x=points[0]), "normal")  # says why
    still = ~(np.fmax.reduce(gaps) - np.fmin.reduce(gaps) > 0)
    if still.any():
        raise JaxcovError(
            f"The model cannot produce the target {listing(np.array(targets.names)[still])}: it "
            "does not exist, or never moves. Leave it out, or add a component."
        )
    # One wild gap, as of a kurtosis, should not hide a point that is good otherwise.
    scores = np.nan_to_num(
        np.log1p(np.abs(gaps) * (1 if targets.cov is None else 0.1)).sum(axis=1), nan=np.inf
    )
    return points[np.argsort(scores, kind="stable")[:_DESCENTS]]


@dataclass(frozen=True, eq=False)
class _Verdict:
    """All from random numbers that the search never saw."""

    bound: BoundModel
    scales: Scales
    best: Descent
    x: np.ndarray
    fitted: np.ndarray
    noise: np.ndarray  # the covariance of one simulation's facts
    slopes: np.ndarray  # of the weighted gaps by u, with 0 along what only noise moves
    omega: np.ndarray | None  # of the weighted gaps

    @classmethod
    def of(
        cls,
        bound: BoundModel,
        targets: Targets,
        predictor: Predictor,
        scales: Scales,
        best: Descent,
        with_errors: bool,
    ) -> _Verdict:
        fresh = predictor.afresh(best.x, 1 + np.arange(_FRESH))
        noise = np.atleast_2d(np.cov(fresh, rowvar=False))
        omega = None
        if targets.cov is not None and with_errors:
            omega = (targets.cov + noise) / np.outer(targets.units, targets.units)
        x = np.where(best.x <= scales.lower, bound.lower, best.x)
        slopes = settled_slopes(partial(_gaps, targets, predictor), scales, best.x)
        return cls(bound, scales, best, x, fresh.mean(axis=0), noise, slopes, omega)

    @property
    def by_x(self) -> np.ndarray:
        return self.slopes / self.scales.slope(self.best.x)

    def spread(self, directions: np.ndarray) -> np.ndarray | None:
        moves = self.by_x @ directions
        return None if self.omega is None else moves.T @ self.omega @ moves

    def test(self, objective: float, geometry: Identification) -> HypothesisTest | None:
        """The weighted chi-square, as for covariances."""
        if self.omega is None or geometry.rank >= len(self.omega):
            return None
        basis = self.by_x @ geometry.inverse_root
        left = np.eye(len(basis)) - basis @ basis.T
        spread = left @ self.omega @ left
        trace, square = np.trace(spread), (spread**2).sum()
        return chi_squared_test(
            "Over-identification", objective * trace / square, float(trace**2 / square)
        )


def _findings(
    model: Model,
    targets: Targets,
    moments: MomentSet,
    notices: list[Notice],
    verdict: _Verdict,
    test: SimulatedScores | None,
    starts: np.ndarray,
    size: int,
    options: Matching,
) -> Findings:
    bound, best, x, seed = verdict.bound, verdict.best, verdict.x, options.seed
    factor = np.asarray(np.linalg.qr(verdict.by_x, mode="r"))
    nowhere = analyse(np.eye(len(x)), factor[:0])
    found = assess(bound, targets.variance, nowhere, Evidence(x, factor, 0 * x, verdict.spread))
    gaps = (verdict.fitted - targets.values) / targets.units
    message = (
        f"{best.iterations} iterations from the best of {len(starts)} starts. On the search's own "
        f"random numbers, the objective was {best.objective:.4g}."
    )
    convergence = Convergence(
        converged=best.settled,
        message=message if best.settled else f"the objective was still falling after {message}",
        iterations=best.iterations,
        starts=len(starts),
        starts_agreeing=1,
        relative_gradient=float(
            np.linalg.norm(gaps @ verdict.by_x @ found.geometry.inverse_root)
            / (np.linalg.norm(gaps) or 1)
        ),
        condition_number=found.condition,
    )
    notices += entry_notices(bound, moments)
    notices += [*convergence.notices, *bound.notices, *_doubts(targets, verdict, found.std_errors)]
    remedy = None if options.intervals == "score" else f"Use {option('intervals', 'score')}."
    notices += diagnose(bound, x, targets.variance, found.geometry, nowhere, remedy)
    if found.geometry.in_flat.any():
        hint = f"Noise can hide a faint slope. Raise {option('simulated_people')} to tell."
        notices.append(Notice("simulation_noise", hint, warning=False))
    errors = "none" if targets.cov is None else "none were asked for"
    if verdict.omega is not None:
        errors = "sandwich, from the targets' own and the simulation's"
        errors += "; the targets are taken as uncorrelated" * (moments.sample is None)
    table = {"fact": targets.names, "target": targets.values, "std_error": targets.errors}
    table |= {
        "fitted": verdict.fitted,
        "simulation_error": np.sqrt(np.diag(verdict.noise) / _FRESH),
    }
    unidentified = found.geometry.in_flat & ~found.geometry.pinned
    weights = "relative" if targets.cov is None else "diagonal"
    return Findings(
        **found.estimates(),
        model=model,
        model_name=model.name,
        description=bound.description,
        method="smm",
        estimator=f"simulated moments, {weights} weights, {size:,} simulated people, seed {seed}",
        weights=weights,
        constrained=True,
        errors=errors,
        intervals=options.intervals,
        scores=ScoreIntervals.of(test, unidentified) if test else None,
        objective=float(gaps @ gaps),
        convergence=convergence,
        overidentification=verdict.test(best.objective, found.geometry),
        notices=tuple(notices),
        moments=moments,
        fitted=np.full(len(moments), np.nan),
        details={"targets": {k: np.asarray(v).tolist() for k, v in table.items()}},
    )


def _doubts(targets: Targets, verdict: _Verdict, errors: np.ndarray) -> Iterator[Notice]:
    if targets.cov is None:
        message = (
            "The targets came with no errors, so they are fitted by relative gaps, and the "
            "estimates have no standard errors. A column std_error would give them."
        )
        yield Notice("no_standard_errors", message)
    bound = verdict.bound
    reach = np.abs(bound.listed_derivative(verdict.best.x)) @ verdict.scales.slope(verdict.best.x)
    if weak := [
        name for name, e, r in zip(bound.listed, errors, reach, strict=True) if e > 0.5 * r
    ]:
        message = (
            f"The targets say little about {listing(weak, 20)}: the interval spans much of the "
            "plausible range, and may cover too rarely. Add targets, or fix some parameters."
        )
        yield Notice("weakly_identified", message)
