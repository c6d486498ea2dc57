"""Tests that some functions of the parameters are the same in several fits.

Wald's test compares the estimates. The score tests hold the functions at a common value in every
fit, and compare the steps from there.
"""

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
from jaxcov.inference.parts import part_named
from jaxcov.inference.refitting import Refitter, approach
from jaxcov.inference.scales import on_other_scales, require_same_scale
from jaxcov.inference.trials import f_p_values, squared_lengths
from jaxcov.inference.uncertainty import errors_suffice
from jaxcov.models.expressions import Expression, parse_list
from jaxcov.moments.strata import sampling_units, unit_labels, unit_numbers
from jaxcov.people.histories import Histories
from jaxcov.runtime.checkpoint import fingerprint
from jaxcov.runtime.precision import in_float64


class Side(NamedTuple):
    """One fit's estimates of the functions: one for Wald's test, or one for each score test."""

    values: Float[np.ndarray, "tests q"]
    cov: Float[np.ndarray, "tests q q"]
    df: Float[np.ndarray, " tests"]
    # Each person's or cluster's part in them. It is wanted only where fits share some.
    scores: Callable[[], Float[np.ndarray, "units tests q"]]


def compare_groups(fits: Mapping[str, Findings], text: str) -> HypothesisTest:
    if len(fits) < 2:
        raise JaxcovError("A comparison needs the fits of two or more groups.")
    title, each = f"Equality of {text} in {len(fits)} groups", list(fits.values())
    shared = [name for name in each[0].params if all(name in own.params for own in each)]
    functions = [
        partial(each_of, parse_list(text, shared, partial(part_named, own))) for own in each
    ]
    require_same_scale(fits, partial(_with_parts_held, text, shared), text)
    scored = _all_scored(each)
    pairs = zip(fits.items(), functions, strict=True)
    if lacking := [label for (label, own), f in pairs if not _is_testable(own, f, scored)]:
        note = (
            f"It needs a converged fit with a standard error for that, unlike {listing(lacking)}."
        )
        return HypothesisTest(title, note=note)
    return _equality(title, each, functions, "It allows for shared people or clusters.")


def compare_estimates(first: Findings, second: Findings) -> HypothesisTest:
    """Do two fits of one panel agree, given that their errors are correlated?"""
    fits = [first, second]
    if not _are_of_same_people(first, second):
        raise JaxcovError(
            "The joint covariance of two estimates needs the people behind both. Fit both from the "
            "same Panel, by any method but a sampler."
        )
    shared = [name for name in first.params if name in second.params]
    unusable = {*first.flags, *second.flags, *on_other_scales(fits)}
    names = [name for name in shared if name not in unusable]
    title = f"Equality of {listing(names)} in the two fits" if names else "Equality of the two fits"
    if not names or not (first.convergence.converged and second.convergence.converged):
        return HypothesisTest(title, note="It needs converged fits that share a free parameter.")
    note = ""
    if left_out := [name for name in shared if name in unusable]:
        note = f"Left out for lack of a standard error, or of a common scale: {listing(left_out)}."
    return _equality(title, fits, [partial(each_of, [*map(itemgetter, names)])] * 2, note)


def _are_of_same_people(first: Findings, second: Findings) -> bool:
    identities = []
    for fit in (first, second):
        if _test_of(fit) is None or fit.moments.people is None:
            return False
        identities.append(list(fit.moments.people.map(_who, "Comparing")))
    return identities[0] == identities[1]


def _with_parts_held(text: str, names: list[str], findings: Findings) -> list[Expression]:
    """Parts of the variance have no scale to choose, so numbers may stand in for them."""
    return parse_list(text, names, lambda name: part_named(findings, name) and (lambda _: 0.7))


def _test_of(findings: Findings) -> Refitter | None:
    return findings.scores.test if findings.scores else None


def _all_scored(fits: list[Findings]) -> bool:
    return all(own.is_scored and _test_of(own) for own in fits)


def _is_testable(findings: Findings, function: Expression, scored: bool) -> bool:
    gradient = linearize_function(findings, function).gradient
    if findings.cov is None or not findings.convergence.converged:
        return False
    is_free = np.array([findings.flags.get(name) != "fixed" for name in findings.params])
    moves = gradient**2 @ is_free if scored else np.diag(gradient @ findings.cov @ gradient.T)
    return bool(determined(findings, gradient).all() and (moves > 0).all())


@in_float64
def _equality(title: str, fits: list[Findings], functions: list, if_shared: str) -> HypothesisTest:
    if scored := _all_scored(fits):
        tests = [own for own in map(_test_of, fits) if own]
        sides = _score_sides(tests, functions)
    elif all(errors_suffice(own) for own in fits if own.is_scored):
        sides = [*map(_wald_side, fits, functions)]
    else:
        return HypothesisTest(title, note=NEEDS_THE_DATA.message)
    joint, shared = _joint_covariance(sides, fits)
    note = if_shared if shared else ""
    if any(own.moments.people is None for own in fits):
        note = "The groups are taken to be independent."
    contrast = np.kron(np.diff(np.eye(len(sides)), axis=0), np.eye(sides[0].values.shape[1]))
    gaps = np.hstack([side.values for side in sides]) @ contrast.T
    cov = contrast @ joint @ contrast.T
    first = wald(title, gaps[0], cov[0], note)
    if not scored or first.statistic is None:
        return first
    lengths = squared_lengths(gaps, cov)
    df, most_df = np.min([side.df for side in sides], axis=0), min(own.most_df for own in tests)
    if len(contrast) > most_df:
        return HypothesisTest(title, note="There are too few clusters for so many comparisons.")
    p_values = f_p_values(lengths, len(contrast), df, most_df)
    milder = np.nan_to_num(p_values, nan=-1).argmax()
    note = f"By the score, as an F test with {df[milder]:.3g} degrees of freedom. {note}".strip()
    return HypothesisTest(
        title, float(lengths[milder]), len(contrast), float(p_values[milder]), note
    )


def _wald_side(findings: Findings, function: Expression) -> Side:
    line, draws = linearize_function(findings, function), function_draws(findings, function)
    cov = np.zeros((len(findings.params),) * 2) if findings.cov is None else findings.cov
    cov = line.gradient @ cov @ line.gradient.T
    if draws is not None and not findings.is_scored:
        cov = np.atleast_2d(np.cov(draws, rowvar=False))

    def scores() -> np.ndarray:
        refitter = _test_of(findings)
        if refitter is None:
            raise JaxcovError(
                "These groups share people or clusters, and a posterior does not give their joint "
                "covariance. Fit them by another method."
            )
        gradient = line.gradient @ refitter.bound.listed_derivative(refitter.x)
        return (refitter.sandwich_effects() @ gradient.T)[:, None]

    return Side(line.values[None], cov[None], np.array([np.inf]), scores)


def _score_sides(tests: list[Refitter], functions: list[Expression]) -> list[Side]:
    """The common value is the estimates' mean, weighted by their precision."""
    nulls, precisions = [], []
    for test, function in zip(tests, functions, strict=True):
        held = OfParameters.of(function, test.bound)
        values = np.asarray(held(test.x))[None]
        nulls.append(Nulls(held, np.arange(values.size)[None], values))
        variances = np.diag(test.at_estimate(nulls[-1]).scores.cov[0, 0])
        precisions.append(1 / np.maximum(variances, 1e-200))
    common = np.average([null.values[0] for null in nulls], axis=0, weights=precisions)
    sides = []
    for test, null in zip(tests, nulls, strict=True):
        common_null = null._replace(values=common[None])
        x, values, (steps, cov, df, *_) = approach(test, common_null)
        sides.append(
            Side(values + steps[0], cov[0], df[0], partial(test.unit_scores, common_null, x))
        )
    return sides


def _joint_covariance(sides: list[Side], fits: list[Findings]) -> tuple[np.ndarray, bool]:
    """For each test, that of all the fits' values, and whether any share people or clusters."""
    n_tests, size = sides[0].values.shape
    joint = np.array([scipy.linalg.block_diag(*(s.cov[k] for s in sides)) for k in range(n_tests)])
    panels = [own.moments.people for own in fits if own.moments.people is not None]
    if len(panels) < len(fits):
        return joint, False
    labels = [unit_labels(people).astype(str) for people in panels]
    place = [slice(size * group, size * (group + 1)) for group in range(len(sides))]
    scores: dict[int, np.ndarray] = {}
    for a, b in combinations(range(len(sides)), 2):
        _, rows_a, rows_b = np.intersect1d(labels[a], labels[b], return_indices=True)
        if len(rows_a) == 0:
            continue
        for group in {a, b} - set(scores):
            scores[group] = sides[group].scores().swapaxes(0, 1)
            joint[:, place[group], place[group]] = _at_least(sides[group].cov, scores[group])
        joint[:, place[a], place[b]] = scores[a][:, rows_a].mT @ scores[b][:, rows_b]
        joint[:, place[b], place[a]] = joint[:, place[a], place[b]].mT
    return joint, bool(scores)


def _at_least(cov: np.ndarray, scores: Float[np.ndarray, "tests units q"]) -> np.ndarray:
    """The scores' own covariance, and whatever `cov` has beyond it, which is taken as unshared."""
    own = scores.mT @ scores
    scale = np.sqrt(np.maximum(np.diagonal(own, axis1=1, axis2=2), 1e-300))[:, None]
    sizes, axes = np.linalg.eigh((cov - own) / scale / scale.mT)
    return own + axes * np.maximum(sizes, 0)[:, None] @ axes.mT * scale * scale.mT


def _who(histories: Histories) -> str:
    units = unit_numbers(histories)[sampling_units(histories)]
    return fingerprint(histories.ids.astype(str), units.astype(np.int64))
