"""Tests that some functions of the parameters are the same in several fits.

Wald's test compares the estimates. The score tests hold the functions at a common value in every
fit, and compare the steps from there. `q` counts the functions.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from itertools import combinations
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxcov.errors import JaxcovError, listing
from jaxcov.inference.delta import NEEDS_THE_DATA, determined, function_draws, linearize_function
from jaxcov.inference.findings import Findings, HypothesisTest
from jaxcov.inference.functions import Nulls, OfParameters, each_of
from jaxcov.inference.hypotheses import wald
from jaxcov.inference.quantities import of_earnings, quantity_named
from jaxcov.inference.refitting import Refitter, approach
from jaxcov.inference.scales import on_other_scales, require_same_scale
from jaxcov.inference.trials import f_p_values, milder_test, squared_lengths
from jaxcov.inference.uncertainty import errors_suffice
from jaxcov.models.expressions import Expression, parse_list
from jaxcov.moments.strata import sampling_units, unit_labels, unit_numbers
from jaxcov.people.histories import Histories
from jaxcov.runtime.checkpoint import fingerprint
from jaxcov.runtime.precision import in_float64

# What stands in for a part of the variance. Any number with nothing special about it would do.
_STAND_IN = 0.7


class Side(NamedTuple):
    """One fit's estimates of the functions: one for Wald's test, or one for each score test."""

    values: Float[np.ndarray, "tests q"]
    cov: Float[np.ndarray, "tests q q"]
    df: Float[np.ndarray, " tests"]
    # Each person's or cluster's part in them. It is wanted only where fits share some.
    scores: Callable[[], Float[np.ndarray, "units tests q"]]


def compare_groups(fits: Mapping[str, Findings], text: str) -> HypothesisTest:
    """Test that the expressions in `text` are the same in the fits of all the groups."""
    title = f"Equality of {text} in {len(fits)} groups"
    groups = list(fits.values())
    shared = _shared_parameters(groups)
    functions: list[Expression] = []
    for fit in groups:
        expressions = parse_list(text, shared, partial(quantity_named, fit))
        functions.append(partial(each_of, expressions))
    require_same_scale(fits, partial(_with_parts_held, text, shared), text)

    scored = _all_scored(groups)
    lacking = []
    for (label, fit), function in zip(fits.items(), functions, strict=True):
        if not _is_testable(fit, function, scored):
            lacking.append(label)
    if lacking:
        note = (
            f"It needs a converged fit with a standard error for that, unlike {listing(lacking)}."
        )
        return HypothesisTest(title, note=note)
    return _equality(title, groups, functions, "It allows for shared people or clusters.")


def compare_estimates(fits: list[Findings]) -> HypothesisTest:
    """Test whether fits of one panel agree, allowing for the correlation of their estimates."""
    if not _are_of_same_people(fits):
        raise JaxcovError(
            "The joint covariance of the estimates needs the people behind them. Fit all from the "
            "same Panel, by any method but a sampler. To compare groups, name what to compare."
        )
    shared = _shared_parameters(fits)
    unusable = {name for fit in fits for name in fit.flags} | set(on_other_scales(fits))
    names = [name for name in shared if name not in unusable]
    left_out = [name for name in shared if name in unusable]

    which = "the two fits" if len(fits) == 2 else f"{len(fits)} fits"
    title = f"Equality of {listing(names)} in {which}" if names else f"Equality of {which}"
    if not names or not all(fit.convergence.converged for fit in fits):
        return HypothesisTest(title, note="It needs converged fits that share a free parameter.")
    note = ""
    if left_out:
        note = f"Left out for lack of a standard error, or of a common scale: {listing(left_out)}."
    parameters = partial(each_of, [itemgetter(name) for name in names])
    return _equality(title, fits, [parameters] * len(fits), note)


def _are_of_same_people(fits: list[Findings]) -> bool:
    identities = set()
    for fit in fits:
        if _refitter_of(fit) is None or fit.moments.people is None:
            return False
        identities.add(tuple(fit.moments.people.map(_identity, "Comparing")))
    return len(identities) == 1


def _identity(histories: Histories) -> str:
    """Hash who is in a block of people, and in which clusters."""
    units = unit_numbers(histories)[sampling_units(histories)]
    return fingerprint(histories.ids.astype(str), units.astype(np.int64))


def _with_parts_held(text: str, names: list[str], findings: Findings) -> list[Expression]:
    """Parse `text` with a number for each part of the variance, which has no scale to choose."""

    def constant_for(name: str) -> Expression | None:
        if of_earnings(findings, name) is None:
            return quantity_named(findings, name)
        return lambda _: _STAND_IN

    return parse_list(text, names, constant_for)


def _refitter_of(findings: Findings) -> Refitter | None:
    """Give the refitter behind a fit's score tests, if it has one."""
    return None if findings.scores is None else findings.scores.test


def _all_scored(fits: list[Findings]) -> bool:
    """Say whether every fit uses score tests, and has the data to run new ones."""
    return all(fit.is_scored and _refitter_of(fit) is not None for fit in fits)


def _is_testable(findings: Findings, function: Expression, scored: bool) -> bool:
    """Say whether each entry of `function` is identified, and can vary in this fit."""
    gradient = linearize_function(findings, function).gradient
    if findings.cov is None or not findings.convergence.converged:
        return False
    if scored:
        is_free = np.array([findings.flags.get(name) != "fixed" for name in findings.params])
        variation = gradient**2 @ is_free
    else:
        variation = np.diag(gradient @ findings.cov @ gradient.T)
    return bool(determined(findings, gradient).all() and (variation > 0).all())


@in_float64
def _equality(
    title: str, fits: list[Findings], functions: list[Expression], if_shared: str
) -> HypothesisTest:
    """Test that the differences between successive fits are all 0.

    `functions` has one for each fit. `if_shared` is the note for fits that share people.
    """
    scored = _all_scored(fits)
    if scored:
        refitters = [refitter for refitter in map(_refitter_of, fits) if refitter is not None]
        sides = _score_sides(refitters, functions)
    elif all(errors_suffice(fit) for fit in fits if fit.is_scored):
        sides = [_wald_side(fit, function) for fit, function in zip(fits, functions, strict=True)]
    else:
        return HypothesisTest(title, note=NEEDS_THE_DATA.message)

    joint, share_units = _joint_covariance(sides, fits)
    note = if_shared if share_units else ""
    if any(fit.moments.people is None for fit in fits):
        note = "The groups are taken to be independent."

    n_functions = sides[0].values.shape[1]
    differencing = np.diff(np.eye(len(sides)), axis=0)
    contrast = np.kron(differencing, np.eye(n_functions))
    gaps = np.hstack([side.values for side in sides]) @ contrast.T
    cov = contrast @ joint @ contrast.T
    by_wald = wald(title, gaps[0], cov[0], note)
    if not scored or by_wald.statistic is None:
        return by_wald

    n_restrictions = len(contrast)
    statistics = squared_lengths(gaps, cov)
    df = np.min([side.df for side in sides], axis=0)
    most_df = min(refitter.most_df for refitter in refitters)
    if n_restrictions > most_df:
        return HypothesisTest(title, note="There are too few clusters for so many comparisons.")
    p_values = f_p_values(statistics, n_restrictions, df, most_df)
    milder = milder_test(p_values)
    note = f"By the score, as an F test with {df[milder]:.3g} degrees of freedom. {note}".strip()
    return HypothesisTest(
        title, float(statistics[milder]), n_restrictions, float(p_values[milder]), note
    )


def _wald_side(findings: Findings, function: Expression) -> Side:
    """Give a function's estimate, with its covariance from draws or by the delta method."""
    line = linearize_function(findings, function)
    draws = function_draws(findings, function)
    if draws is not None and not findings.is_scored:
        cov = np.atleast_2d(np.cov(draws, rowvar=False))
    else:
        size = len(findings.params)
        of_parameters = np.zeros((size, size)) if findings.cov is None else findings.cov
        cov = line.gradient @ of_parameters @ line.gradient.T

    def scores() -> Float[np.ndarray, "units 1 q"]:
        refitter = _refitter_of(findings)
        if refitter is None:
            raise JaxcovError(
                "These groups share people or clusters, and a posterior does not give their joint "
                "covariance. Fit them by another method."
            )
        gradient = line.gradient @ refitter.bound.listed_derivative(refitter.x)
        return (refitter.sandwich_effects() @ gradient.T)[:, None]

    return Side(line.values[None], cov[None], np.array([np.inf]), scores)


def _score_sides(refitters: list[Refitter], functions: list[Expression]) -> list[Side]:
    """Give each fit's one-step estimates, from a restricted fit at a value common to all.

    The common value is the estimates' mean, weighted by their precision.
    """
    nulls = []
    precisions = []
    for refitter, function in zip(refitters, functions, strict=True):
        held = OfParameters.of(function, refitter.bound)
        estimate = np.asarray(held(refitter.x))[None]
        null = Nulls(held, np.arange(estimate.size)[None], estimate)
        variances = np.diag(refitter.at_estimate(null).scores.cov[0, 0])
        nulls.append(null)
        precisions.append(1 / np.maximum(variances, 1e-200))
    common = np.average([null.values[0] for null in nulls], axis=0, weights=precisions)

    sides = []
    for refitter, null in zip(refitters, nulls, strict=True):
        common_null = null._replace(values=common[None])
        trial = approach(refitter, common_null)
        one_step = trial.values + trial.scores.steps[0]
        unit_scores = partial(refitter.unit_scores, common_null, trial.x)
        sides.append(Side(one_step, trial.scores.cov[0], trial.scores.df[0], unit_scores))
    return sides


def _joint_covariance(
    sides: list[Side], fits: list[Findings]
) -> tuple[Float[np.ndarray, "tests fits*q fits*q"], bool]:
    """Give each test's covariance of all the fits' values, and say whether any fits share units.

    Two fits covary by the sum, over the people or clusters in both, of their scores' products.
    """
    n_tests, size = sides[0].values.shape
    if_independent = []
    for test in range(n_tests):
        if_independent.append(scipy.linalg.block_diag(*(side.cov[test] for side in sides)))
    joint = np.array(if_independent)
    panels = [fit.moments.people for fit in fits if fit.moments.people is not None]
    if len(panels) < len(fits):
        return joint, False

    labels = [unit_labels(people).astype(str) for people in panels]
    block = [slice(size * group, size * (group + 1)) for group in range(len(sides))]
    scores: dict[int, Float[np.ndarray, "tests units q"]] = {}
    for a, b in combinations(range(len(sides)), 2):
        _, rows_a, rows_b = np.intersect1d(labels[a], labels[b], return_indices=True)
        if len(rows_a) == 0:
            continue
        for group in {a, b} - set(scores):
            scores[group] = sides[group].scores().swapaxes(0, 1)
            joint[:, block[group], block[group]] = _at_least(sides[group].cov, scores[group])
        between = scores[a][:, rows_a].mT @ scores[b][:, rows_b]
        joint[:, block[a], block[b]] = between
        joint[:, block[b], block[a]] = between.mT
    return joint, bool(scores)


def _at_least(
    cov: Float[np.ndarray, "tests q q"], scores: Float[np.ndarray, "tests units q"]
) -> Float[np.ndarray, "tests q q"]:
    """Give the scores' own covariance, plus whatever `cov` has beyond it.

    That excess is the positive part of the difference, and is taken to be shared with no other fit.
    """
    of_scores = scores.mT @ scores
    variances = np.diagonal(of_scores, axis1=1, axis2=2)
    scale = np.sqrt(np.maximum(variances, 1e-300))[:, None]
    eigenvalues, vectors = np.linalg.eigh((cov - of_scores) / scale / scale.mT)
    excess = (vectors * np.maximum(eigenvalues, 0)[:, None]) @ vectors.mT
    return of_scores + excess * scale * scale.mT


def _shared_parameters(fits: list[Findings]) -> list[str]:
    return [name for name in fits[0].params if all(name in fit.params for fit in fits)]
