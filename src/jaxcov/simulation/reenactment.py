"""What a study needs to copy a real fit: its options for moments, and its panel before a rule."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jaxcov.distance.weights import weigh
from jaxcov.errors import JaxcovError, option
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.empirical import compute_moments
from jaxcov.periods import Calendar
from jaxcov.simulation.design import Design, copied_design
from jaxcov.simulation.observation import make_observer
from jaxcov.simulation.people import Simulated
from jaxcov.simulation.plan import Correction, TrueModel
from jaxcov.simulation.process import make_process
from jaxcov.simulation.truth import make_truth

_LEAST_SHARE_SEEN = 0.1  # of a stratum, which limits the copies

_Marks = Bool[np.ndarray, "people waves"]


def moment_options_of(
    moments: CovarianceSet, weights: str | None
) -> tuple[dict[str, Any], str | None]:
    """Find the options of `Panel.moments` that give these moments, and any `means_of`."""
    scheme = moments.scheme
    people = moments.influence.sample.people
    taken: dict[str, Any] = {
        "by": scheme.by,
        "differences": scheme.differences,
        "span": scheme.span,
        "raw_products": scheme.raw_products,
        "min_count": moments.min_count,
        "min_lag": int(moments.index.lag.min()),
        "max_lag": int(moments.index.lag.max()),
    }
    if people.outline.variables.level_waves is not None:
        raise JaxcovError(f"{option('observe')} acts on levels, but the panel holds changes.")
    if people.outline.n_censored:
        raise JaxcovError(
            f"Simulated panels have no {option('ceiling')}, so they cannot copy this fit. Correct "
            "a fit without one, under the rule top_code."
        )
    again, _ = weigh(compute_moments(people, **taken), weights or "identity")
    if len(again) != len(moments) or moments.protected:
        raise JaxcovError(
            "Simulated panels cannot copy moments that were selected or suppressed. Choose them "
            "by the options of Panel.moments, or select from the panel."
        )
    if scheme.subperiods == 1:
        return taken, None
    return taken, Calendar(scheme.calendar.per_year * scheme.subperiods).unit


def design_before(
    moments: CovarianceSet, true: TrueModel, correction: Correction, seed: int
) -> Design:
    """Copy the panel as it would be without the rule, which is to make its own gaps again.

    A person's gaps come before their first observation, between two, or after their last. Each kind
    that the rule makes is filled in, from entry to the greatest experience that anyone has.
    """
    span = moments.scheme.subperiods
    people = moments.people_with_covariates
    assert people is not None
    real = copied_design(people, None, span)
    variables = real.variables
    has_wave = variables.any_in_wave(real.seen)
    experience = real.waves[:: len(variables)] - real.entry[:, None]
    is_possible = (experience >= 0) & (experience <= experience[has_wave].max())

    def filled(waves: _Marks) -> Design:
        added = (waves & is_possible & ~has_wave).repeat(len(variables), axis=1)
        return replace(real, seen=real.seen | added)

    complete = filled(is_possible)
    try:
        process = make_process(make_truth(true.model, true.params, complete), correction.shocks)
    except JaxcovError as error:
        raise JaxcovError(f"The correction must simulate levels from the fit. {error}") from error
    observer = make_observer(correction.observe, complete)
    y = Simulated(process, complete, seed, 0, observer).table()
    is_left = variables.any_in_wave(~np.isnan(y))
    could_be = variables.any_in_wave(complete.observed.seen)[complete.pattern[complete.present]]
    is_ever_seen = np.count_nonzero(is_left, axis=1) > 0
    is_lost = could_be & ~is_left & is_ever_seen[:, None]

    to_fill = np.zeros_like(has_wave)
    for simulated, own in zip(_kinds_of_gap(is_left), _kinds_of_gap(has_wave), strict=True):
        if (is_lost & simulated).any():
            to_fill |= own
    design = filled(to_fill)
    if is_ever_seen.all():
        return design
    strata = complete.stratum[complete.pattern[complete.present]]
    return _with_the_unseen(design, strata, is_ever_seen)


def _with_the_unseen(
    design: Design, strata: Int[np.ndarray, " people"], is_ever_seen: Bool[np.ndarray, " people"]
) -> Design:
    """Add to each stratum as many copies as the rule hides for good, whom the real panel lacks."""
    count = design.count.copy()
    for stratum in np.unique(strata):
        share_seen = max(is_ever_seen[strata == stratum].mean(), _LEAST_SHARE_SEEN)
        is_member = design.stratum == stratum
        count[is_member] = np.diff(np.floor(np.arange(is_member.sum() + 1) / share_seen))
    return replace(design, count=count, ids=None)


def _kinds_of_gap(seen: _Marks) -> tuple[_Marks, _Marks, _Marks]:
    """Mark the waves before each person's first observation, within them, and after their last."""
    has_begun = np.logical_or.accumulate(seen, axis=1)
    goes_on = np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
    return ~has_begun, has_begun & goes_on, ~goes_on
